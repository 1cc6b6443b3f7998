"""A weighted ensemble (Huber and Kim 1996): Fleming-Viot particles, split towards extinction.

Weighted copies of the jump process move on for a stage. The weight of those that died gives the
stage's hazard, and the rest are resampled. Resampling in proportion to weight times any function g,
with the new weights 1 / g, leaves every expectation as it was. Here

    g = 1 / (F + floor)

where F is the total weight of the copies that are in more danger. So each factor of e in F has as
many copies, down to the floor, and a hazard of 1e-10 needs a few hundred in all. Danger is the
least number infected that the differential equations foresee from a copy's state. That choice sets
only the variance, and it tells the epidemic that will crash from the trough that will recover.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from epinfer._errors import NumericalError
from epinfer.compiler.native.random import new_key
from epinfer.language.syntax.algebra import TIME, Larger, Step, symbol
from epinfer.simulation.jump.exact import DONE, STOPPED, new_workspace
from epinfer.simulation.jump.paths import record_exact, record_in_lanes, record_leaping
from epinfer.simulation.jump.process import Process, compile_jumps
from epinfer.simulation.request import MAX_EVENTS, Paths, Segments
from epinfer.theory.deterministic.field import Equations
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.seasons.look_ahead import look_ahead
from epinfer.theory.seasons.periodic_field import Pieces
from epinfer.theory.seasons.seasonal_state import SeasonalState

_COARSENESS, _FROZEN = symbol("coarseness of counts"), symbol("frozen time")
# The rates are held still over at most this share of a period.
_STEPS = 48
# This share of the copies follows the weights alone.
_BULK = 0.3
# What a leap, and a look ahead, cost in exact events.
_LEAP, _LOOK = 20, 150


class Stages(NamedTuple):
    """A stage lasts `periods` / `parts` forcing periods. One of the two is 1."""

    parts: int
    periods: int


def stages_of(state: SeasonalState) -> Stages:
    """Short enough that chance brings a copy only a few factors of e nearer to extinction."""
    stage = min(state.memory / 6, 0.4 / (state.turning + 1e-300))
    return Stages(math.ceil(state.period / stage), max(int(stage / state.period), 1))


def costs_of(state: SeasonalState, coarseness: float = 1.0) -> tuple[float, float]:
    """Of one copy for one unit of time, in events: exactly, and by tau-leaping."""
    field, stages = state.field.averaged, stages_of(state)
    states = np.maximum(state.path.reshape(-1, len(field.names)), field.vital * coarseness)
    rates = np.abs(field.rates(states[:: len(states) // 8]))
    turnover = (rates @ np.abs(field.jumps) / (states[:: len(states) // 8] + 10 * coarseness)).max()
    looks = stages.parts * (_LOOK if len(field.names) > 1 else 10) / stages.periods
    per_stage = (looks + 2 * _STEPS * field.equations.depends_on_time) / state.period
    events, weight = rates.sum(axis=1).mean() / coarseness, field.equations.event_cost
    return weight * (events + per_stage), weight * (_LEAP * 3 * turnover + per_stage)


class Ensemble:
    """Copies of one draw's process. With a `coarseness` of k, an individual stands for k of them.

    That leaves the differential equations as they are, and multiplies all variances by k.
    """

    def __init__(
        self,
        state: SeasonalState,
        starts: np.ndarray,
        generator: np.random.Generator,
        stop: np.ndarray,
        *,
        exact: bool = True,
        coarseness: float = 1.0,
    ) -> None:
        self.state, self.generator, self.coarseness = state, generator, coarseness
        self.field = field = state.field.first
        if not field.equations.discrete:
            raise OutOfReachError("Exact viral loads need constant rates without noise.")
        self.process = _process(field.equations, coarseness != 1)
        self.kernels = (exact and self.process.in_lanes) or self.process.kernels
        self.work = new_workspace(self.kernels, stop)
        self.record = record_exact if exact else record_leaping
        self.mortal = state.averaged.mortal
        self.whole = np.rint(starts / coarseness)
        if self.mortal:
            self.whole[self.whole @ field.vital == 0, field.vital.argmax()] = 1
        self.weights = np.full(len(starts), 1 / len(starts))
        self.stages = stages_of(state)
        self._others = _eliminated(field.equations)
        # Each lap has the same stages.
        self._plans: dict[tuple[float, float], tuple[np.ndarray, Segments]] = {}
        self._looks: dict[float, Pieces] = {}

    @property
    def states(self) -> np.ndarray:
        return self.whole * self.coarseness

    def lap(self, floor: float | None = None) -> np.ndarray:
        """Move on by `stages.periods` periods, and return each stage's hazard.

        Without a `floor` no copies are split, and they keep equal weights.
        """
        marks = np.linspace(0, self.stages.periods, self.stages.parts + 1)
        return np.array([self._stage(a, b, floor) for a, b in itertools.pairwise(marks)])

    def _stage(self, begin: float, end: float, floor: float | None, depth: int = 0) -> float:
        moved = self._moved(begin, end)
        dead = (moved @ self.field.vital <= 0) & self.mortal
        lost, kept = self.weights[dead].sum(), self.weights[~dead].sum()
        if dead.all() and not self.work.stop[0]:
            if depth > 12:
                raise NumericalError("Every copy of the process dies out at once.")
            halves = (begin, (begin + end) / 2), ((begin + end) / 2, end)
            return sum(self._stage(*half, floor, depth + 1) for half in halves)
        size, moved, weights = len(moved), moved[~dead], self.weights[~dead] / kept
        chances = weights
        if floor is not None:
            safety = self._safety(moved, end)
            order = np.argsort(safety, kind="stable")
            moved, weights, safety = moved[order], weights[order], safety[order]
            # Copies in the same state must be split alike.
            below = np.append(0.0, weights.cumsum())
            ranks = (np.searchsorted(safety, safety, side) for side in ("left", "right"))
            tilted = weights / (sum(below[rank] for rank in ranks) / 2 + floor)
            chances = _BULK * weights + (1 - _BULK) * tilted / tilted.sum()
        # Systematic resampling, which in this order hardly changes the weight beyond any level.
        levels = (np.arange(size) + self.generator.random()) / size
        parents = np.minimum(np.searchsorted(chances.cumsum(), levels), len(moved) - 1)
        self.whole, self.weights = moved[parents], (weights / chances)[parents]
        self.weights /= self.weights.sum()
        return math.log1p(lost / kept)

    def _moved(self, begin: float, end: float) -> np.ndarray:
        if (begin, end) not in self._plans:
            self._plans[begin, end] = self._plan(begin, end)
        coefficients, segments = self._plans[begin, end]
        size, n = self.whole.shape
        kernels, record = self.kernels, self.record
        paths = Paths(np.empty((size, 2, kernels.width)), np.zeros((size, 2, len(kernels.jumps))))
        counts = self.field.counts(self.states) / self.coarseness
        paths.states[:, 0] = np.hstack([self.whole, counts[:, self._others]])
        each = np.repeat(coefficients[np.newaxis], size, axis=0)
        options: tuple[Any, Any] = MAX_EVENTS, self.generator
        if kernels.sweep:
            record, options = record_in_lanes, (np.full(size, MAX_EVENTS), new_key(self.generator))
        if record(kernels, each, paths, segments, *options, self.work)[0] not in (DONE, STOPPED):
            raise NumericalError("A rate became negative or infinite in a simulated path.")
        return paths.states[:, 1, :n]

    def _plan(self, begin: float, end: float) -> tuple[np.ndarray, Segments]:
        """The coefficients (pieces, numbers) of a stage, and its pieces."""
        field, equations = self.state.field, self.field.equations
        steps = _STEPS if self.stages.periods == 1 else _STEPS // 4
        steps = math.ceil((end - begin) * steps) if equations.depends_on_time else 1
        pieces = field.pieces(np.linspace(begin, end, steps + 1))
        frozen = field.frozen((pieces.begin + pieces.end) / 2)
        values = {s.name: frozen.coefficients[:, i] for i, s in enumerate(equations.coefficients)}
        values |= {f"noise {j}": noise for j, noise in enumerate(frozen.noise.T)}
        values |= {_FROZEN.name: frozen.time, _COARSENESS.name: np.array(self.coarseness)}
        edges = np.append(0.0, np.cumsum(pieces.end - pieces.begin)) * self.state.period
        records = np.ones(len(edges) - 1, dtype=np.int64)
        return self.process.coefficients(values), Segments(edges, records)

    def _safety(self, whole: np.ndarray, phase: float) -> np.ndarray:
        """The fewest infected that the differential equations foresee, over one oscillation."""
        state = self.state
        if whole.shape[1] == 1:
            return whole[:, 0]
        if phase not in self._looks:
            ahead = min(2 * np.pi / (state.turning + 1e-300), 3 * state.memory) / state.period
            self._looks[phase] = state.field.pieces(phase + np.linspace(0, ahead, 9))
        paths = look_ahead(state.field, whole * self.coarseness, self._looks[phase])
        infected = np.fmax(paths @ self.field.vital, 1e-100)
        # A soft minimum, which a trough between two marks does not make jump.
        return -np.log((1 / infected**2).sum(axis=1))


def _eliminated(equations: Equations) -> np.ndarray:
    return ~np.isin(equations.compartments, equations.names)


@functools.lru_cache(maxsize=64)
def _process(equations: Equations, coarse: bool) -> Process:
    """The process of the variables, and then of the compartments that totals stand for."""
    others = _eliminated(equations)
    jumps = np.hstack([equations.jumps, np.rint(equations.jumps @ equations.lift[others].T)])
    states = (*equations.variables, *map(symbol, np.array(equations.compartments)[others]))
    rates = [rate.xreplace({TIME: _FROZEN}) for rate in equations.rates]
    noises = [symbol(f"noise {j}") * int(has != 0) for j, has in enumerate(equations.noises)]
    if coarse:
        scaled = {x: _COARSENESS * x for x in equations.variables}
        noises = [noise * _COARSENESS for noise in noises]
        # A rate such as X (X - 1) no longer vanishes where its individuals run out.
        rates = [
            Larger(rate.xreplace(scaled) / _COARSENESS, sympy.S.Zero)
            * sympy.Mul(
                *(Step(x + step + 0.5) for x, step in zip(states, jump, strict=True) if step < -1)
            )
            for rate, jump in zip(rates, jumps, strict=True)
        ]
    elif others.any():
        rates = [Larger(rate, sympy.S.Zero) for rate in rates]
    changes = [{x.name: int(h) for x, h in zip(states, row, strict=True) if h} for row in jumps]
    parts = zip(equations.flows, rates, changes, noises, strict=True)
    flows = [replace(flow, rate=rate, jump=jump, noise=noise) for flow, rate, jump, noise in parts]
    return compile_jumps(flows, states, {})
