"""`update`: a fit to newer data that starts from an earlier one."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from epinfer._errors import warn
from epinfer._threads import single_blas_thread
from epinfer.data.appending import appended
from epinfer.data.frames import grouped, is_path, read_path
from epinfer.data.late.known import has_reports
from epinfer.data.series import as_series
from epinfer.inference.compat.libraries import Fit, groups_of
from epinfer.inference.fit import fit_problem
from epinfer.inference.particle.options import with_particle_options
from epinfer.inference.results.record import attributes_of, problem_of
from epinfer.inference.sampler.nuts import settings_of
from epinfer.kinds.choose import with_flat_tables
from epinfer.likelihood.problem import Problem
from epinfer.likelihood.series import observed_columns
from epinfer.simulation.streams import Seed, whole_seed


@single_blas_thread
def update(
    fit: Fit,
    data: Any,
    *,
    covariates: Any = None,
    sampler: str | None = None,
    cores: int | None = None,
    executor: Any = None,
    seed: Seed = None,
    progress: bool = True,
) -> Fit:
    """Fit the same model, with the same options, to data that have grown or been revised.

    The search for the mode starts from the earlier posterior, and so does not look for other modes.
    The priors are the first fit's, so no row counts twice.

    Parameters
    ----------
    fit
        The result of `fit` or `update`.
    data
        The new rows, or all of them, in any form that `fit` takes. A value replaces the earlier one
        of its time, and earlier values that it lacks are kept.
    covariates
        A table that replaces the fit's own, which may end too soon.
    sampler
        "nuts" or "laplace"; by default that of the fit.
    cores, executor, seed, progress
        As in `fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        A fit with the groups and the number of draws of the earlier one.
    """
    problem, attributes, groups = problem_of(fit), attributes_of(fit), groups_of(fit)
    problem = replace(problem, data=_merged(problem, data))
    if covariates is not None:
        problem = replace(problem, covariates=covariates)
    earlier, sampler = groups["posterior"], sampler or attributes.get("sampler", "nuts")
    sizes: Mapping[Any, int] = earlier.sizes
    settings = replace(
        settings_of(sizes["draw"], attributes["tune"], sizes["chain"], cores, progress, sampler),
        prior_draws=groups["prior"].sizes["draw"] if "prior" in groups else 0,
        derive="log_likelihood" in groups,
        earlier=earlier,
    )
    particles = json.loads(attributes.get("particle_filter", "{}")).get("given")
    settings, seed = with_particle_options(settings, problem.method, particles, None, seed)
    result, doubts = fit_problem(problem, settings, whole_seed(seed), executor)
    for doubt in doubts:
        warn(doubt)
    return result


def _merged(problem: Problem, data: Any) -> Any:
    # A table of sites has no rows of time to add to.
    if problem.model.rules.read_records:
        return data
    old, new = (with_flat_tables(replace(problem, data=own)).data for own in (problem.data, data))
    with observed_columns(problem.model, problem.observe) as names:
        new = read_path(new, columns=names) if is_path(new) else new
        if not has_reports(new):
            table: xr.Dataset | None = grouped(new, names)
            new = as_series(new, names, None).to_dataset() if table is None else table
    return appended(old, new, problem.model.time_unit)
