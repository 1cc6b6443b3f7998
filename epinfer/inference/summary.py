"""A posterior as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from epinfer.inference.stack import mixing


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """One row for each number: mean, sd, median, 90% interval, ESS, R-hat and units."""
    names, columns, units = [], [], []
    for name, array in posterior.items():
        array = array.transpose("chain", "draw", ...)
        for index in np.ndindex(array.shape[2:]):
            labels = [array[dim].values[i] for dim, i in zip(array.dims[2:], index, strict=True)]
            names.append(f"{name}[{', '.join(map(_label, labels))}]" if labels else str(name))
            columns.append(array.values[:, :, *index].astype(float))
            units.append(array.attrs.get("units", ""))
    draws = np.stack(columns, axis=-1)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    ess, r_hat = mixing(draws)
    moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    table = moments | {"5%": low, "50%": median, "95%": high, "ess": ess, "r_hat": r_hat}
    return pd.DataFrame(table | {"units": units}, index=names)


def as_text(table: pd.DataFrame) -> str:
    formats = dict.fromkeys(table.columns[:5], "{:.4g}".format)
    formats |= {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    table = table.assign(units=table["units"].replace("1", ""))
    return table.to_string(formatters=formats, na_rep="")


def _label(value: np.generic) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:.10g}" if isinstance(value, np.floating) else str(value)
