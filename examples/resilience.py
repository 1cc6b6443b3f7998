"""Resilience from one path of two competing types, after Chazottes et al. (2020).

Run: python examples/resilience.py [--quick]

The deterministic model returns to its equilibrium at the rate 0.547. The fluctuations of a single
random path reveal that rate, with no disturbance and no knowledge of the model.
"""

import sys

import numpy as np

import epinfer as ep

RATES = {"a": 0.4569, "b": 0.2959, "c": 0.9263, "d": 0.9157}
RATES |= {"e": 0.5920, "f": 0.6449, "g": 0.9971, "h": 0.2905}

quick = "--quick" in sys.argv
scale = 2_000 if quick else 100_000
path = ep.simulate(
    "competition",
    RATES,
    population=scale,
    times=np.linspace(0, 100, 201),
    initial={"X1": round(0.3564 * scale), "X2": round(1.4856 * scale)},
    seed=1,
)[["X1", "X2"]]

print("The paper's estimator, from lagged covariances:")
print(ep.estimate_resilience(path, method="lag", lag=1))
if not quick:
    print("\nThe posterior of an Ornstein-Uhlenbeck process:")
    print(ep.estimate_resilience(path, seed=1))
