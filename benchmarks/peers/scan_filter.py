"""The SIRS filter's value and gradient in PyMC: scalar equations in one pytensor.scan over days."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import sirs
from serve import seconds_per_call, serve


def day(y: Any, reported: Any, *rest: Any) -> list[Any]:
    """`reported` is 1 at the end of a week and 0 on other days."""
    state = sirs.one_day(rest[:9], rest[9:12])
    kept, term = sirs.observe(state, y, rest[12], pt.log)
    after = [*kept[:2], 0, *kept[2:], 0, 0, 0]
    return [*(x + reported * (z - x) for x, z in zip(state, after, strict=True)), reported * term]


def prepare(task: dict[str, Any]) -> Any:
    weeks, theta = len(task["y"]), np.array(task["theta"])
    sequences = [np.repeat(task["y"], 7), np.tile([0.0] * 6 + [1.0], weeks)]
    with pm.Model() as model:
        outputs = pytensor.scan(
            day,
            sequences=list(map(pt.as_tensor, sequences)),
            outputs_info=[*map(pt.as_tensor, np.array(sirs.START)), None],
            non_sequences=[pm.Flat(name) for name in ("beta", "gamma", "omega", "rho")],
            return_updates=False,
        )
        pm.Potential("likelihood", outputs[-1].sum())
    wrapper = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    wrapper.set_extra_values({})
    # NUTS calls this directly.
    function = wrapper._pytensor_function
    value, gradient = function(theta)
    return lambda: {
        "seconds": seconds_per_call(lambda: function(theta)),
        "answer": [float(value), *gradient.tolist()],
    }


serve(prepare)
