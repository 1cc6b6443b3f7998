"""When the Gaussian will do for the quasi-stationary distribution, and when particles can."""

from epinfer._errors import NumericalError, warn
from epinfer.theory.copies import require_copies
from epinfer.theory.gaussian import CLEAR, FAR, clearances
from epinfer.theory.particles import Plan, events_needed
from epinfer.theory.regime import Regime

_MOST_EVENTS = 2e9


def gaussian_is_best(regime: Regime, plan: Plan) -> bool:
    clearance, events = clearances(regime)[0], events_needed(regime, plan, 0.0, 0)
    bar = plan.events if clearance >= CLEAR else min(20 * plan.events, _MOST_EVENTS)
    return clearance >= FAR or (regime.persists and events > bar)


def require_affordable(regime: Regime, plan: Plan) -> None:
    require_copies(regime)
    if (events := events_needed(regime, plan, 0.0, 0)) > _MOST_EVENTS:
        raise NumericalError(
            f"Particles would take about {events:.0e} events to reach the quasi-stationary state. "
            "Use a smaller population, or the method 'gaussian'."
        )


def warn_if_near_zero(regime: Regime) -> None:
    if clearances(regime)[0] < CLEAR:
        warn(
            f"The Gaussian approximation is poor here: a count is within {CLEAR:g} sd of zero, "
            "so the true distribution is skewed."
        )
