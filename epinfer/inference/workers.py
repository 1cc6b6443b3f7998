"""Running independent fits: in this process, on local processes, or on the user's executor."""

import sys
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from epinfer._errors import ArgumentError, NumericalError
from epinfer._threads import single_blas_thread

Key = TypeVar("Key")
# The workers already fill the cores.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Compiling takes enough memory for loky to suspect a leak, and to restart a worker with a warning.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "3e9"}


def run_jobs(
    function: Callable[..., Any], jobs: Mapping[Key, tuple[Any, ...]], executor: Any, cores: int
) -> Generator[tuple[Key, Any], None, None]:
    """Yield each job's key and `function(*arguments)`, as they finish.

    `executor` is None, a concurrent.futures executor, a Dask client or a Dask scheduler's address.
    """
    if not jobs or (executor is None and min(cores, len(jobs)) == 1):
        yield from ((key, function(*arguments)) for key, arguments in jobs.items())
        return
    with _opened(executor, min(cores, len(jobs))) as pool:
        pending: dict[Future[Any], Key] = {}
        lost, finished = "", 0
        try:
            try:
                for key, arguments in jobs.items():
                    pending[pool.submit(partial(_job, function), *arguments)] = key
            except Exception as error:
                if not (lost := _loss(error)):
                    raise
            # A lost job is reported last, so that the caller can keep all that does finish.
            while pending:
                wait(pending, timeout=1.0, return_when=FIRST_COMPLETED)
                for future in [future for future in pending if future.done()]:
                    key = pending.pop(future)
                    try:
                        result = future.result()
                    except Exception as error:
                        if not (reason := _loss(error)):
                            raise
                        lost = lost or reason
                    else:
                        finished += 1
                        yield key, result
        finally:
            for future in pending:
                future.cancel()
        if lost:
            raise NumericalError(
                f"{lost} {finished} of {len(jobs)} jobs finished. A run with a folder "
                "keeps those, and the same call resumes from them."
            )


@single_blas_thread
def _job(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _loss(error: Exception) -> str:
    """What happened, if the error is the loss of a worker or the scheduler and not a job's own."""
    died: tuple[type, ...] = (BrokenExecutor,)
    cut_off: tuple[type, ...] = (CancelledError,)
    if dask := sys.modules.get("distributed"):
        died += (dask.KilledWorker,)
        cut_off += (dask.comm.CommClosedError, getattr(dask.client, "ClosedClientError", OSError))
    if isinstance(error, died):
        return f"A worker process died, perhaps out of memory: {str(error).rstrip('.')}."
    if isinstance(error, cut_off):
        return "The scheduler or its workers were lost, or the jobs were cancelled there."
    return ""


@contextmanager
def _opened(executor: Any, workers: int) -> Iterator[Any]:
    if executor is None:
        # Unlike the standard pool, loky's does not run the user's script again in each worker.
        import loky

        pool = loky.ProcessPoolExecutor(workers, env=_ENVIRONMENT)
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)
    elif isinstance(executor, str):
        with _connected(executor) as client:
            yield client.get_executor(pure=False)
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise ArgumentError(f"executor must be an executor or a Dask client, not {executor!r}.")


def _connected(address: str) -> Any:
    try:
        from dask.distributed import Client
    except ImportError:
        raise ArgumentError("A scheduler needs Dask: pip install 'epinfer[dask]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArgumentError(f"Cannot reach the Dask scheduler at '{address}': {error}") from None
