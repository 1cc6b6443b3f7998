"""The second process that compiles for a first fit."""

import subprocess
import sys

import pytest

from epinfer.compiler.native.cache import cache_folder
from epinfer.inference import head_start


@pytest.fixture
def endings(tmp_path, monkeypatch):
    """With an empty cache, what would be called at exit for each process that was started."""
    found = []
    monkeypatch.setattr(head_start, "cache_folder", lambda: tmp_path / "cache" / "own")
    monkeypatch.setattr(head_start.atexit, "register", lambda *call: found.append(call))
    yield found
    for end, *arguments in found:
        end(*arguments)


def test_it_compiles_the_entries_that_a_fit_uses_and_does_so_once(endings, tmp_path, school_fit):
    # A file of the user's must not stand in for a module.
    (tmp_path / "numba.py").write_text("raise SystemExit(1)")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setattr(sys, "path", ["", *sys.path])
        head_start.begin_compiling(2)
    ((end, process, claim),) = endings
    assert process.wait() == 0
    end(process, claim)
    made = {path.name.split("-")[0]: path.name for path in tmp_path.rglob("*.nbc")}
    assert all((cache_folder() / made[name]).exists() for name in ("run_filter", "record_in_lanes"))
    head_start.begin_compiling(2)
    assert len(endings) == 1


def test_a_program_that_ends_first_stops_it_and_leaves_the_work_to_the_next(endings):
    head_start.begin_compiling(2)
    end, process, claim = endings.pop()
    end(process, claim)
    assert process.returncode
    head_start.begin_compiling(2)
    assert len(endings) == 1


def test_none_is_started_without_a_core_a_python_or_a_cache(endings, tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("It was started."))
    head_start.begin_compiling(1)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", "/usr/bin/some-program")
        head_start.begin_compiling(2)
    (tmp_path / "cache").write_text("a file in the folder's place")
    head_start.begin_compiling(2)
    assert not endings
