"""Find the two places where an outbreak began, from nothing but who survived it.

Run: python examples/seeding_sites.py [--quick]

It saves seeding_sites.png. With --quick it inverts the map and leaves out the posterior.
"""

import sys

import matplotlib.pyplot as plt

import epinfer as ep

SEEDS = (
    "0.9 * exp(-((x - 0.275)^2 + (y - 0.325)^2) / 0.06^2)"
    " + 0.7 * exp(-((x - 0.725)^2 + (y - 0.675)^2) / 0.06^2)"
)
KERNEL = {"range": 0.04}

quick = "--quick" in sys.argv
outbreak = ep.simulate(
    "spatial-sir",
    {"beta": 1.5} | KERNEL,
    population=400**2,
    times=[0, 1000],
    initial={"I": SEEDS},
    seed=1,
).isel(replicate=0)
survived = outbreak.survived

# The strip x < 0.1 is taken as known to have begun free of infection.
found = ep.invert_survivors("spatial-sir", survived, KERNEL, uninfected=survived.x < 0.1)
print(f"beta from the strip: {found.beta.item():.3f} (simulated with 1.5)")
for half in (slice(0, 0.5), slice(0.5, 1)):
    part = found.initial_infectors.sel(x=half)
    top = part.isel(part.argmax(...))
    print(f"seeded at ({top.x.item():.2f}, {top.y.item():.2f})")

maps = {
    "First cases": (outbreak.state.isel(time=0) == 1).coarsen(x=8, y=8).mean(),
    "Survivors": survived.coarsen(x=8, y=8).mean(),
    "Equation (6) inverted": found.initial_infectors,
}
if not quick:
    posterior = ep.fit("spatial-sir", survived, fixed=KERNEL, seed=1, progress=False).posterior
    low, high = posterior["beta"].quantile([0.05, 0.95]).values
    print(f"beta from the whole map, with no strip known: {low:.3f} to {high:.3f} (90%)")
    seeded = posterior["seeded"].mean(("chain", "draw"))
    maps["Posterior mean"] = seeded.set_index(patch=["patch_x", "patch_y"]).unstack()

figure, axes = plt.subplots(1, len(maps), figsize=(3.6 * len(maps), 3.8), layout="constrained")
for axis, (title, shares) in zip(axes, maps.items(), strict=True):
    image = axis.imshow(shares.T, vmin=0, vmax=0.9, origin="lower", extent=(0, 1, 0, 1))
    axis.set(title=title, xlabel="x")
axes[0].set(ylabel="y")
figure.colorbar(image, ax=axes, label="share of the sites", shrink=0.7)
figure.savefig("seeding_sites.png", dpi=120)
