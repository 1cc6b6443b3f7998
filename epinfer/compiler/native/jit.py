"""The decorators that compiled code is written with.

Code that serves every model (the filter, tau-leaping) is compiled once. It reaches a model's own
arithmetic through the address of a C function, so a new model compiles only that arithmetic.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from epinfer.compiler.native.buffers import CHECKED, Reals
from epinfer.compiler.native.buffers import call as call
from epinfer.compiler.native.cache import compiled, compiled_for_c, load_generated
from epinfer.compiler.native.fingerprint import fingerprint
from epinfer.compiler.native.linking import PartCompiler

# A NumPy array inside compiled code.
Array = Any

# Sums may be reordered, but NaN and infinity must survive: they signal extreme parameters.
FAST = {"contract", "reassoc", "arcp", "nsz"}
_ALWAYS: dict[str, Any] = {"error_model": "numpy", "boundscheck": CHECKED}
_INNER = _ALWAYS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INNER["pipeline_class"] = PartCompiler
# For a function that Python calls.
OUTER = _ALWAYS | {"no_cfunc_wrapper": True, "nogil": True}

# Numba prints an exception that reaches the edge of a C function, and returns 0: success.
_GUARD = """
from epinfer.compiler.native.buffers import halt

# {key}
def {name}({arguments}):
    try:
        return inner({arguments})
    except Exception:
        return halt("An array's index is out of range, or another exception was raised,")
"""

_C_FUNCTIONS: list[Any] = []

# A function that only compiled code calls.
kernel = numba.njit(fastmath=False, **_INNER)
# The same, for arithmetic in an innermost loop.
fast_kernel = numba.njit(fastmath=FAST, forceinline=True, **_INNER)
# The same, where the arithmetic must be done as it is written.
inlined = numba.njit(fastmath=False, forceinline=True, **_INNER)
# A kernel that takes arrays, and makes and returns none. It need not count references to them.
borrowing = numba.njit(fastmath=False, _nrt=False, **_INNER)
# A function that takes a model's functions and sizes as arguments, and is compiled with them.
template = numba.njit(inline="always", **_INNER)


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls. It is compiled on first use, cached, and frees the GIL."""

    specialised: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if (key := tuple(map(_kind_of, arguments))) not in specialised:
            signature = tuple(map(numba.typeof, arguments))
            dispatcher = compiled(function, signature, **OUTER)
            specialised[key] = dispatcher, *dispatcher.overloads.values()
        # Past the dispatcher, which would work out the types again.
        return specialised[key][1].entry_point(*arguments)

    return run


def _kind_of(argument: Any) -> Any:
    """What decides an argument's numba type. That type itself is slow to find."""
    if type(argument) is np.ndarray:
        return argument.dtype, argument.ndim, argument.flags.num
    if isinstance(argument, tuple):
        return type(argument), *map(_kind_of, argument)
    if type(argument) is int:
        return int, argument.bit_length() < 64
    plain = type(argument) in (float, np.random.Generator)
    return type(argument) if plain else numba.typeof(argument)


def c_function(*arguments: Any, fast: bool = False) -> Callable[..., Any]:
    """The decorator for a cached C function that returns an integer, for `call` to reach."""
    options = _ALWAYS | {"fastmath": FAST if fast else False}

    def decorate(function: Callable[..., Any]) -> Any:
        if CHECKED:
            name, key = function.__name__, fingerprint(function, options)
            names = ", ".join(f"a{i}" for i in range(len(arguments)))
            source = _GUARD.format(key=key, name=name, arguments=names)
            inner = numba.njit(**(_INNER | options))(function)
            function = getattr(load_generated(source, inner=inner), name)
        return compiled_for_c(function, arguments, **options)

    return decorate


@functools.cache
def address_of(function: Callable[..., Any], *arguments: Any) -> int:
    """Compile a function of epinfer as a C function, and keep it for the life of the process."""
    _C_FUNCTIONS.append(c_function(*arguments)(function))
    return _C_FUNCTIONS[-1].address


def named_after(inner: Callable[..., Any]) -> Callable[..., Any]:
    """Names a closure over `inner`, since numba can mix up cached functions that share a name."""

    def decorate(closure: Callable[..., Any]) -> Callable[..., Any]:
        closure.__name__ = inner.__name__
        closure.__qualname__ += f".{inner.__module__}.{inner.__qualname__}"
        return closure

    return decorate


@kernel
def copy(count: int, source: Reals, target: Reals) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def clear(count: int, target: Reals) -> None:
    for i in range(count):
        target[i] = 0.0
