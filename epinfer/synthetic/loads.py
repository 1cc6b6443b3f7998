"""Individual viral loads as the start of a simulation, and as part of its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer._errors import ArgumentError
from epinfer.language import viral_load
from epinfer.language.model import Model
from epinfer.simulation.request import MAX_RECORDED


def given_loads(model: Model, initial: Any) -> tuple[Any, np.ndarray | None]:
    """The initial counts that {"loads": ...} stands for, and the loads of the infected."""
    if model.kind != viral_load.KIND or not isinstance(initial, Mapping) or "loads" not in initial:
        return initial, None
    try:
        loads = np.array(initial["loads"], dtype=float, ndmin=1)
    except (TypeError, ValueError):
        loads = np.array([np.nan])
    if len(initial) > 1 or loads.ndim > 1 or not np.all((loads >= 0) & (loads <= 1)):
        raise ArgumentError("The initial loads must be numbers from 0 to 1, and stand alone.")
    loads = loads[loads > 0]
    return {"I": len(loads), "V": loads.sum(), viral_load.SQUARES: loads @ loads}, loads


def room_for_loads(model: Model, method: str, shape: tuple[int, int, int]) -> np.ndarray:
    """The array (replicates, times, individuals) that the simulator fills."""
    if model.kind != viral_load.KIND or method != "exact":
        raise ArgumentError("Only the exact simulator of viral loads follows individuals.")
    if np.prod(shape, dtype=float) > MAX_RECORDED:
        raise ArgumentError(f"The loads pass the limit of {MAX_RECORDED:,} recorded numbers.")
    return np.zeros(shape)
