"""`maximize`: the maximum likelihood estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from epinfer._arguments import as_count
from epinfer._errors import ArgumentError, collected_warnings, warn
from epinfer._threads import single_blas_thread
from epinfer.inference.head_start import begin_compiling
from epinfer.inference.layout import as_params, flat_parts
from epinfer.inference.maximum.climbing import Summit
from epinfer.inference.maximum.search import Found, doubts_about, ends_reached, on_bounds, search
from epinfer.inference.maximum.surface import Surface
from epinfer.inference.posing import pose_in_text, priors_of, warn_of_unused
from epinfer.inference.priors.compiled import compile_priors
from epinfer.kinds.choose import make_likelihood, with_latest_counts
from epinfer.kinds.library import ModelLike
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.groups import GroupedLikelihood
from epinfer.likelihood.problem import Problem, options_in
from epinfer.simulation.streams import Seed, branch, generator_for, usable_cores, whole_seed

# A start is chosen from this many draws of the priors.
_DRAWS_PER_START = 12


@dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    """What `maximize` found.

    Attributes
    ----------
    params
        The estimates and the fixed values, as `log_likelihood` and `simulate` take them.
    estimates
        Each estimated number, by a name such as "R0" or "beta[child]".
    log_likelihood, aic
        The maximum, and Akaike's criterion: twice the number of estimates, minus twice that.
    on_bound
        The bound of each estimate that lies on one, which can be 0 or infinity.
    starts
        The log-likelihood and the estimates at which each start ended, the best first.
    warnings, seed
        The reasons for doubt that were given, and the seed that repeats the search.
    """

    params: dict[str, Any]
    estimates: dict[str, float]
    log_likelihood: float
    on_bound: dict[str, float]
    starts: pd.DataFrame
    warnings: list[str]
    seed: int
    _problem: Problem
    _found: Found

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        names = ("params", "log_likelihood", "aic", "warnings", "seed")
        return {name: getattr(self, name) for name in names} | {
            "estimated": list(self.estimates),
            "on_bound": {name: f"{bound:g}" for name, bound in self.on_bound.items()},
            "starts": self.starts["log_likelihood"].tolist(),
        }

    def __repr__(self) -> str:
        width = max(map(len, self.estimates))
        rows = [
            f"{name:<{width}}  {value:>10.5g}"
            + (f"  on its bound, {self.on_bound[name]:g}" if name in self.on_bound else "")
            for name, value in self.estimates.items()
        ]
        total = f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        return "\n".join([*rows, total])

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code cannot go to another process, so `found` builds it again there."""
        surface = replace(self._found.surface, likelihood=None)  # type: ignore[arg-type]
        return vars(self) | {"_found": self._found._replace(surface=surface)}

    def found(self) -> Found:
        """The state of the search, from which a profile goes on."""
        surface, peaks = self._found
        with collected_warnings():
            likelihood = surface.likelihood or make_likelihood(self._problem)
        return Found(replace(surface, likelihood=likelihood), peaks)


@single_blas_thread
def maximize(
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
    starts: int = 8,
    seed: Seed = None,
    cores: int | None = None,
) -> Maximum:
    """Find the maximum likelihood estimate (MLE) of a model's parameters.

    Parameters
    ----------
    model, data
        As in `fit`.
    priors
        As in `fit`, but they give only the starts and the bounds: "Uniform(0, 2)" keeps a
        parameter between 0 and 2. They do not weigh on the estimate.
    population, observe, fixed, initial, start, method, covariates, interpolation, arrays, indices
        As in `fit`.
    varying, pooling
        As in `fit`, but without random effects: no random walk, weekday effect or partial pooling.
    completeness
        The known share of each of the last rows, as in `fit`. Where it is learned from the data's
        reports, its uncertainty widens each row's law and is no parameter.
    starts
        The number of searches, each from its own draw from the priors.
    seed
        Fixes the result, whatever `cores` is.
    cores
        The number of threads; by default all.

    Returns
    -------
    Maximum
        With `params`, `estimates`, `log_likelihood`, `aic`, `on_bound` and `starts`. `profile`
        takes it.

    Warns
    -----
    EpinferWarning
        If the starts disagree, an estimate lies on a bound, or the likelihood is flat.

    Examples
    --------
    >>> import epinfer as ep
    >>> best = ep.maximize(
    ...     "sir", ep.example_data("school"), population=763,
    ...     observe={"in_bed": "Poisson(I)"}, initial={"I": 1}, seed=1,
    ... )
    >>> round(best.params["R0"], 1), round(best.log_likelihood)
    (3.9, -61)
    """
    begin_compiling(cores)
    problem = pose_in_text(model, data, arrays, indices, **options_in(locals()))
    starts, cores, seed = as_count(starts, "starts"), usable_cores(cores), whole_seed(seed)
    if method == "particle":
        raise ArgumentError(
            "The method 'particle' has no gradient to climb. Maximize with 'lna', and give the "
            "result's params to log_likelihood with method='particle'."
        )
    problem = with_latest_counts(problem, joint=False)
    likelihood, seeds = make_likelihood(problem), np.random.SeedSequence(seed)
    _check(likelihood)
    warn_of_unused(likelihood)
    if isinstance(likelihood, GroupedLikelihood) and "shared" not in likelihood.pooling.values():
        found, ends, doubts = _search_each(likelihood, starts, seeds, cores)
    else:
        found = search(*_surface(likelihood, starts, seeds), starts, seeds, cores)
        doubts = doubts_about(found, ends := ends_reached(found))
    surface, (best, *_) = found
    theta = surface.theta(best.x)
    doubts += likelihood.doubts(likelihood.unpack(theta[np.newaxis]))
    for doubt in doubts:
        warn(doubt)
    table = pd.DataFrame([surface.values(peak.x) for peak in found.peaks], columns=surface.names)
    estimates = {name: float(table[name][0]) for name in surface.names}
    table.insert(0, "log_likelihood", [peak.value for peak in found.peaks], allow_duplicates=True)
    return Maximum(
        *(as_params(likelihood, theta), estimates, best.value, on_bounds(found, ends), table),
        *(doubts, seed, likelihood.problem, found),
    )


def _check(likelihood: Likelihood) -> None:
    if not likelihood.free:
        raise ArgumentError("Every parameter is fixed, so there is nothing to estimate.")
    for name, structure in likelihood.structure.items():
        what, other = (
            ("partial pooling", "pool it as 'shared' or 'separate'")
            if structure == "partial"
            else (structure, "give it ChangePoints or one value")
        )
        raise ArgumentError(
            f"With {what}, '{name}' is a random effect, which maximum likelihood would have to "
            f"integrate out. Use fit, or {other}."
        )


def _surface(
    likelihood: Likelihood, starts: int, seed: np.random.SeedSequence
) -> tuple[Surface, np.ndarray]:
    """The surface, and draws of theta from the priors."""
    priors, count = priors_of(likelihood), _DRAWS_PER_START * max(starts, 8)
    graph = compile_priors(likelihood, priors)
    thetas = graph.draw_prior(count, int(generator_for(seed, 0).integers(2**31)))[1]
    surface = Surface.of(likelihood, priors, graph.prior_values[:, : likelihood.size])
    return surface, thetas[:, : likelihood.size]


def _search_each(
    likelihood: GroupedLikelihood, starts: int, seed: np.random.SeedSequence, cores: int
) -> tuple[Found, np.ndarray, list[str]]:
    """Groups that share nothing are searched one by one, so that each has its own best start."""
    surface, each, doubts = _surface(likelihood, 1, seed)[0], [], []
    for index, (label, part) in enumerate(likelihood.parts.items()):
        own = branch(seed, 1, index)
        found = search(*_surface(part, starts, own), starts, own, cores)
        ends = ends_reached(found)
        doubts += [f"In the group '{label}': {doubt}" for doubt in doubts_about(found, ends)]
        each.append((found, ends))
    order = np.argsort(
        np.concatenate([np.unique(p.places) for p in flat_parts(likelihood).values()])
    )

    def joined(arrays: Any) -> np.ndarray:
        return np.concatenate(list(arrays), axis=-1)[..., order]

    surfaces, peaks = [found.surface for found, _ in each], []
    for row in zip(*(found.peaks for found, _ in each), strict=False):
        values, points, curvatures, converged = zip(*row, strict=True)
        curvature = scipy.linalg.block_diag(*curvatures)[np.ix_(order, order)]
        peaks.append(Summit(sum(values), joined(points), curvature, all(converged)))
    arrays: Any = {
        k: joined(getattr(s, k) for s in surfaces) for k in ("support", "middle", "spread")
    }
    return Found(replace(surface, **arrays), peaks), joined(ends for _, ends in each), doubts
