"""`backtest`: forecasts from earlier rows, scored against what followed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr

from epinfer._arguments import as_count
from epinfer._errors import ArgumentError, collected_warnings, warn
from epinfer._threads import single_blas_thread
from epinfer.data.late.known import as_known, latest_counts
from epinfer.data.series import as_date
from epinfer.inference.compat.libraries import Fit
from epinfer.inference.fit import fit_problem
from epinfer.inference.particle.options import with_particle_options
from epinfer.inference.results.record import attributes_of, problem_of
from epinfer.inference.sampler.nuts import Settings, settings_of
from epinfer.inference.workers import run_jobs
from epinfer.kinds.choose import with_latest_counts
from epinfer.language.indices.names import coordinates_of, flat_name, split_name
from epinfer.language.indices.stacking import unstacked
from epinfer.likelihood.problem import Problem
from epinfer.prediction.forecast import LEVELS, forecast
from epinfer.prediction.hubverse import SUFFIX
from epinfer.simulation.streams import (
    Seed,
    branch,
    generator_for,
    seed_sequence,
    usable_cores,
    whole_seed,
)

LEAST_ROWS = 4
_SETTLED = 0.95


@single_blas_thread
def backtest(
    fit: Fit,
    *,
    horizon: int,
    origins: int | Sequence[Any] = 8,
    window: int | None = None,
    sampler: str | None = None,
    cores: int | None = None,
    executor: Any = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Refit to the data up to each of several rows, forecast, and score against the later rows.

    Late reports are used as they were known at each origin, and scored as they are known now. Rows
    that are less than 95% complete are not scored. The flat baseline repeats
    the last value, with the spread of the series' own past steps.

    Parameters
    ----------
    fit
        The result of `fit`, whose model, data and options are used again.
    horizon
        The number of rows to forecast from each origin.
    origins
        The times of the rows to forecast from, or their number. A number of them are evenly spread
        over the last two thirds of the data.
    window
        If given, each refit has only this many of the latest rows, and starts before their first.
    sampler
        "nuts" or "laplace"; by default that of the fit.
    cores, executor
        Where the refits run, as in `calibrate`.
    seed
        Fixes the result, whatever the workers.

    Returns
    -------
    pandas.DataFrame
        One row for each origin, horizon, column, group and label of an index: the `observed` value,
        the forecast's `median`, its weighted interval score `wis` (lower is better), and whether
        its 50% and 90% intervals held the value (`in_50`, `in_90`). The same for the baseline, as
        `baseline_wis` and so on.
    """
    problem, horizon = problem_of(fit), as_count(horizon, "horizon")
    if "site" in problem.data.dims:
        raise ArgumentError("A back-test scores a table of series, and not a record of sites.")
    sampler = sampler or attributes_of(fit).get("sampler", "nuts")
    settings = replace(settings_of(500, 200, 4, 1, False, sampler), derive=False)
    settings = with_particle_options(settings, problem.method, None, None, None)[0]
    window = None if window is None else as_count(window, "window", least=LEAST_ROWS)
    if window and problem.start is not None:
        raise ArgumentError("A window moves the start, so the fit cannot have one of its own.")
    times = latest_counts(problem.data)["time"].values
    times = times[: len(times) - _unsettled(problem)]
    cuts = _cuts(times, origins, horizon)
    if times.dtype.kind not in "OUT" and np.ptp(gaps := np.diff(times)) > 0.15 * np.median(gaps):
        raise ArgumentError("A back-test needs evenly spaced rows. Add the absent ones as missing.")
    seeds = seed_sequence(seed)
    # An origin that the user names can have fewer rows after it.
    jobs = {
        cut: (problem, cut, min(horizon, len(times) - cut), window, settings, branch(seeds, cut))
        for cut in cuts
    }
    results = dict(run_jobs(_score_origin, jobs, executor, usable_cores(cores)))
    if doubted := [doubts for cut in jobs if (doubts := results[cut][1])]:
        warn(f"{len(doubted)} of the {len(jobs)} refits had warnings. The first: {doubted[0][0]}")
    return pd.concat([results[cut][0] for cut in jobs], ignore_index=True)


def _unsettled(problem: Problem) -> int:
    """The number of last rows that are too incomplete to score against."""
    with collected_warnings():
        problem = with_latest_counts(problem)
    shares = [own.mean.mean(axis=1) for own in (problem.delays or {}).values()]
    if (stated := problem.completeness) is not None:
        shares = list(stated.values()) if isinstance(stated, Mapping) else [stated]
    short = (np.flatnonzero(np.atleast_1d(own)[::-1] < _SETTLED) for own in shares)
    return max((int(rows[-1]) + 1 for rows in short if rows.size), default=0)


def _cuts(times: np.ndarray, origins: Any, horizon: int) -> list[int]:
    """The number of rows before each forecast."""
    if np.ndim(origins) == 0:
        first, last = max(len(times) // 3, LEAST_ROWS), len(times) - horizon
        if last < first:
            raise ArgumentError(
                f"A back-test with this horizon needs {first + horizon} rows or more."
            )
        return sorted(
            {round(cut) for cut in np.linspace(last, first, as_count(origins, "origins"))}
        )
    usable, cuts = times[LEAST_ROWS - 1 : -1], set()
    for origin in origins:
        time = as_date(origin) if times.dtype.kind == "M" else origin
        if not (found := np.flatnonzero(usable == time)).size:
            raise ArgumentError(
                f"The origin {origin} must be the time of a row: the {LEAST_ROWS}th or later, with "
                "a complete row after it."
            )
        cuts.add(int(found[0]) + LEAST_ROWS)
    as_count(len(cuts), "The number of origins")
    return sorted(cuts)


def weighted_interval_score(observed: Any, quantiles: np.ndarray, levels: Any) -> np.ndarray:
    """Twice the mean pinball loss (Bracher et al. 2021), with the levels on the last axis."""
    arguments = np.broadcast_arrays(np.asarray(observed)[..., np.newaxis], quantiles, levels)
    return 2 * scoringrules.quantile_score(*arguments).mean(axis=-1)


def _score_origin(
    problem: Problem,
    cut: int,
    horizon: int,
    window: int | None,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> tuple[pd.DataFrame, list[str]]:
    known = as_known(problem.data, cut - 1)
    past, later = (
        latest_counts(known),
        latest_counts(problem.data).isel(time=slice(cut, cut + horizon)),
    )
    # A stated completeness is that of the last rows now, and the earlier ones are complete.
    recent = known.isel(time=slice(-(window or cut), None))
    problem = replace(problem, data=recent, completeness=None)
    with collected_warnings():
        fit, doubts = fit_problem(problem, settings, whole_seed(branch(seed, 0)))
        predicted = forecast(fit, horizon=horizon, seed=branch(seed, 1))
    generator, tables = generator_for(seed, 2), []
    for group in past["group"].values.tolist() if "group" in past.dims else [None]:
        parts: list[xr.Dataset] = [
            unstacked(part if group is None else part.sel(group=group), problem.model)
            for part in (past, later, predicted)
        ]
        for flat in map(str, parts[0]):
            history, observed = parts[0][flat].values, parts[1][flat].values
            if np.isnan(history).all():
                continue
            name, labels = split_name(flat) if problem.model.template else (flat, ())
            quantiles = (
                parts[2][flat_name(name + SUFFIX, labels)].transpose("time", "quantile").values
            )
            table = {"origin": past["time"].values[-1], "horizon": np.arange(1, horizon + 1)}
            table |= {"column": name} | ({} if group is None else {"group": group})
            table |= dict(zip(coordinates_of(problem.model, name), labels, strict=True))
            table |= {"observed": observed} | _scores(observed, quantiles, "")
            table |= _scores(observed, _flat(history, horizon, generator), "baseline_")
            tables.append(pd.DataFrame(table).dropna(subset="observed"))
    return pd.concat(tables), doubts


def _flat(history: np.ndarray, horizon: int, generator: np.random.Generator) -> np.ndarray:
    """Quantiles of a random walk from the last value, with past steps of either sign."""
    seen = history[~np.isnan(history)]
    steps = np.diff(seen) if len(seen) > 1 else np.zeros(1)
    walks = generator.choice(np.concatenate([steps, -steps]), (horizon, 5000)).cumsum(axis=0)
    quantiles = seen[-1] + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T
    return np.maximum(quantiles, 0.0) if seen.min() >= 0 else quantiles


def _scores(observed: np.ndarray, quantiles: np.ndarray, prefix: str) -> dict[str, np.ndarray]:
    at = dict(zip(LEVELS, quantiles.T, strict=True))
    scores = {
        "median": at[0.5],
        "wis": weighted_interval_score(observed, quantiles, LEVELS),
        "in_50": (at[0.25] <= observed) & (observed <= at[0.75]),
        "in_90": (at[0.05] <= observed) & (observed <= at[0.95]),
    }
    return {prefix + name: score for name, score in scores.items()}
