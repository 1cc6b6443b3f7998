"""How long an endemic infection lasts, on the three scales of Pardoux (2019).

Run: python examples/extinction.py [--quick]

The Gaussian estimate has the wrong slope in N, and large deviations have the right one. For
measles, the critical population size is about a million.
"""

import sys
import warnings

import matplotlib.pyplot as plt

import epinfer as ep

SIRS = {"R0": 2, "gamma": 1, "omega": 0.25}
MEASLES = {"R0": 15, "gamma": 52, "mu": 1 / 75}

# The Gaussian estimate warns that it is out of its range, which is what this shows.
warnings.filterwarnings("ignore", "The method 'clt'", ep.EpinferWarning)
sizes = [100, 200] if "--quick" in sys.argv else range(100, 801, 100)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for method, style in {"exact": "ko", "large-deviation": "C0-", "clt": "C1--"}.items():
    times = [ep.extinction_time("sirs", SIRS, population=n, method=method) for n in sizes]
    left.semilogy(sizes, [time.mean for time in times], style, label=method)
    print(f"SIRS with N = {sizes[-1]}, by {method}: {times[-1].mean:.3g}")
left.set(xlabel="population N", ylabel="mean time to extinction")
left.legend()

rare = ep.extinction_time("sirs", SIRS, population=1e6, method="large-deviation")
right.plot(rare.path.S / 1e6, rare.path.I / 1e6)
right.set(xlabel="S / N", ylabel="I / N", title=f"The likeliest way out, action {rare.action:.4f}")
figure.savefig("extinction.png", dpi=120)

dip = ep.extinction_time("sirs", SIRS, population=1e4, method="moderate-deviation", depth=0.02)
print(f"With N = 10,000, the infected fall by a fifth about once in {dip.mean:.0f} time units")
measles = ep.analyze("sir-demography", MEASLES, population=1e7)
print(f"Measles: waves {measles.period:.2f} years apart, critical size {measles.critical_size:.3g}")
