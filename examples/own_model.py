"""A model of your own: predators and prey, fitted to counts of the prey alone.

Run: python examples/own_model.py [--quick]
"""

import sys

import numpy as np

import epinfer as ep

model = ep.Model.from_toml("""
time_unit = "year"
compartments = ["Hare", "Lynx"]
infected = ["Lynx"]  # extinction then means the loss of the lynx

[transitions]
birth = "Hare -> 2 Hare @ b * Hare"
crowding = "Hare -> @ b * Hare^2 / N"
predation = "Hare + Lynx -> 2 Lynx @ a * Hare * Lynx / N"
death = "Lynx -> @ d * Lynx"

[initial]
Hare = "N / 4"
Lynx = "N / 5"

[observe]
seen = "Binomial(Hare, 0.5)"

[priors]
a = "LogNormal(1, 0.5)"
b = "LogNormal(0, 0.5)"
d = "LogNormal(0, 0.5)"
""")
truth, years = {"a": 4, "b": 1, "d": 1}, 15 if "--quick" in sys.argv else 60
times = np.arange(0, years, 0.25)
path = ep.simulate(model, truth, population=2000, times=times, seed=1)
fit = ep.fit(model, path["seen"][0, 1:], population=2000, seed=1)

known = ep.analyze(model, truth, population=2000)
for name in ("resilience", "oscillation_frequency"):
    low, high = np.quantile(fit.posterior[name], [0.05, 0.95])
    print(f"{name}: {low:.2f} to {high:.2f} (90%), and in truth {float(known[name]):.2f}")
