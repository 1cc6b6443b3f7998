"""`nowcast`: what the counts of the last rows will come to.

Given a draw of the hidden state, a row's eventual count Y has the mean m and the variance s^2, and
its count so far y is Y thinned by the completeness c, with the noise n. The best linear
predictor is

    E[Y | y] = m + c s^2 (y - c m) / (c^2 s^2 + n)        Var[Y | y] = s^2 n / (c^2 s^2 + n)

That variance is scaled by the row's overdispersion as y shows it, and Y - y is negative binomial.
For Poisson and negative binomial counts with a known c, this is the exact law.
"""

from typing import Any

import numpy as np
import xarray as xr

from epinfer._arguments import as_count
from epinfer._errors import ArgumentError
from epinfer._threads import single_blas_thread
from epinfer.data.late.known import has_reports
from epinfer.inference.compat.libraries import Fit
from epinfer.inference.results.record import problem_of
from epinfer.language.indices.names import flat_name, split_name
from epinfer.language.syntax.algebra import evaluate
from epinfer.likelihood.kalman.states import smoothed_states, values_at_rows
from epinfer.likelihood.observation.cells import is_count
from epinfer.likelihood.observation.late import variance_of
from epinfer.prediction.forecast import LEVELS, coordinates_for
from epinfer.prediction.hubverse import SUFFIX
from epinfer.prediction.per_series import Fitted, per_series
from epinfer.simulation.run import draw_count
from epinfer.simulation.streams import Seed, branch, generator_for

COMPLETENESS = "_completeness"


@single_blas_thread
def nowcast(
    fit: Fit, *, rows: int | None = None, draws: int = 1000, seed: Seed = None
) -> xr.Dataset:
    """The eventual counts of the last rows, once all their late reports are in.

    No draw is below the count so far, unless the data show downward revisions. A complete row has
    its own count, and a missing one what the model makes of it.

    Parameters
    ----------
    fit
        The result of `fit`, for data with the dimension `report_time` or with `completeness`.
    rows
        The number of last rows; by default those that are incomplete.
    draws
        The number of draws, each from another posterior draw.
    seed
        Fixes the result.

    Returns
    -------
    xarray.Dataset
        Laid out like a `forecast`, with the `horizon` 0 at the last row. For each observed column,
        its draws (replicate, time), `<column>_quantiles` (quantile, time), and
        `<column>_completeness` (time), the share that is expected to be known already.
    """
    problem = problem_of(fit)
    if problem.completeness is None and not has_reports(problem.data):
        raise ArgumentError(
            "This fit takes its data as complete, so there is nothing to nowcast. Fit data that "
            "were read with report_time= (--report-time), or give completeness= (--completeness)."
        )
    wanted = None if rows is None else as_count(rows, "rows")
    result = per_series(fit, lambda series: _nowcast(series, wanted), draws, seed)
    return result.assign_coords(horizon=("time", np.arange(1 - result.sizes["time"], 1)))


def _nowcast(series: Fitted, rows: int | None) -> xr.Dataset:
    likelihood = series.likelihood
    data, scenario, model = likelihood.series, likelihood.scenario_with(), likelihood.problem.model
    rows = rows or max((len(own.found.mean) for own in likelihood.late.values()), default=1)
    states = smoothed_states(likelihood, series.free, branch(series.seed, 0), None)
    known, last = values_at_rows(likelihood, series.free) | states, slice(-rows, None)

    def at_rows(expression: Any) -> np.ndarray:
        shape = next(iter(states.values())).shape
        return np.broadcast_to(evaluate(expression, known), shape)[:, last].astype(float)

    arrays: dict[str, Any] = {}
    for index, column in enumerate(scenario.columns):
        mean, variance = at_rows(column.mean), at_rows(variance_of(column))
        late, so_far = likelihood.late.get(column.name), data.values[last, index]
        share, spread = (at_rows(late.share), at_rows(late.variance)) if late else (1.0, 0.0)
        counts = eventual_counts(
            np.broadcast_to(so_far, mean.shape),
            *np.broadcast_arrays(mean, variance, share, spread),
            falls=late.found.falls if late else 0.0,
            whole=is_count(column, scenario),
            generator=generator_for(series.seed, 1, index),
        )
        plain, own = split_name(column.name) if model.template else (column.name, ())
        quantiles = np.quantile(counts, LEVELS, axis=0, method="inverted_cdf")
        shares = np.where(np.isnan(so_far), 0.0, np.broadcast_to(share, mean.shape).mean(axis=0))
        arrays[column.name] = (("replicate", "time"), counts)
        arrays[flat_name(plain + SUFFIX, own)] = (("quantile", "time"), quantiles)
        arrays[flat_name(plain + COMPLETENESS, own)] = ("time", shares)
    labels = coordinates_for(likelihood.observed.isel(time=last), likelihood)
    return xr.Dataset(arrays, labels, {"time_unit": model.time_unit} if model.time_unit else {})


def eventual_counts(
    so_far: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    share: np.ndarray,
    spread: np.ndarray,
    *,
    falls: float,
    whole: bool,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws of Y for arrays of one shape. `spread` is the relative variance of the `share`.

    `falls` is the part of past revisions that were downward. With `whole` the values are counts.
    """
    missing, complete = np.isnan(so_far), (share == 1) & (spread == 0)
    y, c = np.nan_to_num(so_far), np.where(missing, 0.0, share)
    noise = whole * c * np.abs(1 - c) * mean + spread * c**2 * (mean**2 + variance) + 1e-300
    total = c**2 * variance + noise
    added = mean + c * variance / total * (y - c * mean) - y
    left = variance * (noise / total)
    if whole:
        level = 1 + c * np.maximum(variance - mean, 0) / total * (y - c * mean) / (mean + 1e-300)
        left = left * np.maximum(level, 0.0)
    if not whole:
        added = generator.normal(added, np.sqrt(left))
        added = np.where(missing | (falls > 0), added, np.maximum(added, 0.0))
    elif falls:
        # A gamma law that reaches the further below the count, the more often counts have fallen.
        depth = np.maximum(-added, 0) + 8 * np.sqrt(falls * left) + 1e-9
        scale = left / (added + depth) + 1e-12
        added = np.rint(generator.gamma((added + depth) / scale) * scale - depth).clip(-y)
    else:
        added = draw_count(np.maximum(added, 0.0), left, generator)
    counts = y + np.where(complete & ~missing, 0, added)
    return counts.astype(np.int64) if whole else counts
