"""A forecast's quantiles as the table that forecast hubs take."""

import pandas as pd
import xarray as xr

from epinfer.data.timeline import show_time

SUFFIX = "_quantiles"


def hubverse_table(forecast: xr.Dataset, location: str = "all") -> pd.DataFrame:
    """The quantiles of a forecast in the hubverse's long format.

    Each observed column is a target, and the last row of the data is the reference date. A
    forecast with groups has these as its locations.
    """
    if "group" not in forecast.dims:
        forecast = forecast.expand_dims(group=[location])
    names = [str(name) for name in forecast if "quantile" in forecast[name].dims]
    values = forecast[names].to_dataarray("target").transpose("target", "group", "time", "quantile")
    rows = values.to_dataframe("value").reset_index()
    return pd.DataFrame(
        {
            "reference_date": show_time(forecast["origin"].values.flat[0]),
            "target": rows["target"].str.removesuffix(SUFFIX),
            "horizon": rows["horizon"],
            "target_end_date": [show_time(time) for time in rows["time"].to_numpy()],
            "location": rows["group"],
            "output_type": "quantile",
            "output_type_id": rows["quantile"],
            "value": rows["value"],
        }
    )
