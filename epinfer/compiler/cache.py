"""The disk cache of compiled code.

Numba checks only a function's own file for changes. Here every cache entry lies under a hash of
all the source that went into it, so an entry is never stale and never rewritten.
"""

import atexit
import functools
import hashlib
import importlib.util
import os
import platform
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import filelock
import numba
import platformdirs

from epinfer._errors import warn
from epinfer._files import atomic_path

_LOCK = threading.RLock()


@functools.cache
def cache_folder() -> Path:
    root = Path(os.environ.get("EPINFER_CACHE_DIR") or platformdirs.user_cache_dir("epinfer"))
    folder = root / f"{sys.implementation.cache_tag}-numba{numba.__version__}-{platform.machine()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn(
            f"Cannot keep compiled code in '{root}' ({error.strerror}), so every run compiles "
            "again. Set EPINFER_CACHE_DIR to a folder that you can write to."
        )
        folder = Path(tempfile.mkdtemp(prefix="epinfer-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def load_generated(source: str, *templates: ModuleType, **names: Any) -> ModuleType:
    """Import generated `source`, which compiles its functions as it is imported.

    `templates` are the modules of epinfer whose compiled functions it calls. `names` are given
    to it as globals, and the source must say in a comment all that they depend on.
    """
    name = "epinfer_" + _digest(source, *map(_fingerprint, templates))
    with _LOCK:
        if name not in sys.modules:
            _build(name, lambda folder: _import(name, folder / "generated.py", source, names))
        return sys.modules[name]


def compiled(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    """Apply a numba `decorator` that compiles at once and caches, to a function of epinfer."""
    module = sys.modules[function.__module__]
    name = f"{function.__name__}_{_fingerprint(module)}"
    with _LOCK:
        return _build(name, lambda folder: decorator(function))


def _build(name: str, make: Callable[[Path], Any]) -> Any:
    folder = cache_folder() / name
    with filelock.FileLock(folder.with_suffix(".lock")), _numba_cache_in(folder):
        existed = folder.exists()
        folder.mkdir(exist_ok=True)
        try:
            return make(folder)
        except Exception:
            if not existed:
                raise
        # A damaged entry can fail in any way. A fault of another kind will show again.
        shutil.rmtree(folder)
        folder.mkdir()
        return make(folder)


@contextmanager
def _numba_cache_in(folder: Path) -> Iterator[None]:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before


def _import(name: str, path: Path, source: str, names: dict[str, Any]) -> None:
    if not path.is_file() or path.read_text() != source:
        with atomic_path(path) as temporary:
            temporary.write_text(source)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification and specification.loader
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    vars(module).update(names)
    try:
        specification.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise


@functools.cache
def _fingerprint(module: ModuleType) -> str:
    """A hash of a module's source and of every module whose compiled functions it imports."""
    homes = {
        getattr(value, "py_func", getattr(value, "_defn", value)).__module__
        for value in vars(module).values()
        if type(value).__module__.startswith("numba.") and callable(value)
    }
    others = sorted(home for home in homes - {module.__name__} if home.startswith("epinfer."))
    own = Path(str(module.__file__)).read_text(encoding="utf-8")
    return _digest(own, *(_fingerprint(sys.modules[home]) for home in others))


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:24]
