"""The times and columns of whatever a user passes as data."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epinfer._errors import DataError, warn
from epinfer.data.examples import example_data, is_example
from epinfer.data.formats import frame_table
from epinfer.data.names import DAYS, declared_unit, is_time_name, unit_of
from epinfer.data.read import read_cases
from epinfer.data.table import Account, find_name, fold, listing, option
from epinfer.data.times import Times, find_time, read_times

_SOURCE = "The data"


def times_and_columns(data: Any, columns: Sequence[str]) -> tuple[Times, list[np.ndarray]]:
    """The times of the rows and the named columns, neither of them checked yet."""
    if is_example(data):
        data = example_data(data)
    elif isinstance(data, str | os.PathLike):
        data = read_cases(data, columns=columns, quiet=True)
    if isinstance(data, pd.Series | xr.DataArray):
        name = columns[0] if data.name is None and columns else str(data.name)
        data = data.to_frame(name) if isinstance(data, pd.Series) else data.to_dataset(name=name)
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, columns)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except (TypeError, ValueError) as error:
            raise DataError(f"The data must map names to columns of one length: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "The data must be a Dataset, a DataFrame, a dict of columns or the path of a file, "
            f"not a {type(data).__name__}."
        )
    _check_rows(len(data))
    names = [str(name) for name in data.columns]
    chosen = [find_name(name, names, _SOURCE) for name in columns]
    others = data.iloc[:, [index for index in range(len(names)) if index not in chosen]]
    return _frame_times(others), [data.iloc[:, index].to_numpy() for index in chosen]


def _check_rows(count: int) -> None:
    if not count:
        raise DataError("The data has no rows.")


def _from_dataset(data: xr.Dataset, columns: Sequence[str]) -> tuple[Times, list[np.ndarray]]:
    names = list(data.data_vars)
    arrays = [data[names[find_name(name, list(map(str, names)), _SOURCE)]] for name in columns]
    dimensions = [str(name) for name in data.dims]
    time = next(filter(is_time_name, ["time"] if "time" in dimensions else dimensions), None)
    if time is None and len(dimensions) == 1 and "time" in data.variables:
        time = dimensions[0]
    if time is None:
        raise DataError(f"The data needs a dimension 'time', but has {listing(dimensions)}.")
    _check_rows(data.sizes[time])
    for array in arrays:
        if time not in array.dims:
            raise DataError(f"The column '{array.name}' does not run along '{time}'.")
        for name, size in array.sizes.items():
            if name != time and size != 1:
                raise DataError(
                    f"The data holds {size} series along '{name}', and one is needed. Choose it, "
                    f"as in data.isel({name}=0)"
                    + (f", or read one with {option('where')}." if name == "group" else ".")
                )
    axis = data["time" if "time" in data.variables and data["time"].dims == (time,) else time]
    unit = declared_unit(axis.attrs)
    if unit is None and "time_unit" in axis.attrs:
        raise DataError(f"The time_unit '{axis.attrs['time_unit']}' is none of {', '.join(DAYS)}.")
    times = _plain_times(pd.Index(axis.values), unit or unit_of(str(axis.name)))
    times = times or _frame_times(pd.DataFrame({axis.name: axis.values}))
    return times, [array.values.ravel() for array in arrays]


def _plain_times(index: pd.Index, unit: str | None) -> Times | None:
    """Times that are stored as dates, durations or numbers, and so need no parsing."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return Times(index.tz_localize(None).to_numpy(), "dates")
    if isinstance(index, pd.TimedeltaIndex):
        return Times((index / pd.Timedelta(days=1)).to_numpy(), "durations", "day")
    if index.dtype.kind in "iuf":
        return Times(index.to_numpy(float, na_value=np.nan), "numbers", unit)
    return None


def _frame_times(frame: pd.DataFrame) -> Times:
    """The times in a column named `time`, in a dated index, in another column, or in the index."""
    named = [column for name, column in frame.items() if fold(name) == "time"]
    named += [c for name, c in frame.items() if c.dtype.kind == "m" and is_time_name(str(name))]
    index = pd.Index(named[0]) if named else frame.index
    stored = _plain_times(index, unit_of(str(index.name)))
    if stored and (fold(index.name) == "time" or index.dtype.kind not in "iuf"):
        return stored
    table, account = frame_table(frame, _SOURCE), Account(_SOURCE)
    indices = find_time(table)
    if not indices and stored:
        return stored
    if not indices:
        raise DataError("The data needs a column 'time', a column of dates, or times as its index.")
    times = read_times(table, indices, None, None, account)
    for doubt in account.doubts:
        warn(doubt)
    return times
