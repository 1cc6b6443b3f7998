"""The likeliest path to extinction for viral loads, from models of reactions that approach them.

Let a load be K units that each decay at the rate alpha. For every K this has the drift of the
continuous load, and its extra noise is in proportion to 1 / K. So, very nearly, is the inverse of
its action, which is extrapolated from small K.
"""

import functools

import numpy as np
from numpy.polynomial import polynomial

from epinfer._errors import NumericalError
from epinfer.kinds.viral_load.schema import RATES
from epinfer.kinds.viral_load.simulator import plain_rates
from epinfer.language.model import Model
from epinfer.language.scenario import Scenario, make_scenario
from epinfer.language.syntax.algebra import evaluate_all
from epinfer.theory.deterministic.field import field_of
from epinfer.theory.extinction.action import Path
from epinfer.theory.extinction.instanton import Instanton, find_instanton
from epinfer.theory.fluctuations.linear import covariance_at
from epinfer.theory.fluctuations.steady_state import SteadyState

# A spiral that turns more than this is slow to follow. Its noise acts as a diffusion, so the
# variance of V gives the factor by which K = 1 is off.
_SLOW = 20


def load_instanton(steady: SteadyState, guides: tuple[Path, ...]) -> Instanton:
    """The states of the path are I and V."""
    if (expressions := plain_rates(steady.scenario.network)) is None:
        raise NumericalError("For viral loads, the large-deviation method needs constant rates.")
    rates = dict(zip(RATES, evaluate_all(expressions, steady.values).ravel(), strict=True))
    if not rates["alpha"] > 0:
        raise NumericalError("Loads that do not decay make the model 'sis'. Use that one.")
    # Slow decay needs a third point, as the extrapolation then bends.
    units = np.arange(1, 2 if steady.turning > _SLOW else 3 if rates["alpha"] >= rates["r"] else 4)
    values = rates | {"N": steady.field.size[0]}
    found = (_with_units(k, values, steady.state[0], *guides[k - 1 : k]) for k in units.tolist())
    paths, variances = zip(*found, strict=True)
    inverses, finest = [1 / path.action for path in paths], paths[-1]
    action = 1 / polynomial.polyfit(1 / units, inverses, len(units) - 1)[0]
    if len(units) == 1:
        action *= variances[0] / steady.covariance()[1, 1]
    if not finest.action * 0.99 < action < finest.action * 3:
        raise NumericalError("The action of viral loads could not be extrapolated.")
    # Less noise acts as a larger population, and the prefactor grows as the root of that.
    prefactor = finest.log_prefactor + np.log(action / finest.action) / 2
    guides = tuple(guide for path in paths for guide in path.guides)
    return finest._replace(action=action, log_prefactor=prefactor, guides=guides)


def _with_units(
    units: int, values: dict[str, float], infected: float, guide: Path | None = None
) -> tuple[Instanton, float]:
    """The path, and the stationary variance of V."""
    field, alpha, r = field_of(_scenario(units), values), values["alpha"], values["r"]
    state, inflow = np.empty(units + 1), r * infected
    for k in range(units, -1, -1):
        state[k] = inflow / (k * alpha + r)
        inflow = k * alpha * state[k]
    path, loads = find_instanton(field, state, guide), np.arange(units + 1) / units
    states = np.column_stack([path.states.sum(axis=1), path.states @ loads])
    return path._replace(states=states), loads @ covariance_at(field, state[None])[0] @ loads


@functools.cache
def _scenario(units: int) -> Scenario:
    """Xk counts the infected with k units left."""
    names = [f"X{k}" for k in range(units + 1)]
    total = " + ".join(f"{k} * X{k}" for k in range(1, units + 1))
    flows = [f"-> X{units} @ lambda * (N - {' - '.join(names)}) * ({total}) / ({units} * N)"]
    flows += [f"X{k} -> X{k - 1} @ {k} * alpha * X{k}" for k in range(1, units + 1)]
    flows += [f"{name} -> @ r * {name}" for name in names]
    lines = [f"compartments = {names}", f"infected = {names[1:]}", "[transitions]"]
    lines += [f"flow{index} = '{flow}'" for index, flow in enumerate(flows)]
    model = Model.from_toml("\n".join(lines))
    return make_scenario(model, RATES, population=1, initial=None, observe={})
