import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epinfer as ep
from epinfer.inference.compat.libraries import az, groups_of
from epinfer.inference.results.summary import summarise

DATA = ep.example_data("school")
QUICK = {"draws": 300, "tune": 150, "seed": 2, "progress": False}


def table_of(fit):
    return summarise(groups_of(fit)["posterior"])


def test_school_matches_the_exact_posterior(school_fit):
    table = table_of(school_fit)
    # From a particle filter on the exact process, over a grid.
    for name, mean, sd in (("R0", 3.827, 0.285), ("gamma", 0.4800, 0.0214)):
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.25 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.15)
    assert table["r_hat"].max() < 1.01
    assert table["ess"].min() > 1000
    assert not school_fit.sample_stats["diverging"].any()


def test_ode_matches_the_published_fit(school):
    """Grinsztajn et al. (2021)."""
    priors = {"beta": "Normal(2, 1)", "gamma": "Normal(0.4, 0.5)", "phi": "Exponential(5)"}
    options = school | {"observe": {"in_bed": "NegativeBinomial(I, 1 / phi)"}}
    # The published tails are rounded estimates, which use up half of the tolerance.
    options["draws"] = 10_000
    with pytest.warns(ep.EpinferWarning, match="far too narrow"):
        fit = ep.fit("sir", DATA, **options, priors=priors, method="ode", seed=1, progress=False)
    published = {"beta": (1.64, 1.74, 1.85), "gamma": (0.45, 0.54, 0.64), "R0": (2.74, 3.22, 3.83)}
    for name, expected in published.items():
        found = np.quantile(fit.posterior[name], [0.025, 0.5, 0.975])
        np.testing.assert_allclose(found, expected, atol=0.06 * (expected[2] - expected[0]))


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_narrow_ridge_is_sampled_cheaply():
    truth = {"R0": 2.5, "gamma": 0.2, "omega": 0.02, "rho": 0.5}
    options = {
        "population": 100_000,
        "initial": {"S": 40_000, "I": 5455, "R": 54_545},
        "observe": {"cases": "Poisson(rho * infection)"},
    }
    data = ep.simulate("sirs", truth, times=7 * np.arange(201), seed=1, **options)
    priors = {k: f"LogNormal(log({v}), 0.4)" for k, v in truth.items()} | {"rho": "Beta(4, 4)"}
    data = data.isel(time=slice(1, None))
    fit = ep.fit("sirs", data, priors=priors, seed=1, progress=False, **options)
    table = table_of(fit)
    assert table["ess"].min() > 1000
    assert fit.attrs["gradients"] < 60_000
    for name, value in truth.items():
        assert table.loc[name, "mean"] == pytest.approx(value, abs=3.5 * table.loc[name, "sd"])


def test_the_groups_agree_with_each_other(school_fit, school):
    draw = school_fit.posterior.isel(chain=2, draw=7)
    params = {name: float(draw[name]) for name in ("R0", "gamma")}
    terms = school_fit.log_likelihood["in_bed"].isel(chain=2, draw=7)
    assert terms.sum() == pytest.approx(ep.log_likelihood("sir", DATA, params, **school), abs=0.05)
    assert draw["beta"] == pytest.approx(params["R0"] * params["gamma"])
    predicted = school_fit.posterior_predictive["in_bed"]
    assert predicted.shape == (4, 1000, 14)
    # An outbreak from one case dies out at once with probability 1 / R0.
    assert (predicted.sum("time") < 60).mean() == pytest.approx(1 / 3.83, abs=0.03)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_reads_the_fit(school_fit):
    assert float(az.summary(school_fit).loc["gamma", "mean"]) == pytest.approx(0.48, abs=0.01)
    assert az.plot_trace(school_fit, var_names=["R0"]) is not None
    loo = az.loo(school_fit)
    assert -66 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -60


@pytest.mark.filterwarnings("ignore::epinfer.EpinferWarning")
def test_a_seed_fixes_the_result_whatever_the_cores(school, school_priors):
    one, two = (
        groups_of(ep.fit("sir", DATA, **school, priors=school_priors, cores=cores, **QUICK))
        for cores in (1, 2)
    )
    for name, group in one.items():
        xr.testing.assert_identical(group, two[name])


@pytest.mark.filterwarnings("ignore::epinfer.EpinferWarning")
@pytest.mark.parametrize(
    ("values", "times", "start"),
    [
        ([3], [1], None),
        ([0] * 20, range(1, 21), None),
        ([0, 0, 0, 0, 1, 0, 3, 8, 26, 76], range(1, 11), None),
        ([*DATA["in_bed"].values, *[0] * 60, 1], range(1, 76), None),
        ([3, 8, *[np.nan] * 21, 0], range(1, 25), None),
        ([3, 8, 225, 260], [1, 2, 5, 5.5], 0),
        ([1, 3, 8, 26], range(4), 0),
        ([76, 225, 298], [4, 5, 6], -6),
    ],
    ids=["one row", "zeros", "leading", "stray", "gap", "uneven", "at start", "early start"],
)
def test_ordinary_cases_fit(school, school_priors, values, times, start):
    data = pd.DataFrame({"time": times, "in_bed": values})
    # A long gap leaves the posterior with a long tail, for which R-hat needs more draws.
    options = QUICK | ({"draws": 700} if np.isnan(values).any() else {})
    fit = ep.fit("sir", data, **school, priors=school_priors, start=start, **options)
    table = table_of(fit)
    assert table["r_hat"].max() < 1.05
    assert 1 < table.loc["R0", "50%"] < 8
    assert np.isfinite(fit.log_likelihood["in_bed"]).all()


def doubts(model, data, **options):
    with pytest.warns(ep.EpinferWarning) as caught:
        fit = ep.fit(model, data, **(QUICK | options))
    messages = [str(warning.message) for warning in caught]
    assert set(json.loads(fit.attrs["warnings"])) <= set(messages)
    return "\n".join(messages)


def test_warns_of_few_draws_and_unused_names(school, school_priors):
    text = doubts("sir", DATA, **school, priors=school_priors, fixed={"k": 3}, draws=12)
    assert "effective sample size" in text
    assert "R-hat" in text
    assert "Nothing in this fit uses 'k'" in text


def test_warns_of_an_uninformed_parameter_and_an_outlier(school, school_priors):
    options = school | {"priors": school_priors}
    data = pd.DataFrame({"time": [0.001], "in_bed": [1]})
    assert "did not inform R0, gamma" in doubts("sir", data, start=0, **options)
    data = DATA.copy(deep=True)
    data["in_bed"][11] = 300
    assert "cannot explain" in doubts("sir", data, **options)
    assert "takes counts as normal" in doubts("sir", DATA, method="gaussian", **options)


def test_warns_of_several_modes(school_priors):
    """The data give only (R0 - 3)^2."""
    model = """
    compartments = ["X"]
    [transitions]
    arrive = "-> X @ 500 * (R0 - 3)^2"
    leave = "X -> @ gamma * X"
    """
    observe = {"seen": "Poisson(X)"}
    data = ep.simulate(model, {"R0": 2, "gamma": 0.4}, times=range(12), observe=observe, seed=1)
    text = doubts(model, data, observe=observe, priors=school_priors, start=0)
    assert "several modes" in text
    assert "differs most in R0" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"R_0": "LogNormal(1, 1)"}}, "Did you mean 'R0'"),
        ({"priors": {"R0": "Lognormal(1, 1)"}}, "Did you mean 'LogNormal'"),
        ({"priors": {"R0": "LogNormal(1, sd=1)"}}, "Did you mean 'sigma'"),
        ({"priors": {"R0": "LogNormal(1, -1)"}}, "sigma must be above 0"),
        ({"priors": {"R0": "LogNormal(gamma, 1)"}}, "not 'gamma'"),
        ({"priors": {"R0": "Uniform(3, 2)"}}, "no room"),
        ({"priors": {"R0": "Gamma(2)"}}, "do not make a prior"),
        ({"priors": {"R0": "Gamma(2, 1)"}, "fixed": {"R0": 2}}, "both a prior and a fixed"),
        ({"fixed": {"gamma": -1}}, "negative rate"),
        ({"fixed": {"gamma": 1, "R0": 2}}, "nothing to fit"),
        ({"observe": {"in_bed": "Poisson(share * I)"}}, "'share' has no prior"),
        ({"draws": 0}, "whole number"),
    ],
)
def test_bad_input(school, options, message):
    with pytest.raises(ep.EpinferError, match=message):
        ep.fit("sir", DATA, **(school | QUICK | options))
