"""Writing a file so that it is either complete or untouched."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from epinfer._errors import ArgumentError


def check_writable(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()
) -> Path:
    """Refuse an output path now, before the work whose result would be lost."""
    target = Path(path).expanduser()
    if target.exists() and any(os.path.exists(p) and target.samefile(p) for p in inputs):
        raise ArgumentError(f"Cannot write '{target}': it is an input. Choose another name.")
    if target.is_dir():
        raise ArgumentError(f"Cannot write '{target}': it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise ArgumentError(f"Cannot write '{target}': the folder '{target.parent}' is missing.")
    if not os.access(target.parent, os.W_OK):
        raise ArgumentError(f"Cannot write '{target}': no permission to write in its folder.")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` on success."""
    target = check_writable(path).resolve()
    if target.exists() and not target.is_file():
        raise ArgumentError(f"Cannot write '{path}': it is not an ordinary file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise ArgumentError(f"Cannot write '{path}': {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
