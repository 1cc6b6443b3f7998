import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epinfer as ep
from epinfer.checks.importance.plan import Values, make_plan
from epinfer.checks.importance.weights import compare, judge, reweight
from epinfer.inference.compat.libraries import az, groups_of, make_fit, smoothed_weights
from epinfer.inference.results.record import problem_of
from epinfer.likelihood.particle.sizing import noise_variance

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def verified(school_fit):
    return ep.verify(school_fit, draws=2400, **QUIET)


def test_a_posterior_that_is_off_is_corrected_to_the_reference(school, school_priors):
    """A fit to other counts stands for a poor approximation. The references are exact."""
    data = ep.example_data("school")
    other = data.assign(in_bed=(0.96 * data["in_bed"]).round())
    fit = ep.fit("sir", other, **school, priors=school_priors, **QUIET)
    groups = groups_of(fit)
    groups["observed_data"] = groups["observed_data"].copy(data={"in_bed": data["in_bed"].values})
    result = ep.verify(make_fit(groups, fit.attrs), draws=1600, **QUIET)
    assert result.verdict == "corrected"
    for name, mean, sd in (("R0", 3.827, 0.285), ("gamma", 0.4800, 0.0214)):
        draws, error = result.posterior[name].values, sd / np.sqrt(result.ess)
        assert draws.mean() == pytest.approx(mean, abs=3.5 * error)
        assert draws.std() == pytest.approx(sd, abs=3.5 * error / np.sqrt(2))
    # Half the correction would not pass.
    assert fit.posterior["gamma"].mean() - 0.4800 > 2 * 3.5 * 0.0214 / np.sqrt(result.ess)


def test_the_school_fit_moves_as_the_reference_does(verified):
    assert (verified.method, verified.leaping) == ("particle", False)
    # The true shift of beta lies within Monte Carlo error of the limit, so the estimate decides.
    largest = verified.table["shift"].abs().max()
    assert verified.verdict == ("trustworthy" if largest < 0.25 else "corrected")
    assert largest < 0.25 + 3 * verified.table.loc["beta", "shift_error"]
    assert verified.pareto_k < 0.7
    assert verified.ess > 200
    # The reference means of gamma are 0.4835 before and 0.4800 after, with an sd of 0.0216.
    error = verified.table.loc["gamma", "shift_error"]
    assert verified.shifts["gamma"] == pytest.approx(-0.16, abs=3 * error)
    assert 3 * error < 0.16


def test_particles_go_to_the_rows_that_need_them(school_fit):
    points, seed = [{"R0": 3.83, "gamma": 0.48}] * 400, np.random.SeedSequence(1)
    plan = make_plan(problem_of(school_fit), "particle", points, None, 1, seed, lambda _: None)
    (logs, used), (even, spent) = (
        each.run(points, seed) for each in (plan, replace(plan, shares=1))
    )
    # From 400 values, a ratio of variances has an error of about 12%.
    assert even.var() * spent.cost > 1.4 * logs.var() * used.cost
    means = np.exp(np.array([logs, even]) - logs.mean())
    assert abs(np.subtract(*means.mean(axis=1))) < 3.5 * np.sqrt(means.var(axis=1).sum() / 400)


def test_the_result_prints_is_summarised_and_is_saved(verified, school_fit, tmp_path):
    assert str(verified).startswith(f"Verdict: {verified.verdict}.")
    assert {"R0", "gamma", "beta"} <= set(az.summary(verified.posterior).index)
    ep.save(verified.fit, tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert json.loads(loaded.attrs["verification"]) == verified.to_dict()
    assert groups_of(loaded)["verified_posterior"].equals(verified.posterior)
    assert set(groups_of(loaded)) - set(groups_of(school_fit)) == {"verified_posterior"}
    assert "verification" not in {**school_fit.attrs, **school_fit.posterior.attrs}


@pytest.mark.filterwarnings("ignore:The method 'ode' leaves out")
def test_the_ode_fit_is_unreliable(school, school_priors):
    data = ep.example_data("school")
    with pytest.warns(ep.EpinferWarning, match="unreliable.*method 'lna'.*'particle'"):
        fit = ep.fit("sir", data, **school, priors=school_priors, method="ode", **QUIET)
        assert ep.verify(fit, draws=300, **QUIET).verdict == "unreliable"


def test_too_few_particles_are_not_held_against_the_fit(school_fit):
    with pytest.warns(ep.EpinferWarning, match="too noisy.*more particles.*method 'particle'"):
        result = ep.verify(school_fit, draws=600, particles=12, **QUIET)
    assert result.verdict == "inconclusive"


def test_the_result_depends_on_the_seed_alone(school_fit):
    groups = groups_of(school_fit)
    del groups["log_likelihood"]
    options = {"draws": 60, "particles": 50, **QUIET}
    with pytest.warns(ep.EpinferWarning, match="inconclusive"):
        one, two = (ep.verify(school_fit, cores=cores, **options) for cores in (1, 2))
        recomputed = ep.verify(make_fit(groups, school_fit.attrs), **options)
    assert one.to_dict() == two.to_dict()
    assert recomputed.shifts == pytest.approx(one.shifts, abs=0.02)


def test_a_small_outbreak_is_corrected_to_its_exact_posterior(school_priors):
    data = xr.Dataset({"I": ("time", [1.0, 1, 2, 1, 0])}, {"time": [1, 2, 3, 4, 5]})
    options = {"population": 12, "observe": {"I": "Exact(I)"}, "initial": {"I": 2}}
    fit = ep.fit("sir", data, **options, priors=school_priors, method="exact", draws=500, **QUIET)
    # Draws from the prior, with a flat likelihood on record, stand for a poor approximation.
    groups, generator = groups_of(fit), np.random.default_rng(1)
    prior = {
        "R0": generator.lognormal(1, 0.5, (4, 500)),
        "gamma": generator.lognormal(-1, 0.7, (4, 500)),
    }
    groups["posterior"] = groups["posterior"][["R0", "gamma"]].copy(data=prior)
    groups["log_likelihood"] = 0 * groups["log_likelihood"]
    result = ep.verify(make_fit(groups, fit.attrs), **QUIET)
    assert (result.verdict, result.method) == ("corrected", "exact")
    for name in prior:
        exact = fit.posterior[name].values
        error = exact.std() * np.sqrt(1 / result.ess + 1 / 1000)
        assert result.posterior[name].values.mean() == pytest.approx(exact.mean(), abs=4 * error)
    assert ep.verify(fit, draws=400, **QUIET).verdict == "trustworthy"


@pytest.mark.parametrize(
    ("shift", "width", "noise", "verdict"),
    [
        (0.0, 1.0, 0.0, "trustworthy"),
        (0.0, 1.0, 1.0, "trustworthy"),
        (0.0, 1.0, 9.0, "inconclusive"),
        (0.6, 1.0, 0.5, "corrected"),
        (0.0, 0.6, 0.5, "corrected"),
        (0.0, 4.0, 0.5, "unreliable"),
        (3.0, 1.0, 0.5, "unreliable"),
    ],
)
def test_verdicts_on_normal_posteriors(shift, width, noise, verdict):
    generator = np.random.default_rng(1)
    for _ in range(5):
        draws = generator.standard_normal((4, 500, 2))
        x = draws[..., 0].ravel()
        logs = -0.5 * ((x - shift) / width) ** 2 + generator.normal(0, np.sqrt(noise), len(x))
        result = reweight(Values(logs, noise), -0.5 * x**2, draws)
        assert judge(result, compare(pd.DataFrame({"x": x}), result.weights), "lna")[0] == verdict


def test_smoothing_finds_the_shape_of_a_pareto_tail():
    logs = 0.6 * np.random.default_rng(1).standard_exponential(40_000)
    logs[:100] = -np.inf
    weights, k = smoothed_weights(logs)
    # The estimate from the top 600 weights has an sd of (1 + k) / sqrt(600).
    assert k == pytest.approx(0.6, abs=0.2)
    assert (weights.sum(), weights[:100].max(), weights.argmax()) == pytest.approx(
        (1, 0, logs.argmax())
    )


def test_noise_is_measured_from_pairs_despite_a_few_collapses():
    first, second = np.random.default_rng(1).normal(0, 0.7, (2, 4000))
    first[:20] = second[10:30] = -np.inf
    assert noise_variance(first, second) == pytest.approx(0.49, rel=0.12)


def test_bad_arguments_are_refused(school_fit):
    for options, message in (
        ({"method": "partical"}, "particle"),
        ({"draws": 3}, "draws"),
        ({"method": "exact", "particles": 10}, "option of the method 'particle'"),
    ):
        with pytest.raises(ep.ArgumentError, match=message):
            ep.verify(school_fit, **options)
    with pytest.raises(ep.ArgumentError, match="result of epinfer's fit"):
        ep.verify("fit.nc")


def test_a_model_without_an_exact_likelihood_points_to_calibrate(school_fit):
    other = {"model_text": ep.load_model("dissipative-contact").text}
    with pytest.raises(ep.ArgumentError, match="'viral-load'. Use calibrate"):
        ep.verify(make_fit(groups_of(school_fit), {**school_fit.attrs, **other}))
