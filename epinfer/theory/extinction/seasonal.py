"""The time to extinction under periodic rates: for one draw, from a given state, and for all draws.

The quasi-stationary distribution is periodic, and so is its hazard of extinction. The mean time is
one over the mean of that hazard.
"""

import math
from typing import Any

import numpy as np

from epinfer.simulation.streams import generator_for
from epinfer.theory.extinction.interpolation import (
    Scale,
    interpolated_times,
    principal_directions,
    single_time,
)
from epinfer.theory.extinction.lifetime import Lifetime, by_ensemble
from epinfer.theory.extinction.splitting import RARITY, least_events
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.qsd import exact
from epinfer.theory.qsd.ensemble import Ensemble, costs_of
from epinfer.theory.qsd.fleming_viot import Plan
from epinfer.theory.qsd.periodic_chain import periodic_law
from epinfer.theory.seasons.orbits import follow
from epinfer.theory.seasons.seasonal_state import SeasonalState

METHODS = ("auto", "exact", "simulation", "splitting")
_ONE, _EACH = Plan(events=1.5e8, islands=2, most=512), Plan(events=4e6, islands=1, most=128)
# The events after which a posterior gets no further design points.
_ALL = 2e8
_FROM_STATE = 4000


def seasonal_lifetime(
    state: SeasonalState,
    method: str,
    effort: exact.Effort,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    expected: float | None = None,
) -> Lifetime:
    """From the quasi-stationary state at phase 0. "auto" is exact if it can be, or else splits."""
    if method in ("auto", "exact"):
        try:
            law = periodic_law(state, effort)
            if np.isinf(law.log_time):
                raise OutOfReachError(
                    "Extinction is too rare for the exact method's floating point."
                )
            return Lifetime("exact", law.log_time, seasons=(state.period, law.hazards[0]))
        except OutOfReachError:
            if method == "exact":
                raise
    return by_ensemble(state, plan, seed, cores, split=method != "simulation", expected=expected)


def lifetime_from(
    state: SeasonalState,
    start: np.ndarray,
    horizons: np.ndarray,
    later: Lifetime,
    effort: exact.Effort,
    plan: Plan,
    seed: np.random.SeedSequence,
) -> tuple[Lifetime, np.ndarray]:
    """From `start` at phase 0, with the chance of extinction by each horizon.

    The hazard is followed until the start is forgotten. Survivors then have the lifetime `later`.
    """
    if later.method == "exact":
        hazards, error = periodic_law(state, effort, start).hazards, None
        step = state.period / hazards.shape[1]
    else:
        # The larger the population, the longer one case takes to grow or many to dwindle.
        span = (4 + np.log1p(state.path.max()) / 2) * state.memory
        exactly, leaping = costs_of(state)
        size = int(np.clip(plan.events / span / min(exactly, leaping), 400, _FROM_STATE))
        starts, stop = np.tile(start, (size, 1)), np.zeros(1, dtype=np.int64)
        is_exact = exactly * size * span < 2 * plan.events or exactly < leaping
        copies = Ensemble(state, starts, generator_for(seed), stop, exact=is_exact)
        lap = state.period * copies.stages.periods
        hazards = np.array([copies.lap() for _ in range(math.ceil(span / lap))])
        step = lap / copies.stages.parts
        error = math.hypot(later.log_error or 0.0, math.sqrt((1 + hazards.sum()) / size))
    total = np.append(0.0, hazards.cumsum())
    times, log_wait = step * np.arange(len(total)), later.log_time
    if later.seasons and log_wait < 30 + np.log(later.seasons[0]):
        # The survivors are at phase 0, from which the wait is not the mean over all phases.
        lap, shape = later.seasons
        each = lap * np.exp(-log_wait) * shape / shape.sum()
        log_wait = np.log(lap / len(each) * _steps_lived(each) / -np.expm1(-each.sum()))
    log_time = np.logaddexp(np.log(step * _steps_lived(hazards.ravel())), log_wait - total[-1])
    lasting = 1 - later.chances(np.maximum(horizons - times[-1], 0.0))
    chances = 1 - np.exp(-np.interp(horizons, times, total)) * lasting
    return later._replace(log_time=float(log_time), log_error=error), chances


def _steps_lived(hazards: np.ndarray) -> float:
    """The mean, where the hazard is constant within each step."""
    alive = np.exp(hazards - hazards.cumsum())
    return float(alive @ (-np.expm1(-hazards - 1e-300) / (hazards + 1e-300)))


def log10_seasonal_times(
    draws: SeasonalState, seed: np.random.SeedSequence, cores: int | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each draw's value, and attributes that say how it was found."""
    field = draws.field
    if len(field) == 1:
        found = seasonal_lifetime(draws, "auto", exact.QUICK, _ONE, seed, cores)
        return single_time(field.first, found)

    def solve(row: int, own: np.random.SeedSequence, central: Lifetime | None) -> Lifetime:
        expected = central.log_time if central else None
        return seasonal_lifetime(draws.at(row), "auto", exact.THRIFTY, _EACH, own, 1, expected)

    points = rate_coordinates(draws)
    middle = (points**2).sum(axis=1).argmin()
    most = _ALL / max(least_events(draws.at(int(middle))), _EACH.events)
    # A design needs two points for each direction, and small ensembles are too noisy to spare any.
    if points.shape[1] > max(most / 2, 2) and (draws.attractors.lengths == 1).all():
        points = _danger_coordinates(draws, cores)
    scale = Scale(np.log(field.period), np.full(len(field), RARITY), np.sinh, np.arcsinh)
    return interpolated_times(field.first, points, scale, solve, seed, cores, most=most)


def _danger_coordinates(draws: SeasonalState, cores: int | None) -> np.ndarray:
    """The two things that mostly set the time on a cycle of one period.

    They are the mean of the infected over their sd under the averaged rates, and their trough.
    """
    path = follow(draws.field, draws.attractors.states, np.linspace(0, 1, 33), cores=cores).states
    troughs = (path @ draws.field.first.vital).min(axis=1)
    features = np.arcsinh(np.column_stack([draws.averaged.window.z, troughs]))
    return (
        principal_directions(features) if np.isfinite(features).all() else rate_coordinates(draws)
    )


def rate_coordinates(draws: SeasonalState) -> np.ndarray:
    """The directions in which the draws' rates differ, over the states and the seasons."""
    field, nodes = draws.field, draws.field.quadrature(5)[0][::2]
    frozen = field.frozen(nodes[:: len(nodes) // 16 + 1])
    typical = np.nanmedian(draws.attractors.states, axis=0) + 1.0
    rates = np.abs(
        frozen.rates(typical * np.random.default_rng(0).uniform(0.2, 0.7, (1, 3, len(typical))))
    )
    per_period = rates.reshape(len(field), -1, *rates.shape[1:]) * field.period[:, None, None, None]
    # A rate that is 0 for part of the year must not stand out by its logarithm.
    mean = per_period.mean(axis=1, keepdims=True) + 1e-300
    added = np.log1p(frozen.noise * rates[:, 0])
    parts = (np.log(mean), per_period / mean, added)
    return principal_directions(np.hstack([part.reshape(len(field), -1) for part in parts]))
