"""The quantities that a fit adds to each posterior draw."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from epinfer._errors import EpinferError, NumericalError, warn
from epinfer.language.model import Model
from epinfer.language.scenario import Scenario
from epinfer.theory.equilibria import Equilibrium, require_stable, settle
from epinfer.theory.field import Field, equations_of, field_of
from epinfer.theory.interpolation import log10_extinction_times
from epinfer.theory.linear import oscillation_frequency, spectral_peak
from epinfer.theory.outbreak import final_size
from epinfer.theory.regime import regime_of, warn_if_several
from epinfer.theory.reproduction import reproduction_number
from epinfer.theory.structure import is_single_outbreak, obstacle_to_extinction

# Each gives its values, or its values and their attributes.
Recipes = dict[str, Callable[[], Any]]

_UNITS = {
    "R0": "1",
    "resilience": "1 / {}",
    "oscillation_frequency": "radians / {}",
    "spectral_peak": "radians / {}",
    "log10_extinction_time": "log10({})",
    "final_size": "share of the population",
}


def derived_quantities(
    scenario: Scenario,
    values: Mapping[str, Any],
    *,
    seed: np.random.SeedSequence,
    cores: int | None = None,
) -> dict[str, xr.DataArray]:
    """The quantities that the model has, each with the one dimension "sample".

    `values` holds a number or an array of draws for every parameter and constant. A quantity that
    cannot be computed is left out with a warning.
    """
    try:
        recipes = recipes_for(scenario, values, seed, cores)
    except Exception as error:
        warn(f"No derived quantities could be computed. {_reason(error)}")
        return {}
    return compute_all(recipes, scenario.model)


def recipes_for(
    scenario: Scenario, values: Mapping[str, Any], seed: np.random.SeedSequence, cores: int | None
) -> Recipes:
    return _BY_KIND[scenario.model.kind](scenario, values, seed, cores)


def compute_all(recipes: Recipes, model: Model) -> dict[str, xr.DataArray]:
    results: dict[str, xr.DataArray] = {}
    failures: dict[str, list[str]] = {}
    for name, recipe in recipes.items():
        try:
            with np.errstate(all="ignore"):
                result = recipe()
            array, attributes = result if isinstance(result, tuple) else (result, {})
            if not np.isfinite(array).all():
                raise NumericalError("Some of the values are not finite.")
        # No fault in one of these may cost the user a finished fit.
        except Exception as error:
            failures.setdefault(_reason(error), []).append(name)
            continue
        attributes = {"units": _UNITS[name].format(model.time_unit or "time unit"), **attributes}
        results[name] = xr.DataArray(array, dims="sample", attrs=attributes)
    for reason, names in failures.items():
        warn(f"Left out: {', '.join(names)}. {reason}")
    return results


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, EpinferError) else repr(error)


def _reactions(
    scenario: Scenario, values: Mapping[str, Any], seed: np.random.SeedSequence, cores: int | None
) -> Recipes:
    equations = equations_of(scenario, values)
    if equations.depends_on_time or not equations.flows:
        return {}
    field = field_of(scenario, values)
    recipes: Recipes = {"R0": lambda: reproduction_number(field)} if scenario.model.infected else {}
    if is_single_outbreak(equations):
        return recipes | {"final_size": lambda: final_size(field)}
    rest = functools.cache(lambda: _settle(field))
    recipes |= {
        "resilience": lambda: 0.0 - rest().growth,
        "oscillation_frequency": lambda: oscillation_frequency(field.jacobian(rest().state)),
        "spectral_peak": lambda: spectral_peak(field, rest().state, rest().growth < 0),
    }
    if obstacle_to_extinction(equations) is None:
        recipes["log10_extinction_time"] = lambda: log10_extinction_times(
            regime_of(scenario, values, rest()), seed, cores
        )
    return recipes


def _settle(field: Field) -> Equilibrium:
    rest = settle(field)
    unstable = rest.growth > 0
    if unstable.all() or np.isinf(rest.growth).any():
        require_stable(rest)
    if unstable.any():
        warn(
            f"{unstable.sum():,} of {len(field):,} draws have no stable equilibrium. Their "
            "resilience is negative: it is that of the unstable one."
        )
    warn_if_several(rest, field)
    return rest


_BY_KIND = {"reactions": _reactions}
