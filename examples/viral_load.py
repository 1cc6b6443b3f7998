"""Waves that noise sustains in the dissipative contact process (Dai Pra and Marini 2024).

Run: python examples/viral_load.py [--quick]

The left panel redraws the paper's Figure 2: the spectrum of the infected share, from 100 exact
paths of 10,000 individuals. The right panel shows its Theorem 5.1: as lambda and N grow, the
rescaled fluctuations spread as those of a harmonic oscillator that is driven by noise.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import epinfer as ep

MODEL, R, RHO = "dissipative-contact", 5, 0.7
quick = "--quick" in sys.argv
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")

rates, size = {"lambda": 100, "alpha": 100 * RHO, "r": R}, 10_000
paths = ep.simulate(
    MODEL,
    rates,
    population=size,
    times=np.arange(0, 10, 0.01),
    initial="stationary",
    replicates=5 if quick else 100,
    seed=1,
)
seen = ep.periodogram(paths, columns="I").sel(column="I", frequency=slice(0, 30)) / size
theory = ep.spectrum(MODEL, rates, population=size, frequencies=np.linspace(0, 30, 301)) / size
left.plot(theory.frequency, theory.power.sel(compartment="I"), "C1", label="equation (34)")
left.vlines(seen.frequency, seen.low, seen.high, alpha=0.3)
left.plot(seen.frequency, seen.power, ".", label="periodogram, with 90% interval")
left.set(xlabel="frequency (radians per unit of time)", ylabel="spectrum of I / sqrt(N)")
left.legend()
peak = ep.analyze(MODEL, rates, population=size).spectral_peak.item()
print(f"Spectral peak: {peak:.2f} in theory, {seen.power.idxmax().item():.2f} in the paths")

times = np.linspace(0, 5, 11)
limit = ep.noisy_oscillator(MODEL, rates, times=times).xi_variance
right.plot(times, limit, "k", label="oscillator")
# The last population is too large for anything but the linear-noise approximation.
steps = [(100, 1e4, "exact"), (600, 2e5, "exact"), (3000, 2e6, "exact"), (1e6, 1e12, "lna")]
for contact, size, method in steps[:1] if quick else steps:
    rates = {"lambda": contact, "alpha": contact * RHO, "r": R}
    infected = size * (1 - RHO - R / contact)
    total = infected * R / (rates["alpha"] + R)
    paths = ep.simulate(
        MODEL,
        rates,
        population=size,
        times=times / np.sqrt(contact),
        # This is the equilibrium. V2 is the sum of the squared loads.
        initial={"I": infected, "V": total, "V2": total / (2 - total / infected)},
        method=method,
        replicates=5 if quick else 150 if method == "exact" else 2000,
        seed=2,
    )
    variance = ((paths.I.values - infected) ** 2).mean(axis=0) / (size * np.sqrt(contact))
    label = f"lambda {contact:,.0f}, N {size:.0e}, {method}"
    right.plot(times, variance, ".-", label=label)
    distance = np.linalg.norm(variance - limit) / np.linalg.norm(limit)
    print(f"{label}: the variance is {distance:.0%} off the oscillator's")
right.set(xlabel="time, in units of 1 / sqrt(lambda)", ylabel="variance of the rescaled I")
right.legend()
figure.savefig("viral_load.png", dpi=120)
