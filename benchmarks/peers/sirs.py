"""The linear-noise filter of an SIRS model, in plain arithmetic that JAX and PyTensor both trace.

The state is S, I, this week's infections C, and their covariances. Infections are reported
binomially and scored as normal. One Runge-Kutta step is one day.
"""

from collections.abc import Callable, Sequence
from typing import Any

N = 100_000.0
START = (40_000.0, 5455.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)

State = Sequence[Any]


def slope(state: State, beta: Any, gamma: Any, omega: Any) -> State:
    S, I, _, SS, SI, II, SC, IC, _ = state
    by_S, by_I = beta * I / N, beta * S / N
    infection, recovery, waning = by_S * S, gamma * I, omega * (N - S - I)
    S_by_S, S_by_I, I_by_I = -by_S - omega, -by_I - omega, by_I - gamma
    return (
        waning - infection,
        infection - recovery,
        infection,
        2 * (S_by_S * SS + S_by_I * SI) + infection + waning,
        S_by_S * SI + S_by_I * II + by_S * SS + I_by_I * SI - infection,
        2 * (by_S * SI + I_by_I * II) + infection + recovery,
        S_by_S * SC + S_by_I * IC + by_S * SS + by_I * SI - infection,
        by_S * SC + I_by_I * IC + by_S * SI + by_I * II + infection,
        2 * (by_S * SC + by_I * IC) + infection,
    )


def one_day(state: State, rates: State) -> State:
    slopes = [slope(state, *rates)]
    for step in (0.5, 0.5, 1.0):
        slopes.append(slope([x + step * k for x, k in zip(state, slopes[-1], strict=True)], *rates))
    return [x + (a + 2 * (b + c) + d) / 6 for x, a, b, c, d in zip(state, *slopes, strict=True)]


def observe(state: State, y: Any, rho: Any, log: Callable[[Any], Any]) -> tuple[State, Any]:
    """S, I and their three covariances after a report, and its log density."""
    S, I, C, SS, SI, II, SC, IC, CC = state
    variance, error = rho * (rho * CC + (1 - rho) * C), y - rho * C
    with_S, with_I = rho * SC, rho * IC
    gain_S, gain_I = with_S / variance, with_I / variance
    means = [S + gain_S * error, I + gain_I * error]
    covariances = [SS - gain_S * with_S, SI - gain_S * with_I, II - gain_I * with_I]
    return means + covariances, -0.5 * (log(6.283185307179586 * variance) + error**2 / variance)
