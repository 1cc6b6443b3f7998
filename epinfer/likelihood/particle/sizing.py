"""How many particles a filter needs, from pairs of estimates at the same points.

The variance of the estimated log-likelihood falls as 1 / particles, and the weights made from it
cost least for each effective draw where it is a little below 1 (Tran, Scharth, Pitt and Kohn 2013).
Costs are counts of operations and never times, so that a seed fixes the result on any machine.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

MOST_PARTICLES = 200_000
# Variances of the estimated log-likelihood: the aim, and one at which weights say nothing.
TARGET_VARIANCE, HOPELESS = 0.5, 6.0
# Paths are exact while they take fewer events than this.
EXACT_EVENTS = 20_000
PILOT_POINTS = 24
# The share of a row's variance that is put down to the particles of the row before it.
_INHERITED = 0.6
# The least and the most particles in a row, as multiples of the filter's size.
_FEWEST, _MOST = 0.25, 20.0


@dataclass(frozen=True, kw_only=True)
class FilterSize:
    """`cost` and `budget` are for one estimate, in simulated events."""

    least: int
    budget: float
    particles: int = 0
    leaping: bool = False
    cost: float = 0.0
    noise: float = 0.0  # the variance of the estimated log-likelihood

    @property
    def description(self) -> str:
        simulator = "tau-leaping, as exact paths cost too much" if self.leaping else "exact paths"
        return f"a filter of {self.particles:,} particles on {simulator}"

    def counts(self, shares: np.ndarray | float) -> np.ndarray:
        """The particles in each segment, for `shares_of`."""
        return np.maximum(np.rint(self.particles * shares), 2)

    def grown(self, factor: float) -> Self:
        """With `factor` times the particles, as far as the budget goes."""
        most = min(MOST_PARTICLES, self.particles * self.budget / self.cost)
        particles = max(math.ceil(min(self.particles * factor, most)), self.least)
        ratio = particles / self.particles
        return replace(self, particles=particles, noise=self.noise / ratio, cost=self.cost * ratio)


Sized = TypeVar("Sized", bound=FilterSize)


def tuned(
    size: Sized, twice: Callable[[Sized], tuple[np.ndarray, Sized]], *, roughly: bool = False
) -> Sized:
    """Add particles until the noise is small enough to fall as 1 / particles, and then aim.

    `twice` gives the log-likelihoods of some points and then of the same again, and their cost.
    With `roughly`, no particles are added once the noise is short of hopeless.
    """
    while True:
        logs, size = twice(size)
        size = replace(size, noise=noise_variance(*logs.reshape(2, -1)))
        if size.noise <= 3 * TARGET_VARIANCE:
            return size.grown(size.noise / TARGET_VARIANCE)
        if roughly and size.noise <= HOPELESS:
            return size
        largest = size.grown(np.inf)
        if largest.particles <= size.particles or 10 * HOPELESS < largest.noise < np.inf:
            return size
        if largest.particles < 4 * size.particles and size.noise < np.inf:
            return largest
        size = size.grown(4)


def shares_of(tally: np.ndarray, first_cells: np.ndarray) -> np.ndarray | float:
    """Each segment's particles as a multiple of the filter's size, for the same cost in all.

    `tally` is the sum of some estimates' own, and a segment with cells ends in resampling. The
    variance sum(v / n) is least for a cost sum(c n) at n ~ sqrt(v / c), as in Neyman's allocation.
    So the first rows of an outbreak, which are cheap and uncertain, get many.
    """
    if not (seen := tally[2] > 0).any():
        return 1.0
    variances, costs = tally[:2] / np.maximum(tally[2], 1)
    # A row that no filter lived to see is taken to be as hard as the hardest.
    variances[~seen], costs[~seen] = variances.max(), costs[seen].mean()
    ends = np.diff(first_cells) > 0
    rows: np.ndarray = np.cumsum(ends) - ends
    variance, cost = np.bincount(rows, variances), np.bincount(rows, costs)
    for row in reversed(range(len(variance) - 1)):
        variance[row] += _INHERITED * variance[row + 1]
    shares = np.sqrt((variance + 1e-3) / cost)
    for _ in range(3):
        shares = np.clip(shares * cost.sum() / (shares @ cost), _FEWEST, _MOST)
    return shares[rows]


def noise_variance(first: np.ndarray, second: np.ndarray) -> float:
    """The variance of an estimate, from pairs. A pair in which both collapsed says nothing.

    It is read from the upper quartile of the gaps, since a filter's rare failures only lose draws.
    """
    informative = (first > -np.inf) | (second > -np.inf)
    if not informative.any():
        return np.inf
    gaps = np.abs(first[informative] - second[informative])
    return float(np.quantile(gaps, 0.75, method="nearest") / 1.1503) ** 2 / 2


def spread(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items, evenly spaced."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).astype(int)]
