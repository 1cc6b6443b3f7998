"""Two published outbreaks, small enough to keep in source."""

import os

import numpy as np
import xarray as xr

from epinfer._errors import DataError, suggest


def _school() -> xr.Dataset:
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    return xr.Dataset(
        {"in_bed": ("time", np.array(in_bed, dtype=float))},
        coords={"time": ("time", np.arange(1.0, 15.0), {"time_unit": "day"})},
        attrs={
            "population": 763,
            "description": (
                "Influenza in an English boarding school: boys confined to bed on each day "
                "from 22 January (day 1) to 4 February 1978."
            ),
            "citation": (
                "Anonymous (1978). Influenza in a boarding school. British Medical Journal 1, "
                "587. Counts as read from its figure by De Vries et al."
            ),
        },
    )


def _eyam() -> xr.Dataset:
    susceptible = [254, 235, 201, 153, 121, 110, 97, 83]
    infected = [7, 14, 22, 29, 20, 8, 8, 0]
    return xr.Dataset(
        {
            "S": ("time", np.array(susceptible, dtype=float)),
            "I": ("time", np.array(infected, dtype=float)),
        },
        # The times carry no unit, so any model takes them as they are.
        coords={"time": [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0]},
        attrs={
            "population": 261,
            "description": (
                "Plague in the village of Eyam, 1666: susceptible and infected villagers. "
                "Times are in months, so fitted rates are per month."
            ),
            "citation": (
                "Raggett, G. F. (1982). A stochastic model of the Eyam plague. "
                "Journal of Applied Statistics 9, 212-225."
            ),
        },
    )


_BUILDERS = {"school": _school, "eyam": _eyam}
EXAMPLES = tuple(_BUILDERS)


def is_example(source: object) -> bool:
    """Whether `source` names an example. A file of the same name comes first."""
    return isinstance(source, str) and source in EXAMPLES and not os.path.isfile(source)


def example_data(name: str) -> xr.Dataset:
    """Return the counts of a published outbreak.

    Parameters
    ----------
    name : {"school", "eyam"}
        Influenza in a boarding school in 1978 (column ``in_bed``, days 1 to 14), or plague in
        Eyam in 1666 (columns ``S`` and ``I``, months 0 to 4).

    Returns
    -------
    xarray.Dataset
        Dimension ``time``, with attributes ``population``, ``description`` and ``citation``.

    Examples
    --------
    >>> example_data("school").attrs["population"]
    763
    """
    if name not in EXAMPLES:
        raise DataError(f"There is no example data named '{name}'. {suggest(name, EXAMPLES)}")
    return _BUILDERS[name]()
