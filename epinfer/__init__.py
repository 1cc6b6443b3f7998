"""Fit stochastic epidemic and population models to time series.

The names in ``__all__`` are the whole public API. The submodules are private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that `import epinfer` does not wait for PyMC.
_HOMES = {
    "ArgumentError": "_errors",
    "DataError": "_errors",
    "EpinferError": "_errors",
    "EpinferWarning": "_errors",
    "ModelError": "_errors",
    "NumericalError": "_errors",
    "Model": "language.model",
    "load_model": "language.library",
    "example_data": "data.examples",
    "read_cases": "data.read",
    "simulate": "synthetic.simulate",
    "analyze": "theory.analysis",
    "spectrum": "theory.analysis",
    "quasi_stationary": "theory.qsd",
    "extinction_time": "theory.extinction",
    "invert_survivors": "theory.spatial_inversion",
    "log_likelihood": "likelihood.evaluate",
    "build": "inference.build",
    "fit": "inference.fit",
    "load": "checks.opening",
    "save": "inference.storage",
    "hidden_states": "inference.hidden",
    "residuals": "inference.hidden",
    "forecast": "inference.forecast",
    "estimate_resilience": "inference.resilience",
    "hubverse_table": "inference.hubverse",
    "backtest": "checks.backtest",
    "calibrate": "checks.calibrate",
    "verify": "checks.verify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epinfer' has no attribute '{name}'")
    return getattr(import_module(f"epinfer.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
