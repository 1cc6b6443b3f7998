import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epinfer as ep
from epinfer.cli.main import run

SCHOOL = ["-N", "763", "--observe", "in_bed ~ Poisson(I)", "--initial", "I=1"]
PRIORS = ["--prior", "R0 ~ LogNormal(1, 0.5)", "--prior", "gamma ~ LogNormal(-1, 0.7)"]


@pytest.fixture
def epinfer(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            run([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return call


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from epinfer.cli.main import application; application(); "
        "print({'numpy', 'pandas', 'numba', 'sympy', 'pymc'} & set(sys.modules))"
    )
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", program], cwd=root) == b"set()\n"


def test_models(epinfer):
    assert "R0, gamma, omega" in epinfer("models")[1]
    assert epinfer("models", "sir")[1] == ep.load_model("sir").text
    assert json.loads(epinfer("models", "sis", "--json")[1])[0]["compartments"] == ["S", "I"]


def test_simulate_gives_what_python_gives(epinfer):
    options = ["-p", "R0=3", "-p", "gamma=1/4", "-N", 500, "--times", "0:30:3", "--seed", 1]
    table = pd.read_csv(io.StringIO(epinfer("simulate", "sir", *options, "--initial", "I=9")[1]))
    expected = ep.simulate(
        "sir",
        {"R0": 3, "gamma": 0.25},
        population=500,
        times=range(0, 31, 3),
        initial={"I": 9},
        seed=1,
    )
    assert list(table["I"]) == list(expected["I"].values[0])


def test_fit_gives_what_python_gives(epinfer, school_fit, tmp_path):
    ep.example_data("school").to_dataframe().to_csv(tmp_path / "school.csv")
    options = [*SCHOOL, *PRIORS, "--seed", 1, "--json", "-o", tmp_path / "fit.nc"]
    status, out, err = epinfer("fit", "sir", tmp_path / "school.csv", *options)
    assert (status, "Sampling" in err) == (0, True)
    assert json.loads(out)["posterior"]["R0"]["mean"] == pytest.approx(
        school_fit.posterior["R0"].mean()
    )
    assert (ep.load(tmp_path / "fit.nc").posterior["R0"] == school_fit.posterior["R0"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "sirr", "school", *SCHOOL], "Did you mean 'sir'"),
        (["fit", "sir", "absent.csv", *SCHOOL], "absent.csv"),
        (["fit", "sir", "school", "-N", 763], "observes 'cases' by default"),
        (["fit", "sir", "school", *SCHOOL, "--fix", "gamma"], "name = value"),
        (["fit", "sir", "school", *SCHOOL, "--fix", "gamma=fast"], "must be a number"),
        (["fit", "sir", "school", *SCHOOL, "-o", "no/such/fit.nc"], "folder"),
        (["fit", "sir", __file__, *SCHOOL, "-o", __file__], "it is an input"),
        (["simulate", "sir", "--times", "5:1"], "--times"),
    ],
)
def test_bad_input_is_one_message(epinfer, arguments, message):
    status, out, err = epinfer(*arguments)
    assert (status, out) == (2, "")
    assert err.startswith("Error: ")
    assert message in err


def test_calibrate_resumes_and_draws(epinfer, tmp_path):
    command = ["calibrate", "sir", "--times", "1:14", *SCHOOL, *PRIORS, "--cores", 1, "--json"]
    command += ["-o", tmp_path / "run", "--plot", tmp_path / "ranks.png"]
    assert epinfer(*command, "--datasets", 2, "--seed", 1)[0] == 0
    status, out, _ = epinfer(*command, "--datasets", 3)
    assert (status, json.loads(out)["failed"]) == (0, 0)
    assert ep.load(tmp_path / "run").ranks.sizes["dataset"] == 3
    assert (tmp_path / "ranks.png").read_bytes().startswith(b"\x89PNG")
