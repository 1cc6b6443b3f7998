"""Covariates, from a model file and from the user's table."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epinfer._errors import ArgumentError, DataError, suggest, warn
from epinfer.data.examples import example_data, is_example
from epinfer.data.names import DAYS, is_time_name
from epinfer.data.read import read_cases
from epinfer.data.series import Series, as_series
from epinfer.data.timeline import show_time
from epinfer.language.arguments import as_choice, as_mapping
from epinfer.language.checks import parameter_names
from epinfer.language.delays import with_delays
from epinfer.language.model import Model
from epinfer.language.scenario import observations_of
from epinfer.language.varying import INTERPOLATIONS, Covariate
from epinfer.synthetic.course import Signal


def as_table(covariates: Any) -> Any:
    """The user's covariates as something whose items are the names of its columns."""
    if is_example(covariates):
        return example_data(covariates)
    if isinstance(covariates, str | os.PathLike):
        return read_cases(covariates, absent="skip", quiet=True)
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.name is not None:
        return (
            covariates.to_frame() if isinstance(covariates, pd.Series) else covariates.to_dataset()
        )
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise ArgumentError("covariates must be a table with a time column, or the path of one.")
    return covariates


def read_covariates(model: Model, covariates: Any, observe: Any) -> Series | None:
    """The columns of the user's table that are named like a parameter of the model."""
    if covariates is None:
        return None
    observed = observations_of(model, observe)
    names = [*parameter_names(with_delays(model, observed)), "N"]
    table = as_table(covariates)
    columns = [str(c) for c in table if not is_time_name(str(c)) and c not in observed]
    used = [column for column in table if column in names]
    spare = [column for column in columns if column not in names]
    if not used:
        advice = suggest(spare[0] if spare else "", names)
        raise DataError(f"No column of the covariates is a parameter of '{model.name}'. {advice}")
    if spare:
        warn(f"The model uses no covariate called '{spare[0]}'. {suggest(spare[0], names)}")
    return as_series(table, used, model.time_unit)


def covariate_signals(
    model: Model,
    table: Series | None,
    interpolation: Any,
    given: Collection[str],
    span: tuple[float, float],
    data: Series | None = None,
) -> tuple[Signal, ...]:
    """The covariates on the time scale of the `data`, checked to cover the `span`.

    One of the model's own gives way to a column of the table, or to a value or prior (`given`).
    """
    columns = table.columns if table else ()
    if isinstance(interpolation, str):
        interpolation = dict.fromkeys(columns, interpolation)
    chosen = as_mapping(interpolation, "interpolation")
    for name in chosen:
        as_choice(name, "covariate", columns)
    signals = []
    for name, declared in model._covariates.items():
        if name in columns or name in given or (name == "N" and not declared.times):
            continue
        if not declared.times:
            raise ArgumentError(
                f"The model '{model.name}' needs the covariate '{name}'. Give a table with that "
                "column as covariates, or give it a constant value."
            )
        signals.append(_declared(name, declared, model, data))
    for index, name in enumerate(columns):
        assert table
        if name in given:
            raise ArgumentError(f"'{name}' is a covariate, so it cannot have a value or a prior.")
        default = model._covariates.get(name, Covariate("step")).interpolation
        way = as_choice(chosen.get(name, default), "interpolation", INTERPOLATIONS)
        present = ~np.isnan(table.values[:, index])
        knots = _aligned(table, data)[present]
        signals.append(Signal(name, knots, None, table.values[present, index], way == "linear"))
    for signal in signals:
        _check_covers(signal, span, data)
    return tuple(signals)


def _declared(name: str, declared: Covariate, model: Model, data: Series | None) -> Signal:
    knots = np.array(declared.times)
    if data and data.labels.dtype.kind == "M" and declared.period:
        # Dates count from the first row, but a yearly or weekly pattern belongs to the calendar.
        days, first = declared.period * DAYS[model.time_unit or "day"], data.labels[0]
        if 365 <= days <= 365.25:
            knots += data.to_time(first.astype("M8[Y]").astype("M8[D]"))
        elif np.isclose(days, 7):
            monday = np.busday_offset(first.astype("M8[D]"), 0, "backward", weekmask="Mon")
            knots += data.to_time(monday)
    linear = declared.interpolation == "linear"
    return Signal(name, knots, declared.period, np.array(declared.values), linear)


def _aligned(table: Series, data: Series | None) -> np.ndarray:
    dated = table.labels.dtype.kind == "M"
    if dated and (data is None or data.labels.dtype.kind != "M"):
        raise DataError("The covariates have dates but the other times are numbers. Use one kind.")
    return table.times + data.to_time(table.labels[0]) if data and dated else table.times


def _check_covers(signal: Signal, span: tuple[float, float], data: Series | None) -> None:
    if not len(signal.knots):
        raise DataError(f"Every value of the covariate '{signal.name}' is missing.")
    slack = 1e-9 * (span[1] - span[0])
    if signal.period or (
        signal.knots[0] <= span[0] + slack and signal.knots[-1] >= span[1] - slack
    ):
        return
    times = np.array([signal.knots[0], signal.knots[-1], *span])
    first, last, start, end = map(show_time, data.to_labels(times) if data else times)
    raise DataError(
        f"The covariate '{signal.name}' runs from {first} to {last}, but it is needed from {start} "
        f"to {end}. It is never extrapolated: add rows to cover that span."
    )
