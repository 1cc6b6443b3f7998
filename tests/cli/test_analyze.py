import json

import pytest

from epinfer.cli.main import run

SIRS = ["sirs", "-p", "R0=2", "-p", "gamma=1", "-p", "omega=1/4", "-N", "100"]


def analyze(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        run(["analyze", *arguments])
    return stopped.value.code or 0, *capsys.readouterr()


def test_the_table_names_each_quantity_with_its_unit_and_method(capsys):
    status, output, _ = analyze(capsys, *SIRS)
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert status == 0
    assert "resilience 0.225 1 / day" in lines
    assert "log10_extinction_time 1.36951 log10(day), by exact" in lines
    assert "stable spiral 50 10 40" in lines


def test_json_is_strict_and_holds_the_arrays(capsys):
    _, output, _ = analyze(capsys, "sis", "-p", "R0=2", "-p", "gamma=1", "-N", "100", "--json")
    result = json.loads(output)
    assert result["period"] is None
    assert result["compartment"] == ["S", "I"]
    assert result["covariance"][1] == pytest.approx([-50, 50])
    assert result["attributes"]["log10_extinction_time"]["method"] == "exact"


def test_a_single_outbreak_takes_an_initial_state(capsys):
    arguments = ["sir", "-p", "R0=0", "-p", "gamma=1", "-N", "100", "--initial", "I=7", "--json"]
    assert json.loads(analyze(capsys, *arguments)[1])["final_size"] == pytest.approx(0.07)


def test_a_missing_parameter_is_one_message(capsys):
    status, output, errors = analyze(capsys, "sis", "-p", "R0=2", "-N", "100")
    assert (status, output) == (2, "")
    assert "'gamma' has no value" in errors
