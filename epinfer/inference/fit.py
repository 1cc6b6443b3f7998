"""`fit`: from a model and data to a posterior that ArviZ reads."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epinfer._arguments import as_count
from epinfer._errors import ArgumentError, EpinferError, collected_warnings, warn
from epinfer._threads import single_blas_thread
from epinfer.data.files.write import without_slashes
from epinfer.inference.compat.libraries import Fit, make_fit
from epinfer.inference.head_start import begin_compiling
from epinfer.inference.particle.options import (
    begin_folder,
    settings_of_group,
    with_particle_options,
)
from epinfer.inference.particle.sampler import sampler_of
from epinfer.inference.posing import check_names, pose_in_text, priors_of, warn_of_unused
from epinfer.inference.results.prior_groups import prior_groups
from epinfer.inference.results.quantities import parameters_of, with_consequences
from epinfer.inference.results.record import describe, stored_reports
from epinfer.inference.sampler.diagnostics import doubts_about
from epinfer.inference.sampler.nuts import Settings, settings_of
from epinfer.inference.sampler.posterior import Posterior
from epinfer.inference.workers import run_jobs
from epinfer.kinds.choose import make_likelihood
from epinfer.kinds.library import ModelLike
from epinfer.likelihood.base import Batch, Likelihood
from epinfer.likelihood.groups import GroupedLikelihood, join_groups, without_gaps
from epinfer.likelihood.problem import Problem, options_in
from epinfer.simulation.streams import Seed, branch, whole_seed


@single_blas_thread
def fit(
    model: ModelLike,
    data: Any,
    *,
    population: float | None = None,
    observe: Mapping[str, str] | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    initial: Mapping[str, float | str] | str | None = None,
    start: Any = None,
    method: str = "lna",
    covariates: Any = None,
    interpolation: Mapping[str, str] | str | None = None,
    varying: Mapping[str, str] | None = None,
    pooling: Mapping[str, str] | str | None = None,
    completeness: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    sampler: str = "nuts",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    prior_draws: int = 0,
    derive: bool = True,
    cores: int | None = None,
    executor: Any = None,
    particles: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    seed: Seed = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a model's parameters, and of what follows from them.

    Parameters
    ----------
    model
        A Model, a built-in name or the path of a model file.
    data
        An xarray Dataset, a pandas DataFrame or the path of a file. NaN marks a missing value.
        With the dimension `report_time`, from `read_cases`, late reports are allowed for.
    population
        N. It can be left out if the model does not use it.
    observe
        How each column arises, as in {"cases": "Poisson(rho * infection)"}. By default as in the
        model's file.
    priors
        Priors that add to or replace the model's own, as in {"R0": "LogNormal(1, 0.5)"}.
    fixed
        Values of the parameters that are not to be fitted. Here and in `priors` a vector takes one
        for all its entries, a list, a dictionary by label, or keys such as "rho[child]".
    initial
        Counts or expressions that replace the model's own, or "stationary".
    start
        The time of the initial state; by default one interval before the first row.
    method
        The likelihood: "lna", "gaussian", "ode", "exact" or "particle". The last two give the
        posterior of the exact process.
    covariates
        A table over time, in any form that `data` can take. Each column gives the values of the
        parameter of its name, or of N. It must cover the time from the start to the last row.
    interpolation
        "step" or "linear", for all covariates or by name. By default as in the model, or "step".
    varying
        Parameters that change in an unknown way, as in {"R0": "RandomWalk(step=7)"}. The others
        are MeanReverting(step=7), DampedTrend(step=7), ChangePoints(20, 45), ChangePoints(count=2)
        and Weekday().
    pooling
        For data with a dimension "group": "shared" (the default), "separate" or "partial" for
        each parameter by name. Just "separate" fits each group on its own. Without groups it
        is between the entries of a vector parameter, which are "separate" by default.
    completeness
        The share of each of the last rows that has been reported so far, as in [0.9, 0.7, 0.3]
        with the newest last, or such lists by column. Without it, data with the dimension
        `report_time` have theirs learned.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    sampler
        "nuts", or "laplace" for a quicker normal approximation, which is corrected and checked by
        importance sampling.
    draws, tune, chains
        Draws kept from each chain, draws spent on tuning before those, and the number of chains.
    prior_draws
        If above 0, the fit also has the groups prior and prior_predictive, with this many draws
        from the priors and a simulated data set for each.
    derive
        If False, the fit has the parameters alone: no derived quantities, log_likelihood or
        posterior_predictive. That is quicker, and enough for `forecast`.
    cores
        The number of threads; by default all.
    executor
        Where the fits of pooling="separate" or the filters of "particle" run, as in `calibrate`.
    particles
        For the method "particle", the size of the filter; by default it is chosen from a pilot run.
    folder
        For the method "particle", where to keep the finished filters. The same call then resumes.
    seed
        Fixes the result, whatever the workers and interruptions.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree, whichever the installed ArviZ takes
        With the groups posterior, sample_stats, observed_data, log_likelihood (one step ahead,
        for each row) and posterior_predictive (a new simulated data set for each draw). Where
        rows are missing these hold the others, and observed_data_all_rows and
        posterior_predictive_all_rows hold every row.

    Warns
    -----
    EpinferWarning
        For each reason to doubt the result.

    Examples
    --------
    >>> import epinfer as ep
    >>> fit = ep.fit(
    ...     "sir", ep.example_data("school"), population=763,
    ...     observe={"in_bed": "Poisson(I)"}, initial={"I": 1}, seed=1, progress=False,
    ... )
    >>> round(float(fit.posterior["R0"].mean()))
    4
    """
    begin_compiling(cores)
    problem = pose_in_text(model, data, arrays, indices, **options_in(locals()))
    settings = settings_of(draws, tune, chains, cores, progress, sampler)
    prior_draws = as_count(prior_draws, "prior_draws", least=0)
    settings = replace(settings, prior_draws=prior_draws, derive=bool(derive))
    settings, seed = with_particle_options(settings, method, particles, folder, seed)
    result, doubts = fit_problem(problem, settings, whole_seed(seed), executor)
    for doubt in doubts:
        warn(doubt)
    return result


class Sampled(NamedTuple):
    """The groups that have draws, the gradients spent, the reasons for doubt, and attributes."""

    groups: dict[str, xr.Dataset]
    gradients: int
    doubts: list[str]
    facts: dict[str, Any]


def fit_problem(
    problem: Problem, settings: Settings, seed: int, executor: Any = None
) -> tuple[Fit, list[str]]:
    """The fit, and the warnings that the user should see."""
    likelihood, seeds = make_likelihood(problem), np.random.SeedSequence(seed)
    problem = likelihood.problem
    priors_of(likelihood)
    check_names(likelihood)
    warn_of_unused(likelihood)
    begin_folder(likelihood, settings, seed)
    if isinstance(likelihood, GroupedLikelihood) and problem.pooling == "separate":
        groups, gradients, doubts, facts = _sample_each(likelihood, settings, seeds, executor)
    elif executor is not None and problem.method != "particle":
        raise ArgumentError(
            "One fit runs on threads. An executor is for pooling='separate', or method='particle'."
        )
    else:
        settings = replace(settings, executor=executor)
        groups, gradients, doubts, facts = _sample(likelihood, settings, seeds)
    if settings.derive:
        groups["log_likelihood"] = groups["log_likelihood"].map(without_gaps)
    groups["observed_data"] = likelihood.observed
    if problem.reports is not None:
        groups["reports"] = stored_reports(problem)
    if problem.covariates is not None:
        groups["constant_data"] = problem.covariates
    attributes = describe(problem) | {
        "seed": str(seed),
        "sampler": settings.sampler,
        "tune": settings.tune,
        "gradients": gradients,
        "warnings": json.dumps(doubts),
    }
    if facts:
        attributes["particle_filter"] = json.dumps(facts | {"given": settings.particles})
    groups["posterior"].attrs = dict(attributes)
    return make_fit({k: without_slashes(group) for k, group in groups.items()}, attributes), doubts


def _sample(likelihood: Likelihood, settings: Settings, seed: np.random.SeedSequence) -> Sampled:
    def say(stage: str) -> None:
        if settings.progress:
            print(f"{stage}...", file=sys.stderr, flush=True)

    draw = sampler_of(likelihood)
    posterior = draw(likelihood, priors_of(likelihood), settings, branch(seed, 0), say)
    with collected_warnings() as omissions:
        samples = {
            "posterior": parameters_of(posterior.likelihood, posterior.graph, posterior.values)
        }
        if settings.derive:
            say("Deriving quantities and predictions")
            samples = _derived(posterior, samples["posterior"], seed, settings.cores)
        groups = {name: posterior.by_chain(group) for name, group in samples.items()}
        labels = {name: groups["posterior"][name] for name in ("chain", "draw")}
        groups["sample_stats"] = posterior.run.statistics.assign_coords(labels)
        if count := settings.prior_draws:
            say("Drawing from the priors")
            source = posterior.likelihood, posterior.graph
            groups |= prior_groups(*source, count, branch(seed, 3), settings.cores)
    doubts = doubts_about(posterior) + omissions
    return Sampled(groups, posterior.run.gradients, doubts, posterior.facts)


@dataclass
class _Part:
    """One group. Its likelihood cannot go to another process, and is built again there."""

    problem: Problem
    likelihood: Likelihood | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self.problem,)


def _sample_part(part: _Part, settings: Settings, seed: np.random.SeedSequence) -> Sampled:
    # The caller has seen the warnings about the data.
    with collected_warnings():
        likelihood = part.likelihood or make_likelihood(part.problem)
    return _sample(likelihood, settings, seed)


def _of_group(earlier: xr.Dataset | None, label: Any) -> xr.Dataset | None:
    known = earlier is not None and label in earlier["group"].values.tolist()
    return earlier.sel(group=label, drop=True) if earlier is not None and known else None


def _sample_each(
    likelihood: GroupedLikelihood, settings: Settings, seed: np.random.SeedSequence, executor: Any
) -> Sampled:
    """Independent posteriors, side by side, are draws from the joint one."""
    quiet = replace(settings, cores=1, progress=False)
    parts = {label: _Part(part.problem, part) for label, part in likelihood.parts.items()}
    jobs = {}
    for index, (label, part) in enumerate(parts.items()):
        own = replace(settings_of_group(quiet, index), earlier=_of_group(settings.earlier, label))
        jobs[label] = part, own, branch(seed, index)
    finished: dict[Any, Sampled] = {}
    for label, result in run_jobs(_sample_part, jobs, executor, settings.cores):
        finished[label] = result
        if settings.progress:
            print(f"Fitted {len(finished)} of {len(jobs)} groups", file=sys.stderr, flush=True)
    results = {label: finished[label] for label in parts}
    groups = {}
    for name, first in results[next(iter(parts))].groups.items():
        each = {label: r.groups[name] for label, r in results.items() if name in r.groups}
        common = [key for key in first if all(key in group for group in each.values())]
        groups[name] = join_groups({label: group[common] for label, group in each.items()})
    statistics = groups["sample_stats"]
    totals = [name for name in ("lp", "energy", "n_steps") if name in statistics]
    groups["sample_stats"] = statistics[totals].sum("group")
    groups["sample_stats"]["diverging"] = statistics["diverging"].any("group")
    checks = [result.groups["sample_stats"].attrs for result in results.values()]
    groups["sample_stats"].attrs = max(
        checks, key=lambda own: (not own.get("reweighted"), own.get("pareto_k", 0))
    )
    doubts = [
        f"In the group '{label}': {doubt}" for label, r in results.items() for doubt in r.doubts
    ]
    each_group = {str(label): r.facts for label, r in results.items() if r.facts}
    facts = {"groups": each_group} if each_group else {}
    return Sampled(groups, sum(result.gradients for result in results.values()), doubts, facts)


def _derived(
    posterior: Posterior, parameters: xr.Dataset, seed: np.random.SeedSequence, cores: int
) -> dict[str, xr.Dataset]:
    likelihood, thetas = posterior.likelihood, posterior.thetas
    columns = list(likelihood.observed.data_vars)
    terms = posterior.row_terms(cores)
    samples = {
        "posterior": with_consequences(likelihood, parameters, branch(seed, 1), cores),
        "log_likelihood": terms.to_dataset(
            name=columns[0] if len(columns) == 1 else "observations"
        ),
    }
    try:
        batch = Batch(likelihood.unpack(thetas), len(thetas), branch(seed, 2), cores)
        samples["posterior_predictive"] = likelihood.replicate(batch)
    except EpinferError as error:
        warn(f"The fit has no posterior_predictive group, as simulating it failed. {error}")
    return samples
