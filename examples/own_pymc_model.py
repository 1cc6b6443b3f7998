"""The likelihood inside your own PyMC model, with parameters that you define.

Run: python examples/own_pymc_model.py [--quick]

The school outbreak is fitted together with made-up timings of how long twelve boys were ill.
"""

import sys

import pymc as pm

import epinfer as ep

DAYS_ILL = [1.5, 2.5, 1.0, 3.0, 2.0, 0.5, 4.0, 2.0, 1.5, 3.5, 2.5, 1.0]

with pm.Model():
    period = pm.Gamma("period", mu=3, sigma=1.5)
    pm.Exponential("days_ill", scale=period, observed=DAYS_ILL)
    ep.build(
        "sir",
        ep.example_data("school"),
        population=763,
        initial={"I": 1},
        observe={"in_bed": "Poisson(I)"},
        priors={"gamma": 1 / period},
    )
    draws = 100 if "--quick" in sys.argv else 1000
    fit = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=1)

for name in ("R0", "period"):
    print(
        f"{name}: {float(fit.posterior[name].mean()):.2f} +- {float(fit.posterior[name].std()):.2f}"
    )
