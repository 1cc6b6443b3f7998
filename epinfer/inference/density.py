"""The posterior density in unconstrained, whitened coordinates, compiled for nutpie.

    x = centre + factor @ z

NUTS moves in z. The centre, the factor and the likelihood's handle are data of the compiled graph,
so it is compiled once for a set of priors.
"""

import ctypes
import functools
import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epinfer.inference.ops import Total
from epinfer.inference.priors import Prior
from epinfer.inference.stack import interpreted, nutpie, pm, pt, pytensor
from epinfer.likelihood.base import Likelihood

PRIOR_DRAWS = 300
_COMPILING = threading.Lock()

Declarations = tuple[tuple[str, Prior, tuple[int, ...]], ...]


class Whitening(NamedTuple):
    centre: np.ndarray  # (size,)
    factor: np.ndarray  # (size, size)

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.factor.T


class Graph:
    """The priors in PyMC, with the likelihood attached.

    `shapes` lists the variables that a draw reports. It begins with the free parameters.
    `prior_points` are draws of x from the prior.
    """

    def __init__(self, declarations: Declarations) -> None:
        with interpreted(), pm.Model(model=None) as self._priors:
            for name, prior, shape in declarations:
                prior.declare(name, **({"shape": shape} if shape else {}))
        model = self._priors
        names = dict.fromkeys([name for name, _, _ in declarations] + list(model.named_vars))
        self._reported = [model[name] for name in names if not name.endswith("__")]
        self.shapes = {variable.name: variable.type.shape for variable in self._reported}
        self._parameter_count = len(declarations)
        self._drawing = threading.Lock()
        self.prior_points, self.prior_values = self.draw_prior(PRIOR_DRAWS, 0)
        self.size = self.prior_points.shape[1]
        self.coordinates = [rv.name for rv in model.free_RVs for _ in np.ndindex(rv.type.shape)]

    def draw_prior(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws of x, and of the reported variables side by side."""
        with self._drawing, np.errstate(all="ignore"):
            function, generators = self._draw_function
            pm.pytensorf.reseed_rngs(generators, seed)
            points, values = zip(*(function() for _ in range(count)), strict=True)
        return np.array(points), np.array(values)

    def split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The reported variables by name. Leading axes are kept."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(values, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(values.shape[:-1] + shape) for (name, shape), part in parts}

    @functools.cached_property
    def _draw_function(self) -> tuple[Any, list[Any]]:
        model, points = self._priors, []
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            points.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        outputs = [_joined(points), _joined(self._reported)]
        with interpreted():
            function = pm.compile([], outputs)
        # In the order of the graph, so that a seed means the same in every process.
        return function, pm.pytensorf.find_rng_nodes(outputs)

    @functools.cached_property
    def compiled(self) -> Any:
        model, size = self._priors, self.size
        with interpreted(), pm.Model(model=None) as whitened:
            z = pm.Flat("z", shape=size)
            centre = pytensor.shared(np.zeros(size), "centre", shape=(size,))
            factor = pytensor.shared(np.eye(size), "factor", shape=(size, size))
            x, first, slices = centre + (factor * z).sum(axis=1), 0, {}
            for rv in model.free_RVs:
                shape = rv.type.shape
                part = x[first : first + math.prod(shape)].reshape(shape) if shape else x[first]
                slices[model.rvs_to_values[rv]] = part
                first += math.prod(shape)
            outputs = [model.logp(), *model.replace_rvs_by_values(self._reported)]
            prior, *reported = pytensor.graph.graph_replace(outputs, slices, strict=False)
            handle = pytensor.shared(np.zeros(1, dtype=np.int64), "handle", shape=(1,))
            theta = _joined(reported[: self._parameter_count])
            pm.Potential("density", prior + Total()(handle[0], theta)[0])
            pm.Deterministic("values", _joined(reported))
            return nutpie.compile_pymc_model(whitened)


class Density:
    """The graph bound to one likelihood."""

    def __init__(self, likelihood: Likelihood, priors: Mapping[str, Prior]) -> None:
        self.likelihood, self.priors = likelihood, priors
        self.graph = graph_of(likelihood, priors)
        with _COMPILING:
            compiled = self.graph.compiled
        self._plain = compiled.with_data(handle=[likelihood.handle.address])
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
        self._function = signature(self._plain.compiled_logp_func.address)
        self.calls = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient: minus infinity and zeros where it is impossible."""
        size = self.graph.size
        buffer = np.empty(2 * size + 1)
        buffer[:size] = x
        start, data = buffer.ctypes.data, self._plain.user_data.ctypes.data
        self.calls += 1
        if self._function(size, start, start + 8 * size, start + 16 * size, data):
            return -np.inf, np.zeros(size)
        return buffer[-1], buffer[size:-1]

    def whitened(self, whitening: Whitening) -> Any:
        """The model for nutpie. It is valid for as long as this object lives."""
        return self._plain.with_data(centre=whitening.centre, factor=whitening.factor)


def graph_of(likelihood: Likelihood, priors: Mapping[str, Prior]) -> Graph:
    shapes = {name: tuple(map(len, dims.values())) for name, dims in likelihood.free.items()}
    with _COMPILING:
        return _graph(tuple((name, priors[name], shape) for name, shape in shapes.items()))


_graph = functools.lru_cache(maxsize=16)(Graph)


def _joined(variables: list[Any]) -> Any:
    if all(variable.ndim == 0 for variable in variables):
        return pt.stack(variables)
    return pt.concatenate([pt.ravel(variable) for variable in variables])
