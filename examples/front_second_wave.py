"""A first wave, a dormant period and a steep second wave, after Fausti and Sojmark's Figure 2.

Run: python examples/front_second_wave.py [--quick]

It saves front_second_wave.png. No rate changes with time. The first wave takes a small, poorly
shielded group. The second begins once enough of the others have wandered down to the front.
"""

import sys

import numpy as np

import epinfer as ep

options = {
    "params": {"alpha": 40, "gamma0": 0.3, "gamma1": 40, "sigma": 0.5, "b": -0.07},
    "population": 500 if "--quick" in sys.argv else 5000,
    "times": np.arange(0, 241),
    "initial": {"X": "0.35 * exp(-(x - 1)^2 / 2) + exp(-((x - 29) / 2)^2 / 2)"},
}
exact = ep.simulate("front", seed=1, **options).isel(replicate=0)
limit = ep.simulate("front", method="ode", **options).isel(replicate=0)
print("Share infected in each 20 days:", np.diff(exact.infected[::20]).round(3))

figure = ep.plot_front(exact)
shares = figure.axes[1]
line = shares.plot(limit.time, limit.infected, "k:", label="Infected, in the limit")
shares.legend(handles=line)
figure.savefig("front_second_wave.png", dpi=120)
