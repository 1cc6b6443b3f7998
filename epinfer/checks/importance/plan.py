"""The choice of an exact likelihood for a fit, its settings from a pilot, and its values.

Costs are counts of operations and never times, so that a seed fixes the result on any machine.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epinfer._errors import EpinferError, NumericalError
from epinfer.likelihood.master_equation.likelihood import MAX_WORK, MasterLikelihood
from epinfer.likelihood.master_equation.states import MAX_STATES
from epinfer.likelihood.particle.likelihood import ParticleLikelihood
from epinfer.likelihood.particle.sizing import (
    EXACT_EVENTS,
    HOPELESS,
    PILOT_POINTS,
    FilterSize,
    noise_variance,
    shares_of,
    spread,
    tuned,
)
from epinfer.likelihood.problem import Problem
from epinfer.simulation.streams import branch

Points = Sequence[Mapping[str, Any]]

# In simulated events, of which a core does 50 to 400 million a second: what more draws are worth
# spending, and what more particles are.
QUICK, BUDGET = 5e8, 2e10
LEAST_DRAWS, MOST_DRAWS = 500, 4000
LEAST_PARTICLES = 64
# Steps of the master equation that cost as much as one event, and the states worth trying.
_STEPS_PER_EVENT, _FEW_STATES = 20, 30_000
_REPEATED_POINTS = 60
# The share of a run that is spent beforehand on timing it.
_TIMED = 0.03


class Values(NamedTuple):
    logs: np.ndarray
    noise: float  # the variance of a log that comes from the particles


@dataclass(frozen=True)
class VerifyPlan(FilterSize):
    """The master equation has 0 `particles`."""

    likelihood: MasterLikelihood | ParticleLikelihood
    cores: int
    _: KW_ONLY
    least: int = LEAST_PARTICLES
    budget: float = BUDGET / LEAST_DRAWS
    shares: np.ndarray | float = 1.0  # of the particles, in each segment

    @property
    def method(self) -> str:
        return "particle" if self.particles else "exact"

    @property
    def description(self) -> str:
        return super().description if self.particles else "the master equation"

    @property
    def draws(self) -> int:
        if self.noise > HOPELESS:
            return LEAST_DRAWS // 5
        return int(np.clip(QUICK / max(self.cost, 1.0), LEAST_DRAWS, MOST_DRAWS))

    def seconds(self, points: Points, seed: np.random.SeedSequence) -> float:
        """How long `values` will take, from a few of the points at the full size."""
        runs = len(points) + (min(len(points), _REPEATED_POINTS) if self.particles else 0)
        count = self.cores * max(math.ceil(_TIMED * runs / self.cores), 2)
        some, begun = spread(np.arange(len(points)), count), time.perf_counter()
        self.run([points[i] for i in some], seed)
        return (time.perf_counter() - begun) * runs / len(some)

    def values(self, points: Points, seed: np.random.SeedSequence) -> Values:
        """The log-likelihood at each point. Some are estimated twice, to measure the noise."""
        logs = self.run(points, branch(seed, 0))[0]
        if not self.particles:
            return Values(logs, 0.0)
        again = spread(np.flatnonzero(logs > -np.inf), _REPEATED_POINTS)
        repeats = self.run([points[i] for i in again], branch(seed, 1))[0]
        return Values(logs, noise_variance(logs[again], repeats))

    def run(
        self, points: Points, seed: np.random.SeedSequence, limit: float = MAX_WORK
    ) -> tuple[np.ndarray, "VerifyPlan"]:
        """The log-likelihoods, and this plan with the cost that they had."""
        if not points:
            return np.empty(0), self
        found: Sequence[Any]
        if isinstance(self.likelihood, MasterLikelihood):
            found = self.likelihood.solutions(points, self.cores, limit)
            cost = np.mean([solution.cost for solution in found]) / _STEPS_PER_EVENT
            if cost == np.inf:
                raise NumericalError(next(s.reason for s in found if s.cost == np.inf))
        else:
            options: dict[str, Any] = {"leaping": self.leaping, "cores": self.cores}
            found = self.likelihood.estimates(points, self.counts(self.shares), seed, **options)
            cost = np.mean([estimate.cost for estimate in found])
        logs = np.array([item.terms.sum() for item in found])
        return logs, replace(self, cost=float(cost))


def make_plan(
    problem: Problem,
    method: str,
    points: Points,
    particles: int | None,
    cores: int,
    seed: np.random.SeedSequence,
    say: Callable[[str], None],
) -> VerifyPlan:
    """`method` is "exact", "particle" or "auto"."""
    pilot = [points[i] for i in spread(np.arange(len(points)), PILOT_POINTS)]
    if method == "exact":
        return _master_plan(problem, pilot, cores, MAX_STATES, MAX_WORK)
    likelihood = ParticleLikelihood(replace(problem, method="particle"))
    if method == "auto" and particles is None:
        # Particles seldom hit data that have no noise, so those are worth far more work.
        families = {column.family for column in likelihood.scenario.columns}
        is_needed = "Exact" in families or problem.method == "exact"
        states, events = (MAX_STATES, BUDGET) if is_needed else (_FEW_STATES, 4 * QUICK)
        work = 2 * _STEPS_PER_EVENT * events / LEAST_DRAWS
        try:
            return _master_plan(problem, pilot, cores, states, work)
        except EpinferError:
            pass
    say("Choosing the number of particles" if particles is None else "Trying the filter")
    leaping = likelihood.should_leap(pilot[::3], EXACT_EVENTS, branch(seed, 0))
    plan = VerifyPlan(likelihood, cores, particles=particles or LEAST_PARTICLES, leaping=leaping)
    if particles:
        return plan.run(pilot[:4], seed)[1]
    counts = plan.counts(1.0)
    found = likelihood.estimates(pilot, counts, branch(seed, 2), leaping=leaping, cores=cores)
    tally = np.sum([estimate.tally(counts) for estimate in found], axis=0)
    plan = replace(plan, shares=shares_of(tally, likelihood.first_cells))
    return tuned(plan, lambda size: size.run([*pilot, *pilot], branch(seed, 1, size.particles)))


def _master_plan(
    problem: Problem, pilot: Points, cores: int, states: int, work: float
) -> VerifyPlan:
    rounds = problem.method != "exact"
    plan = VerifyPlan(
        MasterLikelihood(replace(problem, method="exact"), states, rounds=rounds), cores
    )
    seed = np.random.SeedSequence(0)
    plan.run(pilot[:1], seed, work)
    return plan.run(pilot[:: 1 if work < MAX_WORK else 12], seed, work)[1]
