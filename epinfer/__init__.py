"""Fit stochastic epidemic and population models to time series.

The names in ``__all__`` are the whole public API. The submodules are private.
"""

import sys
from importlib import import_module
from types import ModuleType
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
    "periodogram": "theory.periodogram",
    "load_distribution": "theory.load_law",
    "noisy_oscillator": "theory.oscillator",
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
    "report": "report.page",
    "plot_fit": "report.series",
    "plot_states": "report.series",
    "plot_residuals": "report.series",
    "plot_rt": "report.series",
    "plot_forecast": "report.series",
    "plot_posterior": "report.posterior",
    "plot_spectrum": "report.spectrum",
    "plot_quasi_stationary": "report.persistence",
    "plot_extinction_time": "report.persistence",
    "plot_phase_plane": "report.phase_plane",
    "plot_calibration": "report.calibration",
    "plot_lattice": "report.sites",
    "plot_front": "report.front",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epinfer' has no attribute '{name}'")
    return getattr(import_module(f"epinfer.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(ModuleType):
    """Importing the subpackage `report` would otherwise put it in place of the function."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
