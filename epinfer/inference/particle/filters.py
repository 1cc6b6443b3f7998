"""Particle filters at many points, as independent jobs: on threads or an executor, and resumable.

How points are split into jobs, and each job's random stream, follow from the seed and the counted
cost alone. So the estimates do not depend on the workers or on interruptions.
"""

import functools
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epinfer._errors import ArgumentError, collected_warnings
from epinfer._progress import duration
from epinfer.inference.layout import flat_parts
from epinfer.inference.sampler.nuts import Settings
from epinfer.inference.workers import run_jobs
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.particle.likelihood import ParticleLikelihood
from epinfer.likelihood.particle.sizing import EXACT_EVENTS, FilterSize, shares_of
from epinfer.likelihood.problem import Problem
from epinfer.simulation.request import MAX_EVENTS
from epinfer.simulation.streams import branch, generator_for, map_rows
from epinfer.theory.starts import check_rounding

# A job is about a second's events, so that little is lost with it.
_JOB_COST, _MOST_IN_JOB, _LEAST_JOBS = 5e7, 250, 8
# A filter is given up at this many times the usual cost, as a far-out proposal can explode.
_PATIENCE = 100
_SECONDS_BETWEEN_LINES = 10.0

Record = dict[str, Any]


class Filtered(NamedTuple):
    terms: np.ndarray  # (points, cells)
    cost: float  # of an average point
    errors: dict[int, str]  # why the process could not be simulated, for the points where not

    @property
    def logs(self) -> np.ndarray:
        return self.terms.sum(axis=1)


@dataclass
class _Series:
    """One group. Its likelihood cannot go to another process, and is built again there."""

    problem: Problem
    places: np.ndarray
    shares: np.ndarray | float = 1.0  # of the particles, in each segment

    @functools.cached_property
    def likelihood(self) -> ParticleLikelihood:
        return ParticleLikelihood(self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Series, (self.problem, self.places, self.shares)


def _filter_job(
    groups: Sequence[_Series],
    thetas: np.ndarray,
    size: FilterSize,
    seed: np.random.SeedSequence,
    stop: np.ndarray | None = None,
) -> Record:
    """The groups are independent given theta, so the product of their estimates is unbiased."""
    stop = np.zeros(1, dtype=np.int64) if stop is None else stop
    usual = size.cost / size.particles
    limit = int(min(max(_PATIENCE * usual, EXACT_EVENTS), MAX_EVENTS)) if usual else MAX_EVENTS
    tables, errors, tallies, cost = [], [], [], 0.0
    with collected_warnings() as warnings:
        for index, group in enumerate(groups):
            likelihood, own = group.likelihood, thetas[:, group.places]
            rows = np.flatnonzero(likelihood.allows(likelihood.unpack(own), len(own)))
            streams = branch(seed, index, 0), generator_for(seed, index, 1)
            counts = size.counts(group.shares)
            tally = np.zeros((3, len(likelihood.timeline.resets)))
            options = (counts, size.leaping, limit, *streams, stop)
            found = likelihood.in_turn(likelihood.unpack(own[rows]), len(rows), *options)
            tables.append(np.full((len(thetas), len(likelihood.y)), -np.inf))
            for row, estimate in zip(rows.tolist(), found, strict=False):
                tables[-1][row], cost = estimate.terms, cost + estimate.cost
                if estimate.error:
                    errors.append((row, str(estimate.error)))
                else:
                    tally += estimate.tally(counts)
            tallies.append(tally.tolist())
    record = {"terms": np.hstack(tables).tolist(), "cost": cost, "tallies": tallies}
    return record | {"errors": errors, "warnings": warnings[:1]}


class Filters:
    """`warnings` are those of the model's start, and the first that a filter gave."""

    def __init__(
        self, likelihood: Likelihood, settings: Settings, seed: np.random.SeedSequence
    ) -> None:
        self.settings, self._seed, self._jobs = settings, seed, 0
        self._groups: list[_Series] = []
        with collected_warnings() as rounded:
            for part, places in flat_parts(likelihood).values():
                check_rounding(part.scenario, part.values)
                self._groups.append(_Series(part.problem, places))
                vars(self._groups[-1])["likelihood"] = part
        self._rounded, self._warned = rounded[:1], list[str]()

    @property
    def warnings(self) -> list[str]:
        return self._rounded + self._warned[:1]

    def should_leap(self, thetas: np.ndarray) -> bool:
        with collected_warnings():
            return any(
                group.likelihood.should_leap(
                    [group.likelihood.unpack(theta[group.places]) for theta in thetas],
                    EXACT_EVENTS,
                    branch(self._seed, 0),
                )
                for group in self._groups
            )

    def describe(self, cell: int) -> str:
        for group in self._groups:
            if cell < len(group.likelihood.y):
                break
            cell -= len(group.likelihood.y)
        return group.likelihood.describe(cell)

    def __call__(self, thetas: np.ndarray, size: FilterSize, *, learn: bool = False) -> Filtered:
        """A new, independent estimate at each of `thetas`, of shape (points, parameters).

        With `learn`, later calls spend their particles on the rows where these needed them.
        """
        step = int(min(_JOB_COST / max(size.cost, 1), _MOST_IN_JOB, len(thetas) / _LEAST_JOBS)) or 1
        firsts = dict(enumerate(range(0, len(thetas), step), self._jobs))
        self._jobs += len(firsts)
        parts = {index: thetas[first : first + step] for index, first in firsts.items()}
        kept = {index: self._kept(index, part, size) for index, part in parts.items()}
        records = {index: record for index, record in kept.items() if record}
        records |= self._run({k: part for k, part in parts.items() if k not in records}, size)
        ordered = [records[index] for index in parts]
        self._warned += [warning for record in ordered for warning in record["warnings"]]
        for index, group in enumerate(self._groups if learn else ()):
            tally = np.sum([record["tallies"][index] for record in ordered], axis=0)
            group.shares = shares_of(tally, group.likelihood.first_cells)
        return Filtered(
            np.vstack([record["terms"] for record in ordered]),
            sum(record["cost"] for record in ordered) / len(thetas),
            {firsts[k] + row: error for k in parts for row, error in records[k]["errors"]},
        )

    def _kept(self, index: int, thetas: np.ndarray, size: FilterSize) -> Record | None:
        if not (ledger := self.settings.ledger) or (record := ledger.record(index)) is None:
            return None
        same = record.get("filter") == size.description
        same &= np.shape(points := record.get("thetas", ())) == thetas.shape
        if not (same and np.allclose(points, thetas, rtol=1e-8, atol=0, equal_nan=True)):
            raise ArgumentError(
                f"'{ledger.path(index)}' holds other proposals than this run makes, as happens "
                "after an upgrade or on another kind of processor. Resume where the fit began, or "
                "choose another folder."
            )
        return record

    def _run(self, parts: dict[int, np.ndarray], size: FilterSize) -> dict[int, Record]:
        settings, records, lock = self.settings, {}, threading.Lock()
        jobs = {
            k: (self._groups, part, size, branch(self._seed, 1, k)) for k, part in parts.items()
        }
        total, order = sum(map(len, parts.values())), list(jobs)
        begun = shown = time.perf_counter()

        def finish(index: int, record: Record) -> None:
            nonlocal shown
            if settings.ledger:
                asked = {"thetas": parts[index].tolist(), "filter": size.description}
                settings.ledger.add(index, record | asked)
            with lock:
                records[index], now = record, time.perf_counter()
                if settings.progress and now - shown > _SECONDS_BETWEEN_LINES:
                    shown, done = now, sum(len(parts[k]) for k in records)
                    left = duration((now - begun) * (total - done) / done)
                    line = f"  {done:,} of {total:,} filters; about {left} left"
                    print(line, file=sys.stderr, flush=True)

        def task(row: int, _: np.random.Generator, stop: np.ndarray) -> None:
            record = _filter_job(*jobs[order[row]], stop)
            # A job that was stopped is not whole.
            if not stop[0]:
                finish(order[row], record)

        if settings.executor is None:
            map_rows(task, len(jobs), self._seed, settings.cores)
        else:
            with closing(run_jobs(_filter_job, jobs, settings.executor, settings.cores)) as results:
                for index, record in results:
                    finish(index, record)
        return records
