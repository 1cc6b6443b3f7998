"""The errors and the warning that epinfer raises, and helpers to word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class EpinferError(Exception):
    """Base of every error caused by input. The message says what, where and what to do."""


class ModelError(EpinferError, ValueError):
    """A model file, expression, prior or observation is wrong."""


class DataError(EpinferError, ValueError):
    """A data set or a file cannot be used."""


class ArgumentError(EpinferError, ValueError):
    """A parameter value or an option is wrong."""


class NumericalError(EpinferError, RuntimeError):
    """A computation failed or passed a stated limit."""


class EpinferWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or lists them all."""
    names = list(dict.fromkeys(known))
    folded = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def warn(message: str) -> None:
    """Raise an EpinferWarning that points at the caller's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    package = Path(__file__).parent
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpinferWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings from `warn` in a list, in place of raising them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
