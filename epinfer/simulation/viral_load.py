"""Exact paths of the dissipative contact process, individual by individual.

The infection rate only falls between events, so its present value bounds it for thinning. A load
is stored as the reading of the decay clock, the integral of alpha, at which it was 1. An event then
takes constant work.
"""

import math

import numpy as np
from scipy import stats

from epinfer._errors import ArgumentError, NumericalError
from epinfer.compiler.jit import Array, entry_point, kernel
from epinfer.language.algebra import POPULATION, TIME
from epinfer.language.viral_load import RATES
from epinfer.simulation.request import Paths, Request, Segments
from epinfer.simulation.streams import run_in_blocks

MAX_POPULATION = 100_000_000


def viral_paths(request: Request) -> Paths:
    system, paths, segments = request.system, request.empty_paths(), request.segments
    rates = [system.value_of(name) for name in RATES]
    if (
        system.model._stages[1:]
        or any(system.noises)
        or any(r.has(TIME, *system.states) for r in rates)
    ):
        raise NumericalError(
            "The exact simulator of viral loads takes rates that are constant or change in steps, "
            "without noise or delays. Use the method 'lna'."
        )
    if not 1 <= (population := round(request.values["N"])) <= MAX_POPULATION:
        raise NumericalError(f"Exact viral loads need a population of 1 to {MAX_POPULATION:,}.")

    def task(rows: slice, generator: np.random.Generator, stop: np.ndarray) -> None:
        coefficients = request.coefficients([*rates, POPULATION], rows)
        if np.any(np.rint(coefficients[..., 3]) != population) or np.any(coefficients < 0):
            raise ArgumentError("Viral loads need a constant N, and rates that are not negative.")
        for row, own in enumerate(coefficients, rows.start):
            loads = request.loads if request.loads is not None else loads_like(request.starts[row])
            marks = np.empty(population)
            with np.errstate(divide="ignore"):
                marks[: len(loads)] = np.maximum(np.log(loads), -1e300)
            kept = np.empty((0, 0)) if request.all_loads is None else request.all_loads[row]
            outputs = (paths.states[row], paths.events[row], kept)
            options = (request.max_events, generator, stop)
            if not _run(own, segments, marks, len(loads), *outputs, *options) and not stop[0]:
                raise NumericalError(
                    f"The simulation passed its limit of {request.max_events:,} events. Use the "
                    "method 'lna' or raise max_events."
                )

    run_in_blocks(task, request.replicates, request.seed, request.cores)
    return paths


def loads_like(state: np.ndarray) -> np.ndarray:
    """Loads with a given number and sum, and about a given sum of squares.

    They are the quantiles of a beta law, a family that holds the stationary law of the load.
    """
    count, total, squares = int(state[0]), *state[1:3]
    if count == 0:
        return np.empty(0)
    mean = min(total / count, 1.0)
    share = (squares / count - mean**2) / max(mean * (1 - mean), 1e-300)
    if share < 1e-6 or not 0 < mean < 1:
        return np.full(count, mean)
    size = 1 / min(share, 0.99) - 1
    loads = stats.beta.ppf((np.arange(count) + 0.5) / count, mean * size, (1 - mean) * size)
    return np.minimum(loads * mean / max(loads.mean(), 1e-300), 1.0)


@entry_point
def _run(
    c: Array,
    segments: Segments,
    marks: Array,
    infected: int,
    states: Array,
    events: Array,
    loads: Array,
    limit: int,
    generator: np.random.Generator,
    stop: Array,
) -> bool:
    """Fill one path. `who` keeps the infected first, so that either kind is drawn at once."""
    population, (edges, records) = len(marks), segments
    who, clock, taken = np.arange(population), 0.0, 0
    total = _measure(marks, infected, who, clock, states, loads, 0)
    for k in range(len(records)):
        row = min(k, len(c) - 1)
        contact, decay, recovery, t = c[row, 0] / population, c[row, 1], c[row, 2], edges[k]
        while True:
            leaving, bound = recovery * infected, contact * (population - infected) * total
            wait = generator.standard_exponential() / (leaving + bound)
            ends = not t + wait < edges[k + 1]
            wait = edges[k + 1] - t if ends else wait
            t, clock, fading = t + wait, clock + decay * wait, math.exp(-decay * wait)
            total *= fading
            if ends:
                break
            target = generator.random() * (leaving + bound)
            if target < leaving:
                chosen = min(int(target / recovery), infected - 1)
                infected -= 1
                total = max(total - math.exp(marks[chosen] - clock), 0.0) if infected else 0.0
                marks[chosen] = marks[infected]
                who[chosen], who[infected] = who[infected], who[chosen]
                events[records[k], 1] += 1.0
            elif target - leaving < bound * fading:
                share = (target - leaving) / (bound * fading)
                chosen = min(infected + int(share * (population - infected)), population - 1)
                who[chosen], who[infected] = who[infected], who[chosen]
                marks[infected] = clock
                infected, total = infected + 1, total + 1.0
                events[records[k], 0] += 1.0
            taken += 1
            if taken > limit or stop[0]:
                return False
        # Summing afresh keeps rounding from building up in the total.
        total = _measure(marks, infected, who, clock, states, loads, records[k])
    return True


@kernel
def _measure(
    marks: Array, infected: int, who: Array, clock: float, states: Array, loads: Array, row: int
) -> float:
    total = squares = 0.0
    for i in range(loads.shape[1]):
        loads[row, i] = 0.0
    for i in range(infected):
        load = math.exp(marks[i] - clock)
        total, squares = total + load, squares + load * load
        if len(loads):
            loads[row, who[i]] = load
    states[row, 0], states[row, 1], states[row, 2] = infected, total, squares
    return total
