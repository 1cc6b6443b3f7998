"""Walks that revert or damp, the model `forecast`, and the recipe of the FluSight benchmark."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import epinfer as ep
from epinfer.inference.compat.libraries import groups_of, interpreted, make_fit, pm
from epinfer.inference.posing import pose_in_text, priors_of
from epinfer.inference.results.record import problem_of
from epinfer.inference.sampler.log_posterior import LogPosterior
from epinfer.kinds.choose import make_filter, make_likelihood
from epinfer.prediction.per_series import Fitted, per_series
from epinfer.prediction.walks import walked_on

pytestmark = pytest.mark.filterwarnings("ignore::epinfer.EpinferWarning")

ROOT = Path(__file__).parents[2]
recipe = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/flusight.py")))
SIZES = {"01": 5e6, "02": 1e6, "11": 3e6}
WEEKS = pd.date_range("2022-06-04", "2024-01-27", freq="7D")
DATES = pd.to_datetime(["2023-11-25", "2023-12-02"])


def write(folder, counts):
    """The counts in the layout that the benchmark reads."""
    folder.mkdir(exist_ok=True)
    rows = counts.stack().rename("value").rename_axis(["date", "location"]).reset_index()
    rows.to_csv(folder / "admissions.csv", index=False)
    known = pd.concat(
        rows[rows["date"].between(date - pd.Timedelta(weeks=6), date, "left")].assign(
            reference_date=date
        )
        for date in DATES
    )
    known.to_csv(folder / "asof.csv", index=False)
    pd.Series(SIZES, name="population").rename_axis("code").to_csv(folder / "locations.csv")
    return folder


@pytest.fixture(scope="module")
def counts():
    log_rates = 1.5 * np.cos(2 * np.pi * (WEEKS.day_of_year.values - 15) / 365) - 11
    means = np.outer(np.exp(log_rates), list(SIZES.values()))
    return pd.DataFrame(np.random.default_rng(1).poisson(means), WEEKS, list(SIZES))


@pytest.fixture(scope="module")
def inputs(counts, tmp_path_factory):
    return recipe.read(write(tmp_path_factory.mktemp("hub"), counts))


@pytest.fixture(scope="module")
def made(inputs):
    """The tables of both dates, and the fits: of the past seasons, and then of each date."""
    fits, fit = [], ep.fit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ep, "fit", lambda *a, **k: fits.append(fit(*a, **k)) or fits[-1])
        return [table for table, _ in recipe.submissions(DATES, *inputs)], fits


def test_later_data_change_no_earlier_forecast(inputs, made):
    final, snapshots, population = inputs
    # The final counts of every row that a snapshot has, or that follows, and the later snapshot.
    final = final.where(final["time"] < snapshots["time"].min(), 3 * final)
    snapshots = snapshots.where(snapshots["report_time"] <= DATES[0], 2 * snapshots)
    (first, _), (second, _) = recipe.submissions(DATES, final, snapshots, population)
    pd.testing.assert_frame_equal(first, made[0][0])
    assert second["value"].sum() > 1.3 * made[0][1]["value"].sum()


def test_the_table_meets_the_schema_of_flusight(made, counts, tmp_path):
    """As in hub-config/tasks.json of cdcepi/FluSight-forecast-hub."""
    made[0][0].to_csv(tmp_path / "table.csv", index=False)
    table = pd.read_csv(tmp_path / "table.csv", dtype=str)
    keys = ["reference_date", "target", "horizon", "target_end_date", "location", "output_type"]
    assert list(table) == [*keys, "output_type_id", "value"]
    ends = {"0": "2023-11-25", "1": "2023-12-02", "2": "2023-12-09", "3": "2023-12-16"}
    assert {pd.Timestamp(end).day_name() for end in ends.values()} == {"Saturday"}
    tasks = table.groupby(keys)
    assert set(tasks.groups) == {
        ("2023-11-25", "wk inc flu hosp", horizon, end, place, "quantile")
        for horizon, end in ends.items()
        for place in (*SIZES, "US")
    }
    levels = ["0.01", "0.025", *(f"{k / 100:g}" for k in range(5, 100, 5)), "0.975", "0.99"]
    truth = counts.assign(US=counts.sum(axis=1))
    for (*_, end, place, _), rows in tasks:
        assert list(rows["output_type_id"]) == levels and rows["value"].str.isdigit().all()
        values = rows["value"].astype(int)
        assert values.is_monotonic_increasing
        assert values.iloc[0] < truth.loc[end, place] < values.iloc[-1]


def test_the_seasonal_pattern_of_a_known_walk(made):
    past = made[1][0]
    groups, knots = groups_of(past), past.posterior["R0_from"].to_index() + pd.Timedelta(days=3.5)

    def pattern(dates):
        return 0.1 * np.cos(2 * np.pi * (dates.day_of_year.values - 320) / 365.25)

    dip = np.abs(knots - pd.Timestamp("2023-01-04")).argmin()
    logs = pattern(knots) + 0.2 - 0.1 * (np.arange(len(knots)) == dip)
    groups["posterior"]["R0"] = 0 * groups["posterior"]["R0"] + np.exp(logs)
    season = np.log(ep.seasonal_pattern(make_fit(groups, past.attrs))["season"].sel(time="2024"))
    gaps = season - pattern(season["time"].to_index() + pd.Timedelta(days=3.5))
    assert np.abs(gaps[3:-3]).max() < 0.008
    # Half of a dip that was seen once, less what smoothing takes for a slow change.
    dips = np.log(ep.seasonal_pattern(make_fit(groups, past.attrs))["season"])
    week = dips.sel(time=knots[dip] + pd.Timedelta(days=360.5), method="nearest")
    assert week - pattern(knots[[dip]])[0] == approx(-0.04, abs=0.008)
    with pytest.raises(ep.ArgumentError, match="a walk over a year"):
        ep.seasonal_pattern(made[1][1])


def covariance(family, count, sd, kept):
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    stationary = sd**2 / (1 - kept**2) * kept**lags
    sums = np.tri(count, k=-1)
    return stationary if family == "MeanReverting" else sums @ stationary @ sums.T


@pytest.mark.parametrize("family", ["MeanReverting", "DampedTrend"])
def test_a_walk_and_its_continuation_have_the_law_of_an_ar1(family):
    problem = pose_in_text(
        "sir",
        {"time": np.arange(1, 5), "cases": np.ones(4)},
        population=100,
        fixed={"R0_sd": 0.1, "R0_persistence": 0.7},
        priors={"R0": "LogNormal(0.5, 0.2)"},
        varying={"R0": f"{family}()"},
        observe=None,
    )
    likelihood = make_filter(problem)
    with interpreted(), pm.Model() as model:
        priors_of(likelihood)["R0"].declare("R0", (3000, 4))
        names = [name for name in ("R0", "R0_typical") if name in model.named_vars]
        draws = dict(zip(names, pm.draw([model[k] for k in names], random_seed=1), strict=True))
    series = Fitted(likelihood, draws, None, None, {})
    logs = np.log(walked_on(series, "R0", 9, np.random.default_rng(1)))
    assert logs.mean(axis=0) == approx(0.5, abs=0.05)
    # A variance from 3,000 draws has an error of 2.6%.
    changes, wanted = np.diff(np.eye(9), axis=0, prepend=0), covariance(family, 9, 0.1, 0.7) + 0.04
    for view in (np.eye(9), changes):
        own, exact = view @ np.cov(logs.T) @ view.T, view @ wanted @ view.T
        scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
        assert np.abs((own - exact) / scale).max() < 0.09


def test_a_padded_walk_has_the_density_of_its_own_length(made):
    likelihood = make_likelihood(problem_of(made[1][1]))
    density = LogPosterior(likelihood.finer().finer(), priors_of(likelihood))
    graph = density.graph
    assert graph.native.output_count > len(graph.native.output_places)
    reported, logs = density.priors_at(graph.prior_points[:5])
    np.testing.assert_allclose(reported, graph.prior_values[:5])
    steps = np.char.endswith(graph.coordinates, "_steps_raw")
    moved = density.priors_at(graph.prior_points[:5] * ~steps)[1]
    assert logs - moved == approx(-(graph.prior_points[:5, steps] ** 2).sum(axis=1) / 2)
    x = graph.prior_points[0]
    slopes = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], slopes, rtol=1e-4, atol=1e-3)


def test_groups_take_the_same_steps_of_a_shared_walk(made):
    def task(series):
        walk = walked_on(series, "R0", 20, np.random.default_rng(series.seed))
        return xr.Dataset({"walk": (("replicate", "knot"), walk)})

    walks = per_series(made[1][1], task, 10, 1)["walk"]
    assert (walks == walks.isel(group=0)).all() and (walks.diff("knot") != 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"R0_persistence": 1}},
        {"priors": {"R0_persistence": "LogNormal(0, 1)"}},
        {"varying": {"R0": "MeanReverting(persistence=0.5)"}},
    ],
)
def test_bad_persistence(options):
    with pytest.raises(ep.EpinferError, match="persistence"):
        ep.fit("forecast", {"time": [7, 14], "cases": [3, 4]}, population=1e6, **options)


def test_a_backtest_with_a_window_and_named_origins(made):
    fit, options = made[1][1], {"horizon": 2, "cores": 1, "seed": 1}
    scores = ep.backtest(fit, origins=["2023-10-28", "2023-11-11"], window=8, **options)
    assert scores.groupby("origin")["horizon"].max().tolist() == [2, 1]
    groups = groups_of(fit)
    groups["observed_data"] = groups["observed_data"].copy(deep=True)
    groups["observed_data"]["cases"].loc[{"time": slice(None, "2023-09-02")}] *= 5
    again = ep.backtest(make_fit(groups, fit.attrs), origins=["2023-10-28"], window=8, **options)
    assert list(again["wis"]) == list(scores["wis"][: len(again)])
    with pytest.raises(ep.ArgumentError, match="must be the time of a row"):
        ep.backtest(fit, origins=["2023-10-29"], **options)


def test_combining_forecasts(made):
    usual, less = (
        ep.forecast(made[1][1], horizon=2, draws=200, change=change, seed=1)
        for change in (None, {"R0": 0.3})
    )
    keys = {"origin": [1, 1, 2], "horizon": [1, 2, 1], "column": "cases"}
    tests = [pd.DataFrame(keys | {"wis": [1, 3, 99]}), pd.DataFrame(keys | {"wis": 4})[:2]]
    both = ep.combine([usual, less.isel(group=[2, 0, 1])], backtests=tests)
    assert both.attrs["weights"] == approx([0.8, 0.2])
    assert np.bincount(both["member"]).tolist() == [200, 50]
    # The second lies wholly below the first, so the pool's 60% is the first's median.
    last = {"time": usual["time"][-1], "group": "01"}
    assert less["cases"].sel(last).max() < usual["cases"].sel(last).min()
    own, wanted = (f["cases_quantiles"].sel(last) for f in (both, usual))
    assert own.sel(quantile=0.6) == wanted.sel(quantile=0.5)
    assert len(ep.hubverse_table(both, total="US")) == 4 * 2 * 23
    with pytest.raises(ep.ArgumentError, match="differ in 'time'"):
        ep.combine([usual, less.isel(time=[0])])
    with pytest.raises(ep.ArgumentError, match="one weight of 0 or more"):
        ep.combine([usual, less], weights=[1, -1])


def test_a_forecast_changes_the_noise(made):
    """The noise adds to the variance of the log of I, in proportion to its intensity squared."""
    fit, spreads = made[1][1], []
    for noise in (0, 0.1, 0.3):
        ahead = ep.forecast(fit, horizon=2, change={"R0": 1, "noise": noise}, draws=500, seed=1)
        spreads.append(float(np.log(ahead["I"].sel(group="01")).diff("time").std()))
    # Without it, chance infections and the draws' own immunity still spread the paths.
    added = np.sqrt(np.square(spreads[1:]) - spreads[0] ** 2)
    assert added == approx(np.array([0.1, 0.3]) * np.sqrt(7) / 3.5, rel=0.2)
    with pytest.raises(ep.EpinferError, match="noise cannot depend on t"):
        ep.forecast(fit, horizon=2, change={"noise": "t / 100"})
    with pytest.raises(ep.EpinferError, match="noise changes only at given times"):
        data, varying = {"time": [7, 14], "cases": [3, 4]}, {"noise": "ChangePoints(count=1)"}
        ep.fit("forecast", data, population=1e6, varying=varying)


def test_the_manual_gives_the_table_of_the_benchmark(made, counts, tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path, counts[: DATES[0] - pd.Timedelta(days=1)]))
    page = (ROOT / "docs/forecasting.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].split("```")[0], {})
    table = pd.read_csv("2023-11-25-team-model.csv", dtype={"location": str})
    pd.testing.assert_frame_equal(table, made[0][0], check_dtype=False, rtol=0.2, atol=3)


def test_a_backtest_sees_counts_as_known_and_scores_complete_ones(made):
    """Half of each count comes a week late."""
    fit, rows = made[1][1], np.arange(16)
    groups = groups_of(fit)
    final = 2 * groups["observed_data"]
    shares = np.select([rows > rows[:, None], rows == rows[:, None]], [1, 0.5], np.nan)
    labels = {
        "time": final["time"].values,
        "report_time": final["time"].values + np.timedelta64(1, "D"),
    }
    groups["reports"] = final * xr.DataArray(shares, labels)
    scores = ep.backtest(make_fit(groups, fit.attrs), horizon=1, origins=1, cores=1, seed=1)
    assert list(scores["observed"]) == list(final["cases"].isel(time=-2).values)
    assert list(scores["baseline_median"]) == list(final["cases"].isel(time=-3).values / 2)
