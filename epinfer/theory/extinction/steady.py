"""The extinction time of every draw of a model with constant rates.

The logistic diffusion of `window` gives each draw a cheap time that has the right shape through
the threshold. What it misses is interpolated.
"""

import contextlib
from typing import Any

import numpy as np

from epinfer._errors import NumericalError
from epinfer.theory.deterministic.equilibria import require_stable
from epinfer.theory.extinction import lifetime
from epinfer.theory.extinction.interpolation import (
    Scale,
    interpolated_times,
    principal_directions,
    single_time,
)
from epinfer.theory.extinction.large_deviation import barrier_of
from epinfer.theory.extinction.lifetime import Lifetime
from epinfer.theory.extinction.splitting import RARITY
from epinfer.theory.fluctuations.birth_death import OutOfReachError, is_birth_death
from epinfer.theory.fluctuations.steady_state import SteadyState
from epinfer.theory.qsd import exact
from epinfer.theory.qsd.fleming_viot import Plan

_ONE, _EACH = Plan(events=1e8, deaths=2000), Plan(events=3e7, deaths=300, islands=1, most=64)


def log10_extinction_times(
    draws: SteadyState, seed: np.random.SeedSequence, cores: int | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each draw's value, and attributes that say how it was found."""
    field, window = draws.field, draws.window
    if len(field) == 1:
        return single_time(field, lifetime.by_best(draws, exact.QUICK, _ONE, seed, cores))
    require_stable(draws.rest)
    # Listing the equilibria is slow, so it is done at every draw only if it matters at one.
    barrier: float | None = None
    with contextlib.suppress(NumericalError):
        barrier = None if barrier_of(draws.at(int(window.z.argmax()))) else 0.0

    def solve(row: int, own: np.random.SeedSequence, central: Lifetime | None) -> Lifetime:
        """By the cheapest method that is sound."""
        steady = draws.at(row)
        if is_birth_death(field):
            with contextlib.suppress(OutOfReachError):
                return lifetime.by_exact(steady, exact.THRIFTY)
        rough = lifetime.attempt_large_deviation(
            steady, barrier, central.deviation if central else None
        )
        if isinstance(rough, Lifetime) and rough.reliable:
            return rough
        return lifetime.by_best(steady, exact.THRIFTY, _EACH, own, 1, rough)

    # What is missed is a factor on the action where that is large, and else a factor on the time.
    scale = Scale(window.log_time, 1 + np.maximum(window.z, 0) ** 2 / 2)
    if field.equations.noisy:
        # The diffusion knows nothing of the long tail that noise on a rate gives.
        scale = Scale(-np.log(window.rate), np.full(len(field), RARITY), np.sinh, np.arcsinh)
    # In one dimension more points cost next to nothing.
    care = 20 if is_birth_death(field) and not field.equations.noisy else 1
    return interpolated_times(field, _coordinates(draws), scale, solve, seed, cores, care=care)


def _coordinates(draws: SteadyState) -> np.ndarray:
    """The directions in which the draws differ by more than a change of clock."""
    field, spread = draws.field, np.median(draws.window.spread, axis=0)
    typical = np.median(draws.rest.state, axis=0) + np.minimum(spread, 1.0)
    shares = np.random.default_rng(0).uniform(0.2, 0.7, (1, 3, len(typical)))
    rates = np.abs(field.rates(typical * shares))
    logs = np.log(rates + 1e-300).reshape(len(field), -1)
    # Noise counts by how much it adds to a flow's variance, which no change of clock alters.
    added = np.log1p(field.noise * rates[:, 0])
    return principal_directions(np.column_stack([logs - logs.mean(axis=1, keepdims=True), added]))
