"""`calibrate`: simulation-based calibration (Talts et al. 2018) against the exact process."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import track

from epinfer._arguments import as_count, as_number
from epinfer._errors import ArgumentError
from epinfer._threads import single_blas_thread
from epinfer.checks.sbc.calibration import Calibration
from epinfer.checks.sbc.trial import KEPT, Design, run_trial
from epinfer.forward.simulate import as_times
from epinfer.inference.particle.sampler import guide_of
from epinfer.inference.posing import check_names, pose_in_text, priors_of, warn_of_unused
from epinfer.inference.results.ledger import Ledger
from epinfer.inference.results.record import describe
from epinfer.inference.sampler.log_posterior import LogPosterior
from epinfer.inference.sampler.nuts import settings_of
from epinfer.inference.workers import run_jobs
from epinfer.kinds.choose import make_likelihood
from epinfer.kinds.library import ModelLike
from epinfer.language.indices.options import flat_values
from epinfer.likelihood.groups import join_groups
from epinfer.likelihood.problem import Problem, options_in
from epinfer.simulation.streams import Seed, usable_cores, whole_seed


@single_blas_thread
def calibrate(
    model: ModelLike,
    *,
    population: Any = None,
    times: Any,
    datasets: int = 200,
    observe: Mapping[str, str] | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    initial: Mapping[str, float | str] | str | None = None,
    start: float | None = None,
    method: str = "lna",
    covariates: Any = None,
    interpolation: Mapping[str, str] | str | None = None,
    varying: Mapping[str, str] | None = None,
    pooling: Mapping[str, str] | None = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    missing: float = 0.0,
    truth: Mapping[str, Any] | None = None,
    draws: int = 200,
    tune: int = 150,
    chains: int = 2,
    cores: int | None = None,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    seed: Seed = None,
    progress: bool = True,
) -> Calibration:
    """Check that posteriors hold the truth as often as they say, on exactly simulated data.

    For each data set the parameters are drawn from the priors. This is simulation-based
    calibration (SBC).

    Parameters
    ----------
    model
        A Model, a built-in name or the path of a model file.
    population
        N. For data with groups, give one for each.
    times
        The times of the rows.
    datasets
        The number of data sets. The first of a longer run are those of a shorter one.
    observe, priors, fixed, initial, start, method, covariates, interpolation, varying, pooling
        The fit that is to be checked, as in `fit`.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    missing
        The share of rows to leave out, at random.
    truth
        Values to simulate with in place of the fit's, to see what a wrong assumption does.
    draws, tune, chains
        As in `fit`. The draws are doubled where they are worth too few independent ones.
    cores
        The number of local processes; by default one for each core.
    executor
        In their place, a concurrent.futures executor, a Dask client or a Dask scheduler's address.
    folder
        Where to save each finished fit. The same call then resumes, and `load` opens the result.
    seed
        Fixes the result, whatever the workers and interruptions.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    Calibration
        With `passed`, `ranks`, `coverage(level)` and `summary()`.
    """
    times, count = as_times(times), as_count(datasets, "datasets")
    problem = pose_in_text(model, None, arrays, indices, **options_in(locals()))
    likelihood = make_likelihood(replace(problem, data=_blank(problem, times)))
    warn_of_unused(likelihood)
    settings = settings_of(draws, tune, chains, 1, False)
    if settings.draws * settings.chains < KEPT:
        raise ArgumentError(f"Ranks need at least {KEPT} draws over all chains.")
    if not 0 <= as_number(missing, "missing") < 1 or (
        missing and "time" not in likelihood.observed.dims
    ):
        raise ArgumentError(f"missing must be a share of rows over time, below 1, not {missing}.")
    ledger = None if folder is None else Ledger(folder)
    if seed is None and ledger and (earlier := ledger.settings()):
        seed = int(earlier["seed"])
    assumed = flat_values(problem.model, truth, "truth")
    values = {name: as_number(value, f"'{name}' in truth") for name, value in assumed.items()}
    problem = replace(likelihood.problem, method=method)
    design = Design(problem, values, float(missing), settings, whole_seed(seed))
    design.source()
    check_names(likelihood)
    # Workers on this machine will find the compiled code in the cache.
    LogPosterior(guide_of(likelihood).coarser(), priors_of(likelihood))

    description, records = _describe(design, times), {}
    if ledger:
        ledger.begin(description)
        records = {index: record for index, record in ledger.records().items() if index < count}
    jobs = {index: (design, index) for index in range(count) if index not in records}
    finished = run_jobs(run_trial, jobs, executor, usable_cores(cores))
    title, console = f"Fitting {len(jobs)} data sets", Console(stderr=True)
    shown = track(finished, title, len(jobs), console=console, disable=not (progress and jobs))
    try:
        for index, record in shown:
            records[index] = record
            if ledger:
                ledger.add(index, record)
    finally:
        finished.close()
    return Calibration(records, description)


def _blank(problem: Problem, times: np.ndarray) -> xr.Dataset:
    population, blank = problem.population, problem.model.rules.blank_data(problem, times)
    if not hasattr(population, "__len__"):
        return blank
    labels = list(population.keys()) if hasattr(population, "keys") else range(len(population))
    return join_groups(dict.fromkeys(labels, blank))


def _describe(design: Design, times: np.ndarray) -> dict[str, Any]:
    covariates, settings = design.problem.covariates, design.settings
    return describe(design.problem) | {
        # A calibration has no dates, so its folder is as in the first format, and resumes as such.
        "epinfer_format": 1,
        "times": json.dumps(times.tolist()),
        "covariates": "" if covariates is None else covariates.to_dataframe().to_csv(),
        "missing": design.missing,
        "truth": json.dumps(design.truth),
        "draws": settings.draws,
        "tune": settings.tune,
        "chains": settings.chains,
        "seed": str(design.seed),
    }
