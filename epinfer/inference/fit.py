"""`fit`: from a model and data to a posterior that ArviZ reads."""

import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epinfer._errors import ArgumentError, EpinferError, warn
from epinfer.inference.diagnostics import doubts_about
from epinfer.inference.nuts import Settings
from epinfer.inference.posing import pose, priors_of, warn_of_unused
from epinfer.inference.posterior import Posterior, draw_posterior
from epinfer.inference.quantities import parameters_of, with_consequences
from epinfer.inference.record import describe, without_slashes
from epinfer.inference.stack import Fit, make_fit
from epinfer.language.arguments import as_count
from epinfer.language.library import ModelLike
from epinfer.likelihood.choose import make_likelihood
from epinfer.likelihood.problem import Problem
from epinfer.simulation.streams import Seed, branch, usable_cores, whole_seed


def fit(
    model: ModelLike,
    data: Any,
    *,
    population: float | None = None,
    observe: Mapping[str, str] | None = None,
    priors: Mapping[str, str | float] | None = None,
    fixed: Mapping[str, float] | None = None,
    initial: Mapping[str, float | str] | str | None = None,
    start: Any = None,
    method: str = "lna",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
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
    population
        N. It can be left out if the model does not use it.
    observe
        How each column arises, as in {"cases": "Poisson(rho * infection)"}. By default as in the
        model's file.
    priors
        Priors that add to or replace the model's own, as in {"R0": "LogNormal(1, 0.5)"}.
    fixed
        Values of the parameters that are not to be fitted.
    initial
        Counts or expressions that replace the model's own, or "stationary".
    start
        The time of the initial state; by default one interval before the first row.
    method
        The likelihood: "lna", "gaussian", "ode" or "exact".
    draws, tune, chains
        Draws kept from each chain, draws spent on tuning before those, and the number of chains.
    cores
        The number of threads; by default all.
    seed
        Fixes the result, whatever `cores` is.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree, whichever the installed ArviZ takes
        With the groups posterior, sample_stats, observed_data, log_likelihood (one step ahead,
        for each row) and posterior_predictive (a new simulated data set for each draw).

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
    problem, variables = pose(
        model,
        data,
        population=population,
        observe=observe,
        priors=priors,
        fixed=fixed,
        initial=initial,
        start=start,
        method=method,
    )
    if variables:
        raise ArgumentError(
            f"fit takes priors as text, such as 'LogNormal(1, 0.5)', so that it can save them. "
            f"To use a PyMC variable for '{next(iter(variables))}', call build and pm.sample."
        )
    return fit_problem(problem, settings_of(draws, tune, chains, cores, progress), whole_seed(seed))


def settings_of(draws: Any, tune: Any, chains: Any, cores: Any, progress: Any) -> Settings:
    counts = as_count(draws, "draws"), as_count(tune, "tune"), as_count(chains, "chains")
    return Settings(*counts, usable_cores(cores), bool(progress))


def fit_problem(problem: Problem, settings: Settings, seed: int) -> Fit:
    def say(stage: str) -> None:
        if settings.progress:
            print(f"{stage}...", file=sys.stderr, flush=True)

    likelihood, seeds = make_likelihood(problem), np.random.SeedSequence(seed)
    priors = priors_of(likelihood)
    warn_of_unused(likelihood)
    posterior = draw_posterior(likelihood, priors, settings, branch(seeds, 0), say)
    say("Deriving quantities and predictions")
    groups = _groups(posterior, seeds, settings.cores)
    doubts = doubts_about(posterior)
    attributes = describe(likelihood.problem) | {
        "seed": str(seed),
        "tune": settings.tune,
        "gradients": posterior.run.gradients,
        "warnings": json.dumps(doubts),
    }
    groups["posterior"].attrs = dict(attributes)
    for doubt in doubts:
        warn(doubt)
    return make_fit({name: without_slashes(group) for name, group in groups.items()}, attributes)


def _groups(
    posterior: Posterior, seed: np.random.SeedSequence, cores: int
) -> dict[str, xr.Dataset]:
    likelihood, thetas = posterior.likelihood, posterior.thetas
    parameters = parameters_of(likelihood, posterior.graph, posterior.values)
    columns = list(likelihood.observed.data_vars)
    terms = likelihood.row_terms(thetas)
    samples = {
        "posterior": with_consequences(likelihood, parameters, branch(seed, 1), cores),
        "log_likelihood": terms.to_dataset(
            name=columns[0] if len(columns) == 1 else "observations"
        ),
    }
    try:
        samples["posterior_predictive"] = likelihood.replicate(
            likelihood.unpack(thetas), len(thetas), branch(seed, 2), cores=cores
        )
    except EpinferError as error:
        warn(f"The fit has no posterior_predictive group, as simulating it failed. {error}")
    groups = {name: posterior.by_chain(group) for name, group in samples.items()}
    labels = {name: groups["posterior"][name] for name in ("chain", "draw")}
    groups["sample_stats"] = posterior.run.statistics.assign_coords(labels)
    return groups | {"observed_data": likelihood.observed}
