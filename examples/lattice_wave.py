"""A travelling wave on a lattice of a million sites, beside its limit equations.

Run: python examples/lattice_wave.py [--quick]

It saves lattice_wave.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import epinfer as ep

side = 200 if "--quick" in sys.argv else 1000
options = {
    "params": {"beta": 3, "gamma": 1, "range": 0.012},
    "times": [0, 4, 8, 12],
    "initial": {"I": "0.2 * exp(-((x - 0.5)^2 + (y - 0.5)^2) / 0.02^2)"},
}
exact = ep.simulate("spatial-sir", population=side**2, seed=1, **options).isel(replicate=0)
limit = ep.simulate("spatial-sir", population=200**2, method="ode", **options).isel(replicate=0)

figure, (maps, profiles) = plt.subplots(2, 3, figsize=(11, 7), layout="constrained", sharey="row")
ep.plot_lattice(exact, times=exact.time[1:], ax=maps)
for time, axis in zip(exact.time.values[1:], profiles, strict=True):
    ill = exact.state.sel(time=time, y=slice(0.48, 0.52)) == 1
    strip = ill.mean("y").coarsen(x=side // 100).mean()
    axis.plot(strip.x, strip, ".", color="firebrick", label="lattice")
    profile = limit.infectious.sel(time=time).sel(y=0.5, method="nearest")
    axis.plot(profile.x, profile, color="black", label="limit")
    axis.set(xlabel="x")
    radius = np.abs(profile.idxmax("x").item() - 0.5)
    print(f"t = {time:4g}: the crest of the wave is at radius {radius:.3f}")
profiles[0].set(ylabel="infectious share along y = 0.5")
profiles[0].legend()
figure.savefig("lattice_wave.png", dpi=120)
