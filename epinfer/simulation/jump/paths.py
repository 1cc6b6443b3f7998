"""Whole paths of a jump process, exact or by tau-leaping."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epinfer._errors import EpinferError, NumericalError
from epinfer.compiler.native.jit import Array, entry_point, named_after
from epinfer.compiler.native.random import new_key
from epinfer.compiler.native.wide import WIDE
from epinfer.language.network import ReactionNetwork
from epinfer.language.syntax.algebra import evaluate
from epinfer.simulation.jump.exact import (
    BUDGET,
    DONE,
    STOPPED,
    TOO_MANY,
    Workspace,
    new_workspace,
    run_exact,
)
from epinfer.simulation.jump.gillespie import LANES
from epinfer.simulation.jump.lanes import FEWEST_IN_LANES, run_in_lanes
from epinfer.simulation.jump.leap import run_leaping
from epinfer.simulation.jump.process import Kernels, compile_process
from epinfer.simulation.request import Paths, Request, Segments
from epinfer.simulation.signs import describe_place, invalid_rate
from epinfer.simulation.streams import generator_for, run_in_blocks, usable_cores

# The coefficients of a block's replicates are all held at once, for every segment.
_MOST_IN_A_BLOCK = 8 * LANES


def jump_paths(request: Request) -> Paths:
    process = compile_process(request.network)
    paths = request.empty_paths()
    segments = request.segments
    record = record_exact if request.method == "exact" else record_leaping
    many = request.method == "exact" and request.replicates >= FEWEST_IN_LANES
    kernels, size = (many and process.in_lanes) or process.kernels, None
    if kernels.sweep:
        record, key = record_in_lanes, new_key(generator_for(request.seed))
        # Each core gets a few blocks, unless that would leave its lanes empty.
        share = -(-request.replicates // (WIDE * usable_cores(request.cores))) * WIDE
        size = min(share, max(share // 4, LANES), _MOST_IN_A_BLOCK)

    def task(rows: slice, generator: np.random.Generator, stop: np.ndarray) -> None:
        work = new_workspace(kernels, stop)
        block = Paths(paths.states[rows], paths.events[rows])
        coefficients = request.coefficients(process.expressions, rows)
        options: tuple[Any, Any] = request.max_events, generator
        if kernels.sweep:
            options = np.full(len(coefficients), min(request.max_events, 2**62)), key + rows.start
        status, row, segment = record(kernels, coefficients, block, segments, *options, work)
        if status not in (DONE, STOPPED):
            values = request.values_of(rows.start + row, segment)
            state, t = block.states[row, segments.records[segment]], work.clock[0]
            raise failure(request.network, values, state, t, status, request.max_events)

    run_in_blocks(task, request.replicates, request.seed, request.cores, size)
    return paths


def failure(
    network: ReactionNetwork,
    values: Mapping[str, Any],
    state: np.ndarray,
    t: float,
    status: int,
    limit: int,
) -> EpinferError:
    """The error for a run that ended with `status` in `state` at time `t`."""
    counts = dict(zip(network.compartments, state, strict=True))
    place = describe_place(t, counts)
    if status == TOO_MANY:
        return NumericalError(
            f"The simulation passed its limit of {limit:,} events or outgrew the largest count, "
            f"{place}. If the model explodes, check its rates. If it is only large, use the "
            "method 'tau-leap' or raise max_events."
        )
    for flow in network.flows:
        rate = evaluate(flow.rate, {**values, **counts, "t": t})
        if not 0 <= rate < np.inf:
            return invalid_rate(flow, float(rate), t, counts)
    return NumericalError(f"The rates have no finite bound {place}.")


def _recorder(run: Any) -> Callable[..., tuple[int, int, int]]:
    @entry_point
    @named_after(run)
    def record(
        kernels: Kernels,
        c: Array,
        paths: Paths,
        segments: Segments,
        limit: int,
        generator: np.random.Generator,
        work: Workspace,
    ) -> tuple[int, int, int]:
        """Fill the paths. Returns the status, and the replicate and segment of a failure."""
        edges, records = segments
        for row in range(len(c)):
            work.counters[BUDGET] = limit
            for k in range(len(records)):
                x, events = paths.states[row, records[k]], paths.events[row, records[k]]
                for i in range(len(x)):
                    x[i] = paths.states[row, records[k - 1] if k else 0, i]
                own = c[row, min(k, c.shape[1] - 1)]
                status = run(kernels, x, events, own, edges[k], edges[k + 1], generator, work)
                if status != DONE:
                    return status, row, k
        return DONE, 0, 0

    return record


record_exact, record_leaping = _recorder(run_exact), _recorder(run_leaping)


@entry_point
def record_in_lanes(
    kernels: Kernels,
    c: Array,
    paths: Paths,
    segments: Segments,
    budgets: Array,
    key: int,
    work: Workspace,
) -> tuple[int, int, int]:
    """As `record_exact`. Each replicate has a stream for each segment, counted on from `key`."""
    edges, records = segments
    for k in range(len(records)):
        x, events = paths.states[:, records[k]], paths.events[:, records[k]]
        for row in range(len(x)):
            for i in range(x.shape[1]):
                x[row, i] = paths.states[row, records[k - 1] if k else 0, i]
        own, start, end = c[:, min(k, c.shape[1] - 1)], edges[k], edges[k + 1]
        status, row = run_in_lanes(
            kernels, x, events, own, budgets, start, end, key + (k << 32), work
        )
        if status != DONE:
            return status, row, k
    return DONE, 0, 0
