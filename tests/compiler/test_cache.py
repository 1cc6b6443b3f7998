import errno
import os
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import filelock
import numba
import pytest

from epinfer import EpinferWarning
from epinfer.compiler.native import buffers, cache
from epinfer.compiler.native.cache import compiled, load_generated
from epinfer.compiler.native.fingerprint import fingerprint
from epinfer.likelihood.kalman import few, update
from epinfer.likelihood.kalman import filter as recursion

PROGRAM = """
import numpy as np
from numba import float64
from epinfer.compiler.native.buffers import REALS, passed, prototype
from epinfer.compiler.native.functions import compile_function
from epinfer.language.syntax.algebra import symbol

x, c = symbol("x"), symbol("c")
address = compile_function((c * x**2,), (x,), (c,)).forward
three, five, out = np.array([[3.0], [5.0], [0.0]])
prototype(REALS, REALS, float64, REALS)(address)(*passed(three, five), 0, *passed(out))
print(out[0])
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    return tmp_path


def double(x):
    return 2 * x


def twice(x):
    return compiled(double, (numba.typeof(x),))(x)


def start(cache):
    environment = os.environ | {"EPINFER_CACHE_DIR": str(cache)}
    command, root = [sys.executable, "-c", PROGRAM], Path(__file__).parents[2]
    return subprocess.Popen(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True)


def test_two_processes_fill_the_cache_at_once_and_a_damaged_entry_heals(tmp_path):
    assert [p.communicate()[0] for p in [start(tmp_path), start(tmp_path)]] == ["45.0\n"] * 2
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert start(tmp_path).communicate()[0] == "45.0\n"


def test_an_entry_is_reused_and_one_with_the_code_of_another_is_not(folder):
    assert (twice(3), twice(0.25)) == (6, 0.5)
    first, second = folder.glob("*.nbc")
    assert sum(compiled(double, (numba.int64,)).stats.cache_hits.values()) == 1
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert (twice(3), twice(0.25)) == (6, 0.5)


@pytest.mark.parametrize(
    ("owner", "name", "code"),
    [
        (Path, "write_bytes", errno.ENOSPC),
        (Path, "mkdir", errno.EROFS),
        (filelock.FileLock, "acquire", errno.EACCES),
        (os, "replace", errno.EPERM),
    ],
)
def test_a_cache_that_cannot_be_written_warns_once(folder, monkeypatch, owner, name, code):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, name, refuse)
    with pytest.warns(EpinferWarning, match=f"{os.strerror(code)}.*EPINFER_CACHE_DIR"):
        assert twice(3) == 6
    assert twice(0.25) == 0.5
    assert not list(folder.glob(".*"))


def test_the_key_follows_imported_constants_and_kernels_and_nothing_else(monkeypatch):
    before = fingerprint(recursion.run_filter)
    monkeypatch.setattr(recursion, "UNUSED", 1, raising=False)
    assert fingerprint(recursion.run_filter) == before
    for module, name, value in [
        (recursion, "FAILED", -7),
        (update, "RAREST", 1e-5),
        (few, "count_logpdf", few.normal_logpdf),
        (recursion, "scratch", recursion.allocate),
        (buffers, "CHECKED", not buffers.CHECKED),
        (recursion.FilterRecord, "__annotations__", {"advance": float}),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, value)
            assert fingerprint(recursion.run_filter) != before, name


def test_the_key_ignores_where_the_source_is_and_knows_the_fields_of_a_tuple():
    moved = load_generated("def f(x):\n    return x + 1\n").f
    before = fingerprint(moved)
    moved.__code__ = moved.__code__.replace(co_filename="elsewhere.py", co_firstlineno=9)
    assert fingerprint(moved) == before
    kinds = [numba.typeof(namedtuple("Pair", fields)(1, 2)) for fields in ("a b", "b a")]
    assert fingerprint(kinds[0]) != fingerprint(kinds[1])


def test_the_key_ignores_the_order_of_imports():
    code = "from epinfer.compiler.native.fingerprint import fingerprint; print(fingerprint())"
    keys = {
        subprocess.check_output([sys.executable, "-c", f"import {first}; {code}"])
        for first in ("numba", "numba.types")
    }
    assert len(keys) == 1
