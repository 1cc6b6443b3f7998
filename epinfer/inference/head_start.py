"""Compiling what every fit shares in a second process, while the first fit does the rest.

The two meet only in the disk cache. If the second process is slow the fit waits at an entry's lock,
and if it is gone the fit compiles the entry itself.
"""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from epinfer import __version__
from epinfer.compiler.native.cache import cache_folder
from epinfer.simulation.streams import usable_cores

# Any model will do to reach the simulator's shared part. This is the quickest to compile.
_LEAST_MODEL = 'compartments = ["X"]\n[transitions]\ndeath = "X -> @ X"'


def begin_compiling(cores: Any) -> None:
    """Start that process, if there is a core for it and this cache has not had one."""
    # In a program that embeds Python, the executable is that program.
    if usable_cores(cores) == 1 or not Path(sys.executable or "").name.startswith("python"):
        return
    claim = cache_folder() / f"begun-{__version__}"
    # The fit itself reports a cache that cannot be written.
    with suppress(OSError):
        claim.parent.mkdir(parents=True, exist_ok=True)
        claim.touch(exist_ok=False)
        known = {
            # An empty entry would be the working directory, which may have changed since.
            "PYTHONPATH": os.pathsep.join(str(entry) for entry in sys.path if entry),
            "EPINFER_CACHE_DIR": str(claim.parents[1]),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | known,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(_end, process, claim)


def _end(process: "subprocess.Popen[bytes]", claim: Path) -> None:
    """The process does not outlive the program. What it leaves undone is for the next to claim."""
    process.kill()
    if process.wait():
        with suppress(OSError):
            claim.unlink()


def _compile() -> None:
    """In the order in which a fit needs them. Each import waits until then, to lose no time."""
    from epinfer.compiler.native.jit import address_of
    from epinfer.likelihood.kalman.filter import run_filter
    from epinfer.likelihood.native import FUNCTION

    address_of(run_filter, *FUNCTION)

    from epinfer.forward.simulate import simulate
    from epinfer.language.model import Model
    from epinfer.simulation.jump.lanes import FEWEST_IN_LANES

    model = Model.from_toml(_LEAST_MODEL)
    simulate(model, {}, initial={"X": 1}, times=[0, 1], replicates=FEWEST_IN_LANES, seed=0, cores=1)


if __name__ == "__main__":
    gc.disable()
    _compile()
    # Python would take a second to put its objects away, and could be killed meanwhile.
    os._exit(0)
