"""`quasi_stationary`: the state of a model that has not yet died out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epinfer._errors import ArgumentError, NumericalError, suggest
from epinfer.language.arguments import as_choice
from epinfer.language.library import ModelLike
from epinfer.simulation.streams import Seed, seed_sequence
from epinfer.theory import exact
from epinfer.theory.birth_death import OutOfReachError
from epinfer.theory.kinds import lasting_model
from epinfer.theory.particles import Plan, run_particles
from epinfer.theory.qsd_choice import gaussian_is_best, require_affordable, warn_if_near_zero
from epinfer.theory.regime import Regime, regime_of, scenario_at, warn_if_several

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


def quasi_stationary(
    model: ModelLike,
    params: Mapping[str, float],
    *,
    population: float | None = None,
    method: str = "auto",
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
    model = lasting_model(model, "quasi-stationary state")
    regime = regime_of(*scenario_at(model, params, population))
    if method in ("auto", "exact"):
        try:
            law = exact.exact_law(regime, exact.FULL if method == "exact" else exact.MODEST)
            return _summary(regime, "exact", law.states, law.probabilities)
        except OutOfReachError as error:
            if method == "exact":
                raise NumericalError(f"{error} Use the method 'auto'.") from None
    warn_if_several(regime.rest, regime.field)
    if method == "gaussian" or (method == "auto" and gaussian_is_best(regime, _ESTIMATE)):
        result = _gaussian(regime)
        warn_if_near_zero(regime)
        return result
    require_affordable(regime, _ESTIMATE)
    states = regime.field.reduce(run_particles(regime, _ESTIMATE, seeds, cores).states)
    distinct, counts = np.unique(states, axis=0, return_counts=True)
    return _summary(regime, "fleming-viot", distinct, counts / counts.sum())


def _gaussian(regime: Regime) -> QuasiStationary:
    return QuasiStationary("gaussian", *_moments(regime, regime.state, regime.covariance()))


def _summary(
    regime: Regime, method: str, states: np.ndarray, chances: np.ndarray
) -> QuasiStationary:
    mean = chances @ states
    covariance = (states - mean).T @ ((states - mean) * chances[:, None])
    counts = [c.astype(int) if (c % 1 == 0).all() else c for c in regime.field.counts(states).T]
    names = regime.field.equations.compartments
    coordinates = {name: ("state", column) for name, column in zip(names, counts, strict=True)}
    probability = xr.DataArray(chances, coordinates, "state", name="probability")
    gaussian = _gaussian(regime) if regime.persists else None
    return QuasiStationary(method, *_moments(regime, mean, covariance), probability, gaussian)


def _moments(
    regime: Regime, mean: np.ndarray, covariance: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    lift, names = regime.field.equations.lift, list(regime.field.equations.compartments)
    return (
        xr.DataArray(regime.field.counts(mean[None])[0], {"compartment": names}),
        xr.DataArray(lift @ covariance @ lift.T, {"compartment": names, "other": names}),
    )
