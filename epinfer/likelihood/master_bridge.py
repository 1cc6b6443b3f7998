"""The probability of reaching one given state, where no state can be visited twice.

Its Laplace transform then takes a single sweep over the states,

    b_i(s) = (1 if i is the end, else sum_j a_ij b_target(i, j)(s)) / (s + total rate of i)

and is inverted by the trapezoidal rule on a parabola through the saddle point. That is some ten
times quicker than stepping. The rule checks its own error, and gives up where that is too large.
"""

import cmath
import math

import numpy as np

from epinfer.compiler.jit import Array, Pointer, fast_kernel, kernel, scratch, shift

# The points that one sweep handles, side by side.
LANES = 16
# Twice the spacing may change the result by this share. The error is then about its square.
_HALVING, _LAST_TERM = 1e-4, 1e-9


@kernel
def bridge(
    rates: Array, targets: Array, order: Array, start: Array, time: float, slopes: Array
) -> float:
    """The probability of being in the last state of `order`, or NaN.

    `rates` and `targets` have the shape (states, flows). Unless it is empty, `slopes` receives
    the derivatives by each state's rates, and in a last column by its share of `start`.
    """
    size, flows = rates.shape
    totals = np.zeros(size)
    for i in range(size):
        for j in range(flows):
            totals[i] += rates[i, j]
    crossing, sd = _saddle(rates, targets, order, totals, start, time)
    points, factors = np.empty((2, LANES)), np.empty((2, LANES))
    transform = np.empty((size + 1, 2 * LANES))
    for sweeps, spacing in ((1, 0.5 / sd), (4, 0.2 / sd)):
        if not math.isfinite(crossing + spacing):
            break
        slopes[:] = 0.0
        total = coarse = last = 0.0
        for sweep in range(sweeps):
            for lane in range(LANES):
                u, bend = (sweep * LANES + lane) * spacing, sd**2 / (3.0 * time)
                s = complex(crossing - bend * u * u, u)
                factor = cmath.exp(s * time) * complex(1.0, 2.0 * bend * u) * spacing / math.pi
                factor *= 1.0 if u else 0.5
                points[0, lane], points[1, lane] = s.real, s.imag
                factors[0, lane], factors[1, lane] = factor.real, factor.imag
            _sweep_back(rates, targets, order, totals, points, start, transform)
            for lane in range(LANES):
                value = complex(transform[size, lane], transform[size, LANES + lane])
                term = value * complex(factors[0, lane], factors[1, lane])
                total += term.real
                coarse += 0.0 if lane % 2 else 2.0 * term.real
                last = abs(term)
            if len(slopes):
                _sweep_on(rates, targets, order, totals, points, factors, start, transform, slopes)
        if abs(coarse - total) < _HALVING * total and last < _LAST_TERM * total and total > 1e-250:
            return total
    return np.nan


@kernel
def _saddle(
    rates: Array, targets: Array, order: Array, totals: Array, start: Array, time: float
) -> tuple[float, float]:
    """Where the contour crosses the real axis, and the sd of the time of arrival tilted there."""
    pole = -np.inf
    for i in range(len(totals)):
        pole = max(pole, -totals[i])
    s, moments = max(0.0, pole + 10.0 / time), np.empty((len(totals), 3))
    for _ in range(12):
        total = first = second = 0.0
        for i in order[::-1]:
            a, b, c = 1.0 * (i == order[-1]), 0.0, 0.0
            for j in range(rates.shape[1]):
                target = targets[i, j]
                if target >= 0:
                    a += rates[i, j] * moments[target, 0]
                    b += rates[i, j] * moments[target, 1]
                    c += rates[i, j] * moments[target, 2]
            wait = 1.0 / (s + totals[i])
            a *= wait
            b = (b + a) * wait
            c = (c + 2.0 * b) * wait
            moments[i, 0], moments[i, 1], moments[i, 2] = a, b, c
            total += start[i] * a
            first += start[i] * b
            second += start[i] * c
        mean = first / total
        sd = math.sqrt(second / total - mean**2)
        # Newton's method on 1 / mean, which is linear in s for a gamma law; but clear of the pole.
        better = max(s + (mean / time - 1.0) * mean / sd**2, pole + 2.0 / sd)
        if abs(better - s) * sd < 0.7:
            return better, sd
        s = better
    return np.nan, np.nan


@fast_kernel
def _sweep_back(
    rates: Array,
    targets: Array,
    order: Array,
    totals: Array,
    points: Array,
    start: Array,
    transform: Array,
) -> None:
    """Fill each row with b's real parts and then its imaginary parts; the last with start @ b."""
    size, width = len(order), 2 * LANES
    s, b, whole = scratch(width), scratch(width), shift(transform, size * width)
    for lane in range(width):
        s[lane], whole[lane] = shift(points, 0)[lane], 0.0
    for position in range(size - 1, -1, -1):
        i = order[position]
        for lane in range(LANES):
            b[lane], b[LANES + lane] = 1.0 * (position == size - 1), 0.0
        for j in range(rates.shape[1]):
            if targets[i, j] >= 0:
                _add(b, shift(transform, targets[i, j] * width), rates[i, j])
        _divide(b, s, totals[i])
        own = shift(transform, i * width)
        for lane in range(width):
            own[lane] = b[lane]
        if start[i] > 0.0:
            _add(whole, b, start[i])


@fast_kernel
def _sweep_on(
    rates: Array,
    targets: Array,
    order: Array,
    totals: Array,
    points: Array,
    factors: Array,
    start: Array,
    transform: Array,
    slopes: Array,
) -> None:
    """With f_i the transform of being in state i, a rate's derivative is f_i (b_target - b_i)."""
    (size, flows), width = rates.shape, 2 * LANES
    inflow, s, f, weights = np.zeros((size, width)), scratch(width), scratch(width), scratch(width)
    for lane in range(width):
        s[lane], weights[lane] = shift(points, 0)[lane], shift(factors, 0)[lane]
    for i in order:
        own, arrived, share = shift(transform, i * width), shift(inflow, i * width), start[i]
        for lane in range(width):
            f[lane] = arrived[lane] + share * weights[lane]
        _divide(f, s, totals[i])
        leaving = _real_product(f, own)
        for j in range(flows):
            slopes[i, j] -= leaving
            if targets[i, j] >= 0:
                slopes[i, j] += _real_product(f, shift(transform, targets[i, j] * width))
                _add(shift(inflow, targets[i, j] * width), f, rates[i, j])
        slopes[i, flows] += _real_product(weights, own)


@fast_kernel
def _add(out: Pointer, a: Pointer, factor: float) -> None:
    for lane in range(2 * LANES):
        out[lane] += factor * a[lane]


@fast_kernel
def _divide(z: Pointer, s: Pointer, rate: float) -> None:
    """Divide z by s + rate."""
    for lane in range(LANES):
        x, y, real, imaginary = s[lane] + rate, s[LANES + lane], z[lane], z[LANES + lane]
        scale = 1.0 / (x * x + y * y)
        z[lane] = (real * x + imaginary * y) * scale
        z[LANES + lane] = (imaginary * x - real * y) * scale


@fast_kernel
def _real_product(a: Pointer, b: Pointer) -> float:
    total = 0.0
    for lane in range(LANES):
        total += a[lane] * b[lane] - a[LANES + lane] * b[LANES + lane]
    return total
