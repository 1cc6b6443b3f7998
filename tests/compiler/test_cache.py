import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import ctypes
from epinfer.compiler.functions import compile_function
from epinfer.language.algebra import symbol

x, c = symbol("x"), symbol("c")
address = compile_function((c * x**2,), (x,), (c,)).forward
kinds = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p]
three, five, out = map(ctypes.c_double, (3, 5, 0))
function = ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(address)
function(ctypes.byref(three), ctypes.byref(five), 0, ctypes.byref(out))
print(out.value)
"""


def start(cache):
    environment = os.environ | {"EPINFER_CACHE_DIR": str(cache)}
    command, root = [sys.executable, "-c", PROGRAM], Path(__file__).parents[2]
    return subprocess.Popen(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True)


def test_two_processes_fill_the_cache_at_once_and_a_damaged_entry_heals(tmp_path):
    assert [p.communicate()[0] for p in [start(tmp_path), start(tmp_path)]] == ["45.0\n"] * 2
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert start(tmp_path).communicate()[0] == "45.0\n"
