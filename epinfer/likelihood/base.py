"""What inference needs of a likelihood, whatever the kind of model and the method."""

import copy
import functools
import itertools
import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import xarray as xr

from epinfer._errors import EpinferError
from epinfer.compiler.native.buffers import Callback, passed, prototype, words_at
from epinfer.compiler.native.context import Context
from epinfer.language.indices.names import coordinates_of
from epinfer.language.scenario import Scenario
from epinfer.likelihood.native import DRAW, FUNCTION, Interface
from epinfer.likelihood.problem import Problem
from epinfer.simulation.streams import run_in_blocks
from epinfer.theory.derived import derived_quantities
from epinfer.theory.recipes import Recipes

# The labels along each dimension of a parameter. A scalar has none.
Dimensions = Mapping[str, np.ndarray]

_FUNCTION, _DRAW = prototype(*FUNCTION), prototype(*DRAW)


@dataclass(frozen=True)
class Batch:
    """`count` draws of each free parameter, with the seed and the cores for work on them."""

    draws: Mapping[str, np.ndarray]
    count: int
    seed: np.random.SeedSequence
    cores: int | None = None
    # Draws from the priors have no hidden states given the data.
    given_data: bool = True


class Likelihood(ABC):
    """The probability of one data set, as a sum of terms, one for each observed number (cell).

    A subclass sets the attributes, and supplies `_compute` or else compiled code in `_native`.

    Attributes
    ----------
    free
        The parameters in the order of `theta`, the flat vector that holds their values.
    values
        The fixed parameters and the constants.
    observed
        The data, with the user's own labels.
    y
        The value of each cell.
    row_dimension, row_labels, rows
        The terms are reported as sums over rows. `rows` has the row of each cell.
    positive
        The parameters that cannot be negative.
    changing
        The names that have no one value for the whole data set.
    structure
        For a vector parameter whose entries are not independent, the prior that ties them.
    defaults
        For a parameter that an option brings in, its prior, or the parameter whose prior it takes.
    entries
        For a parameter with indices, the flat names that it stands for.
    """

    problem: Problem
    scenario: Scenario
    free: dict[str, Dimensions]
    values: dict[str, float]
    observed: xr.Dataset
    y: np.ndarray
    row_dimension: str = "time"
    row_labels: np.ndarray
    rows: np.ndarray
    positive: Set[str] = frozenset()
    changing: Set[str] = frozenset()
    structure: Mapping[str, str] = MappingProxyType({})
    defaults: Mapping[str, str] = MappingProxyType({})
    entries: Mapping[str, Sequence[str]] = MappingProxyType({})

    @abstractmethod
    def replicate(self, batch: Batch, *, exact: bool = False) -> xr.Dataset:
        """Simulate a data set like `observed` for each draw, along a first dimension "sample".

        With `exact` they come from the exact process, whatever the method and the cost.
        """

    @abstractmethod
    def cells(self, data: xr.Dataset) -> np.ndarray:
        """The `y` of another data set like `observed`."""

    def derived(self, batch: Batch) -> dict[str, xr.DataArray]:
        """Quantities such as R0 for draws of the free parameters, along a dimension "sample"."""
        values = {**self.values, **batch.draws}
        return derived_quantities(self.scenario, values, seed=batch.seed, cores=batch.cores)

    def recipes(self, batch: Batch) -> Recipes:
        """Those of the quantities that follow from the parameters alone, each to be had singly."""
        values = {**self.values, **batch.draws}
        return self.scenario.model.rules.recipes(self.scenario, values, batch.seed, batch.cores)

    def like_observed(self, data: xr.Dataset) -> xr.Dataset:
        """A simulated data set, with what `observed` has beyond the values: gaps, positions."""
        return data

    def finer(self) -> "Likelihood | None":
        """The same likelihood with less numerical error, if it has any."""
        return None

    def coarser(self) -> "Likelihood":
        """The same likelihood with the quickest numerical settings that are worth trying."""
        return self

    def why_impossible(self, theta: np.ndarray) -> str:
        """A sentence on why the likelihood is zero, where more can be said than that."""
        return ""

    def doubts(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """Warnings about the use of this likelihood at a posterior's draws."""
        return []

    def _compute(
        self, values: dict[str, Any], y: np.ndarray, weights: np.ndarray | None
    ) -> tuple[np.ndarray, Mapping[str, Any]]:
        """The terms and, given `weights`, the gradient of their weighted sum, by name.

        `values` holds every parameter. Several threads call this at once.
        """
        raise NotImplementedError

    def _with(self, **attributes: Any) -> Self:
        """A copy with other attributes, which works out its cached properties anew."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        vars(other).update(attributes)
        return other

    def _native(self) -> tuple[int, Context | int]:
        """The address of the C function, and its context."""
        return self._callbacks[0].address, 0

    @functools.cached_property
    def handle(self) -> Context:
        """The record through whose address samplers reach this likelihood."""
        (function, context), draw = self._native(), self._callbacks[1].address
        return Context(
            Interface, function=function, context=context, draw=draw, y=self.y, cells=len(self.y)
        )

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(map(len, dimensions.values())) for dimensions in self.free.values())

    def unpack(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name. Leading axes of `theta` are kept."""
        leading = theta.shape[:-1]
        return {
            name: theta[..., own].reshape(leading + shape) if shape else theta[..., own.start]
            for name, own, shape in self._layout
        }

    @functools.cached_property
    def _layout(self) -> list[tuple[str, slice, tuple[int, ...]]]:
        """Each free parameter's place in theta, and its shape."""
        layout, first = [], 0
        for name, dimensions in self.free.items():
            shape = tuple(map(len, dimensions.values()))
            layout.append((name, slice(first, first := first + math.prod(shape)), shape))
        return layout

    def pack(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vectors theta, shape (sample, size), for draws by name."""
        return np.column_stack([draws[name].reshape(len(draws[name]), -1) for name in self.free])

    def index_sizes(self, name: str) -> tuple[int, ...]:
        """The lengths of a free parameter's axes that are indices. A shared one has none."""
        labels = coordinates_of(self.problem.model, name)
        return tuple(len(own) for dim, own in labels.items() if dim in self.free[name])

    def by_entry(self, draws: Mapping[str, Any], leading: tuple[slice, ...] = ()) -> dict[str, Any]:
        """Each entry of the parameters that have indices and no groups, after `leading` axes."""
        found: dict[str, Any] = {}
        for name, entries in self.entries.items():
            if name in draws and "group" not in self.free[name]:
                places = itertools.cycle(np.ndindex(self.index_sizes(name)))
                found |= {entry: draws[name][*leading, *next(places)] for entry in entries}
        return found

    def terms(self, theta: Any) -> np.ndarray:
        """The log density of each cell given those before it; all -inf if one is."""
        terms = evaluate(self.handle.address, theta, self.y, None)[0]
        self.raise_failure()
        return terms

    def gradient(self, theta: Any) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        terms, gradient, _ = evaluate(self.handle.address, theta, self.y, np.ones(len(self.y)))
        self.raise_failure()
        return float(terms.sum()), gradient

    def row_terms(self, thetas: np.ndarray, cores: int | None = None) -> xr.DataArray:
        """The terms summed over each row that has any, for `thetas` of shape (sample, size)."""
        terms = np.empty((len(thetas), len(self.y)))
        address, context = words_at(self.handle.address, 2)
        function, y = _FUNCTION(address), np.ascontiguousarray(self.y, dtype=float)

        def task(block: slice, _: np.random.Generator, stop: np.ndarray) -> None:
            theta, gradient, out = np.empty(self.size), np.empty(self.size), np.empty(len(y))
            buffers = passed(theta, y, out, out, gradient)
            for index in range(block.start, block.start if stop[0] else block.stop):
                theta[:] = thetas[index]
                terms[index] = -np.inf if function(context, *buffers, 0) else out

        run_in_blocks(task, len(thetas), np.random.SeedSequence(0), cores)
        self.raise_failure()
        return self.by_row(terms)

    def by_row(self, terms: np.ndarray) -> xr.DataArray:
        """Terms of shape (sample, cells), summed over each row that has any."""
        order = np.argsort(self.rows, kind="stable")
        kept, firsts = np.unique(self.rows[order], return_index=True)
        sums = np.add.reduceat(terms[:, order], firsts, axis=1)
        labels = {self.row_dimension: self.row_labels[kept]}
        return xr.DataArray(sums, dims=("sample", self.row_dimension), coords=labels)

    @functools.cached_property
    def _callbacks(self) -> tuple[Callback, Callback]:
        size, cells = self.size, len(self.y)
        return (
            Callback(
                self._fill, [None, size, cells, cells, cells, size, None], self._failures.append
            ),
            Callback(self._draw, [None, size, cells], traceback.print_exception),
        )

    def raise_failure(self) -> None:
        """Raise what C could not pass on from inside `_compute`, such as Ctrl-C."""
        if self._failures:
            error, self._failures[:] = self._failures[0], []
            raise error

    @functools.cached_property
    def _failures(self) -> list[BaseException]:
        return []

    def _fill(self, context: int, *query: Any) -> int:
        if self._failures:
            return 1
        theta, y, weights, terms, gradient, backward = query
        terms[:] = -np.inf
        if np.isfinite(theta).all():
            values = self.values | self.unpack(theta.copy())
            with np.errstate(all="ignore"):
                terms[:], slopes = self._compute(values, y, weights if backward else None)
            if backward and np.isfinite(terms).all():
                for name, part in self.unpack(gradient).items():
                    part[...] = slopes[name]
        return int(not (np.isfinite(terms).all() and (not backward or np.isfinite(gradient).all())))

    def _draw(self, seed: int, theta: np.ndarray, y: np.ndarray) -> int:
        draws, y[:] = self.unpack(theta[np.newaxis].copy()), np.nan
        try:
            data = self.replicate(Batch(draws, 1, np.random.SeedSequence(seed), cores=1))
        except EpinferError:
            return 1
        y[:] = self.cells(data.isel(sample=0))
        return 0


def evaluate(
    handle: int, theta: Any, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Call a likelihood by its handle. Returns the terms, the gradient and the status."""
    function, context = words_at(handle, 2)
    theta, y = np.array(theta, dtype=float, ndmin=1), np.ascontiguousarray(y, dtype=float)
    terms, gradient = np.empty(len(y)), np.zeros(len(theta))
    used = terms if weights is None else np.ascontiguousarray(weights, dtype=float)
    buffers = passed(theta, y, used, terms, gradient)
    if status := _FUNCTION(function)(context, *buffers, weights is not None):
        terms[:], gradient[:] = -np.inf, 0.0
    return terms, gradient, status


def draw_cells(handle: int, theta: np.ndarray, seed: int) -> np.ndarray:
    """Simulate the cells of a likelihood by its handle."""
    record = Interface(*words_at(handle, len(Interface._fields)))
    theta, y = np.array(theta, dtype=float), np.empty(record.cells)
    _DRAW(record.draw)(seed, *passed(theta, y))
    return y
