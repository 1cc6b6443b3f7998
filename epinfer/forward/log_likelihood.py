"""`log_likelihood`: the likelihood at given values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epinfer._arguments import as_mapping
from epinfer._errors import ArgumentError, warn
from epinfer._threads import single_blas_thread
from epinfer.kinds.choose import make_flat_likelihood
from epinfer.kinds.library import ModelLike, ready_model
from epinfer.likelihood.groups import GroupedLikelihood
from epinfer.likelihood.kalman.likelihood import FilterLikelihood, about_filtered_rates
from epinfer.likelihood.particle.likelihood import ParticleLikelihood
from epinfer.likelihood.problem import Problem, options_in
from epinfer.simulation.streams import Seed, seed_sequence


@single_blas_thread
def log_likelihood(
    model: ModelLike,
    data: Any,
    params: Mapping[str, Any],
    *,
    population: float | None = None,
    observe: Mapping[str, str] | None = None,
    initial: Mapping[str, float | str] | str | None = None,
    start: Any = None,
    method: str = "lna",
    covariates: Any = None,
    interpolation: Mapping[str, str] | str | None = None,
    completeness: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    particles: int | None = None,
    seed: Seed = None,
) -> float:
    """The log-likelihood of `data`, with all constants, at the values in `params`.

    Values so extreme that the model cannot be followed give minus infinity. Values that make a rate
    negative are refused.

    Parameters
    ----------
    model, data, population, observe, initial, start, covariates, interpolation
        As in `fit`.
    params
        A value for each parameter, as in `simulate`.
    method
        As in `fit`. With "particle" the result is a particle filter's estimate.
    completeness
        The known share of each of the last rows, as in `fit`. Where it is learned from the data's
        reports, its uncertainty widens each row's law and is no parameter.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    particles
        For "particle", their number; by default 10,000.
    seed
        Fixes the estimate of "particle".

    Examples
    --------
    >>> import epinfer as ep
    >>> value = ep.log_likelihood(
    ...     "sir", ep.example_data("school"), {"beta": 1.85, "gamma": 0.48},
    ...     population=763, observe={"in_bed": "Poisson(I)"}, initial={"I": 1},
    ... )
    >>> round(value)
    -61
    """
    model = ready_model(model, arrays, indices, observe, initial)
    problem = Problem(model, data, fixed=as_mapping(params, "params"), **options_in(locals()))
    likelihood, nothing_free = make_flat_likelihood(problem), np.empty(0)
    if isinstance(likelihood, ParticleLikelihood):
        return likelihood.value(particles, seed_sequence(seed))
    if particles is not None:
        raise ArgumentError(f"particles is an option of the method 'particle', not of '{method}'.")
    parts = likelihood.parts.values() if isinstance(likelihood, GroupedLikelihood) else [likelihood]
    for part in parts:
        if isinstance(part, FilterLikelihood):
            part.check_rates(part.values)
            if doubt := about_filtered_rates(part, nothing_free):
                warn(doubt)
    value = float(likelihood.terms(nothing_free).sum())
    if value == -np.inf and (reason := likelihood.why_impossible(nothing_free)):
        warn(f"The log-likelihood is minus infinity. {reason}")
    return value
