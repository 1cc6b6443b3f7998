"""A Fleming-Viot particle system: copies of the exact process, the dead replaced by the living.

The particles' distribution tends to the quasi-stationary one, and their death rate to one over the
mean time to extinction. Islands of particles run independently, which gives the error.
"""

from typing import NamedTuple

import numpy as np

from epinfer.simulation.exact import DONE, STOPPED, new_workspace
from epinfer.simulation.jump_paths import failure, record_exact
from epinfer.simulation.process import compile_process
from epinfer.simulation.request import MAX_EVENTS, Request
from epinfer.simulation.streams import branch, generator_for, run_in_blocks
from epinfer.theory.gaussian import gaussian_states, with_downstream
from epinfer.theory.regime import Regime

_FEWEST = 16
_KEPT = 50_000


class Plan(NamedTuple):
    """Each island runs until it has its share of the `deaths` and `samples`, or of the `events`."""

    events: float
    deaths: int = 0
    samples: int = 0
    islands: int = 8
    most: int = 256


class Census(NamedTuple):
    states: np.ndarray  # (samples, all of the model's compartments)
    deaths: int
    log_time: float
    log_error: float


class _Island(NamedTuple):
    states: np.ndarray
    deaths: int
    decay: float  # minus the logarithm of the share that survived
    duration: float


def events_needed(regime: Regime, plan: Plan, log_time: float, deaths: int) -> float:
    """About how many events it takes to see that many extinctions."""
    time = deaths * np.exp(min(log_time, 600)) + min(plan.islands, 2) * _FEWEST * _burn_in(regime)
    return time * _event_rate(regime)


def run_particles(
    regime: Regime, plan: Plan, seed: np.random.SeedSequence, cores: int | None
) -> Census:
    affordable = plan.events / (3 * _burn_in(regime) * _event_rate(regime))
    plan = plan._replace(islands=int(min(max(affordable / _FEWEST, 2), plan.islands)))
    size = int(np.clip(affordable / plan.islands, _FEWEST, plan.most))
    found: dict[int, _Island] = {}

    def task(rows: slice, _: np.random.Generator, stop: np.ndarray) -> None:
        for row in range(rows.start, rows.stop):
            found[row] = _run_island(regime, plan, size, branch(seed, row, 0), stop)

    compile_process(regime.scenario.system)
    run_in_blocks(task, plan.islands, seed, cores)
    states, deaths, decays, durations = zip(*(found[row] for row in sorted(found)), strict=True)
    if not sum(deaths):
        return Census(np.concatenate(states), 0, np.inf, np.inf)
    rate = sum(decays) / sum(durations)
    residuals = np.array(decays) - rate * np.array(durations)
    between = (residuals**2).sum() * plan.islands / max(plan.islands - 1, 1) / sum(decays) ** 2
    error = np.sqrt(max(between, 1 / sum(deaths)))
    return Census(np.concatenate(states), sum(deaths), -np.log(rate), error)


def _run_island(
    regime: Regime,
    plan: Plan,
    size: int,
    seed: np.random.SeedSequence,
    stop: np.ndarray,
) -> _Island:
    system, field = regime.scenario.system, regime.field
    process, generator = compile_process(system), generator_for(seed)
    work = new_workspace(process.kernels, stop)
    states = with_downstream(regime, _first_states(regime, size, generator), generator, whole=True)
    burn_in, stage = _burn_in(regime), min(0.5 / regime.relaxation, 0.2 * _lifetime(regime))
    clock, events, deaths, decay, duration, seen = 0.0, 0.0, 0, 0.0, 0.0, 0
    kept: list[np.ndarray] = []
    while not stop[0]:
        request = Request(system, regime.values, states, np.array([0.0, stage]), "exact", seed)
        paths, options = request.empty_paths(), (request.segments, MAX_EVENTS, generator, work)
        coefficients = request.coefficients(process.expressions, slice(0, size))
        status, row, _ = record_exact(process.kernels, coefficients, paths, *options)
        if status not in (DONE, STOPPED):
            state, t = paths.states[row, 1], clock + work.clock[0]
            raise failure(system, regime.values, state, t, status, MAX_EVENTS)
        events += paths.events.sum() + size
        dead = (field.reduce(paths.states[:, 1]) @ field.vital == 0) & regime.mortal
        if dead.all():
            stage /= 4
            continue
        states, clock = paths.states[:, 1], clock + stage
        states[dead] = states[generator.choice(np.flatnonzero(~dead), dead.sum())]
        if clock > burn_in:
            deaths, duration = deaths + dead.sum(), duration + stage
            decay, seen = decay - np.log1p(-dead.mean()), seen + size * stage * regime.relaxation
            if len(kept) * size < _KEPT:
                kept.append(states)
            enough = deaths * plan.islands >= plan.deaths and seen * plan.islands >= plan.samples
            if (enough and duration > burn_in / 3) or events * plan.islands > plan.events:
                break
        elif plan.deaths and events * plan.islands > 2 * plan.events:
            break
        if dead.mean() > 0.3:
            stage /= 2
    return _Island(np.concatenate(kept or [states]), int(deaths), decay, duration)


def _first_states(regime: Regime, size: int, generator: np.random.Generator) -> np.ndarray:
    if regime.persists:
        return gaussian_states(regime, size, generator, whole=True)
    return np.tile(regime.centre * 1.0, (size, 1))


def _lifetime(regime: Regime) -> float:
    return float(np.exp(np.fmin(regime.window.log_time[0], 600))) if regime.mortal else np.inf


def _burn_in(regime: Regime) -> float:
    return min(3 / regime.relaxation, 30 * _lifetime(regime))


def _event_rate(regime: Regime) -> float:
    field, state = regime.wide
    spread = regime.window.spread[0] @ regime.field.vital
    # Near the threshold the survivors hold more cases than the equilibrium, if the supply allows.
    supply = np.fmin(regime.recovery_of_others / regime.window.rate[0], 1.0)
    typical = state + field.vital * (1 + spread * supply) * (regime.z < 1)
    return float(np.abs(field.rates(typical[None])).sum())
