"""Measles in London, 1950 to 1963, with the model of He, Ionides and King (2010).

Run: python examples/measles.py [--quick]

It takes a few minutes, and saves measles.html. With --quick it fits two parameters to one year.
"""

import sys

import epinfer as ep

cases, fixed = ep.example_data("london"), {}
if "--quick" in sys.argv:
    cases = cases.isel(time=slice(52))
    # The paper's estimates.
    fixed = {"sigma": 28.9, "gamma": 30.4, "amplitude": 0.554, "alpha": 0.976, "iota": 2.9}
    fixed |= {"cohort": 0.557, "psi": 0.116, "sigmaSE": 0.0878}
    fixed |= {"S0": 0.0297, "E0": 5.17e-5, "I0": 5.14e-5}

fit = ep.fit(
    "measles",
    cases,
    covariates=ep.example_data("london-demography"),
    fixed=fixed,
    draws=200 if fixed else 1000,
    seed=1,
)
for name in ("R0", "rho"):
    print(
        f"{name}: {float(fit.posterior[name].mean()):.3g} +- {float(fit.posterior[name].std()):.2g}"
    )
ep.report(fit, "measles.html")
