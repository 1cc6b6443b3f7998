"""What all likelihoods of a time series under a compartment model share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from epinfer._errors import ArgumentError, DataError, NumericalError
from epinfer.data.series import Series, as_series
from epinfer.language.arguments import as_mapping
from epinfer.language.conditions import check_values, positive_parameters
from epinfer.language.scenario import Scenario, make_scenario
from epinfer.likelihood.base import Likelihood
from epinfer.likelihood.cells import scored_cells
from epinfer.likelihood.problem import Problem
from epinfer.likelihood.timeline import timeline_of
from epinfer.simulation.paths import DISCRETE, run_paths
from epinfer.simulation.request import MAX_EVENTS, Paths, Request
from epinfer.simulation.streams import branch
from epinfer.synthetic.observe import observe_paths
from epinfer.synthetic.starts import starting_states

# Replicate data sets are exact while one takes fewer events than this, and by leaping beyond.
AFFORDABLE_EVENTS = 40_000


class SeriesLikelihood(Likelihood):
    """Adds `series`, its `timeline`, and the `columns` index of each cell. Cells go row by row."""

    def __init__(self, problem: Problem) -> None:
        self.scenario, self.series = _read(problem)
        self.timeline = timeline_of(self.series, problem.start)
        if self.series.times[0] == self.timeline.start and not self.scenario.stationary:
            self.scenario = _start_from_first_row(problem, self.scenario, self.series)
        free, self.values = problem.split(self.scenario)
        self.free = {name: {} for name in free}
        check_values(self.scenario, self.values)
        scored = scored_cells(self.scenario, self.series, self.values, self.timeline.start)
        self.rows, self.columns = np.nonzero(scored)
        self.y = self.series.values[scored]
        self.observed = self.series.to_dataset()
        self.row_labels = self.observed["time"].values
        self.problem = replace(problem, data=self.observed)

    @property
    def positive(self) -> set[str]:
        return positive_parameters(self.scenario)

    def by_segment(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """One set of values as the model reads them in each segment, as arrays (segments,)."""
        return {name: np.full(len(self.timeline.resets), value) for name, value in values.items()}

    def cells(self, data: xr.Dataset) -> np.ndarray:
        table = np.column_stack([data[name].values for name in self.series.columns])
        return table[self.rows, self.columns].astype(float)

    def replicate(
        self,
        draws: Mapping[str, np.ndarray],
        count: int,
        seed: np.random.SeedSequence,
        *,
        exact: bool = False,
        cores: int | None = None,
    ) -> xr.Dataset:
        values = {**self.values, **draws}
        check_values(self.scenario, values)
        method = "ode" if self.problem.method == "ode" and not exact else "exact"
        whole = method in DISCRETE
        starts = starting_states(self.scenario, values, count, branch(seed, 0), whole=whole)
        edges, limit = self.timeline.edges, MAX_EVENTS if exact else AFFORDABLE_EVENTS
        request = Request(self.scenario.system, values, starts, edges, method, branch(seed, 1))
        try:
            paths = run_paths(replace(request, cores=cores, max_events=limit))
        except NumericalError:
            if exact or not whole:
                raise
            paths = run_paths(replace(request, cores=cores, method="tau-leap"))
        at_rows = Paths(*(part[:, self.timeline.row_segments + 1] for part in paths))
        columns = observe_paths(self.scenario, values, at_rows, self.series.times, branch(seed, 2))
        arrays = {name: (("sample", "time"), array) for name, array in columns.items()}
        return xr.Dataset(arrays, coords=self.observed.coords)


def scenario_of(problem: Problem, initial: Any = None) -> Scenario:
    scenario = make_scenario(
        problem.model,
        problem.given,
        population=problem.population,
        initial=problem.initial if initial is None else initial,
        observe=problem.observe,
    )
    if not scenario.columns:
        raise ArgumentError(
            f"Say how the data arise from the model '{problem.model.name}', by an observation "
            "such as 'cases ~ Poisson(rho * infection)'."
        )
    return scenario


def _read(problem: Problem) -> tuple[Scenario, Series]:
    scenario = scenario_of(problem)
    names = [column.name for column in scenario.columns]
    try:
        return scenario, as_series(problem.data, names, problem.model.time_unit)
    except DataError as error:
        raise explain_columns(error, problem.observe, names) from None


def explain_columns(error: DataError, observe: Any, names: list[str]) -> DataError:
    """Add the remedy, if the error is that the data lack a column of the model's own."""
    if observe is not None or not any(f"no column '{name}'" in str(error) for name in names):
        return error
    return DataError(
        f"{error} The model observes {', '.join(map(repr, names))} by default. For other columns "
        "give an observation, such as 'in_bed ~ Poisson(I)' for the number now ill or "
        "'new ~ Poisson(rho * infection)' for new cases."
    )


def _start_from_first_row(problem: Problem, scenario: Scenario, series: Series) -> Scenario:
    """A compartment that is counted exactly at the start time needs no initial value."""
    counted = {
        column.target.name: value
        for column, value in zip(scenario.columns, series.values[0], strict=True)
        if column.family == "Exact" and column.target in scenario.system.states and value >= 0
    }
    return scenario_of(problem, counted | as_mapping(problem.initial, "initial"))
