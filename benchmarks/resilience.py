"""Coverage of `estimate_resilience` on exact paths. Run: python benchmarks/resilience.py"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import epinfer as ep

# The posterior is slower, so it gets only the first of the paths.
PATHS = {"lag": 400, "fluctuation-dissipation": 400, "bayes": 60}
SLOW_CASES, SLOW_PATHS = ("uneven", "SIRS"), 20


def logistic(times: np.ndarray) -> xr.Dataset:
    """Resilience 0.5, and a standard deviation of 32."""
    rates = {"b": 1, "d": 0.5, "c": 0.5}
    return ep.simulate(
        "logistic", rates, population=500, times=times, initial={"X": 500}, replicates=400, seed=1
    )


def cases() -> Iterator[tuple[str, xr.Dataset, list[str], float]]:
    generator = np.random.default_rng(1)
    yield "200 rows", logistic(np.arange(200) / 2), ["X"], 0.5
    yield "30 rows", logistic(np.arange(30)), ["X"], 0.5
    yield "uneven", logistic(np.sort(generator.choice(1000, 200, False)) / 10), ["X"], 0.5
    noisy = logistic(np.arange(200) / 2)
    noisy["X"] = noisy["X"] + generator.normal(0, 16, noisy["X"].shape).round()
    yield "noisy", noisy, ["X"], 0.5
    rates, start = {"R0": 2, "gamma": 1, "omega": 0.25}, {"S": 2500, "I": 500, "R": 2000}
    sirs = ep.simulate(
        "sirs", rates, population=5000, times=range(150), initial=start, replicates=400, seed=1
    )
    yield "SIRS", sirs, ["S", "I"], 0.225


def main() -> None:
    warnings.simplefilter("ignore", ep.EpinferWarning)
    for name, paths, columns, truth in cases():
        for method, count in PATHS.items():
            count = SLOW_PATHS if method == "bayes" and name in SLOW_CASES else count
            options = {"method": method, "columns": columns, "draws": 250, "cores": 1}
            if method == "fluctuation-dissipation":
                if "birth" not in paths:
                    continue
                options["births"] = "birth"
            began = time.process_time()
            results = [
                ep.estimate_resilience(paths.isel(replicate=i), seed=i, **options)
                for i in range(count)
            ]
            covered = np.mean([r.interval[0] <= truth <= r.interval[1] for r in results])
            error = np.median([abs(r.estimate / truth - 1) for r in results])
            print(
                f"{name}, {method}: coverage {covered:.2f} of {count}, "
                f"median relative error {error:.2f}, "
                f"{(time.process_time() - began) / count:.2f} s of CPU each",
                flush=True,
            )


if __name__ == "__main__":
    main()
