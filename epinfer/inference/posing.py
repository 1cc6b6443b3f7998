"""From the arguments of `build` and `fit` to a likelihood and its priors."""

import numbers
from collections.abc import Mapping
from typing import Any

import sympy

from epinfer._errors import ArgumentError, warn
from epinfer.inference.priors import Prior, read_prior
from epinfer.inference.stack import pt
from epinfer.language.algebra import names_in
from epinfer.language.arguments import as_mapping, as_statements
from epinfer.language.expressions import Line, parse_call
from epinfer.language.library import ModelLike, load_model
from epinfer.language.model import PRIOR_EXAMPLE
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.problem import Problem


def pose(
    model: ModelLike, data: Any, *, priors: Any, fixed: Any, observe: Any, **options: Any
) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the parameters that were given as PyTensor variables."""
    priors, fixed = as_statements(priors, "priors"), as_mapping(fixed, "fixed")
    if both := sorted(priors.keys() & fixed.keys()):
        raise ArgumentError(f"'{both[0]}' has both a prior and a fixed value. Give it only one.")
    variables = {k: v for k, v in (priors | fixed).items() if isinstance(v, pt.TensorVariable)}
    fixed |= {k: v for k, v in priors.items() if isinstance(v, numbers.Real)}
    fixed = {k: v for k, v in fixed.items() if k not in variables}
    texts = {k: v for k, v in priors.items() if k not in fixed} | dict.fromkeys(variables)
    for name, text in texts.items():
        if name not in variables:
            parse_call(text, _line(name, text), PRIOR_EXAMPLE)
    observe = None if observe is None else as_statements(observe, "observe")
    problem = Problem(
        load_model(model), data, observe=observe, fixed=fixed, priors=texts, **options
    )
    return problem, variables


def priors_of(likelihood: Likelihood) -> dict[str, Prior]:
    """The prior of each free parameter that has one in text."""
    problem, priors = likelihood.problem, {}
    given: Mapping[str, str | None] = problem.priors or {}
    for name in likelihood.free:
        if name not in given:
            call = problem.model._priors[name]
        elif given[name] is not None:
            call = parse_call(given[name], _line(name, given[name]), PRIOR_EXAMPLE)
        else:
            continue
        priors[name] = read_prior(call, likelihood.values, positive=name in likelihood.positive)
    return priors


def warn_of_unused(likelihood: Likelihood) -> None:
    problem = likelihood.problem
    in_priors = {
        name
        for prior in priors_of(likelihood).values()
        for name in problem.fixed
        if name in prior.line.text.partition("(")[2]
    }
    used = {*likelihood.scenario.parameters, *in_priors}
    if unused := [name for name in (*(problem.priors or ()), *problem.fixed) if name not in used]:
        warn(
            f"Nothing in this fit uses {', '.join(map(repr, unused))}, so what was given for "
            f"{'it' if len(unused) == 1 else 'them'} has no effect. The parameters in use are "
            f"{', '.join(likelihood.scenario.parameters)}."
        )


def definitions_of(likelihood: Likelihood) -> dict[str, sympy.Expr]:
    """The model's definitions, such as beta, that are functions of the free parameters."""
    scalars = {name for name, dimensions in likelihood.free.items() if not dimensions}
    system, found = likelihood.scenario.system, {}
    for name, written in system.definitions.items():
        expression = system.resolve(written, counts_events=True)
        names = set(names_in(expression))
        if names & scalars and names <= {*scalars, *likelihood.values}:
            found[name] = expression
    return found


def _line(name: str, text: Any) -> Line:
    return Line("priors", f"{name} ~ {text}")
