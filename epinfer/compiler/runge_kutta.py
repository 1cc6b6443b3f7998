"""Dormand and Prince's Runge-Kutta pair of orders 5 and 4, and its discrete adjoint.

An interval is always cut into a whole number of equal steps. The steps are then piecewise constant
in the parameters, and the adjoint is the exact gradient of the computed solution.

A step's record on the tape is its start time, its length and its six stage states.
"""

import math
from typing import Any

import numpy as np

from epinfer.compiler.jit import Pointer, scratch, shift, template

# Row s gives stage s from the slopes before it. The last row is the fifth-order solution.
WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
NODES = WEIGHTS.sum(axis=1)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

# The items of `control`, which carries the integrator's own state from call to call.
CLOCK, STEP, TOLERANCE = range(3)
FAILED = -1
# Means and variances smaller than this need no relative accuracy.
NEGLIGIBLE = 1e-6


@template
def record_length(size: int) -> int:
    return 2 + 6 * size


@template
def advance(
    slope: Any,
    size: int,
    means: int,
    variances: int,
    z: Pointer,
    c: Pointer,
    end: float,
    control: Pointer,
    tape: Pointer,
    room: int,
) -> int:
    """Move `z` towards time `end` in at most `room` steps. Returns their number, or FAILED.

    `z` begins with `means` means and then, if `variances` is not 0, their packed covariance.
    """
    slopes, stage = scratch(7 * size), scratch(size)
    t, wish, steps = control[CLOCK], control[STEP], 0
    shortest = 1e-13 * (end - t)
    slope(z, c, t, slopes)
    while t < end and steps < room:
        pieces = max(np.ceil((end - t) / wish), 1.0)
        h = (end - t) / pieces
        record = shift(tape, steps * record_length(size))
        record[0], record[1] = t, h
        for i in range(size):
            stage[i] = z[i]
        for s in range(1, 7):
            for i in range(size):
                record[2 + (s - 1) * size + i] = stage[i]
                stage[i] = z[i]
            for j in range(s):
                for i in range(size):
                    stage[i] += h * WEIGHTS[s, j] * slopes[j * size + i]
            slope(stage, c, t + NODES[s] * h, shift(slopes, s * size))

        # An error in a mean counts against its Poisson noise, one in a variance against itself.
        squares = 0.0
        for k in range(means + variances):
            i = k if k < means else means + (k - means) * (k - means + 3) // 2
            error = 0.0
            for j in range(7):
                error += h * ERROR[j] * slopes[j * size + i]
            scale = 0.5 * (abs(z[i]) + abs(stage[i])) + NEGLIGIBLE
            squares += (error / scale) ** 2 * (1.0 + scale if k < means else 1.0)
        ratio = squares / control[TOLERANCE] ** 2

        if ratio <= 1.0:
            t = end if pieces == 1.0 else t + h
            steps += 1
            for i in range(size):
                z[i] = stage[i]
                slopes[i] = slopes[6 * size + i]
        elif not h > shortest:
            return FAILED
        factor = 0.85 / math.sqrt(math.sqrt(math.sqrt(ratio)))
        wish = h * (min(factor, 5.0) if factor > 0.2 else 0.2)
    control[CLOCK], control[STEP] = t, wish
    return steps


@template
def retreat(
    pullback: Any, size: int, z_bar: Pointer, c: Pointer, c_bar: Pointer, tape: Pointer, steps: int
) -> int:
    """Carry the gradient `z_bar` back through the steps on the tape, adding to `c_bar`."""
    stage_bars, seed = scratch(7 * size), scratch(size)
    for step in range(steps - 1, -1, -1):
        record = shift(tape, step * record_length(size))
        t, h = record[0], record[1]
        for i in range(size):
            stage_bars[6 * size + i] = z_bar[i]
        for s in range(5, -1, -1):
            stage_bar = shift(stage_bars, s * size)
            for i in range(size):
                seed[i] = 0.0
                stage_bar[i] = 0.0
            for j in range(s + 1, 7):
                for i in range(size):
                    seed[i] += h * WEIGHTS[j, s] * stage_bars[j * size + i]
            pullback(shift(record, 2 + s * size), c, t + NODES[s] * h, seed, stage_bar, c_bar)
            for i in range(size):
                z_bar[i] += stage_bar[i]
    return 0
