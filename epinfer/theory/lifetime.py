"""The mean time to extinction from the quasi-stationary state, by each method."""

import contextlib
from typing import NamedTuple

import numpy as np

from epinfer._errors import ArgumentError, ModelError, NumericalError, warn
from epinfer.theory import exact
from epinfer.theory.aftermath import cases_before, delays_after, typical_remains
from epinfer.theory.birth_death import OutOfReachError
from epinfer.theory.copies import require_copies
from epinfer.theory.field import Field
from epinfer.theory.large_deviation import Deviation, barrier_of, is_hopeless, large_deviation
from epinfer.theory.particles import Plan, events_needed, run_particles
from epinfer.theory.regime import Regime
from epinfer.theory.structure import obstacle_to_extinction


class Lifetime(NamedTuple):
    """Logarithms are natural. `action` is for the whole population.

    The time is an exponential wait for the end of transmission, and then one of the `delays`.
    """

    method: str
    log_time: float
    log_error: float | None = None
    action: float | None = None
    deviation: Deviation | None = None
    delays: np.ndarray = np.zeros(1)

    def followed_by(self, delays: np.ndarray) -> "Lifetime":
        if not delays.any():
            return self
        log_time = float(np.logaddexp(self.log_time, np.log(delays.mean())))
        error = self.log_error and self.log_error * np.exp(self.log_time - log_time)
        return self._replace(log_time=log_time, log_error=error, delays=delays)

    def chances(self, horizons: np.ndarray) -> np.ndarray:
        """The probability of extinction within each horizon."""
        rate = np.exp(-self.log_time) / (1 - self.delays.mean() * np.exp(-self.log_time))
        return -np.expm1(-np.maximum(horizons[:, None] - self.delays, 0.0) * rate).mean(axis=1)

    @property
    def reliable(self) -> bool:
        return self.deviation is None or self.deviation.reliable


def require_mortal(field: Field) -> None:
    if obstacle := obstacle_to_extinction(field.equations):
        raise ModelError(f"'{field.equations.system.model.name}' cannot die out: {obstacle}.")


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


def by_exact(regime: Regime, effort: exact.Effort) -> Lifetime:
    return Lifetime("exact", exact.exact_log_time(regime, effort))


def by_large_deviation(regime: Regime, barrier: float | None = None) -> Lifetime:
    found = large_deviation(regime, barrier_of(regime) if barrier is None else barrier)
    # The path ends where transmission does.
    path, wait = found.path, Lifetime("large-deviation", found.log_time, None, found.action, found)
    remains = cases_before(regime, path.states[-1:], 0.0) if path else typical_remains(regime)
    return wait.followed_by(delays_after(regime, remains))


def by_gaussian(regime: Regime, method: str, depth: float | None) -> Lifetime:
    """exp(a^2 / (2 variance)) return times for the infected to fall by a (Pardoux 2019, 4.7)."""
    vital, covariance = regime.field.vital, regime.covariance()
    if not regime.persists:
        raise ArgumentError(
            f"The method '{method}' needs an equilibrium short of extinction, and at these "
            "parameters there is none. Use the method 'auto'."
        )
    level, size = regime.state @ vital, regime.field.size[0]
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
    return Lifetime(method, action - np.log(-regime.rest.growth[0]), None, action)


def by_simulation(
    regime: Regime, plan: Plan, expected: float, seed: np.random.SeedSequence, cores: int | None
) -> Lifetime:
    """`expected` is a guess at the logarithm of the answer, which spares a hopeless run."""
    require_copies(regime)
    if events_needed(regime, plan, expected, 5) <= plan.events:
        census = run_particles(regime, plan, seed, cores)
        if len(census.remains) >= 10:
            found = Lifetime("simulation", census.log_time, census.log_error)
            return found.followed_by(delays_after(regime, census.remains))
    raise OutOfReachError(f"Extinction is too rare to simulate in {plan.events:.3g} events.")


def by_best(
    regime: Regime,
    effort: exact.Effort,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    rough: Lifetime | NumericalError | None = None,
) -> Lifetime:
    """Exact if that is affordable, else simulation if that is, else large deviations."""
    with contextlib.suppress(OutOfReachError):
        return by_exact(regime, effort)
    rough = attempt_large_deviation(regime) if rough is None else rough
    expected = expected_log_time(regime, rough)
    if isinstance(rough, Lifetime) and regime.field.equations.loads and regime.z < -2:
        # Far below the threshold, copies of viral loads all fade together.
        return rough
    # A sound approximation is worth about as much as a hundred simulated extinctions.
    wanted = 100 if isinstance(rough, Lifetime) and rough.reliable else 10
    if events_needed(regime, plan, expected, wanted) <= plan.events:
        with contextlib.suppress(OutOfReachError):
            return by_simulation(regime, plan, expected, seed, cores)
    if is_hopeless(regime):
        return by_large_deviation(regime)
    if isinstance(rough, NumericalError):
        raise NumericalError(f"Neither an exact solution nor simulation is in reach. {rough}")
    return rough


def attempt_large_deviation(
    regime: Regime, barrier: float | None = None
) -> Lifetime | NumericalError:
    if is_hopeless(regime):
        return NumericalError("Extinction is too quick for the large-deviation method.")
    try:
        return by_large_deviation(regime, barrier)
    except NumericalError as error:
        return error


def expected_log_time(regime: Regime, rough: Lifetime | NumericalError) -> float:
    if isinstance(rough, Lifetime):
        return rough.log_time
    return float(np.nan_to_num(regime.window.log_time[0])) if regime.persists else 0.0
