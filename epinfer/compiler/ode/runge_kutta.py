"""The Runge-Kutta pair of orders 5 and 4 of Tsitouras (2011), and its discrete adjoint.

A step of length h takes the state z (size,) through six stages:

    y_s = z + h sum_{r<s} A_sr k_r        k_s = f(y_s, t + C_s h)        new z = y_7

The adjoint goes from s = 6 to 1, starting with b_7, the gradient in the new z (Sanz-Serna 2016):

    b_s = f'(y_s)' h sum_{r>s} A_rs b_r        gradient in z = b_1 + ... + b_7

An interval is always cut into a whole number of equal steps. The steps are then piecewise constant
in the parameters, and the adjoint is the exact gradient of the computed solution.

A step's record on the tape is its start time, its length and its six stage states.
"""

import math
from typing import Any

import numpy as np

from epinfer.compiler.native.buffers import Reals, part, shift
from epinfer.compiler.native.jit import template
from epinfer.compiler.ode.vectors import combine, transfer, vector

# Stage s is made from the slopes before it with the weights As. A7 gives the fifth-order solution,
# and ERROR its difference from the fourth-order one.
A2 = (0.161,)
A3 = (-0.008480655492356989, 0.335480655492357)
A4 = (2.8971530571054935, -6.359448489975075, 4.3622954328695815)
A5 = (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525)
A6 = (
    5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
    -0.028269050394068383,
)  # fmt: skip
A7 = (
    0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
    2.324710524099774,
)  # fmt: skip
ERROR = (
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 1 / 66,
)  # fmt: skip
STAGES = (A2, A3, A4, A5, A6, A7)
C2, C3, C4, C5 = map(sum, STAGES[:4])
# The same table by columns: Bs has the weights of slope s, from the last stage to the first.
B1, B2, B3, B4, B5, B6 = (tuple(row[s] for row in STAGES[s:][::-1]) for s in range(6))

# The items of `control`, which carries the integrator's own state from call to call.
CLOCK, STEP, TOLERANCE = range(3)
FAILED = -1
# A step is kept up until its squared error passes the allowance or falls below this share of it.
_WASTEFUL = 0.003
# Means and variances smaller than this need no relative accuracy.
NEGLIGIBLE = 1e-6
# A state whose size is no constant needs room for this many `vectors`.
VECTORS = 10


@template
def record_length(size: int) -> int:
    return 2 + 6 * size


@template
def _stages(record: Reals, size: int) -> tuple[Reals, ...]:
    first, fourth = shift(record, 2), shift(record, 2 + 3 * size)
    return (
        part(first, 0, size), part(first, size, size), part(first, 2 * size, size),
        part(fourth, 0, size), part(fourth, size, size), part(fourth, 2 * size, size),
    )  # fmt: skip


@template
def _four(size: int, vectors: Reals, k: int) -> tuple[Reals, ...]:
    return (
        vector(size, vectors, k), vector(size, vectors, k + 1),
        vector(size, vectors, k + 2), vector(size, vectors, k + 3),
    )  # fmt: skip


@template
def variance_at(c: Reals, means: int, k: int) -> int:
    """The place of variance k in a state with one packed covariance."""
    return means + k * (k + 3) // 2


@template
def advance(
    slope: Any,
    variance_at: Any,
    size: int,
    vectors: Reals,
    means: int,
    variances: int,
    z: Reals,
    c: Any,
    end: float,
    control: Reals,
    tape: Reals,
    room: int,
) -> int:
    """Move `z` towards time `end` in at most `room` steps. Returns their number, or FAILED.

    `z` begins with `means` means and then, if `variances` is not 0, their covariance.
    """
    k1, k2, k3, k4 = _four(size, vectors, 0)
    k5, k6, k7, error = _four(size, vectors, 4)
    x, y = vector(size, vectors, 8), vector(size, vectors, 9)
    t, wish, steps = control[CLOCK], control[STEP], 0
    shortest, allowed = 1e-13 * (end - t), control[TOLERANCE] ** 2
    transfer(size, z, x)
    slope(x, c, t, k1)
    pieces = h = 0.0
    while t < end and steps < room:
        if pieces == 0.0:
            pieces = max(np.ceil((end - t) / wish), 1.0)
            h = (end - t) / pieces
        record = shift(tape, steps * record_length(size))
        record[0], record[1] = t, h
        y1, y2, y3, y4, y5, y6 = _stages(record, size)
        transfer(size, x, y1)
        combine(size, y2, x, h, A2, (k1,))
        slope(y2, c, t + C2 * h, k2)
        combine(size, y3, x, h, A3, (k1, k2))
        slope(y3, c, t + C3 * h, k3)
        combine(size, y4, x, h, A4, (k1, k2, k3))
        slope(y4, c, t + C4 * h, k4)
        combine(size, y5, x, h, A5, (k1, k2, k3, k4))
        slope(y5, c, t + C5 * h, k5)
        combine(size, y6, x, h, A6, (k1, k2, k3, k4, k5))
        slope(y6, c, t + h, k6)
        combine(size, y, x, h, A7, (k1, k2, k3, k4, k5, k6))
        slope(y, c, t + h, k7)
        combine(size, error, None, 1.0, ERROR, (k1, k2, k3, k4, k5, k6, k7))

        # An error in a mean counts against its Poisson noise, one in a variance against itself.
        squares = 0.0
        for k in range(means + variances):
            i = k if k < means else variance_at(c, means, k - means)
            scale = 0.5 * (abs(x[i]) + abs(y[i])) + NEGLIGIBLE
            squares += (h * error[i] / scale) ** 2 * (1.0 + scale if k < means else 1.0)
        ratio = squares / allowed

        if ratio <= 1.0:
            pieces -= 1.0
            t = t + h if pieces else end
            steps += 1
            transfer(size, y, x)
            transfer(size, k7, k1)
        elif not h > shortest:
            return FAILED
        if pieces == 0.0 or not _WASTEFUL < ratio <= 1.0:
            factor = 0.85 / math.sqrt(math.sqrt(math.sqrt(ratio)))
            wish, pieces = h * (min(factor, 5.0) if factor > 0.2 else 0.2), 0.0
    # Steps that were cut off by the end of the tape go on with the same length.
    wish = h * (1.0 + 1e-9) if pieces else wish
    transfer(size, x, z)
    control[CLOCK], control[STEP] = t, wish
    return steps


@template
def retreat(
    pullback: Any,
    size: int,
    added: int,
    vectors: Reals,
    z_bar: Reals,
    c: Any,
    c_bar: Reals,
    tape: Reals,
    steps: int,
) -> int:
    """Carry the gradient `z_bar` back through the steps on the tape, adding to `c_bar`.

    `pullback` adds to the first `added` items of its result, and sets the others.
    """
    seed, b1, b2, b3 = _four(size, vectors, 0)
    b4, b5, b6, b7 = _four(size, vectors, 4)
    transfer(size, z_bar, b7)
    for step in range(steps - 1, -1, -1):
        record = shift(tape, step * record_length(size))
        t, h = record[0], record[1]
        y1, y2, y3, y4, y5, y6 = _stages(record, size)
        for i in range(added):
            b1[i] = b2[i] = b3[i] = b4[i] = b5[i] = b6[i] = 0.0
        combine(size, seed, None, h, B6, (b7,))
        pullback(y6, c, t + h, seed, b6, c_bar)
        combine(size, seed, None, h, B5, (b7, b6))
        pullback(y5, c, t + C5 * h, seed, b5, c_bar)
        combine(size, seed, None, h, B4, (b7, b6, b5))
        pullback(y4, c, t + C4 * h, seed, b4, c_bar)
        combine(size, seed, None, h, B3, (b7, b6, b5, b4))
        pullback(y3, c, t + C3 * h, seed, b3, c_bar)
        combine(size, seed, None, h, B2, (b7, b6, b5, b4, b3))
        pullback(y2, c, t + C2 * h, seed, b2, c_bar)
        combine(size, seed, None, h, B1, (b7, b6, b5, b4, b3, b2))
        pullback(y1, c, t, seed, b1, c_bar)
        combine(size, b7, b7, 1.0, (1.0, 1.0, 1.0, 1.0, 1.0, 1.0), (b6, b5, b4, b3, b2, b1))
    transfer(size, b7, z_bar)
    return 0


@template
def follow(
    tangent: Any, size: int, length: int, vectors: Reals, x: Reals, c: Any, tape: Reals, steps: int
) -> None:
    """Take `x` (length,) through the steps on the tape, with a slope that is linear in it."""
    k1, k2, k3, k4 = _four(length, vectors, 0)
    k5, k6, y, _ = _four(length, vectors, 4)
    for step in range(steps):
        record = shift(tape, step * record_length(size))
        t, h = record[0], record[1]
        y1, y2, y3, y4, y5, y6 = _stages(record, size)
        tangent(y1, c, t, x, k1)
        combine(length, y, x, h, A2, (k1,))
        tangent(y2, c, t + C2 * h, y, k2)
        combine(length, y, x, h, A3, (k1, k2))
        tangent(y3, c, t + C3 * h, y, k3)
        combine(length, y, x, h, A4, (k1, k2, k3))
        tangent(y4, c, t + C4 * h, y, k4)
        combine(length, y, x, h, A5, (k1, k2, k3, k4))
        tangent(y5, c, t + C5 * h, y, k5)
        combine(length, y, x, h, A6, (k1, k2, k3, k4, k5))
        tangent(y6, c, t + h, y, k6)
        combine(length, x, x, h, A7, (k1, k2, k3, k4, k5, k6))
