"""An outbreak in two age groups that report different shares of their infections.

Run: python examples/age_groups.py
"""

import numpy as np

import epinfer as ep

# The town and its contacts are invented.
town = {
    "indices": {"age": ["child", "adult"]},
    "arrays": {"contacts": [[9, 4], [2, 7]], "size": [10_000, 20_000]},
}
known = {"sigma": 0.5, "gamma": 0.25, "I0": 10, "k": 50}
truth = {"q": 0.045, "rho": {"child": 0.2, "adult": 0.5}}

path = ep.simulate("seir-age", truth | known, times=range(0, 113, 7), seed=1, **town)
cases = path[["cases"]].isel(replicate=0, time=slice(1, None), drop=True)
fit = ep.fit("seir-age", cases, fixed=known, draws=500, seed=1, **town)

for age, share in truth["rho"].items():
    low, high = np.quantile(fit.posterior["rho"].sel(age=age), [0.05, 0.95])
    print(f"Reported, {age}: {low:.2f} to {high:.2f} (90%), and in truth {share}")
print(f"R0: {float(fit.posterior['R0'].median()):.2f}")
