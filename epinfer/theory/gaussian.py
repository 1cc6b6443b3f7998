"""Draws from the Gaussian approximation to the stationary distribution."""

import numpy as np

from epinfer.theory.regime import Regime

_TRIES = 20


def gaussian_states(
    regime: Regime, count: int, generator: np.random.Generator, *, whole: bool
) -> np.ndarray:
    """Living states, shape (count, variables). A draw that is not one is made again."""
    field, covariance = regime.field, regime.covariance()
    states, rows = np.tile(regime.centre * 1.0, (count, 1)), np.arange(count)
    for _ in range(_TRIES):
        draws = regime.state + _noise(covariance, len(rows), generator)
        draws = field.rounded(draws, field.names) if whole else draws
        good = (field.counts(draws) >= 0).all(axis=1)
        good &= (draws @ field.vital > 0) | (not regime.mortal)
        states[rows[good]], rows = draws[good], rows[~good]
        if not len(rows):
            break
    return states


def with_downstream(
    regime: Regime, states: np.ndarray, generator: np.random.Generator, *, whole: bool
) -> np.ndarray:
    """Counts of all the model's compartments, given `states` of the regime's variables.

    Compartments that the infected do not depend on are Gaussian, given the others. Those that no
    rate depends on keep their initial counts.
    """
    field, centre = regime.wide
    counts = regime.field.complete(states)
    if field is not regime.field:
        extra = ~np.isin(field.names, regime.field.equations.compartments)
        wide = np.where(extra, centre, field.reduce(counts))
        if regime.rest.growth[0] < 0:
            covariance = regime.covariance(wide=True)
            noise = _noise(covariance, len(states), generator)
            gain = np.linalg.pinv(covariance[~extra][:, ~extra]) @ covariance[~extra][:, extra]
            wide[:, extra] += noise[:, extra] + (wide - centre - noise)[:, ~extra] @ gain
        counts = field.complete(
            np.maximum(field.rounded(wide, field.names) if whole else wide, 0.0)
        )
    if field.equations.loads:
        counts[:, :3] = _possible_loads(*counts.T[:2], np.floor(field.size[0] + 0.5))
    names = field.equations.system.compartments
    return np.maximum(field.rounded(counts, names) if whole else counts, 0.0)


def _possible_loads(infected: np.ndarray, total: np.ndarray, size: float) -> np.ndarray:
    """I, V and V2. The squares are those of loads with exponential ages, as at equilibrium."""
    infected = np.clip(infected, 1.0, max(size, 1.0))
    total = np.minimum(total, infected)
    return np.column_stack([infected, total, total / (2 - total / infected)])


def _noise(covariance: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    zero = np.zeros(len(covariance))
    return generator.multivariate_normal(zero, covariance, count, check_valid="ignore")
