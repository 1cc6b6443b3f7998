"""Copies of the exact process, which a particle system moves on one stage at a time."""

from typing import NamedTuple

import numpy as np

from epinfer.language.algebra import POPULATION, evaluate_all
from epinfer.simulation import viral_load
from epinfer.simulation.exact import DONE, STOPPED, new_workspace
from epinfer.simulation.jump_paths import failure, record_exact
from epinfer.simulation.process import compile_process
from epinfer.simulation.request import MAX_EVENTS, Request
from epinfer.theory.birth_death import OutOfReachError
from epinfer.theory.regime import Regime

# Loads never decay to 0, so transmission is over once they will cause this many more infections.
FADED = 0.002


class Stage(NamedTuple):
    """Each has the copies along its first axis. `members` is what the next stage starts from."""

    members: np.ndarray
    counts: np.ndarray  # of all the model's compartments
    dead: np.ndarray
    events: float


class Counts:
    """Copies of a model of reactions. Each is its counts."""

    def __init__(self, regime: Regime, generator: np.random.Generator, stop: np.ndarray) -> None:
        self.regime, self.generator = regime, generator
        self.process = compile_process(regime.scenario.system)
        self.work = new_workspace(self.process.kernels, stop)

    def members_like(self, counts: np.ndarray) -> np.ndarray:
        return counts

    def move(self, members: np.ndarray, clock: float, duration: float) -> Stage:
        regime, process, times = self.regime, self.process, np.array([0.0, duration])
        system, unused = regime.scenario.system, np.random.SeedSequence(0)
        request = Request(system, regime.values, members, times, "exact", unused)
        paths = request.empty_paths()
        options = (request.segments, MAX_EVENTS, self.generator, self.work)
        coefficients = request.coefficients(process.expressions, slice(0, len(members)))
        status, row, _ = record_exact(process.kernels, coefficients, paths, *options)
        counts = paths.states[:, 1]
        if status not in (DONE, STOPPED):
            t = clock + self.work.clock[0]
            raise failure(system, regime.values, counts[row], t, status, MAX_EVENTS)
        dead = (regime.field.reduce(counts) @ regime.field.vital == 0) & regime.mortal
        return Stage(counts, counts, dead, paths.events.sum() + len(counts))


class Loads:
    """Copies of a model of viral loads. Each is an array of the logarithms of its loads."""

    # Handling a copy for one stage costs about as much as this many events.
    OVERHEAD = 60

    def __init__(self, regime: Regime, generator: np.random.Generator, stop: np.ndarray) -> None:
        rates = viral_load.plain_rates(regime.scenario.system)
        assert rates
        self.options = (generator, stop)
        self.rates = evaluate_all([*rates, POPULATION], regime.values).reshape(1, 4)
        self.room = np.empty(round(self.rates[0, 3]))

    def members_like(self, counts: np.ndarray) -> np.ndarray:
        loads = (viral_load.marks_of(viral_load.loads_like(state)) for state in counts)
        return np.fromiter(loads, dtype=object)

    def move(self, members: np.ndarray, clock: float, duration: float) -> Stage:
        bounds = np.cumsum([0, *map(len, members)])
        options = (self.room, float(duration), *self.options)
        marks, counts, events = viral_load.advance(
            self.rates, np.concatenate(members), bounds, *options
        )
        marks = np.split(marks, np.cumsum(counts[:-1, 0]).astype(int))
        contact, decay, recovery, _ = self.rates[0]
        dead = counts[:, 1] <= FADED / max(contact / (decay + recovery), 1.0)
        cost = events + self.OVERHEAD * len(members) + counts[:, 0].sum() / 2
        return Stage(np.fromiter(marks, dtype=object), counts, dead, cost)


def copies_of(regime: Regime, generator: np.random.Generator, stop: np.ndarray) -> Counts | Loads:
    return (Loads if regime.field.equations.loads else Counts)(regime, generator, stop)


def require_copies(regime: Regime) -> None:
    if not can_copy(regime):
        raise OutOfReachError(
            "Exact viral loads need constant rates without noise, and a population of at most "
            f"{viral_load.MAX_POPULATION:,}."
        )


def can_copy(regime: Regime) -> bool:
    """Whether the exact simulator takes the model."""
    return not regime.field.equations.loads or (
        viral_load.plain_rates(regime.scenario.system) is not None
        and 1 <= regime.field.size[0] <= viral_load.MAX_POPULATION
    )
