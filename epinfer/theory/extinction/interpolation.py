"""An extinction time for every posterior draw, from a few of them.

The time is computed at a design of draws, put on a scale on which it is nearly linear in the
logarithms of the rates, and interpolated by radial basis functions. The error is checked at random
draws that the interpolant has not yet seen.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from epinfer._errors import NumericalError, warn
from epinfer.simulation.streams import branch, generator_for, run_in_blocks
from epinfer.theory.deterministic.field import Field
from epinfer.theory.extinction.lifetime import Lifetime, warn_of_limits

_CHECKS, _ROUNDS = 3, 4
# The error aimed at: this much in log10, or this share of the spread between draws. The share is
# the Monte Carlo error of their mean, within these bounds.
_ABSOLUTE, _RELATIVE = 0.02, (0.05, 0.1)


class Scale(NamedTuple):
    """A draw's log time is `base + weight * bend(y)`, for the y that is interpolated."""

    base: np.ndarray
    weight: np.ndarray
    bend: Callable[[np.ndarray], np.ndarray] = np.asarray
    unbend: Callable[[np.ndarray], np.ndarray] = np.asarray


def interpolated_times(
    field: Field,
    points: np.ndarray,
    scale: Scale,
    solve: Callable[[int, np.random.SeedSequence, Lifetime | None], Lifetime],
    seed: np.random.SeedSequence,
    cores: int | None,
    *,
    care: float = 1.0,
    most: float = math.inf,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each draw's log10 time, and attributes that say how it was found.

    `solve` gives the time at one draw. It is first called alone for the most central, whose result
    the later calls receive. The error aimed at is divided by `care`, and no new batch of draws is
    begun that would pass `most`.
    """
    found: dict[int, Lifetime] = {}
    failures: dict[int, NumericalError] = {}

    def solve_all(rows: Any) -> list[int]:
        new = [int(row) for row in rows if row not in found and row not in failures]

        def task(block: slice, _: np.random.Generator, stop: np.ndarray) -> None:
            for row in () if stop[0] else new[block]:
                try:
                    found[row] = solve(row, branch(seed, 1, row), found.get(order[0]))
                except NumericalError as error:
                    failures[row] = error

        run_in_blocks(task, len(new), seed, cores)
        if len(failures) > 2 + len(found) / 4:
            raise failures[min(failures)]
        return [int(row) for row in rows if row in found]

    def interpolate() -> np.ndarray:
        if not (rows := sorted(found)):
            raise failures[min(failures)]
        logs, errors = np.array([(found[r].log_time, found[r].log_error or 0.0) for r in rows]).T
        y, above = (
            scale.unbend((v - scale.base[rows]) / scale.weight[rows]) for v in (logs, logs + errors)
        )
        return scale.base + scale.weight * scale.bend(_smooth(points[rows], y, above - y, points))

    distinct = np.unique(points.round(9), axis=0, return_index=True)[1] if points.size else [0]
    first = 2 * points.shape[1] + 3
    order, generator = _farthest_first(points, _ROUNDS * first), generator_for(seed, 0)
    solve_all(order[:1])
    if len(distinct) <= first + _CHECKS:
        solve_all(distinct)
        times, error = interpolate(), 0.0
    else:
        for batch in np.array_split(order, _ROUNDS):
            solve_all(batch)
            times = interpolate()
            checks = solve_all(generator.permutation(np.setdiff1d(distinct, list(found)))[:_CHECKS])
            errors = [times[row] - found[row].log_time for row in checks]
            error = math.sqrt(np.mean(np.square(errors))) if errors else 0.0
            noise = max((found[row].log_error or 0.0 for row in checks), default=0.0)
            share = np.clip(len(points) ** -0.5, *_RELATIVE)
            aim = max(_ABSOLUTE * math.log(10), share * times.std())
            # What a plane through noisy points keeps of their noise.
            kept = noise * math.sqrt((points.shape[1] + 1) / len(found))
            if error * care <= max(aim, 2 * noise) and kept <= 6 * aim:
                break
            if len(found) + len(batch) > most:
                break
        times = interpolate()
    warn_of_limits(field, all(one.reliable for one in found.values()))
    if failures:
        warn(f"The extinction time is extrapolated at some draws. {failures[min(failures)]}")
    if error > max(math.log(2), 0.2 * times.std(), 0.1 * np.median(times - scale.base)):
        warn(f"log10_extinction_time is interpolated to only {error / math.log(10):.2g}.")
    return times / math.log(10), {
        "method": ", ".join(sorted({one.method for one in found.values()})),
        "design_points": len(found),
        "interpolation_error": error / math.log(10),
    }


def single_time(field: Field, found: Lifetime) -> tuple[np.ndarray, dict[str, Any]]:
    """As `interpolated_times`, for one draw."""
    warn_of_limits(field, found.reliable)
    attributes: dict[str, Any] = {"method": found.method}
    if found.log_error is not None:
        attributes["monte_carlo_error"] = found.log_error / math.log(10)
    return np.array([found.log_time / math.log(10)]), attributes


def principal_directions(features: np.ndarray) -> np.ndarray:
    """The directions in which the rows of (draws, features) differ, at unit variance."""
    left, sizes, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    root = np.sqrt(len(features))
    return left[:, sizes > max(1e-3 * sizes[0], 1e-9 * root)] * root


def _farthest_first(points: np.ndarray, count: int) -> list[int]:
    """The most central point, then always the one that is farthest from those taken."""
    order = [int((points**2).sum(axis=1).argmin())]
    distances = np.full(len(points), np.inf)
    while len(order) < min(count, len(points)):
        distances = np.minimum(distances, ((points - points[order[-1]]) ** 2).sum(axis=1))
        order.append(int(distances.argmax()))
    return order


def _smooth(known: np.ndarray, values: np.ndarray, noise: np.ndarray, at: np.ndarray) -> np.ndarray:
    count, width = known.shape
    if count <= width + 1 or not width:
        return values[((at[:, None] - known) ** 2).sum(axis=2).argmin(axis=1)]
    degree = 2 if count > (width + 1) * (width + 2) / 2 + 2 and not noise.any() else 1
    smoothing = 1e-9 + (noise / max(values.std(), 1e-12)) ** 2 * 30
    return RBFInterpolator(known, values, smoothing=smoothing, kernel="cubic", degree=degree)(at)
