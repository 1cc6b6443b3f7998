"""What every simulator is asked for, and what it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from epinfer._errors import ArgumentError
from epinfer.language.algebra import evaluate_all
from epinfer.language.system import System

MAX_EVENTS = 1_000_000_000
MAX_RECORDED = 500_000_000


class Paths(NamedTuple):
    states: np.ndarray  # (replicates, times, compartments)
    events: np.ndarray  # (replicates, times, flows), since the previous time


@dataclass(frozen=True)
class Request:
    """Paths from `starts` (replicates, compartments) at `times[0]`.

    Each of the parameter `values` is a number, or an array with one for each replicate.
    """

    system: System
    values: Mapping[str, Any]
    starts: np.ndarray
    times: np.ndarray
    method: str
    seed: np.random.SeedSequence
    cores: int | None = None
    max_events: int = MAX_EVENTS

    @property
    def replicates(self) -> int:
        return len(self.starts)

    def values_of(self, replicate: int) -> dict[str, float]:
        return {k: v[replicate] if np.ndim(v) else v for k, v in self.values.items()}

    def per_replicate(self, expressions: Iterable[sympy.Expr]) -> np.ndarray:
        """The values of the expressions, shape (replicates, expressions)."""
        values = evaluate_all(expressions, self.values)
        return np.broadcast_to(values, (self.replicates, values.shape[-1])).copy()

    def empty_paths(self) -> Paths:
        shape = (self.replicates, len(self.times))
        widths = (len(self.system.compartments), len(self.system.flows))
        if shape[0] * shape[1] * sum(widths) > MAX_RECORDED:
            raise ArgumentError(
                f"{shape[0]:,} replicates at {shape[1]:,} times pass the limit of "
                f"{MAX_RECORDED:,} recorded numbers. Ask for fewer of either."
            )
        paths = Paths(*(np.zeros((*shape, width)) for width in widths))
        paths.states[:, 0] = self.starts
        return paths
