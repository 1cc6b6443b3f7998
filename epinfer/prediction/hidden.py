"""`hidden_states` and `residuals`: what the filter saw behind the data."""

from typing import Any

import numpy as np
import xarray as xr

from epinfer._threads import single_blas_thread
from epinfer.inference.compat.libraries import Fit
from epinfer.language.indices.names import coordinates_of, whole_names
from epinfer.language.model import Model
from epinfer.likelihood.kalman.states import smoothed_states
from epinfer.prediction.per_series import Fitted, per_series
from epinfer.simulation.streams import Seed

RESIDUAL_DRAWS = 100


@single_blas_thread
def hidden_states(fit: Fit, *, draws: int = 200, seed: Seed = None) -> xr.Dataset:
    """Paths of the compartments given all the data, one for each of some posterior draws.

    The paths are those of the linear-noise approximation, so they are not whole numbers.

    Parameters
    ----------
    fit
        The result of `fit`.
    draws
        The number of paths, each from another posterior draw.
    seed
        Fixes the result.

    Returns
    -------
    xarray.Dataset
        With dimensions (replicate, time): each compartment, and each observed transition's events
        since the previous row. Their indices are further dimensions.
    """

    def task(series: Fitted) -> xr.Dataset:
        likelihood = series.likelihood.with_all_compartments()
        states = smoothed_states(likelihood, series.free, series.seed, None)
        names = (*likelihood.scenario.network.people, *likelihood.scenario.model.transitions)
        arrays = {name: (("replicate", "time"), states[name]) for name in names if name in states}
        return xr.Dataset(arrays, coords=likelihood.observed.coords)

    return per_series(fit, task, draws, seed)


def residuals(fit: Fit) -> xr.Dataset:
    """Each value beside its prediction from the rows before it, averaged over the posterior.

    Parameters
    ----------
    fit
        The result of `fit`.

    Returns
    -------
    xarray.Dataset
        With dimensions (time, column): `observed`, `expected`, `sd`, and `residual`, which is their
        difference in sds. Under a good model the residuals have mean 0 and sd 1, and no pattern.
        Indices that all columns share are further dimensions.
    """

    def task(series: Fitted) -> xr.Dataset:
        likelihood = series.likelihood
        passes = [likelihood.history(theta) for theta in likelihood.pack(series.free)]
        means, variances = np.array([(one.means, one.variances) for one in passes]).swapaxes(0, 1)
        expected, sd = np.full((2, *likelihood.series.values.shape), np.nan)
        expected[likelihood.rows, likelihood.columns] = means.mean(axis=0)
        sd[likelihood.rows, likelihood.columns] = np.sqrt(
            variances.mean(axis=0) + means.var(axis=0)
        )
        observed = likelihood.series.values
        arrays = {"observed": observed, "expected": expected, "sd": sd}
        arrays["residual"] = (observed - expected) / sd
        labels = _column_labels(likelihood.problem.model, likelihood.series.columns)
        shape = (len(observed), *map(len, labels.values()))
        return xr.Dataset(
            {name: (("time", *labels), array.reshape(shape)) for name, array in arrays.items()},
            coords={**likelihood.observed.coords, **labels},
        )

    return per_series(fit, task, RESIDUAL_DRAWS, 0)


def _column_labels(model: Model, columns: tuple[str, ...]) -> dict[str, Any]:
    whole = whole_names(model, columns)
    if sum(map(len, whole.values())) < len(columns) or len({model.dims[k] for k in whole}) > 1:
        return {"column": list(columns)}
    return {"column": list(whole), **coordinates_of(model, next(iter(whole)))}
