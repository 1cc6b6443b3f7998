"""The states that simulations start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epinfer.language.algebra import evaluate
from epinfer.language.scenario import Scenario
from epinfer.theory.stationary_start import stationary_states


def starting_states(
    scenario: Scenario,
    values: Mapping[str, Any],
    count: int,
    seed: np.random.SeedSequence,
    *,
    whole: bool,
) -> np.ndarray:
    """`count` initial states, shape (count, compartments), rounded if they must be `whole`."""
    if scenario.stationary:
        return stationary_states(scenario, values, count, seed, whole=whole)
    known = dict(values)
    for name, expression in scenario.initial.items():
        # Rounding as it goes lets "N - I - R" take up the difference.
        value = np.maximum(evaluate(expression, known), 0.0)
        known[name] = np.floor(value + 0.5) if whole and name in scenario.countable else value
    states = np.column_stack(
        [np.broadcast_to(known[c], count) for c in scenario.model.compartments]
    )
    if whole and scenario.totals_n and "N" in values:
        people = states[:, : len(scenario.system.people)]
        spare = np.floor(values["N"] + 0.5) - people.sum(axis=1)
        people[np.arange(count), people.argmax(axis=1)] += spare
    return states
