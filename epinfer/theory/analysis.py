"""`analyze` and `spectrum`: what a model implies at given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epinfer._errors import ArgumentError, warn
from epinfer.language.arguments import as_number
from epinfer.language.library import ModelLike
from epinfer.simulation.streams import Seed, seed_sequence
from epinfer.theory.derived import compute_all, recipes_for
from epinfer.theory.equilibria import all_equilibria, growth_rates, newton
from epinfer.theory.field import Field, field_of
from epinfer.theory.linear import oscillation_frequency, spectral_matrix
from epinfer.theory.outbreak import outbreak_peak
from epinfer.theory.regime import Regime, regime_of, scenario_at, warn_if_several
from epinfer.theory.structure import is_single_outbreak


def analyze(
    model: ModelLike,
    params: Mapping[str, float],
    *,
    population: float | None = None,
    initial: Mapping[str, float | str] | None = None,
    scale: float = 0.25,
    seed: Seed = 0,
    cores: int | None = None,
) -> xr.Dataset:
    """The quantities that a model has at given parameters.

    Parameters
    ----------
    model, params, population, initial
        As in `simulate`. The initial state sets the course of a single outbreak, and any totals
        that the model conserves.
    scale
        Pardoux's alpha, above 0 and at most 1/2, for the moderate-deviation critical size.
    seed, cores
        For an extinction time that has to be simulated.

    Returns
    -------
    xarray.Dataset
        For a lasting model: `R0`, `resilience`, `return_time`, `oscillation_frequency`, `period`,
        `spectral_peak`, `log10_extinction_time`, the critical sizes, the `equilibrium` with its
        `stability` and `covariance`, and all `equilibria`. For a single outbreak: `R0`,
        `final_size`, `peak_prevalence` and `peak_time`. Each has its `units`.

    Examples
    --------
    >>> import epinfer as ep
    >>> result = ep.analyze("sirs", {"R0": 2, "gamma": 1, "omega": 0.25}, population=100)
    >>> round(result.resilience.item(), 3), result.stability.item()
    (0.225, 'stable spiral')
    """
    if not 0 < (scale := as_number(scale, "scale")) <= 0.5:
        raise ArgumentError(f"scale must be above 0 and at most 0.5, not {scale:g}.")
    scenario, values = scenario_at(model, params, population, initial)
    field, unit = field_of(scenario, values), scenario.model.time_unit or "time unit"
    recipes = recipes_for(scenario, values, seed_sequence(seed), cores)
    found = compute_all(recipes, scenario.model)
    result = xr.Dataset({k: v[0] for k, v in found.items()}, attrs={"model": scenario.model.name})
    if is_single_outbreak(field.equations):
        peak = outbreak_peak(field)
        return result.assign(
            peak_prevalence=((), peak.share, {"units": "share of the population"}),
            peak_time=((), peak.time, {"units": unit}),
        )
    if "resilience" not in result:
        return result.assign(_equilibria(field, None))

    regime = regime_of(scenario, values)
    with np.errstate(divide="ignore"):
        result["return_time"] = (), 1 / result.resilience.values, {"units": unit}
        result["period"] = (), 2 * np.pi / result.oscillation_frequency.values, {"units": unit}
    if regime.persists and regime.mortal:
        result = result.assign(_critical_sizes(regime, found.get("R0"), scale))
    wide, state = regime.wide
    result["stability"] = _stability(field, regime.rest.state)[0]
    result["equilibrium"] = "compartment", wide.counts(state[None])[0], {"units": "count"}
    result = result.assign(_equilibria(field, regime))
    if regime.rest.growth[0] < 0:
        covariance = wide.equations.lift @ regime.covariance(wide=True) @ wide.equations.lift.T
        result["covariance"] = ("compartment", "other"), covariance, {"units": "count^2"}
        return result.assign_coords(other=result["compartment"].values)
    warn("The equilibrium is only neutrally stable, so it has no stationary covariance.")
    return result


def spectrum(
    model: ModelLike,
    params: Mapping[str, float],
    *,
    population: float | None = None,
    frequencies: Any = None,
) -> xr.Dataset:
    """The spectrum of the fluctuations about the stable equilibrium.

    The integral of the matrix over all frequencies, divided by 2 pi, is the covariance of the
    counts.

    Parameters
    ----------
    model, params, population
        As in `simulate`.
    frequencies
        In radians per unit of time. By default, a range from 0 that shows the peak.

    Returns
    -------
    xarray.Dataset
        `matrix` (frequency, compartment, other), which is complex, and its diagonal `power`.

    Examples
    --------
    >>> import epinfer as ep
    >>> result = ep.spectrum("sis", {"R0": 2, "gamma": 1}, population=100, frequencies=[0, 1])
    >>> result.power.sel(compartment="I").values.round(6)
    array([100.,  50.])
    """
    regime = regime_of(*scenario_at(model, params, population))
    regime.covariance()
    warn_if_several(regime.rest, regime.field)
    if not regime.persists:
        warn("At these parameters the model dies out, so this is the spectrum of what is left.")
    field, state = regime.wide
    grid = _default_frequencies(regime) if frequencies is None else _as_frequencies(frequencies)
    matrix = spectral_matrix(field.jacobian(state[None])[0], field.diffusion(state[None])[0], grid)
    matrix, names = field.equations.lift @ matrix @ field.equations.lift.T, _names(field)
    unit = regime.scenario.model.time_unit or "time unit"
    units = {"units": f"count^2 {unit}"}
    return xr.Dataset(
        {
            "power": (("frequency", "compartment"), np.einsum("fii->fi", matrix).real, units),
            "matrix": (("frequency", "compartment", "other"), matrix, units),
        },
        {"frequency": ("frequency", grid, {"units": f"radians / {unit}"})}
        | {"compartment": ("compartment", names, {}), "other": ("other", names, {})},
        {"model": regime.scenario.model.name},
    )


def _default_frequencies(regime: Regime) -> np.ndarray:
    slowest = -regime.modes.real.max()
    turning = oscillation_frequency(regime.field.jacobian(regime.rest.state))[0]
    top = 3 * turning + 6 * slowest
    return np.linspace(0, top, int(np.clip(10 * top / slowest, 500, 20_000)) + 1)


def _as_frequencies(frequencies: Any) -> np.ndarray:
    given = np.ravel(np.asarray(frequencies, dtype=object))
    return np.array([as_number(value, "Each frequency") for value in given])


def _names(field: Field) -> list[str]:
    return list(field.equations.compartments)


def _critical_sizes(regime: Regime, r0: xr.DataArray | None, scale: float) -> dict[str, Any]:
    """The populations below which fluctuations reach zero (Pardoux 2019, 3.5 and 4.7.1)."""
    field, count = regime.field, {"units": "count"}
    if "N" not in field.equations.system.parameters:
        return {}
    share = regime.state @ field.vital / field.size[0]
    variance = field.vital @ regime.covariance() @ field.vital / field.size[0]
    sizes = {"critical_size": ((), 1 / (share**2 * r0.item()), count)} if r0 is not None else {}
    moderate = {"units": "log10(count)", "scale": scale}
    return sizes | {
        "gaussian_critical_size": ((), variance / share**2, count),
        "log10_moderate_critical_size": ((), -np.log10(share) / scale, moderate),
    }


def _equilibria(field: Field, regime: Regime | None) -> dict[str, Any]:
    states, wide = all_equilibria(field), regime.wide[0] if regime else field
    if regime and regime.rest.growth[0] == 0 and len(states) > 8:
        # A whole line of states is at rest.
        states = regime.rest.state
    counts = field.counts(states) if len(states) else np.empty((0, len(_names(field))))
    if wide is not field:
        starts = wide.reduce(field.complete(states))
        free = ~np.isin(wide.names, field.equations.compartments)
        counts = wide.counts(newton(wide.take([0] * len(states)), starts, free=free))
    return {
        "compartment": _names(wide),
        "equilibria": (("point", "compartment"), counts, {"units": "count"}),
        "equilibria_stability": ("point", np.array(_stability(field, states), dtype=str)),
    }


def _stability(field: Field, states: np.ndarray) -> list[str]:
    names = []
    for state in states:
        growth, jacobian = growth_rates(field, state[None])[0], field.jacobian(state[None])
        if growth == 0 or np.isinf(growth):
            names.append("neutral" if growth == 0 else "unstable")
            continue
        modes = np.linalg.eigvals(jacobian[0])
        shape = "spiral" if oscillation_frequency(jacobian)[0] else "node"
        saddle = growth > 0 > modes.real.min()
        names.append("saddle" if saddle else f"{'unstable' if growth > 0 else 'stable'} {shape}")
    return names
