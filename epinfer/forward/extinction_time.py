"""`extinction_time`: how long until the infected, or the whole population, are gone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from epinfer._arguments import as_choice, as_count, as_number
from epinfer._errors import ArgumentError, NumericalError
from epinfer._threads import single_blas_thread
from epinfer.kinds.library import ModelLike, lasting_model, ready_model
from epinfer.language.indices.stacking import stacked
from epinfer.language.scenario import Scenario
from epinfer.simulation.streams import Seed, branch, seed_sequence
from epinfer.theory.arguments import as_numbers
from epinfer.theory.deterministic.field import Field, field_of
from epinfer.theory.deterministic.imports import without_imports
from epinfer.theory.deterministic.outbreak import outbreak_duration
from epinfer.theory.deterministic.structure import is_single_outbreak
from epinfer.theory.extinction import lifetime, seasonal
from epinfer.theory.extinction.early import simulate_from
from epinfer.theory.extinction.lifetime import Lifetime
from epinfer.theory.extinction.splitting import splitting_plan
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.fluctuations.steady_state import SteadyState, steady_state_of
from epinfer.theory.qsd import exact
from epinfer.theory.qsd.fleming_viot import Plan
from epinfer.theory.seasons.periodic_field import is_seasonal, periodic_field
from epinfer.theory.seasons.seasonal_state import seasonal_state_of
from epinfer.theory.setting import Timing, forcing_at
from epinfer.timevarying.forcing import Forcing

METHODS = (
    "auto",
    "exact",
    "large-deviation",
    "moderate-deviation",
    "clt",
    "simulation",
    "splitting",
)
MAX_EVENTS = 500_000_000
_DEATHS = 2000


@dataclass(frozen=True, eq=False)
class ExtinctionTime:
    """A mean time to extinction, in the model's unit of time.

    Attributes
    ----------
    log10_mean : float
    method : str
        The method that was used.
    log10_error : float or None
        The Monte Carlo standard error of `log10_mean`, where anything was simulated.
    probability : float, numpy.ndarray or None
        The chance of extinction within each `horizon` that was asked for.
    action : float or None
        The exponent per head of population: the time grows as exp(N * action).
    path : xarray.Dataset or None
        The likeliest way to extinction under "large-deviation": counts along "time".
    """

    log10_mean: float
    method: str
    log10_error: float | None = None
    probability: Any = None
    action: float | None = None
    path: xr.Dataset | None = field(default=None, repr=False)

    @property
    def mean(self) -> float:
        """The time itself, which is infinite if it is beyond floating point."""
        return 10**self.log10_mean if self.log10_mean < 308 else math.inf


@single_blas_thread
def extinction_time(
    model: ModelLike,
    params: Mapping[str, Any],
    *,
    population: float | None = None,
    method: str = "auto",
    initial: Mapping[str, float | str] | str | None = None,
    horizon: Any = None,
    depth: float | None = None,
    forcing_period: float | None = None,
    covariates: Any = None,
    arrays: Mapping[str, Any] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
    seed: Seed = None,
    cores: int | None = None,
    max_events: int = MAX_EVENTS,
) -> ExtinctionTime:
    """The mean time until the infected, or else the whole population, are gone.

    Imported cases are switched off. Under seasonal rates the start is at t = 0.

    Parameters
    ----------
    model, params, population
        As in `simulate`.
    method
        "exact", "simulation", "large-deviation", "splitting", or the Gaussian estimates "clt" and
        "moderate-deviation". "auto" takes the first of the first four that applies and is
        affordable. Seasonal rates have "exact", "simulation" and "splitting".
    initial
        Counts to start from, as in `simulate`. By default the start is quasi-stationary.
    horizon
        A time, or several, for which to give the probability of extinction.
    depth
        For "moderate-deviation": the fall below the equilibrium to wait for, as a share of N.
        By default it is the whole way to zero.
    forcing_period, covariates
        As in `analyze`.
    arrays, indices
        For a model with indices, the values of its arrays and its labels, as in `load_model`.
    seed, cores
        For simulation. The seed fixes the result, whatever `cores` is.
    max_events
        About the most events to simulate.

    Returns
    -------
    ExtinctionTime
        With `log10_mean`, `mean`, `method`, `log10_error`, `probability`, `action` and `path`.

    Examples
    --------
    >>> import epinfer as ep
    >>> time = ep.extinction_time("sis", {"R0": 2, "gamma": 1}, population=1000)
    >>> time.method, round(time.log10_mean, 3)
    ('exact', 83.085)
    """
    method, horizons = as_choice(method, "method", METHODS), _as_horizons(horizon)
    if depth is not None and method != "moderate-deviation":
        raise ArgumentError("depth is for the method 'moderate-deviation' alone.")
    depth = None if depth is None else as_number(depth, "depth")
    plan = Plan(as_count(max_events, "max_events"), _DEATHS)
    job = _Job(method, horizons, depth, plan, seed_sequence(seed), cores)
    model = lasting_model(ready_model(model, arrays, indices, None, initial), "extinction time")
    forcing = forcing_at(model, params, population, initial, Timing(covariates, forcing_period))
    scenario, values = without_imports(forcing.scenario, forcing.by_segment()), forcing.values
    closed = replace(forcing, scenario=scenario)
    periodic = is_seasonal(closed)
    rates = periodic_field(closed).first if periodic else field_of(scenario, values)
    lifetime.require_mortal(rates)
    try:
        if periodic:
            found, chances = job.in_seasons(closed, initial is not None and not scenario.stationary)
        elif initial is None or scenario.stationary:
            found = job.from_rest(steady_state_of(scenario, values))
            chances = found.chances(horizons)
        else:
            _, traits = model.rules.split_initial(initial)
            found, chances = job.from_state(scenario, values, rates, traits)
    except OutOfReachError as error:
        raise NumericalError(f"{error} The method 'auto' picks one that applies.") from None
    lifetime.warn_of_limits(rates, found.reliable)
    return ExtinctionTime(
        float(found.log_time / math.log(10)),
        found.method,
        None if found.log_error is None else float(found.log_error / math.log(10)),
        None if horizon is None else chances if np.ndim(horizon) else float(chances[0]),
        None if found.action is None else float(found.action / rates.size[0]),
        _path(found, rates),
    )


@dataclass(frozen=True)
class _Job:
    method: str
    horizons: np.ndarray
    depth: float | None
    plan: Plan
    seed: np.random.SeedSequence
    cores: int | None

    def from_rest(self, steady: SteadyState) -> Lifetime:
        seed = branch(self.seed, 0)
        match self.method:
            case "auto":
                return lifetime.by_best(steady, exact.MODEST, self.plan, seed, self.cores)
            case "exact":
                return lifetime.by_exact(steady, exact.FULL)
            case "large-deviation":
                return lifetime.by_large_deviation(steady)
            case "splitting":
                return lifetime.by_splitting(steady, self.plan, seed, self.cores)
            case "simulation":
                rough = lifetime.attempt_large_deviation(steady)
                expected = lifetime.expected_log_time(steady, rough)
                return lifetime.by_simulation(steady, self.plan, expected, seed, self.cores)
        return lifetime.by_gaussian(steady, self.method, self.depth)

    def in_seasons(self, forcing: Forcing, from_state: bool) -> tuple[Lifetime, np.ndarray]:
        if self.method not in seasonal.METHODS:
            raise ArgumentError(
                f"The method '{self.method}' needs constant rates. For seasonal ones, choose from: "
                f"{', '.join(seasonal.METHODS)}."
            )
        state = seasonal_state_of(forcing, None, self.cores)[0]
        effort = exact.FULL if self.method == "exact" else exact.MODEST
        plan = self.plan if self.method == "simulation" else splitting_plan(self.plan)
        found = seasonal.seasonal_lifetime(
            state, self.method, effort, plan, branch(self.seed, 0), self.cores
        )
        if not from_state:
            return found, found.chances(self.horizons)
        start, seed = _whole_start(state.field.first)[1], branch(self.seed, 1)
        return seasonal.lifetime_from(state, start, self.horizons, found, effort, plan, seed)

    def from_state(
        self,
        scenario: Scenario,
        values: Mapping[str, float],
        rates: Field,
        traits: np.ndarray | None,
    ) -> tuple[Lifetime, np.ndarray]:
        counts, start = _whole_start(rates)
        if self.depth is not None:
            raise ArgumentError("depth is measured from the equilibrium, so leave out initial.")
        steady = None if is_single_outbreak(rates.equations) else steady_state_of(scenario, values)
        if self.method in ("auto", "exact"):
            effort = exact.FULL if self.method == "exact" else exact.MODEST
            try:
                time, chances = exact.exact_from_state(rates, steady, start, self.horizons, effort)
                return Lifetime("exact", time), chances
            except OutOfReachError:
                if self.method == "exact":
                    raise
        if steady:
            later = self.from_rest(steady)
            # The larger the population, the longer one case takes to grow or many to dwindle.
            span = (6 + np.log1p(counts.sum()) / 2) / steady.relaxation
        elif self.method in ("auto", "simulation"):
            later, span = Lifetime("simulation", np.inf), 20 * outbreak_duration(rates)
        else:
            raise ArgumentError("For a single outbreak, use 'auto', 'exact' or 'simulation'.")
        course = simulate_from(
            rates,
            values,
            counts,
            self.horizons,
            traits=traits,
            span=span,
            log_remainder=later.log_time,
            events=self.plan.events,
            seed=branch(self.seed, 1),
            cores=self.cores,
        )
        error = math.hypot(course.log_error, later.log_error or 0.0)
        method = "simulation" if later.method == "exact" else later.method
        found = later._replace(method=method, log_time=course.log_time, log_error=error)
        return found, course.chances


def _whole_start(rates: Field) -> tuple[np.ndarray, np.ndarray]:
    """The initial counts of all compartments, and of the variables."""
    names = rates.equations.network.model.compartments
    counts = rates.rounded(np.maximum(rates.initial[0], 0.0), names)
    start = rates.reduce(counts).astype(int)
    if not start @ rates.equations.cases:
        raise ArgumentError("The initial state is extinct already. Start with 1 or more.")
    return counts, start


def _as_horizons(horizon: Any) -> np.ndarray:
    horizons = as_numbers([] if horizon is None else horizon, "The horizon")
    if (horizons <= 0).any():
        raise ArgumentError(f"The horizon must be a time above 0, not {horizons.min():g}.")
    return horizons


def _path(found: Lifetime, rates: Field) -> xr.Dataset | None:
    if not (found.deviation and (path := found.deviation.path)):
        return None
    columns = zip(rates.equations.compartments, rates.counts(path.states).T, strict=True)
    flat = xr.Dataset({k: ("time", v) for k, v in columns}, {"time": path.times - path.times[0]})
    return stacked(flat, rates.equations.network.model)
