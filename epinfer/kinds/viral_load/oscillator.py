"""The harmonic oscillator that viral loads approach (Dai Pra and Marini 2024, Theorem 5.1).

With rho = alpha / lambda, and time in units of 1 / sqrt(lambda),

    d xi = rho eta dt        d eta = -(r / rho) (1 - rho) xi dt + sqrt(r (1 - rho)) dW

Their (37) prints the variance r (1 - rho) in the place of its root.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epinfer._arguments import as_count
from epinfer._errors import ArgumentError
from epinfer._threads import single_blas_thread
from epinfer.kinds.library import ModelLike
from epinfer.kinds.viral_load.quantities import constant_rates, model_of_loads
from epinfer.simulation.request import MAX_RECORDED
from epinfer.simulation.streams import Seed, generator_for, seed_sequence
from epinfer.theory.arguments import as_elapsed
from epinfer.theory.fluctuations.steady_state import scenario_at


@single_blas_thread
def noisy_oscillator(
    model: ModelLike,
    params: Mapping[str, float],
    *,
    times: Any,
    replicates: int = 1,
    seed: Seed = None,
) -> xr.Dataset:
    """Exact paths of the oscillator that the fluctuations of viral loads approach.

    The limit is of large N and lambda, with r and alpha / lambda fixed. In it, `xi` stands for
    (I - I*) / (sqrt(N) lambda^(1/4)) and `eta` for (V - V*) lambda^(1/4) / sqrt(N), where I* and V*
    are the equilibrium. Both are 0 at time 0.

    Parameters
    ----------
    model, params, replicates, seed
        As in `simulate`, for a model of viral loads.
    times
        In the oscillator's own time, which is the model's times sqrt(lambda).

    Returns
    -------
    xarray.Dataset
        `xi` and `eta` (replicate, time), their `xi_variance` and `eta_variance` (time), and the
        `frequency` in radians per unit of the oscillator's time.

    Examples
    --------
    >>> import epinfer as ep
    >>> rates = {"lambda": 100, "alpha": 70, "r": 5}
    >>> round(ep.noisy_oscillator("dissipative-contact", rates, times=range(9)).frequency.item(), 4)
    1.2247
    """
    model, elapsed = model_of_loads(model), as_elapsed(times)
    if (replicates := as_count(replicates, "replicates")) * len(elapsed) * 2 > MAX_RECORDED:
        raise ArgumentError(f"The paths pass the limit of {MAX_RECORDED:,} recorded numbers.")
    contact, decay, recovery = constant_rates(*scenario_at(model, params, 1e9))
    if not (0 < decay < contact and recovery > 0):
        raise ArgumentError("The oscillator needs r above 0, and alpha between 0 and lambda.")
    ratio = decay / contact
    frequency = np.sqrt(recovery * (1 - ratio))

    # eta + i xi frequency / rho turns steadily, and the noise pushes it along the real axis.
    angles = frequency * np.diff(elapsed, prepend=0.0)
    sizes = np.sqrt(frequency * np.abs(angles + [[1], [-1]] * np.sin(angles)) / 2)
    normals = generator_for(seed_sequence(seed)).standard_normal((replicates, 2, len(elapsed)))
    kicks = (sizes[0] * normals[:, 0] + 1j * sizes[1] * normals[:, 1]) * np.exp(0.5j * angles)
    turns = np.exp(1j * frequency * elapsed)
    paths, scale = np.cumsum(kicks / turns, axis=1) * turns, ratio / frequency
    steady, wobble = frequency**2 * elapsed / 2, frequency * np.sin(2 * frequency * elapsed) / 4
    return xr.Dataset(
        {
            "xi": (("replicate", "time"), paths.imag * scale),
            "eta": (("replicate", "time"), paths.real),
            "xi_variance": ("time", (steady - wobble) * scale**2),
            "eta_variance": ("time", steady + wobble),
            "frequency": frequency,
        },
        {"replicate": np.arange(replicates), "time": elapsed},
        {"model": model.name},
    )
