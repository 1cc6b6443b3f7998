"""The accuracy and the cost of extinction times.

    python benchmarks/extinction.py [grid] [measles] [posterior] [loads]

grid       every method that `auto` can switch to, forced, against the exact answer
measles    `auto` at N = 300,000 and 3 million, and large deviations beside it
posterior  the cost of the derived quantities, and their error against exact answers
loads      large deviations against simulation, for viral loads
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import epinfer as ep
from epinfer.language.scenario import make_scenario
from epinfer.theory.derived import derived_quantities

NEAR_ONE = (0.8, 0.98, 1.0, 1.02, 1.2, 2.0)


def cases() -> Iterator[tuple[str, dict[str, float], int]]:
    for r0, size in itertools.product((*NEAR_ONE, 5.0), (30, 1000, 100_000)):
        yield "sis", {"R0": r0, "gamma": 1}, size
    for r0, (omega, size) in itertools.product(
        (*NEAR_ONE, 5.0), [(0.25, 100), (0.25, 600), (0.03, 800)]
    ):
        yield "sirs", {"R0": r0, "gamma": 1, "omega": omega}, size
    for r0, (mu, size) in itertools.product((*NEAR_ONE, 15.0), [(0.3, 300), (0.01, 1500)]):
        yield "sir-demography", {"R0": r0, "gamma": 1, "mu": mu}, size


def attempt(*arguments: Any, **options: Any) -> tuple[float, str, bool]:
    """log10 of the time (NaN if the method declines), the method, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ep.EpinferWarning)
        try:
            result = ep.extinction_time(*arguments, seed=1, **options)
        except ep.NumericalError:
            return np.nan, "declined", False
    return result.log10_mean, result.method, bool(caught)


def grid() -> None:
    rows = []
    for model, params, size in cases():
        options = {"population": size, "max_events": 2e7}
        exact, used, _ = attempt(model, params, **options)
        auto = exact
        if used != "exact":
            exact = attempt(model, params, **options, method="exact")[0]
        found = {"auto": auto}
        found["simulation"] = attempt(model, params, **options, method="simulation")[0]
        rough, _, warned = attempt(model, params, **options, method="large-deviation")
        found["large-deviation, warned" if warned else "large-deviation"] = rough
        print(
            model,
            params,
            size,
            f"exact {exact:.4f}",
            used,
            *(f"{v - exact:+.3f}" for v in found.values()),
            "warned" * warned,
            flush=True,
        )
        rows += [(model, method, 10 ** abs(value - exact)) for method, value in found.items()]
    table = pd.DataFrame(rows, columns=["model", "method", "factor"]).dropna()
    print(table.groupby(["method", "model"]).factor.agg(["count", "median", "max"]).round(2))


def measles() -> None:
    params = {"R0": 15, "gamma": 52, "mu": 1 / 75}
    for size, method in itertools.product((3e5, 3e6), ("auto", "large-deviation")):
        start = time.process_time()
        value, used, warned = attempt("sir-demography", params, population=size, method=method)
        seconds = time.process_time() - start
        print(f"N {size:g}: {10**value:.3g} years by {used}, {seconds:.1f} s", "warned" * warned)


def posterior() -> None:
    generator = np.random.default_rng(1)
    for centres, size, draws in [
        ({"R0": 2.0, "gamma": 1.0, "omega": 0.25}, 500, 4000),
        ({"R0": 2.5, "gamma": 0.3, "omega": 0.02}, 500, 4000),
        ({"R0": 1.0, "gamma": 1.0, "omega": 0.25}, 500, 4000),
        ({"R0": 2.5, "gamma": 0.2, "omega": 0.02}, 100_000, 4000),
        ({"R0": 2.5, "gamma": 0.3, "omega": 0.02}, 500, 1000),
        ({"R0": 2.5, "gamma": 0.2, "omega": 0.02}, 100_000, 1000),
    ]:
        values = {k: v * generator.lognormal(0, 0.1, draws) for k, v in centres.items()}
        model = ep.load_model("sirs")
        scenario = make_scenario(model, values, population=size, initial=None, observe={})
        start = time.process_time()
        seed = np.random.SeedSequence(1)
        found = derived_quantities(scenario, values | scenario.constants, seed=seed)
        seconds, times = time.process_time() - start, found["log10_extinction_time"]
        errors = [
            times[i] - attempt(model, {k: v[i] for k, v in values.items()}, population=size)[0]
            for i in range(4)
        ]
        print(
            f"{centres} N {size}, {draws} draws: {seconds:.2f} s, sd {times.std():.3f}, recorded "
            f"error {times.attrs['interpolation_error']:.3f}, largest error against auto "
            f"{np.abs(errors).max():.3f} ({times.attrs['method']})"
        )


def loads() -> None:
    for (r0, alpha), sizes in {
        (4 / 3, 14): (300, 1000, 3000, 4000),
        (3, 14): (100, 300, 600),
        (2, 100): (2000, 8000),
        (1.1, 1): (500, 2000),
        (1.5, 1): (60, 150),
        (4, 1): (15,),
        (2, 0.1): (20, 40),
        (0.8, 14): (1000, 100_000),
        (0.5, 1): (1000,),
    }.items():
        for size in sizes:
            arguments = ("dissipative-contact", {"R0": r0, "alpha": alpha, "r": 1})
            options = {"population": size, "max_events": 3e8, "cores": 1}
            found = ep.extinction_time(*arguments, **options, method="simulation", seed=1)
            rough, _, warned = attempt(*arguments, **options, method="large-deviation")
            print(
                f"R0 {r0:.3g}, alpha / r {alpha}, N {size}: simulation {found.log10_mean:.3f} +- "
                f"{found.log10_error:.3f}, large deviations {rough - found.log10_mean:+.3f}",
                "warned" * warned,
                flush=True,
            )


if __name__ == "__main__":
    parts = {"grid": grid, "measles": measles, "posterior": posterior, "loads": loads}
    for name in sys.argv[1:] or parts:
        parts[name]()
