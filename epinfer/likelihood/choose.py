"""The choice of likelihood, by the kind of model and the method."""

from importlib import import_module

from epinfer.language.arguments import as_choice
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.problem import Problem

_FILTERS = dict.fromkeys(("lna", "gaussian", "ode"), "filtering.FilterLikelihood")
# The class for each kind and method. It is imported when it is needed.
_CLASSES = {
    "reactions": _FILTERS
    | {"particle": "particle.ParticleLikelihood", "exact": "master.MasterLikelihood"},
}


def make_likelihood(problem: Problem) -> Likelihood:
    classes = _CLASSES[problem.model.kind]
    module, name = classes[as_choice(problem.method, "method", classes)].rsplit(".", 1)
    return getattr(import_module(f"epinfer.likelihood.{module}"), name)(problem)
