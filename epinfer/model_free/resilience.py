"""`estimate_resilience`: how fast a series returns to its level, with no declared model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epinfer._arguments import as_choice, as_number
from epinfer._errors import ArgumentError, DataError, warn
from epinfer._threads import single_blas_thread
from epinfer.data.cells.table import listing, option
from epinfer.data.series import Series
from epinfer.model_free import moments
from epinfer.model_free.series import complete_rows, doubts_about, read_series
from epinfer.simulation.streams import Seed

METHODS = ("bayes", "lag", "fluctuation-dissipation")

Found = tuple[float, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class ResilienceEstimate:
    """A rate of return, per `time_unit` (None if the data names none).

    `interval` has the probability `level`. `lag` is the lag that the method "lag" used, and `draws`
    has the posterior of "bayes", with shape (chain, draw). `warnings` repeats what was raised.
    """

    estimate: float
    interval: tuple[float, float]
    level: float
    method: str
    columns: tuple[str, ...]
    time_unit: str | None
    lag: float | None
    warnings: tuple[str, ...]
    draws: np.ndarray | None = field(repr=False)

    @property
    def return_time(self) -> float:
        """The time in which a disturbance shrinks by a factor e."""
        return _inverse(self.estimate)

    def __str__(self) -> str:
        (low, high), unit = self.interval, self.time_unit or "time unit"
        interval = f"{100 * self.level:g}% interval"
        return (
            f"Resilience   {self.estimate:.3g} per {unit} ({interval} {low:.3g} to {high:.3g})\n"
            f"Return time  {self.return_time:.3g} {unit}s "
            f"({interval} {_inverse(high):.3g} to {_inverse(low):.3g})\n"
            f"Method       {self.method}{f' (lag {self.lag:.4g})' if self.lag else ''}, "
            f"on {', '.join(self.columns)}"
        )


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf


@single_blas_thread
def estimate_resilience(
    data: Any,
    *,
    lag: float | None = None,
    method: str = "bayes",
    columns: str | Sequence[str] | None = None,
    births: str | None = None,
    times: Any = None,
    level: float = 0.9,
    draws: int = 1000,
    cores: int | None = None,
    seed: Seed = None,
) -> ResilienceEstimate:
    """Estimate the rate at which a fluctuating series returns to its equilibrium.

    Several columns are taken as one system, and its slowest rate is the resilience.

    Parameters
    ----------
    data
        An xarray Dataset, a pandas DataFrame or Series, the path of a file, or an array of shape
        (rows,) or (rows, columns). NaN marks a missing value, and times may be uneven.
    lag
        For the method "lag", in the data's time unit (days for dates). By default the shortest at
        which the slowest correlation has fallen to 0.6.
    method
        "bayes" (an Ornstein-Uhlenbeck process with observation noise), "lag" (lagged covariances)
        or "fluctuation-dissipation" (one species whose births are counted). The last two are from
        Chazottes et al. (2020), and assume counts without error.
    columns
        The columns that make up the state; by default all that hold numbers.
    births
        The column of births since the previous row. It is not part of the state.
    times
        The times of an array's rows; by default 0, 1, 2 and so on.
    level
        The probability of the interval.
    draws, cores, seed
        For "bayes": the draws in each of four chains, the number of threads, and the seed.

    Returns
    -------
    ResilienceEstimate
        With `estimate` (for "bayes" the posterior median), `interval`, `return_time`, `method`,
        `level`, `columns`, `time_unit`, `lag`, `draws` and `warnings`.

    Warns
    -----
    EpinferWarning
        If the series is short, has a trend, or departs from what the method assumes.

    Examples
    --------
    >>> import epinfer as ep
    >>> rates = {"b": 1.0, "d": 0.5, "c": 0.5}
    >>> path = ep.simulate(
    ...     "logistic", rates, population=500, times=range(3000), initial={"X": 500}, seed=1
    ... )
    >>> round(ep.estimate_resilience(path, columns="X", method="lag").estimate, 1)
    0.5
    """
    method, level = as_choice(method, "method", METHODS), as_number(level, "level")
    if not 0 < level < 1:
        raise ArgumentError(f"level must lie between 0 and 1, as 0.9 does, not {level:g}.")
    if lag is not None and (lag := as_number(lag, "lag")) <= 0:
        raise ArgumentError(f"lag must be above 0, not {lag:g}.")
    if method == "fluctuation-dissipation" and births is None:
        raise ArgumentError(f"This method needs counted births. Name them with {option('births')}.")
    series, born = read_series(data, times, columns, births)
    used_lag, sample, doubts = None, None, []
    if lag and method != "lag":
        doubts.append(f"lag has no effect on '{method}'. It goes with {option('method', 'lag')}.")

    if method == "bayes":
        # Only this method needs PyMC, which is slow to import.
        from epinfer.model_free.bayes import posterior_resilience

        sample, of_sampling = posterior_resilience(series, draws, cores, seed)
        low, estimate, high = np.quantile(sample, [(1 - level) / 2, 0.5, (1 + level) / 2]).tolist()
        doubts += of_sampling
    elif method == "lag":
        (estimate, (low, high)), used_lag, of_lag = _by_lag(series, lag, level)
        doubts += of_lag
    else:
        assert born
        estimate, (low, high) = _by_births(series, born, level)

    doubts = doubts_about(series, estimate, high, method) + doubts
    for doubt in doubts:
        warn(doubt)
    unit = "day" if series.dated else series.label_unit
    return ResilienceEstimate(
        estimate, (low, high), level, method, series.columns, unit, used_lag, tuple(doubts), sample
    )


def _by_lag(series: Series, lag: float | None, level: float) -> tuple[Found, float, list[str]]:
    (times, values), pairs, doubts = complete_rows(series), None, []
    if len(times) > moments.least_pairs(len(series.columns)):
        pairs = moments.lagged(times, values, lag) if lag else moments.default_lagged(times, values)
    if pairs is None:
        raise DataError(
            f"Too few complete rows are {f'{lag:g}' if lag else 'an even lag'} apart: the series "
            f"has a step of {moments.step_of(series.times):g} and a length of "
            f"{np.ptp(series.times):g}. Choose another lag, or use {option('method', 'bayes')}."
        )
    if lag and abs(pairs.lag / lag - 1) > 0.05:
        doubts.append(f"The rows are not {lag:g} apart, so the lag is {pairs.lag:.4g} instead.")
    low, high = moments.lag_interval(times, values, pairs, level)
    if pairs.move.size == 1 and pairs.move.item() < 0:
        doubts.append(
            f"The correlation at lag {pairs.lag:.4g} is negative, which a steady return cannot "
            "give. The estimate is the decay of its size alone."
        )
    elif math.isinf(high):
        doubts.append(
            f"The correlation at lag {pairs.lag:.4g} cannot be told from zero, so the interval has "
            "no upper end. Take a shorter lag if the rows allow it."
        )
    return (max(pairs.rate(pairs.decay), 0.0), (low, high)), pairs.lag, doubts


def _by_births(series: Series, born: Series, level: float) -> Found:
    if len(series.columns) > 1:
        raise DataError(
            f"This method is for one species, but the data has {listing(list(series.columns))}. "
            "Choose one with columns= (--column)."
        )
    counts, births = series.values[:, 0], born.values[:, 0]
    for source in (series, born):
        if (bad := np.flatnonzero((source.values < 0) | (source.values % 1 > 0))).size:
            raise DataError(
                f"Column '{source.columns[0]}', {source.where(bad[0])}: "
                f"{source.values[bad[0], 0]:g} is not a count. This method needs numbers of "
                "individuals, not densities."
            )
    # The first row's births belong to an interval of unknown length.
    counted, seen = ~np.isnan(births[1:]), ~np.isnan(counts)
    total, duration = births[1:][counted].sum(), np.diff(series.times)[counted].sum()
    if not total:
        raise DataError(f"Column '{born.columns[0]}' has no births after its first row.")
    return moments.fluctuation_dissipation(series.times[seen], counts[seen], total, duration, level)
