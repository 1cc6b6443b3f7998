"""Do the counts reveal a latent period? Two models of a simulated outbreak, compared in ArviZ.

Run: python examples/compare_models.py [--quick]

A fit's log_likelihood holds each row's density given the rows before it. So the comparison is of
predictions one step ahead, and is only approximately that of leaving one row out.
"""

import sys

import arviz as az

import epinfer as ep

setting = {"population": 20_000, "initial": {"I": 20}, "observe": {"ill": "Poisson(I)"}, "seed": 1}
truth = {"R0": 3, "sigma": 0.4, "gamma": 0.25}
data = ep.simulate("seir", truth, times=range(91), **setting)["ill"][0, 1:]

draws = 500 if "--quick" in sys.argv else 1000
fits = {name: ep.fit(name, data, draws=draws, **setting) for name in ("sir", "seir")}
print(az.compare(fits))
