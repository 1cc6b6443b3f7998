"""A hash of all that goes into a compiled function, and of nothing else.

Numba freezes the globals that a function reads into its machine code. So the hash follows each
name to its value, whichever module that came from. It reads the code in memory and no file, so
paths, dates, comments and the rest of a module make no difference.
"""

import dis
import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

from epinfer.compiler.native.buffers import IMPLICIT

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype)


def fingerprint(*values: Any) -> str:
    """Of functions, numba types and constants, and of whether bounds are checked."""
    return hashlib.sha256((_implicit() + _described(values, {})).encode()).hexdigest()[:32]


@functools.cache
def _implicit() -> str:
    return _described(IMPLICIT, {})


def module_fingerprint(module: ModuleType) -> str:
    """Of a module of plain Python: its source, and the constants that it defines or imports."""
    constants = {name: value for name, value in vars(module).items() if name.isupper()}
    return fingerprint(inspect.getsource(module), constants)


def _described(value: Any, seen: dict[FunctionType, int]) -> str:
    return "(" + ",".join(_parts(value, seen)) + ")"


def _parts(value: Any, seen: dict[FunctionType, int]) -> Iterator[str]:
    inner: Any = ()
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, set | frozenset):
        yield from sorted(_described(item, {}) for item in value)
    elif isinstance(value, tuple | list | dict):
        inner = (type(value), *(value.items() if isinstance(value, dict) else value))
    elif isinstance(value, types.Type):
        yield f"{value} {getattr(value, 'sig', '')}"
        if isinstance(value, types.BaseTuple):
            inner = (getattr(value, "instance_class", None), *value.types)
    elif isinstance(value, ModuleType):
        # `from numba import types` gives either of two modules, by the order of earlier imports.
        yield value.__name__.replace("numba.core.", "numba.")
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames))
        inner = (value.co_argcount, value.co_flags, *value.co_consts)
    elif isinstance(value, FunctionType) and value.__module__.startswith("epinfer"):
        yield f"{value.__module__}.{value.__qualname__} {seen.get(value)}"
        if value not in seen:
            seen[value] = len(seen)
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            used = _globals_read(value.__code__, value.__globals__)
            inner = (value.__code__, value.__defaults__, value.__kwdefaults__, closure, *used)
    elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
        inner = (value.__wrapped__, getattr(value, "targetoptions", None))
    else:
        named = value if hasattr(value, "__qualname__") else type(value)
        yield f"{getattr(named, '__module__', '')}.{named.__qualname__}"
        if inner := getattr(value, "_fields", ()):
            yield repr(getattr(named, "__annotations__", None))
    yield from (_described(item, seen) for item in inner)


def _globals_read(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    value = None
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield (value := names.get(step.argval))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            is_ours = value.__name__.startswith("epinfer")
            yield (value := getattr(value, step.argval) if is_ours else None)
        elif step.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant, names)
