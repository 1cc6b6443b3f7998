"""`simulate`: paths of a model, and data observed from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from epinfer._arguments import as_choice, as_count
from epinfer._errors import ArgumentError
from epinfer._threads import single_blas_thread
from epinfer.kinds.library import ModelLike, ready_model
from epinfer.language.indices.options import flat_values
from epinfer.language.indices.stacking import stacked
from epinfer.simulation.paths import METHODS
from epinfer.simulation.request import MAX_EVENTS, RunOptions
from epinfer.simulation.streams import Seed, seed_sequence


@single_blas_thread
def simulate(
    model: ModelLike,
    params: Mapping[str, Any],
    *,
    population: float | None = None,
    times: Any,
    initial: Mapping[str, float | str] | str | None = None,
    observe: Mapping[str, str] | None = None,
    covariates: Any = None,
    interpolation: Mapping[str, str] | str | None = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    replicates: int = 1,
    method: str = "exact",
    individuals: bool = False,
    seed: Seed = None,
    cores: int | None = None,
    max_events: int = MAX_EVENTS,
) -> xr.Dataset:
    """Simulate a model from `times[0]`.

    Parameters
    ----------
    model
        A Model, a built-in name or the path of a model file.
    params
        A value for each parameter. A vector takes one for all its entries, a list, a dictionary by
        label, or keys such as "rho[child]".
    population
        N. It can be left out if the model does not use it.
    times
        The increasing times at which to record the state.
    initial
        Counts or expressions that replace the model's own, or "stationary". A model of viral loads
        also takes {"loads": [...]}, a lattice densities in x, y and z or arrays, and a front the
        law of X.
    observe
        Columns to draw, as in {"cases": "Poisson(rho * infection)"}. By default, those of the
        model's own columns whose parameters all have values.
    covariates, interpolation
        Parameters that follow a table, as in `fit`.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    replicates
        The number of independent paths.
    method
        "exact" (Gillespie), "tau-leap", "lna" (the linear noise approximation) or
        "ode" (no noise).
    individuals
        Whether to return each individual too: for a model of viral loads, its `load`, and for a
        front the `paths` of all and not only of twenty. A lattice always has its maps.
    seed
        Fixes the result, whatever `cores` is.
    cores
        The number of threads; by default all.
    max_events
        The most events that one replicate may take.

    Returns
    -------
    xarray.Dataset
        With dimensions (replicate, time): each compartment, each transition's events since the
        previous time, and each observed column. Their indices are further dimensions. A lattice
        adds maps, and a front its position and contagiousness.
        Those two kinds have the methods "exact" and "ode".

    Examples
    --------
    >>> import epinfer as ep
    >>> paths = ep.simulate("sir", {"R0": 2, "gamma": 0.5}, population=500, times=range(30))
    >>> list(paths)
    ['S', 'I', 'R', 'infection', 'recovery']
    """
    model = ready_model(model, arrays, indices, observe, initial)
    params = flat_values(model, params, "params")
    method, times = as_choice(method, "method", METHODS), as_times(times)
    replicates, seeds = as_count(replicates, "replicates"), seed_sequence(seed)
    options = (population, initial, observe, covariates, interpolation)
    limit = as_count(max_events, "max_events")
    run = RunOptions(*options, times, replicates, method, bool(individuals), seeds, cores, limit)
    result = stacked(model.rules.simulate(model, params, run), model)
    attrs = {"model": model.name, "method": method, "seed": str(seeds.entropy)}
    attrs |= {"time_unit": model.time_unit} if model.time_unit else {}
    return result.assign_coords(replicate=np.arange(replicates), time=times).assign_attrs(attrs)


def as_times(times: Any) -> np.ndarray:
    try:
        given = np.asarray(times)
        result = given.astype(float)
    except (TypeError, ValueError):
        given = result = np.empty(())
    if given.dtype.kind in "mM" or result.ndim != 1 or not result.size:
        raise ArgumentError("times must be a list of one or more numbers, such as range(100).")
    if not np.isfinite(result).all():
        raise ArgumentError("times must all be finite.")
    if np.any(np.diff(result) <= 0):
        row = int(np.argmax(np.diff(result) <= 0))
        raise ArgumentError(
            f"times must increase, but {result[row + 1]:g} follows {result[row]:g}."
        )
    return result
