"""Read a file of counts."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from epinfer._errors import DataError


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Read a CSV file of counts as a Dataset with dimension ``time``."""
    try:
        frame = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read '{path}': {error}") from error
    for name, value in (where or {}).items():
        frame = frame[frame[name].astype(str) == str(value)]
    times = frame.pop(time or ("time" if "time" in frame else frame.columns[0]))
    times = times.astype(float) if times.dtype.kind in "iuf" else pd.to_datetime(times)
    frame = frame[list(columns)] if columns else frame.select_dtypes("number")
    return xr.Dataset(
        {name: ("time", frame[name].to_numpy(float)) for name in frame},
        coords={"time": times.to_numpy()},
    )
