"""What a release stored must keep opening. Never make these files again: add a new folder."""

import json
from pathlib import Path

import numpy as np
import pytest

import epinfer as ep
from epinfer.inference.record import problem_of
from epinfer.inference.stack import az, groups_of
from epinfer.likelihood.choose import make_likelihood

FIRST = Path(__file__).with_name("format-1")
GROUPS = {"posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data"}


@pytest.mark.parametrize(
    ("name", "extra"), [("pymc5.nc", "verified_posterior"), ("pymc6.nc", "constant_data")]
)
def test_a_fit_from_either_stack_opens_whole(name, extra):
    fit = ep.load(FIRST / name)
    assert set(groups_of(fit)) == GROUPS | {extra}
    assert json.loads(fit.attrs["versions"])["pymc"][0] == name[4]
    assert "gamma" in az.summary(fit).index
    np.testing.assert_array_equal(fit.observed_data["in_bed"], ep.example_data("school")["in_bed"])
    likelihood = make_likelihood(problem_of(fit))
    theta = np.concatenate([fit.posterior[key].values[0, 0].ravel() for key in likelihood.free])
    stored = fit.log_likelihood["in_bed"].values[0, 0]
    np.testing.assert_allclose(likelihood.terms(theta), stored, atol=0.03)
    assert ep.forecast(fit, horizon=2, draws=20, seed=1)["in_bed"].shape == (20, 2)


def test_a_calibration_opens():
    result = ep.load(FIRST / "calibration")
    stored = json.loads((FIRST / "calibration" / "fit-00001.json").read_text())
    assert [int(result.ranks[name][1]) for name in stored["quantities"]] == stored["rank"]
    assert (result.failed, result.results.attrs["model_name"]) == (0, "sir")


def test_a_model_file_opens():
    model = ep.load_model(FIRST / "model.toml")
    assert (model.compartments, set(model.parameters)) == (("S", "I", "R"), {"R0", "gamma"})
