"""Powers whose exponent is no whole number, for generated code.

A rate and its derivatives hold several powers of one base, and its logarithm. Each is taken from
that one logarithm, which is quicker than the C library's `pow` and good to 1e-13 at worst.
"""

import numpy as np
from numba import types

from epinfer.compiler.native.jit import inlined

# LLVM would compute its own power and logarithm even where the branch to them is not taken.
_pow = types.ExternalFunction("pow", types.float64(types.float64, types.float64))
_log = types.ExternalFunction("log", types.float64(types.float64))


@inlined
def raised(base: float, log: float, exponent: float) -> float:
    """`base ** exponent`, given the `log` of the base."""
    return np.exp(exponent * log) if abs(exponent * log) < 400.0 else _pow(base, exponent)


@inlined
def lowered(base: float, power: float, exponent: float, drop: int, nudged: float) -> float:
    """`nudged ** (exponent - drop)`, from `power = base ** exponent` where the two are equal."""
    inverse = 1.0 / base
    if base != nudged or not 1e-200 < power < 1e200:
        return _pow(nudged, exponent - drop)
    for _ in range(drop):
        power *= inverse
    return power


@inlined
def nudged_log(base: float, log: float, nudged: float) -> float:
    return log if base == nudged else _log(nudged)
