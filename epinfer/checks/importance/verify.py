"""`verify`: reweight a fit's draws by the exact likelihood over the one that was used."""

import functools
import json
import math
import sys
import textwrap
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from epinfer._arguments import as_choice, as_count
from epinfer._errors import ArgumentError, warn
from epinfer._progress import duration
from epinfer._threads import single_blas_thread
from epinfer.checks.importance.plan import MOST_DRAWS, VerifyPlan, make_plan
from epinfer.checks.importance.weights import (
    INCONCLUSIVE,
    UNRELIABLE,
    Reweighting,
    compare,
    judge,
    reweight,
)
from epinfer.inference.compat.libraries import Fit, groups_of, make_fit
from epinfer.inference.results.record import problem_of
from epinfer.inference.results.summary import summarise
from epinfer.inference.sampler.resampling import resampled
from epinfer.kinds.choose import make_flat_likelihood
from epinfer.language.indices.stacking import unstacked
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.particle.likelihood import as_particles
from epinfer.likelihood.particle.sizing import spread
from epinfer.likelihood.series import SeriesLikelihood
from epinfer.simulation.streams import Seed, branch, generator_for, usable_cores, whole_seed

_FEWEST_DRAWS = 50
_FACTS = "verdict advice pareto_k ess draws method particles leaping noise_sd description seed"


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """How a fit compares with the exact process.

    Attributes
    ----------
    verdict, advice
        "trustworthy", "corrected", "unreliable" or "inconclusive", and what to do about it.
    posterior
        The corrected draws of every variable of the fit, with equal weights.
    table
        For each number: `mean` and `sd` in the fit's draws, `exact_mean` and `exact_sd`, the
        `shift` of the mean in sds with its Monte Carlo `shift_error`, and whether it `moved`.
    pareto_k, ess, draws
        The shape of the weights' tail, their effective sample size, and their number.
    method, particles, leaping, noise_sd, description
        The likelihood used, "exact" or "particle"; the filter's size; whether its paths were by
        tau-leaping; the sd of its log-likelihood; and the first three in words.
    """

    verdict: str
    advice: str
    posterior: xr.Dataset
    table: pd.DataFrame
    pareto_k: float
    ess: float
    draws: int
    method: str
    particles: int
    leaping: bool
    noise_sd: float
    description: str
    seed: int
    _original: Fit

    @property
    def shifts(self) -> dict[str, float]:
        """How far each mean moves, in the fit's sds."""
        return {str(name): float(shift) for name, shift in self.table["shift"].items()}

    @functools.cached_property
    def fit(self) -> Fit:
        """A copy of the fit, with a group `verified_posterior` and an attribute `verification`."""
        stored = {"verification": json.dumps(self.to_dict())}
        groups = groups_of(self._original)
        groups["posterior"] = groups["posterior"].assign_attrs(stored)
        groups["verified_posterior"] = self.posterior
        return make_fit(groups, {**self._original.attrs, **stored})

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, ready for JSON. A number that is not finite is None."""
        table = {
            name: {key: _finite(value) for key, value in row.items()}
            for name, row in self.table.to_dict("index").items()
        }
        return {name: _finite(getattr(self, name)) for name in _FACTS.split()} | {"table": table}

    def __repr__(self) -> str:
        shown = self.table.drop(columns="moved").rename(columns=lambda c: c.replace("_", " "))
        formats = dict.fromkeys(shown.columns, "{:.4g}".format)
        formats |= {"shift": "{:+.2f}".format, "shift error": "{:.2f}".format}
        noise = f", sd of a particle log-likelihood {self.noise_sd:.2f}" if self.particles else ""
        lines = [
            textwrap.fill(f"Verdict: {self.verdict}. {self.advice}", 100),
            f"Reweighted {self.draws:,} draws by {self.description}.",
            f"Pareto k {self.pareto_k:.2f}, effective sample size {self.ess:,.0f}{noise}.",
        ]
        # Where no draw has any weight there is nothing to compare.
        return "\n".join([*lines, "", shown.to_string(formatters=formats)] if self.ess else lines)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Draws(NamedTuple):
    posterior: xr.Dataset
    points: list[dict[str, np.ndarray]]  # the free parameters of each draw, chain after chain
    scalars: np.ndarray  # (chain, draw, parameter)


@single_blas_thread
def verify(
    fit: Fit,
    *,
    method: str = "auto",
    draws: int | None = None,
    particles: int | None = None,
    cores: int | None = None,
    seed: Seed = None,
    progress: bool = True,
) -> Verification:
    """Check a fit against the exact process, and correct its posterior.

    Parameters
    ----------
    fit
        A result of `fit` or `load`. It is not changed.
    method
        The likelihood to check against: "exact" (the master equation) or "particle". "auto" takes
        the first where it is cheap or the data have no noise.
    draws
        How many of the fit's draws to reweight; by default 500 to 4,000, as their cost allows.
    particles
        The size of the particle filter; by default it is chosen from a pilot run.
    cores
        The number of threads; by default all.
    seed
        Fixes the result, whatever `cores` is.
    progress
        Whether to show the expected time on standard error.

    Returns
    -------
    Verification
        With `verdict`, `advice`, the corrected `posterior`, `shifts` in sds, `table`, `pareto_k`
        and `ess`. Its `fit` is a copy of the fit that holds the outcome too, for `save`.

    Warns
    -----
    EpinferWarning
        If the corrected posterior is not to be used.

    Examples
    --------
    >>> import epinfer as ep
    >>> fit = ep.fit(
    ...     "sir", ep.example_data("school"), population=763,
    ...     observe={"in_bed": "Poisson(I)"}, initial={"I": 1}, seed=1, progress=False,
    ... )
    >>> result = ep.verify(fit, draws=500, seed=1, progress=False)
    >>> result.verdict in ("trustworthy", "corrected")
    True
    """
    method = as_choice(method, "method", ("auto", "exact", "particle"))
    threads = usable_cores(cores)
    wanted = None if draws is None else as_count(draws, "draws", least=_FEWEST_DRAWS)
    size = None if particles is None else as_particles(particles)
    if size and method == "exact":
        raise ArgumentError("particles is an option of the method 'particle', not of 'exact'.")
    likelihood, groups, seed = _likelihood_of(fit), groups_of(fit), whole_seed(seed)
    seeds, begun = np.random.SeedSequence(seed), time.perf_counter()

    def say(stage: str) -> None:
        if progress:
            print(f"{stage}...", file=sys.stderr, flush=True)

    def attempt(plan: VerifyPlan) -> tuple[_Draws, Reweighting]:
        chosen = _thinned(groups["posterior"], likelihood, wanted or plan.draws)
        if progress:
            wait = plan.seconds(chosen.points, branch(seeds, 3))
            total = duration(time.perf_counter() - begun + wait)
            say(
                f"Reweighting {len(chosen.points):,} draws by {plan.description}; expect about "
                f"{duration(wait)} more, {total} in all"
            )
        exact = plan.values(chosen.points, branch(seeds, 1, plan.particles))
        return chosen, reweight(exact, _approximate(groups, likelihood, chosen), chosen.scalars)

    points = _thinned(groups["posterior"], likelihood, MOST_DRAWS).points
    say("Choosing a likelihood")
    plan = make_plan(likelihood.problem, method, points, size, threads, branch(seeds, 0), say)
    chosen, result = attempt(plan)
    # Weights that the particles may have spoilt get another chance, with more of them.
    while not (size or result.is_usable or result.is_short) and result.is_noisy:
        if plan.draws < _FEWEST_DRAWS * 4 or plan.grown(4).particles < 2 * plan.particles:
            break
        say("The filter was too noisy to judge the fit, so it runs again with more particles")
        plan = plan.grown(4)
        chosen, result = attempt(plan)

    table = compare(_flat(chosen.posterior), result.weights)
    verdict, advice = judge(result, table, likelihood.problem.method)
    if verdict in (UNRELIABLE, INCONCLUSIVE):
        warn(f"The verdict is '{verdict}'. {advice}")
    kept = resampled(result.weights, generator_for(seeds, 2), len(result.weights))
    return Verification(
        verdict=verdict,
        advice=advice,
        posterior=_taken(chosen.posterior, kept),
        table=table,
        pareto_k=result.pareto_k,
        ess=float(result.ess),
        draws=len(chosen.points),
        method=plan.method,
        particles=plan.particles,
        leaping=plan.leaping,
        noise_sd=math.sqrt(result.noise),
        description=plan.description,
        seed=seed,
        _original=fit,
    )


def _likelihood_of(fit: Fit) -> Likelihood:
    problem = problem_of(fit)
    if problem.method == "particle":
        raise ArgumentError(
            "This fit has the method 'particle', so its posterior is already the one that verify "
            "would correct it to. Its R-hat, effective sample size and warnings say how well it "
            "was sampled."
        )
    if "particle" not in problem.model.rules.likelihoods:
        what = f"a model of the kind '{problem.model.kind}'"
    elif isinstance(likelihood := make_flat_likelihood(problem), SeriesLikelihood):
        return likelihood
    else:
        what = "a fit to several groups"
    raise ArgumentError(
        f"verify needs an exact likelihood, and there is none for {what}. Use calibrate, which "
        "checks the method on exactly simulated data."
    )


def _thinned(posterior: xr.Dataset, likelihood: Likelihood, count: int) -> _Draws:
    """About `count` draws, evenly spaced along each chain."""
    flat = unstacked(posterior, likelihood.problem.model)
    lacking = [name for name in (*likelihood.free, "chain", "draw") if name not in flat]
    if lacking or not {"chain", "draw"} <= set(posterior.dims):
        what = f"'{lacking[0]}'" if lacking else "the dimensions chain and draw"
        raise ArgumentError(f"The posterior lacks {what}. Give verify the fit as it was made.")
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains * length < _FEWEST_DRAWS:
        raise ArgumentError(
            f"The fit has {chains * length} draws, and verify needs {_FEWEST_DRAWS} or more."
        )
    kept = spread(np.arange(length), math.ceil(count / chains))
    posterior, flat = (p.isel(draw=kept).transpose("chain", "draw", ...) for p in (posterior, flat))
    arrays = {name: flat[name].values for name in likelihood.free}
    points = [{k: a[at] for k, a in arrays.items()} for at in np.ndindex(chains, len(kept))]
    scalars = [array[..., np.newaxis] for array in arrays.values() if array.ndim == 2]
    return _Draws(posterior, points, np.dstack([np.empty((chains, len(kept), 0)), *scalars]))


def _approximate(
    groups: Mapping[str, xr.Dataset], likelihood: Likelihood, draws: _Draws
) -> np.ndarray:
    """The log-likelihood that the sampler saw, computed again if the fit no longer holds it."""
    stored = groups.get("log_likelihood", xr.Dataset())
    labels = {name: draws.posterior[name].values for name in ("chain", "draw")}
    if len(stored) == 1 and all(
        k in stored and np.isin(v, stored[k]).all() for k, v in labels.items()
    ):
        terms = next(iter(stored.values())).sel(labels).transpose("chain", "draw", ...).values
        return terms.reshape(len(draws.points), -1).sum(axis=1)
    thetas = [np.concatenate([np.ravel(part) for part in point.values()]) for point in draws.points]
    return np.array([likelihood.terms(theta).sum() for theta in thetas])


def _flat(posterior: xr.Dataset) -> pd.DataFrame:
    """A column for each number, under the names that a summary gives."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    values = np.hstack([array.values.reshape(count, -1) for array in posterior.values()])
    with np.errstate(all="ignore"):
        names = summarise(posterior.isel(chain=[0], draw=[0])).index
    return pd.DataFrame(values.astype(float), columns=names)


def _taken(posterior: xr.Dataset, indices: np.ndarray) -> xr.Dataset:
    arrays = {
        name: array.values.reshape(len(indices), *array.shape[2:])[indices].reshape(array.shape)
        for name, array in posterior.items()
    }
    result = posterior.copy(data=arrays).assign_coords(draw=np.arange(posterior.sizes["draw"]))
    return result.drop_attrs(deep=False)
