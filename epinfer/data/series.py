"""The checked arrays that a likelihood reads, made from whatever the user passed as data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epinfer._errors import DataError, suggest, warn
from epinfer.data.examples import EXAMPLES, example_data
from epinfer.data.read import read_cases

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True, eq=False)
class Series:
    """Observations on the time scale of one model."""

    times: np.ndarray
    values: np.ndarray
    columns: tuple[str, ...]
    labels: np.ndarray
    time_unit: str | None = None

    def to_time(self, value: Any) -> float:
        """Put a number, date or date string on the scale of `times`."""
        try:
            return float(value)
        except (TypeError, ValueError):
            days = (pd.Timestamp(value) - self.labels[0]) / pd.Timedelta(days=1)
            return days / DAYS[self.time_unit or "day"]

    def to_labels(self, times: np.ndarray) -> np.ndarray:
        """The user's own dates or numbers for times on the scale of `times`."""
        if self.labels.dtype.kind != "M":
            return np.asarray(times, dtype=float)
        seconds = np.asarray(times) * DAYS[self.time_unit or "day"] * 86400
        return self.labels[0] + np.round(seconds).astype("timedelta64[s]")

    def to_dataset(self) -> xr.Dataset:
        """The observations with the user's own times."""
        variables = {name: ("time", self.values[:, i]) for i, name in enumerate(self.columns)}
        return xr.Dataset(variables, coords={"time": self.labels})

    def where(self, row: int) -> str:
        """Words that locate a row (counted from 0) in an error message."""
        return f"row {row + 1} (time {self.labels[row]})"


def as_series(data: Any, columns: Sequence[str], time_unit: str | None) -> Series:
    """Check `data` and put the named columns on a model's time scale."""
    if isinstance(data, str | os.PathLike):
        data = example_data(str(data)) if data in EXAMPLES else read_cases(data)
    if isinstance(data, pd.DataFrame):
        data = (data.set_index("time") if "time" in data else data.rename_axis("time")).to_xarray()
    data = data.squeeze([d for d, n in data.sizes.items() if d != "time" and n == 1])
    for name in columns:
        if name not in data:
            raise DataError(f"The data has no column '{name}'. {suggest(name, map(str, data))}")
    labels = data["time"].values
    if labels.dtype.kind == "M":
        times = (labels - labels[0]) / np.timedelta64(1, "D") / DAYS[time_unit or "day"]
    else:
        times = labels = labels.astype(float)
    if not (np.diff(times) > 0).all():
        raise DataError("The times are unsorted or repeated.")
    values = np.column_stack([data[name].values.astype(float) for name in columns])
    return Series(times, values, tuple(columns), labels, time_unit)


def warn_if_cumulative(series: Series, column: str) -> None:
    """Warn if a column that is fitted as new events looks like a running total."""
    values = series.values[:, series.columns.index(column)]
    if len(values) >= 20 and (np.diff(values) >= 0).all() and values[-1] > values[0]:
        warn(f"Is '{column}' a running total? If so, read it with cumulative=True.")
