"""The effective reproduction number: the next-generation matrix at a given time and state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.language.algebra import evaluate, evaluate_all
from epinfer.language.scenario import Scenario
from epinfer.theory.field import equations_of
from epinfer.theory.structure import infections


def effective_reproduction(scenario: Scenario, known: Mapping[str, Any]) -> np.ndarray:
    """Rt, where `known` has t, the parameters and the compartments as arrays that broadcast."""
    equations = equations_of(scenario, known)
    values = dict(known)
    values |= {s.name: evaluate(total, known) for s, total in equations.dynamics.totals.items()}
    values |= {s.name: evaluate(c, values) for s, c in equations.coefficients.items()}
    vital = equations.vital
    wanted = np.array(equations.slopes, dtype=object).reshape(-1, len(vital))[:, vital]
    slopes = evaluate_all(wanted.ravel(), values)
    slopes = slopes.reshape(*slopes.shape[:-1], *wanted.shape)
    new = infections(equations)[:, vital].T @ slopes
    transfers = new - equations.jumps[:, vital].T @ slopes
    (entered,) = np.nonzero(infections(equations)[:, vital].any(axis=0))
    generation = (new @ np.linalg.inv(transfers))[..., entered[:, np.newaxis], entered]
    if len(entered) == 1:
        return np.maximum(generation[..., 0, 0], 0.0)
    return np.abs(np.linalg.eigvals(generation)).max(axis=-1)
