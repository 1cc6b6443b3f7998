"""The choice of simulator."""

from epinfer.simulation.jump_paths import jump_paths
from epinfer.simulation.moment_paths import moment_paths
from epinfer.simulation.request import Paths, Request

METHODS = ("exact", "tau-leap", "lna", "ode")
# The methods whose states are whole numbers.
DISCRETE = ("exact", "tau-leap")


def run_paths(request: Request) -> Paths:
    return jump_paths(request) if request.method in DISCRETE else moment_paths(request)
