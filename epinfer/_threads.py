"""Keeping linear algebra on one thread, so that a seed repeats on any number of cores.

BLAS and LAPACK round differently with each number of threads, and a sampler turns a change in the
last digit into other draws. Their setting belongs to the process, so it is put back only when the
last call that needs it ends.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LOCK = threading.Lock()
# The limit of each call under way. The first holds the user's own setting.
_LIMITS: list[Any] = []


@functools.cache
def _libraries() -> Any:
    # SciPy has a BLAS of its own, which is found only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _my_turn() -> Iterator[None]:
    with _LOCK:
        yield
        # threadpoolctl ignores all other threads until the one that set a limit leaves a block.
        with _libraries().limit(limits=None):
            pass


def single_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For every public function that takes a seed or cores."""

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with _my_turn():
            _LIMITS.append(_libraries().limit(limits=1))
        try:
            return function(*arguments, **options)
        finally:
            with _my_turn():
                _LIMITS.pop().restore_original_limits()

    return run
