"""The mean time to extinction from the quasi-stationary state, by each method.

From that state the wait is exponential with some mean T, so P(extinct by t) = 1 - exp(-t / T)
(Darroch and Seneta 1967). The methods differ in how they find T, which is kept as a logarithm.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from epinfer._errors import ArgumentError, ModelError, NumericalError, warn
from epinfer.theory.deterministic.field import Field
from epinfer.theory.deterministic.structure import obstacle_to_extinction
from epinfer.theory.extinction.large_deviation import (
    Deviation,
    barrier_of,
    is_hopeless,
    large_deviation,
)
from epinfer.theory.extinction.splitting import ensemble_decay, splitting_plan
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.fluctuations.steady_state import SteadyState
from epinfer.theory.qsd import exact
from epinfer.theory.qsd.copies import copies_of, require_copies
from epinfer.theory.qsd.ensemble import stages_of
from epinfer.theory.qsd.fleming_viot import Plan, events_needed, run_particles
from epinfer.theory.seasons.seasonal_state import SeasonalState, as_seasonal

_NOISY_TRIAL = 1e7


class Lifetime(NamedTuple):
    """Logarithms are natural. `action` is for the whole population.

    The time is an exponential wait for the end of transmission, and then one of the `delays`. With
    `seasons`, a duration and the hazard in each equal part of it, the wait is uneven.
    """

    method: str
    log_time: float
    log_error: float | None = None
    action: float | None = None
    deviation: Deviation | None = None
    delays: np.ndarray = np.zeros(1)
    seasons: tuple[float, np.ndarray] | None = None

    def followed_by(self, delays: np.ndarray) -> "Lifetime":
        if not delays.any():
            return self
        log_time = float(np.logaddexp(self.log_time, np.log(delays.mean())))
        error = self.log_error and self.log_error * np.exp(self.log_time - log_time)
        return self._replace(log_time=log_time, log_error=error, delays=delays)

    def chances(self, horizons: np.ndarray) -> np.ndarray:
        """The probability of extinction within each horizon."""
        if self.seasons:
            duration, hazards = self.seasons
            laps, rest = np.divmod(horizons / duration, 1.0)
            shares = np.append(0.0, hazards.cumsum() / hazards.sum())
            horizons = duration * (laps + np.interp(rest, np.linspace(0, 1, len(shares)), shares))
        rate = np.exp(-self.log_time) / (1 - self.delays.mean() * np.exp(-self.log_time))
        return -np.expm1(-np.maximum(horizons[:, None] - self.delays, 0.0) * rate).mean(axis=1)

    @property
    def reliable(self) -> bool:
        return self.deviation is None or self.deviation.reliable


def require_mortal(field: Field) -> None:
    if obstacle := obstacle_to_extinction(field.equations):
        raise ModelError(f"'{field.equations.network.model.name}' cannot die out: {obstacle}.")


def warn_of_limits(field: Field, reliable: bool) -> None:
    if not reliable:
        warn(
            "The large-deviation estimate is outside its range, since extinction is not rare or "
            "oscillations are barely damped. It may be wrong by more than a factor of 2."
        )
    if field.equations.holds_total:
        warn(
            "Births balance deaths only on average in this model. The extinction time is for a "
            "total population that stays near its initial size."
        )


def by_exact(steady: SteadyState, effort: exact.Effort) -> Lifetime:
    return Lifetime("exact", exact.exact_log_time(steady, effort))


def by_large_deviation(
    steady: SteadyState, barrier: float | None = None, near: Deviation | None = None
) -> Lifetime:
    found = large_deviation(steady, barrier_of(steady) if barrier is None else barrier, near)
    # The path ends where transmission does.
    path, wait = found.path, Lifetime("large-deviation", found.log_time, None, found.action, found)
    copies = copies_of(steady)
    remains = copies.remains(steady, path.states[-1:], 0.0) if path else None
    return wait.followed_by(copies.delays(steady, remains))


def by_gaussian(steady: SteadyState, method: str, depth: float | None) -> Lifetime:
    """exp(a^2 / (2 variance)) return times for the infected to fall by a (Pardoux 2019, 4.7)."""
    vital, covariance = steady.field.vital, steady.covariance()
    if not steady.persists:
        raise ArgumentError(
            f"The method '{method}' needs an equilibrium short of extinction, and at these "
            "parameters there is none. Use the method 'auto'."
        )
    level, size = steady.state @ vital, steady.field.size[0]
    drop = level if depth is None else depth * size
    if not 0 < drop <= level * (1 + 1e-9):
        raise ArgumentError(
            f"depth must be above 0 and at most the equilibrium's {level / size:.6g}, not {depth}."
        )
    if drop > level / 4:
        warn(
            f"The method '{method}' takes fluctuations as Gaussian, which holds only near the "
            "equilibrium. This far from it the time can be wrong by orders of magnitude."
        )
    action = drop**2 / (2 * vital @ covariance @ vital)
    return Lifetime(method, action - np.log(-steady.rest.growth[0]), None, action)


def by_simulation(
    steady: SteadyState,
    plan: Plan,
    expected: float,
    seed: np.random.SeedSequence,
    cores: int | None,
) -> Lifetime:
    """`expected` is a guess at the logarithm of the answer, which spares a hopeless run."""
    require_copies(steady)
    if events_needed(steady, plan, expected, 5) <= plan.events:
        census = run_particles(steady, plan, seed, cores)
        if len(census.remains) >= 10:
            found = Lifetime("simulation", census.log_time, census.log_error)
            return found.followed_by(copies_of(steady).delays(steady, census.remains))
    raise OutOfReachError(f"Extinction is too rare to simulate in {plan.events:.3g} events.")


def by_ensemble(
    state: SeasonalState,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    **options: Any,
) -> Lifetime:
    """The `options` are those of `ensemble_decay`."""
    method, log_time, error, hazards = ensemble_decay(state, plan, seed, cores, **options)
    lap = state.period * stages_of(state).periods
    return Lifetime(method, log_time, error, seasons=(lap, hazards))


def by_splitting(
    steady: SteadyState, plan: Plan, seed: np.random.SeedSequence, cores: int | None
) -> Lifetime:
    return by_ensemble(as_seasonal(steady), splitting_plan(plan), seed, cores)._replace(
        seasons=None
    )


def by_best(
    steady: SteadyState,
    effort: exact.Effort,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    rough: Lifetime | NumericalError | None = None,
) -> Lifetime:
    """The first that is in reach of exact, simulation, large deviations and splitting."""
    with contextlib.suppress(OutOfReachError):
        return by_exact(steady, effort)
    rough = attempt_large_deviation(steady) if rough is None else rough
    expected = expected_log_time(steady, rough)
    if isinstance(rough, Lifetime) and not steady.field.equations.discrete and steady.z < -2:
        # Far below the threshold, copies of viral loads all fade together.
        return rough
    # A sound approximation is worth about as much as a hundred simulated extinctions.
    noisy = steady.field.equations.noisy
    wanted = 100 if noisy or (isinstance(rough, Lifetime) and rough.reliable) else 10
    # Under noise the expected time is a poor guess, and splitting is near at hand.
    trial = plan._replace(events=min(plan.events, _NOISY_TRIAL)) if noisy else plan
    if events_needed(steady, trial, expected, wanted) <= trial.events:
        with contextlib.suppress(OutOfReachError):
            found = by_simulation(steady, trial, expected, seed, cores)
            if not noisy or (found.log_error or 0.0) < 0.12:
                return found
    if is_hopeless(steady) and not noisy:
        return by_large_deviation(steady)
    if isinstance(rough, NumericalError) and steady.field.equations.discrete:
        return by_splitting(steady, plan, seed, cores)
    if isinstance(rough, NumericalError):
        raise NumericalError(f"Neither an exact solution nor simulation is in reach. {rough}")
    return rough


def attempt_large_deviation(
    steady: SteadyState, barrier: float | None = None, near: Deviation | None = None
) -> Lifetime | NumericalError:
    if is_hopeless(steady):
        return NumericalError("Extinction is too quick for the large-deviation method.")
    try:
        return by_large_deviation(steady, barrier, near)
    except NumericalError as error:
        return error


def expected_log_time(steady: SteadyState, rough: Lifetime | NumericalError) -> float:
    if isinstance(rough, Lifetime):
        return rough.log_time
    return float(np.nan_to_num(steady.window.log_time[0])) if steady.persists else 0.0
