"""`quasi_stationary`: the state of a model that has not yet died out."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epinfer._arguments import as_choice
from epinfer._errors import ArgumentError, NumericalError, suggest
from epinfer._threads import single_blas_thread
from epinfer.kinds.library import ModelLike, lasting_model, ready_model
from epinfer.simulation.streams import Seed, generator_for, seed_sequence
from epinfer.theory.deterministic.field import Field
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.fluctuations.gaussian import FAR
from epinfer.theory.fluctuations.steady_state import (
    SteadyState,
    steady_state_of,
    warn_if_several,
)
from epinfer.theory.qsd import exact, periodic_draws
from epinfer.theory.qsd.choice import gaussian_is_best, require_affordable, warn_if_near_zero
from epinfer.theory.qsd.fleming_viot import Plan, run_particles
from epinfer.theory.qsd.periodic_chain import periodic_law
from epinfer.theory.seasons.periodic_field import is_seasonal
from epinfer.theory.seasons.seasonal_state import SeasonalState, seasonal_state_of
from epinfer.theory.setting import Timing, forcing_at

METHODS = ("auto", "exact", "gaussian", "fleming-viot")
_ESTIMATE = Plan(events=5e8, samples=20_000)


@dataclass(frozen=True, eq=False)
class QuasiStationary:
    """A quasi-stationary distribution, in counts.

    Attributes
    ----------
    method : str
        "exact", "gaussian" or "fleming-viot".
    mean, covariance : xarray.DataArray
        Along "compartment", and along "compartment" and "other".
    probability : xarray.DataArray or None
        Along "state", with each compartment's count as a coordinate. The Gaussian has none.
    gaussian : QuasiStationary or None
        The Gaussian approximation to another method's result, where the model has one.
    """

    method: str
    mean: xr.DataArray
    covariance: xr.DataArray
    probability: xr.DataArray | None = None
    gaussian: "QuasiStationary | None" = None

    @property
    def sd(self) -> xr.DataArray:
        return self.mean.copy(data=np.sqrt(np.abs(np.diag(self.covariance))))

    def marginal(self, compartment: str) -> xr.DataArray:
        """The probability of each count of one compartment, along that compartment's name."""
        names = list(self.mean["compartment"].values)
        if compartment not in names:
            raise ArgumentError(f"There is no '{compartment}' here. {suggest(compartment, names)}")
        if self.probability is not None:
            counts, index = np.unique(self.probability[compartment], return_inverse=True)
            chances = np.bincount(index, self.probability.values)
        else:
            mean, sd = (float(a.sel(compartment=compartment)) for a in (self.mean, self.sd))
            counts = np.arange(max(np.floor(mean - 7 * sd), 0), mean + 7 * sd + 1).astype(int)
            sd = max(sd, 1 / np.sqrt(2 * np.pi))
            chances = np.exp(-(((counts - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        return xr.DataArray(chances, {compartment: counts}, name="probability")


@single_blas_thread
def quasi_stationary(
    model: ModelLike,
    params: Mapping[str, Any],
    *,
    population: float | None = None,
    method: str = "auto",
    forcing_period: float | None = None,
    covariates: Any = None,
    at: Any = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    seed: Seed = None,
    cores: int | None = None,
) -> QuasiStationary:
    """The long-run distribution of the state, given that the model has not died out.

    For a model that cannot die out, this is the stationary distribution.

    Parameters
    ----------
    model, params, population
        As in `simulate`.
    method
        "exact", "gaussian" or "fleming-viot" (particles). "auto" is exact where that is
        affordable, else Gaussian where no count comes near zero, and else takes particles.
    forcing_period, covariates
        As in `analyze`.
    at
        Under seasonal rates the distribution is periodic, and this is the time to give it for; by
        default 0. Drifting inputs are held at their values then.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    seed, cores
        For the particles. The seed fixes the result, whatever `cores` is.

    Returns
    -------
    QuasiStationary
        With `method`, `mean`, `sd`, `covariance`, `probability`, `gaussian` and `marginal(name)`,
        for the infected and the compartments that they depend on.

    Examples
    --------
    >>> import epinfer as ep
    >>> law = ep.quasi_stationary("sis", {"R0": 2, "gamma": 1}, population=100)
    >>> law.method, round(law.mean.sel(compartment="I").item(), 2)
    ('exact', 48.93)
    """
    method, seeds = as_choice(method, "method", METHODS), seed_sequence(seed)
    model = lasting_model(ready_model(model, arrays, indices), "quasi-stationary state")
    forcing = forcing_at(model, params, population, None, Timing(covariates, forcing_period, at))
    if is_seasonal(forcing):
        return _periodic(seasonal_state_of(forcing, None, cores)[0], method, seeds)
    steady = steady_state_of(forcing.scenario, forcing.values)
    gaussian = _gaussian(steady) if steady.persists else None
    if method in ("auto", "exact"):
        try:
            law = exact.exact_law(steady, exact.FULL if method == "exact" else exact.MODEST)
            return _summary(steady.field, "exact", law.states, law.probabilities, gaussian)
        except OutOfReachError as error:
            if method == "exact":
                raise NumericalError(f"{error} Use the method 'auto'.") from None
    warn_if_several(steady.rest, steady.field)
    if method == "gaussian" or (method == "auto" and gaussian_is_best(steady, _ESTIMATE)):
        result = _gaussian(steady)
        warn_if_near_zero(steady)
        return result
    require_affordable(steady, _ESTIMATE)
    states = steady.field.reduce(run_particles(steady, _ESTIMATE, seeds, cores).states)
    return _summary(steady.field, "fleming-viot", *_tally(states), gaussian)


def _periodic(state: SeasonalState, method: str, seed: np.random.SeedSequence) -> QuasiStationary:
    """Over a cycle of several periods, the Gaussian has the moments of the mixture of them."""
    field, laps, gaussian = state.field.first, np.arange(state.length), None
    if state.attractors.lengths[0] and state.attractors.states[0] @ field.vital > 0:
        means, covariances = periodic_draws.moments_at_origin(state, 0 * laps, laps)
        offsets = means - means.mean(axis=0)
        covariance = covariances.mean(axis=0) + offsets.T @ offsets / len(laps)
        gaussian = QuasiStationary("gaussian", *_moments(field, means.mean(axis=0), covariance))
    clear = periodic_draws.clearance(state) >= FAR and state.length == 1
    try:
        if method in ("auto", "exact"):
            with contextlib.suppress(*[OutOfReachError] * (method == "auto")):
                law = periodic_law(state, exact.FULL if method == "exact" else exact.MODEST)
                return _summary(field, "exact", law.states, law.probabilities, gaussian)
        if method == "fleming-viot" or (method == "auto" and not clear):
            count, events = _ESTIMATE.samples // 2, _ESTIMATE.events
            states = periodic_draws.settled_copies(state, count, events, generator_for(seed))
            return _summary(field, "fleming-viot", *_tally(states), gaussian)
    except OutOfReachError as error:
        if method != "auto" or not gaussian:
            raise NumericalError(f"{error} Use a smaller population or another method.") from None
    if not gaussian:
        raise NumericalError("The model has no cycle with infected for a Gaussian to lie about.")
    periodic_draws.warn_if_near_zero(state)
    return gaussian


def _tally(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, counts = np.unique(states, axis=0, return_counts=True)
    return distinct, counts / counts.sum()


def _gaussian(steady: SteadyState) -> QuasiStationary:
    return QuasiStationary("gaussian", *_moments(steady.field, steady.state, steady.covariance()))


def _summary(
    field: Field,
    method: str,
    states: np.ndarray,
    chances: np.ndarray,
    gaussian: QuasiStationary | None,
) -> QuasiStationary:
    mean = chances @ states
    covariance = (states - mean).T @ ((states - mean) * chances[:, None])
    counts = [c.astype(int) if (c % 1 == 0).all() else c for c in field.counts(states).T]
    names = field.equations.compartments
    coordinates = {name: ("state", column) for name, column in zip(names, counts, strict=True)}
    probability = xr.DataArray(chances, coordinates, "state", name="probability")
    return QuasiStationary(method, *_moments(field, mean, covariance), probability, gaussian)


def _moments(
    field: Field, mean: np.ndarray, covariance: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    lift, names = field.equations.lift, list(field.equations.compartments)
    return (
        xr.DataArray(field.counts(mean[None])[0], {"compartment": names}),
        xr.DataArray(lift @ covariance @ lift.T, {"compartment": names, "other": names}),
    )
