"""A lattice or front model with the user's options, in symbols, and its formulas' derivatives."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import sympy

from epinfer._arguments import as_count, as_mapping, as_number
from epinfer._errors import ArgumentError
from epinfer.kinds.spatial.schema import Layout
from epinfer.language.checks import parameter_names
from epinfer.language.model import Model
from epinfer.language.network import ReactionNetwork
from epinfer.language.scenario import Scenario, make_scenario
from epinfer.language.syntax.algebra import Step, derivative, evaluate, names_in, symbol
from epinfer.language.syntax.expressions import Expression, Line, parse_expression

_NOUNS = {
    "contact": "The contact rate",
    "recovery": "The recovery rate",
    "outside": "The rate of contacts from outside",
    "seeding": "The share of seeded patches",
    "advance": "The advance of the front",
    "gamma": "The rate of infection at the front",
    "I": "The initial I",
    "R": "The initial R",
    "X": "The initial X",
}


@dataclass(frozen=True, eq=False)
class SpatialScenario(Scenario):
    """Adds the `formulas` in use, as they were `written`, and initial `maps` given as arrays."""

    formulas: dict[str, sympy.Expr]
    written: dict[str, Expression]
    maps: dict[str, np.ndarray]

    @property
    def settings(self) -> dict[str, Any]:
        return self.model.settings

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        others = {"N", *self.constants, *layout_of(self.model).variables}
        used = self.network.parameters_in(*self.formulas.values(), *self.arguments)
        return tuple(name for name in used if name not in others)

    @property
    def positive(self) -> set[str]:
        """The parameters that are factors of a formula which cannot be negative."""
        products = [f for name, f in self.formulas.items() if name not in ("drift", "X")]
        factors = [sympy.Mul.make_args(f) for f in products if not f.could_extract_minus_sign()]
        found = {part.name for parts in factors for part in parts if part.is_Symbol}
        return (found | ({"range"} if "kernel" in self.settings else set())) & {*self.parameters}

    def without(self, *names: str) -> "SpatialScenario":
        return replace(self, formulas={k: f for k, f in self.formulas.items() if k not in names})

    def uses(self, variable: str, *formulas: str) -> bool:
        return variable in names_in(*(self.formulas[name] for name in formulas))

    def error(self, name: str, problem: str) -> ArgumentError:
        noun = _NOUNS.get(name, f"The {name}")
        return ArgumentError(f"{noun} {problem}.{self.written[name].line.quote()}")

    def value_of(self, name: str, values: Mapping[str, Any]) -> np.ndarray:
        """A formula's value, which must be finite and have the sign that its meaning asks for."""
        formula = self.formulas[name]
        value = np.asarray(evaluate(formula, values))
        usable = np.isfinite(value)
        if name == "X" and self.uses("x", name):
            # Far out, a density such as x^k * exp(-x) is infinity times 0.
            value = np.where(np.isnan(value), 0.0, value)
            usable = np.isfinite(value) & (value >= 0)
        elif name not in ("drift", "X"):
            usable &= value > 0 if name == "volatility" else value >= 0
        if usable.all():
            return value
        first = np.argmin(usable)
        given = ", ".join(
            f"{k} = {np.broadcast_to(values[k], value.shape).flat[first]:g}"
            for k in names_in(formula)
        )
        raise self.error(name, f"cannot be {value.flat[first]:g}" + (given and f". Here {given}"))

    def checked(self, params: Mapping[str, Any]) -> dict[str, float]:
        """The `values` of the user's parameters, once `check` has passed them."""
        self.check(values := self.values(params))
        return values

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise for what `values` alone show to be wrong."""
        for name, formula in self.formulas.items():
            if {*names_in(formula)} <= {*values}:
                self.value_of(name, values)
        for name in sorted(self.positive & {*values}):
            if np.any(values[name] < 0) or (name == "range" and np.any(values[name] == 0)):
                raise ArgumentError(f"The parameter '{name}' cannot be {np.min(values[name]):g}.")


def layout_of(model: Model) -> Layout:
    return cast(Any, model.rules).layout


def make_spatial_scenario(
    model: Model, given: Iterable[str], population: Any, initial: Any, observe: Any
) -> SpatialScenario:
    """As `make_scenario`, for a lattice or a front."""
    if population is None:
        raise ArgumentError(f"The model '{model.name}' needs a population.")
    size = as_count(population, "The population")
    base = make_scenario(model, given, population=size, initial=None, observe=observe)
    if base.model.stages:
        raise ArgumentError(f"A {model.kind} model cannot be observed with a delay.")
    written, maps, layout = dict(model.formulas), {}, layout_of(model)
    for name, value in as_mapping(initial, "initial").items():
        is_map = layout.maps and np.ndim(value) > 0
        line = Line("initial", f"{name} = {'a map' if is_map else value}")
        layout.check_initial(name, line)
        if is_map:
            maps[name], value = value, 0
        elif not isinstance(value, str):
            value = as_number(value, f"The initial {name}")
        written[name] = parse_expression(value, line)

    lines = {name: e.line for e in written.values() for name in e.names} | base.lines
    names = parameter_names(model, *written.values())
    known = dict.fromkeys(n for n in (*base.known, *names) if n not in layout.variables)
    shared = {field.name: getattr(base, field.name) for field in fields(base)}
    shared.update(lines=lines, known=tuple(known))
    return SpatialScenario(
        **shared, formulas=resolve_formulas(base.network, written), written=written, maps=maps
    )


def refuse_extensions(model: Model, options: Any) -> None:
    """Raise if a Problem or a RunOptions has an option that only compartment models take."""
    for name in ("covariates", "interpolation", "varying"):
        value = getattr(options, name, None)
        if value is not None and not (isinstance(value, Mapping) and not len(value)):
            raise ArgumentError(f"A {model.kind} model does not take the option '{name}'.")


def resolve_formulas(
    network: ReactionNetwork, written: Mapping[str, Expression]
) -> dict[str, sympy.Expr]:
    """Write out each formula, and refuse one that depends on what it may not."""
    model, formulas = network.model, {}
    layout = layout_of(model)
    for name, expression in written.items():
        formula = formulas[name] = network.resolve(expression)
        allowed = (layout.formulas | layout.initial)[name].variables
        if name in layout.initial:
            allowed = allowed[: model.settings.get("dimensions")]
        for other in names_in(formula):
            if other in (*layout.variables, *model.compartments) and other not in allowed:
                raise expression.line.error(
                    f"'{name}' can depend on {', '.join((*allowed, 'parameters'))} only, not on "
                    f"'{other}'. If a parameter is meant, give it another name."
                )
    if model.settings.get("kernel") == "top-hat":
        formulas["kernel"] = Step(formulas["kernel"])
    in_kernel = names_in(formulas["kernel"])
    if layout.kernels and in_kernel and "r" not in in_kernel:
        raise written["kernel"].line.error(
            f"The kernel is one of {', '.join(layout.kernels)}, or a formula in the distance r."
        )
    return formulas


class Formula:
    def __init__(self, expression: sympy.Expr, free: Iterable[str]) -> None:
        self.expression = expression
        used = [name for name in free if name in names_in(expression)]
        self.slopes = {name: derivative(expression, symbol(name)) for name in used}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return evaluate(self.expression, values)

    def pull_back(self, values: Mapping[str, Any], by_value: Any, total: dict[str, float]) -> None:
        """Add to `total` the gradient of the sum of `by_value` times the formula."""
        for name, slope in self.slopes.items():
            parts = by_value if slope is sympy.S.One else by_value * evaluate(slope, values)
            # Where a kernel or a density has died out, its slope can be 0 times infinity.
            total[name] += np.nansum(parts) if math.isnan(whole := parts.sum()) else whole


def require_fixed(scenario: SpatialScenario, free: Iterable[str], formula: str, why: str) -> None:
    for name in free:
        if scenario.uses(name, formula):
            raise ArgumentError(f"Give '{name}' a fixed value: {why}.")
