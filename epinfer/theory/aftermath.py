"""From the end of transmission to the last recovery, in a model of viral loads.

Those who are left recover independently at the rate r. In other models none are left.
"""

import numpy as np

from epinfer.theory.regime import Regime

_QUANTILES = 1024


def cases_before(regime: Regime, counts: np.ndarray, interval: float) -> np.ndarray:
    """How many were infected `interval` earlier, in populations where transmission is over."""
    if not regime.field.equations.loads:
        return np.zeros(len(counts))
    return counts[:, 0] * np.exp(_recovery_rate(regime) * interval)


def delays_after(regime: Regime, remains: np.ndarray) -> np.ndarray:
    """Equally likely times until the last recovery, where one of `remains` is the number left."""
    if not remains.any():
        return np.zeros(1)
    levels = (np.arange(count := max(_QUANTILES, len(remains))) + 0.5) / count
    exponents = np.log(levels) / np.maximum(np.resize(remains, count), 1e-9)
    return -np.log(-np.expm1(exponents)) / _recovery_rate(regime)


def _recovery_rate(regime: Regime) -> float:
    cases = regime.field.equations.cases
    return -float(regime.field.drift(cases[None] * 1.0)[0] @ cases)
