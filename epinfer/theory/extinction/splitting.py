"""The mean time to extinction from a weighted ensemble, for rates that are seasonal or noisy.

Where extinction is too rare even for splitting, the ensemble is run in coarser populations, in
which one individual stands for k. Large deviations (WKB) give the time's dependence on k as

    log tau = action / k + log(k) / 2 + constant

so two values of k extrapolate to k = 1.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from epinfer.simulation.streams import branch, generator_for, run_in_blocks
from epinfer.theory.fluctuations.birth_death import OutOfReachError
from epinfer.theory.qsd.ensemble import Ensemble, costs_of, stages_of
from epinfer.theory.qsd.fleming_viot import Plan
from epinfer.theory.seasons.seasonal_state import SeasonalState

_FEWEST = 96
# Copies are not split once the hazard of a batch is this large.
_COMMON = 2.0
# The share of the events for a first run, and the relative error that is small enough.
_PILOT, _AIM = 1 / 16, 0.06
# Beyond about this, the logarithm of a time is in proportion to the population.
RARITY = 3.0
# In units of the model's memory: the time to settle, that where extinction is rare, and the
# least time to measure for.
_SETTLING, _RARE_SETTLING, _MEASURED = 3.0, 8.0, 6.0


class Decay(NamedTuple):
    """`hazards` has each stage's share of the hazard of a lap of the ensemble."""

    method: str
    log_time: float
    log_error: float
    hazards: np.ndarray


def splitting_plan(plan: Plan) -> Plan:
    """Splitting takes fewer islands than plain simulation, with more copies in each."""
    return Plan(
        plan.events / (1 if plan.islands > 1 else 6),
        islands=min(plan.islands, 2),
        most=2 * plan.most,
    )


def least_events(state: SeasonalState) -> float:
    """About what the smallest ensemble costs."""
    return _FEWEST * (_RARE_SETTLING + _MEASURED / 2) * state.memory * min(costs_of(state))


def ensemble_decay(
    state: SeasonalState,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    *,
    split: bool = True,
    expected: float | None = None,
) -> Decay:
    """`expected` is a guess at the logarithm of the time, which saves runs.

    Several islands first run on a small share of the events, and again only if that is not enough.
    """
    budget = plan.events
    if split and plan.islands > 1:
        plan = plan._replace(events=budget * _PILOT)
    # The logarithm of the time, in memories, up to which an ensemble of this size is trusted.
    reach, unit = (24.0 if plan.islands > 1 else 18.0), math.log(state.memory)
    guess = max(state.averaged.z, 0) ** 2 / 2 if expected is None else expected - unit
    coarseness = guess / (0.7 * reach) if split and guess > 1.5 * reach else 1.0
    runs: dict[float, Decay] = {}
    tried = False

    def again(more: float, coarseness: float, key: int) -> Decay:
        larger = plan._replace(events=more * plan.events, most=int(more * plan.most))
        return _run(state, larger, branch(seed, 10, key), cores, coarseness, split)

    for attempt in range(10 if split else 1):
        found = _run(state, plan, branch(seed, attempt), cores, coarseness, split)
        rarity, tried = found.log_time - unit, tried or coarseness == 1
        if rarity > (1.5 if coarseness == 1 else 1.1) * reach:
            coarseness *= min(rarity / (0.7 * reach), 3.0)
            continue
        if coarseness == 1:
            more = min((found.log_error / _AIM) ** 2, budget / plan.events)
            return again(more, 1.0, 0) if more > 1.5 else found
        runs[coarseness] = found
        finest = min(runs)
        if runs[finest].log_time - unit < 0.45 * reach:
            coarseness = max(finest * max(runs[finest].log_time - unit, 3) / (0.8 * reach), 1.0)
        elif coarser := [k for k in runs if k > 1.6 * finest]:
            pair = finest, min(coarser)
            if not tried and _extrapolated(*pair, runs).log_time - unit < 1.1 * reach:
                coarseness = 1.0
                continue
            if (more := budget / plan.events / 3) > 1.5:
                runs = {k: again(more, k, key) for key, k in enumerate(pair)}
            return _extrapolated(*pair, runs)
        else:
            coarseness = 2.2 * finest
    how = "splitting" if split else f"{plan.events:.3g} events"
    raise OutOfReachError(f"Extinction is too rare to simulate with {how}.")


def _extrapolated(fine: float, coarse: float, runs: dict[float, Decay]) -> Decay:
    beyond = (1 - 1 / fine) / (1 / fine - 1 / coarse)
    weights, sizes = np.array([1 + beyond, -beyond]), np.array([fine, coarse])
    logs, errors = np.array([runs[k][1:3] for k in sizes]).T
    log_time = max(weights @ (logs - np.log(sizes) / 2), logs[0])
    return Decay(
        "extrapolated splitting", log_time, math.hypot(*weights * errors), runs[fine].hazards
    )


def _run(
    state: SeasonalState,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int | None,
    coarseness: float,
    split: bool,
) -> Decay:
    lap = state.period * stages_of(state).periods
    settling = math.ceil((_RARE_SETTLING if split else _SETTLING) * state.memory / lap)
    # A batch is whole cycles, and long enough to be nearly independent of the next.
    batch = state.length * math.ceil(state.memory / lap / state.length)
    batches = max(math.ceil(_MEASURED * state.memory / lap / batch), 2)
    exactly, leaping = costs_of(state, coarseness)
    per_copy = plan.events / plan.islands / ((settling + batches * batch) * lap)
    exact = exactly < 2 * leaping or per_copy / exactly >= plan.most
    affordable = per_copy / (exactly if exact else leaping)
    if affordable < _FEWEST / 40:
        raise OutOfReachError(
            "The model forgets its state too slowly, beside its rates, for simulated copies to "
            "settle within the limit of events."
        )
    size = int(np.clip(affordable, _FEWEST, plan.most))
    spare = np.clip(affordable / size, 0.5, 4 if split else 1000)
    batches = max(math.floor(batches * spare) if spare > 1 else math.ceil(batches * spare), 2)
    starts = state.path[np.arange(size) % len(state.path), 0]
    ensemble = functools.partial(Ensemble, state, starts, exact=exact, coarseness=coarseness)
    found: dict[int, np.ndarray] = {}

    def task(rows: slice, _: np.random.Generator, stop: np.ndarray) -> None:
        for island in range(rows.start, rows.stop):
            copies = ensemble(generator_for(seed, island, 0), stop)
            found[island] = _hazards(copies, batch, batches, split, plan.deaths / plan.islands)

    # Compiling comes before the threads.
    ensemble(generator_for(seed), np.zeros(1, np.int64))
    run_in_blocks(task, plan.islands, seed, cores)
    hazards = np.concatenate([found[island] for island in sorted(found)])
    totals = hazards.sum(axis=1)
    method = ("splitting" if split else "simulation") + ("" if exact else " by tau-leaping")
    if totals.sum() * batch * size < 10 * (not split) or not totals.any():
        return Decay(method, np.inf, np.inf, hazards[0])
    error = float(totals.std(ddof=1) / totals.mean()) / math.sqrt(len(totals))
    log_time = math.log(lap / totals.mean())
    if split:
        # A few batches can agree by luck. Between seeds, the error is about this or more.
        error = max(
            error, max(log_time - math.log(state.memory), 0.5) * math.sqrt(1 / size / len(totals))
        )
    return Decay(method, log_time, error, hazards.sum(axis=0) / totals.sum())


def _hazards(copies: Ensemble, batch: int, batches: int, split: bool, deaths: float) -> np.ndarray:
    """Each batch's mean hazard in each stage of a lap, shape (batches, stages)."""
    state = copies.state
    laps: list[np.ndarray] = []

    def go_on(count: int) -> None:
        for _ in range(0 if copies.work.stop[0] else count):
            # Copies in far less danger of dying than the last batch was would be wasted.
            recent = np.median([lap.sum() for lap in laps[-3 * batch :]] or [0.0]) * batch
            laps.append(copies.lap(recent / 10 if split and recent < _COMMON else None))

    per_memory = state.memory / (state.period * copies.stages.periods)
    go_on(math.ceil(_SETTLING * per_memory))
    # A rare way to extinction is a long one, and the first copies to die have come by a short cut.
    if split and np.sum(laps[-batch:]) < 0.03:
        go_on(math.ceil(_RARE_SETTLING * per_memory) - len(laps))
        if not np.any(laps[:-batch] or laps):
            go_on(len(laps))
    first = len(laps)
    for done in range(batches if np.any(laps) or not split else 1):
        go_on(batch)
        if not split and done > 3 and np.sum(laps[first:]) * len(copies.weights) > deaths:
            break
    return np.reshape(laps[first:], (-1, batch, copies.stages.parts)).mean(axis=1)
