"""The direct method of Gillespie (1977), or stochastic simulation algorithm (SSA).

With the rates a (flows,) at the state x (compartments,), and A their sum, the next event comes
after a time Exponential(1) / A. It is flow j with probability a_j / A, and adds `jumps[j]` to x.

These are the inner loops, which are compiled with each model's rates: `fire` for one path, and
`sweep` for the many of `lanes`.
"""

from typing import Any

import numpy as np

from epinfer.compiler.native.buffers import Reals, scratch, shift
from epinfer.compiler.native.jit import Array, template
from epinfer.compiler.native.random import WORDS, exponential, uniform
from epinfer.compiler.native.wide import WIDE, prefer_wide

BAD_RATE = -1
LANES = 64
# Where the table's rows begin: the next event's two random numbers; a path's index, its time, its
# events since they were last charged (NaN once a rate is invalid) and its stream; and then its
# state, its events and its coefficients.
WAIT, CHOICE, PATH, CLOCK, SPENT, STREAM, STATE = (row * LANES for row in (*range(6), 5 + WORDS))
# Limits and Ctrl-C are looked at after this many sweeps at most.
_MOST_SWEEPS = 1024


@template
def fire(
    rates: Any,
    jumps: Array,
    flows: int,
    compartments: int,
    state: Reals,
    events: Reals,
    c: Reals,
    clock: Reals,
    end: float,
    noise: Reals,
    available: int,
) -> int:
    """Advance `state`, `events` and `clock[0]`. Returns the pairs used, or BAD_RATE.

    `noise[2 * i]` is a standard exponential and `noise[2 * i + 1]` a uniform. This stops when it
    reaches `end` or has used `available` such pairs.
    """
    x, rate = scratch(compartments), scratch(flows)
    for i in range(compartments):
        x[i] = state[i]
    t, used = clock[0], 0
    while used < available:
        rates(x, c, t, rate)
        total, negative = 0.0, False
        for j in range(flows):
            negative |= rate[j] < 0.0
            total += rate[j]
            rate[j] = total
        if negative or not total < np.inf:
            total = _repair(rates, flows, x, c, t, rate)
            if not total < np.inf:
                used = BAD_RATE
                break
        # The waiting time has no memory, so one that passes the end can be dropped.
        t += noise[2 * used] / total
        target = noise[2 * used + 1] * total
        used += 1
        if not t < end or total == 0.0:
            t = end
            break
        # Counting, in place of searching, spares a branch that cannot be predicted.
        chosen = 0
        for j in range(flows - 1):
            chosen += rate[j] <= target
        events[chosen] += 1.0
        for i in range(compartments):
            x[i] += jumps[chosen, i]
    for i in range(compartments):
        state[i] = x[i]
    clock[0] = t
    return used


@template
def sweep(
    summed: Any, jump: Any, flows: int, width: int, table: Reals, count: int, end: float
) -> int:
    """Sweep `count` columns until a vector's worth of them, or all, stand still.

    The model's two functions read and write items that are LANES apart. `summed` gives the running
    sums of the rates and then how far they are below zero. `jump` fires the first flow whose sum is
    above a target.
    """
    prefer_wide()
    sums, padded = scratch((flows + 1) * LANES), (count + WIDE - 1) & -WIDE
    for _ in range(_MOST_SWEEPS):
        moving = 0
        # In one loop the chain of steps would be too long for the processor to overlap them.
        for lane in range(padded):
            stream = shift(table, STREAM + lane)
            table[WAIT + lane] = exponential(stream, LANES)
            table[CHOICE + lane] = uniform(stream, LANES)
        for lane in range(padded):
            own, x = shift(table, lane), shift(table, STATE + lane)
            summed(x, shift(x, (width + flows) * LANES), 0.0, sums)
            total = sums[(flows - 1) * LANES]
            valid = (sums[flows * LANES] < 1e-9) & (total < np.inf)
            # The waiting time has no memory, so one that passes the end can be dropped.
            t = own[CLOCK] + own[WAIT] / total
            target, fires = own[CHOICE] * total, valid & (total > 0.0) & (t < end)
            jump(x, sums, target if fires else np.inf, x)
            own[CLOCK] = t if fires else end if valid else own[CLOCK]
            own[SPENT] += 1.0 if fires else 0.0 if valid else np.nan
            moving += fires
        if moving <= max(count - 2 * WIDE, count // 2):
            break
    return 0


@template
def _repair(rates: Any, flows: int, x: Reals, c: Reals, t: float, rate: Reals) -> float:
    rates(x, c, t, rate)
    total = 0.0
    for j in range(flows):
        total += usable(rate[j])
        rate[j] = total
    return total


@template
def usable(rate: float) -> float:
    """A rate with rounding below zero removed. Infinity marks one that is truly negative."""
    if rate >= 0.0:
        return rate
    return 0.0 if rate > -1e-9 else np.inf
