"""The parts of the advancing front of Fausti and Sojmark that particles and their limit share.

With F the distribution function of the kernel, which is 1 from the duration d on, let P(t) be the
sum of F(t - time of infection) over all cases, divided by N. Then the front (6) is a0 + alpha P(t),
and the contagiousness (8) is P(t) - P(t - d).
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from epinfer._errors import ArgumentError
from epinfer.kinds.front.equation import Coefficients, Grid, are_usable, tabulate
from epinfer.kinds.spatial.scenario import SpatialScenario
from epinfer.language.syntax.algebra import evaluate, names_in, symbol

MAX_STEPS = 1_000_000
# The equation's steps at fineness 1 are this many times as long as those of the particles.
_STRIDE = 5
# Names that no model can use: P, its rate of change, and the distance from the front.
REACHED, SPEED, AHEAD = "share reached", "share speed", "distance ahead"

Cutter = Callable[["Front"], tuple[Grid, np.ndarray]]


class Steps(NamedTuple):
    """Step k runs from `edges[k]` to `edges[k + 1]`. `marks` index the given times in `edges`."""

    edges: np.ndarray
    marks: np.ndarray
    thetas: np.ndarray

    @classmethod
    def through(cls, times: np.ndarray, longest: float, fineness: float = 1.0) -> "Steps":
        # Short intervals are refined too, or their error would pass for convergence.
        counts = np.ceil(fineness * np.ceil(np.diff(times) / longest * (1 - 1e-9)))
        if counts.sum() > MAX_STEPS:
            raise ArgumentError(
                f"The times span more than {MAX_STEPS:,} steps of {longest / fineness:g}. End "
                "sooner, or give the model's [front] a longer step."
            )
        marks = np.append(0, np.cumsum(counts)).astype(int)
        # Crank-Nicolson would ring after a rough start, so four implicit quarters come first.
        places = np.append(np.arange(4) / 4, np.arange(1, marks[-1] + 1)) if marks[-1] else [0]
        thetas = np.where(np.arange(len(places) - 1) < 4, 1.0, 0.5)
        return cls(np.interp(places, marks, times), marks + 3 * (marks > 0), thetas)

    @property
    def lengths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


class Front:
    """A front model at given values, each a number or an array with one for each row."""

    def __init__(self, scenario: SpatialScenario, values: Mapping[str, Any]) -> None:
        self.scenario = scenario
        self.values = {
            k: v.reshape(-1, 1) if getattr(v, "ndim", 0) else v for k, v in values.items()
        }
        self.duration, self.origin = scenario.settings["duration"], scenario.settings["origin"]
        self.step = scenario.settings["step"] or self.duration / 150
        self.terms = equation_terms(scenario)

    def rows(self, rows: slice) -> "Front":
        values = {k: v[rows] if np.ndim(v) else v for k, v in self.values.items()}
        return Front(self.scenario, values)

    def at(self, name: str, **variables: Any) -> np.ndarray:
        """A formula of the model's file, checked."""
        return self.scenario.value_of(name, self.values | variables)

    def position(self, reached: np.ndarray) -> np.ndarray:
        return self.origin + self.at("advance") * reached

    @functools.cached_property
    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Ages from 0 to the duration, and F at each."""
        ages = self.duration * np.linspace(0, 1, 4001) ** 2
        total = np.cumsum(self.at("kernel", s=(ages[1:] + ages[:-1]) / 2) * np.diff(ages))
        if not total[-1] > 0:
            raise self.scenario.error("kernel", "is 0 for the whole duration")
        return ages, np.append(0.0, total / total[-1])

    def unit(self, times: np.ndarray) -> float:
        """A length like one step's diffusion. It is rounded so that the grid seldom changes."""
        volatility = self.at("volatility", t=times[0], x=self.origin).min()
        return 2.0 ** np.floor(np.log2(volatility * np.sqrt(self._longest(times))) + 0.6)

    def steps(self, times: np.ndarray, fineness: float) -> Steps:
        return Steps.through(times, self._longest(times), fineness)

    def cut(self, grid: Grid, masses: np.ndarray, times: np.ndarray) -> tuple[Grid, np.ndarray]:
        """The part of the grid that the `masses` can reach, until a duration after the end."""
        return self.cutter(grid, masses, times)(self)

    def cutter(self, grid: Grid, masses: np.ndarray, times: np.ndarray) -> Cutter:
        """`cut` for any front with this one's volatility."""
        span = times[-1] - times[0] + self.duration
        held = grid.nodes[: np.flatnonzero((masses > 1e-10).any(axis=0))[-1] + 1]
        moments = np.linspace(times[0], times[-1], 9).reshape(-1, 1, 1)
        where = {"t": moments, "x": self.origin + held}
        reach = held[-1] + 6 * self.at("volatility", **where).max() * np.sqrt(span)

        @functools.cache
        def first(count: int) -> tuple[Grid, np.ndarray]:
            return Grid(grid.nodes[:count]), np.ascontiguousarray(masses[:, :count])

        def cut(front: "Front") -> tuple[Grid, np.ndarray]:
            distance = reach + max(front.at("drift", **where).max(), 0) * span
            return first(max(int(grid.nodes.searchsorted(distance)) + 2, 4))

        return cut

    def places(self, grid: Grid, motion: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The values of all names for each of `terms`. `motion` has t, C, P and its speed."""
        return [{**self.values, **motion, AHEAD: z} for z in (grid.faces, grid.nodes, 0.0)]

    def coefficients(self, grid: Grid, rows: int, motion: Mapping[str, Any]) -> Coefficients:
        tables = tabulate(rows, *map(evaluate, self.terms, self.places(grid, motion)))
        if not are_usable(*tables):
            where = {"t": motion["t"], "x": self.position(motion[REACHED]) + grid.nodes}
            for name in ("gamma", "volatility", "drift"):
                self.at(name, **where, C=motion["C"])
            raise self.scenario.error("drift", "or the volatility is too extreme to be followed")
        return tables

    def _longest(self, times: np.ndarray) -> float:
        intervals = np.diff(times) if len(times) > 1 else np.inf
        return min(_STRIDE * self.step, float(np.median(intervals)))


@functools.lru_cache(maxsize=16)
def equation_terms(scenario: SpatialScenario) -> tuple[sympy.Expr, ...]:
    """The velocity, the diffusivity and gamma in the frame of the front."""
    formulas = scenario.formulas
    level = scenario.settings["origin"] + formulas["advance"] * symbol(REACHED) + symbol(AHEAD)
    drift, volatility = (
        formulas[name].xreplace({symbol("x"): level}) for name in ("drift", "volatility")
    )
    return drift - formulas["advance"] * symbol(SPEED), volatility**2 / 2, formulas["gamma"]


class InfectionHistory:
    """The infected share of each row, step by step. A case counts from the middle of its step."""

    def __init__(self, front: Front, steps: Steps, rows: int) -> None:
        self.front, self.edges, self.middles = front, steps.edges, steps.middles
        self.new = np.zeros((rows, len(self.middles)))
        self.infected, self.reached = np.zeros((2, rows, len(self.edges)))

    def record(self, step: int, new: np.ndarray) -> None:
        self.new[:, step], self.infected[:, step + 1] = new, self.infected[:, step] + new

    def motion(self, step: int) -> dict[str, Any]:
        """Move the front to the end of a step. Returns its state at the middle, as columns."""
        middle, (start, end) = self.middles[step], self.edges[step : step + 2]
        self.reached[:, step + 1] = self._reached(end)
        before, after = self.reached[:, step, None], self.reached[:, step + 1, None]
        return {
            "t": middle,
            "C": self.contagiousness(middle)[:, None],
            REACHED: (before + after) / 2,
            SPEED: (after - before) / (end - start),
        }

    def contagiousness(self, time: float) -> np.ndarray:
        return np.maximum(self._reached(time) - self._reached(time - self.front.duration), 0.0)

    def _reached(self, time: float) -> np.ndarray:
        old, last = np.searchsorted(self.middles, (time - self.front.duration, time))
        weights = np.interp(time - self.middles[old:last], *self.front.distribution)
        return self.infected[:, old] + self.new[:, old:last] @ weights


class InitialLaw:
    """The initial levels of shielding, which have a density in x or are the same for everyone.

    The law is held as `masses` (rows, nodes). Mass between two nodes is shared by nearness.

    `points` are the values of x at which the model's formula was read.
    """

    def __init__(self, front: Front, grid: Grid, parts: int = 32) -> None:
        self.nodes, self.gaps = grid.nodes, np.diff(grid.nodes)
        self.is_density = "x" in names_in(front.scenario.formulas["X"])
        if not self.is_density:
            self.points = front.origin
            self.distance = np.reshape(front.at("X") - front.origin, (-1, 1))
            if not 0 <= self.distance.min() <= self.distance.max() < grid.nodes[-2]:
                raise front.scenario.error("X", "is behind the front, or out of all reach of it")
            self.masses = on_nodes(grid, self.distance)
            return
        self.within = (np.arange(parts) + 0.5) / parts
        self.points = front.origin + (self.nodes[:-1, None] + self.gaps[:, None] * self.within)
        self.points = self.points.ravel()
        density = front.at("X", x=self.points).reshape(-1, len(self.gaps), parts)
        self.pieces = density * self.gaps[:, None]
        self.total = self.pieces.sum(axis=(1, 2))[:, None]
        if not (self.pieces[:, -1].sum(axis=1) < 1e-9 * self.total[:, 0]).all():
            raise front.scenario.error("X", "is no density: it is 0, or does not fall off in x")
        self.masses = np.zeros((len(density), len(self.nodes)))
        self.masses[:, :-1] += self.pieces @ (1 - self.within) / self.total
        self.masses[:, 1:] += self.pieces @ self.within / self.total

    def draw(self, shape: tuple[int, int], generator: np.random.Generator) -> np.ndarray:
        """Distances from the front, shape (rows, individuals)."""
        if not self.is_density:
            return np.broadcast_to(self.distance, shape).copy()
        pieces = self.pieces.reshape(len(self.pieces), -1) / self.total
        totals = np.broadcast_to(np.cumsum(pieces, axis=1), (shape[0], pieces.shape[1]))
        places = np.arange(pieces.shape[1] + 1) / len(self.within)
        ends = np.interp(places, np.arange(len(self.nodes)), self.nodes)
        draws = generator.random(shape)
        return np.array(
            [np.interp(u, np.append(0, t), ends) for u, t in zip(draws, totals, strict=True)]
        )

    def pull_back(self, by_masses: np.ndarray) -> np.ndarray:
        """From a gradient in the first of one row's masses to that in the formula at `points`."""
        by_masses = np.append(by_masses, np.zeros(len(self.nodes) - len(by_masses)))
        if not self.is_density:
            gap = np.searchsorted(self.nodes, self.distance.item(), "right") - 1
            return np.diff(by_masses)[gap] / self.gaps[gap]
        by_pieces = by_masses[:-1, None] + np.diff(by_masses)[:, None] * self.within
        return ((by_pieces - by_masses @ self.masses[0]) * self.gaps[:, None] / self.total).ravel()


def on_nodes(grid: Grid, distances: np.ndarray) -> np.ndarray:
    """Masses (rows, nodes) with the mean of each row's distances. NaN stands for no one."""
    size, (rows, count) = len(grid.nodes), distances.shape
    row, column = np.nonzero(~np.isnan(distances))
    place = np.interp(distances[row, column], grid.nodes, np.arange(size))
    lower = np.minimum(place.astype(int), size - 2)
    index, beyond = row * size + lower, place - lower
    sums = np.bincount(np.append(index, index + 1), np.append(1 - beyond, beyond), rows * size)
    return sums.reshape(rows, size) / count


def starting_masses(front: Front, times: np.ndarray, fineness: float) -> tuple[Grid, np.ndarray]:
    """A grid that serves for these times, and the initial law on it."""
    grid = Grid.graded(front.unit(times), fineness)
    # Fewer points of quadrature keep a batch of thousands of draws within memory.
    several = any(np.size(value) > 1 for value in front.values.values())
    return front.cut(grid, InitialLaw(front, grid, 4 if several else 32).masses, times)
