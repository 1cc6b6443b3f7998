"""The SIRS filter's value and gradient in JAX: scalar equations, a scan of days in one of weeks."""

from typing import Any

import jax
import jax.numpy as jnp
import sirs
from serve import seconds_per_call, serve

jax.config.update("jax_enable_x64", True)


def prepare(task: dict[str, Any]) -> Any:
    def log_likelihood(theta: Any) -> Any:
        *rates, rho = theta

        def week(kept: Any, y: Any) -> Any:
            zero = jnp.zeros(())
            state = [*kept[:2], zero, *kept[2:], zero, zero, zero]
            state, _ = jax.lax.scan(lambda z, _: (sirs.one_day(z, rates), None), state, length=7)
            return sirs.observe(state, y, rho, jnp.log)

        first = list(jnp.array([*sirs.START[:2], 0, 0, 0]))
        return jax.lax.scan(week, first, jnp.array(task["y"]))[1].sum()

    function, theta = jax.jit(jax.value_and_grad(log_likelihood)), jnp.array(task["theta"])
    value, gradient = function(theta)
    return lambda: {
        "seconds": seconds_per_call(lambda: jax.block_until_ready(function(theta))),
        "answer": [float(value), *gradient.tolist()],
    }


serve(prepare)
