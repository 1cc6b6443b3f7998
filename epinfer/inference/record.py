"""What a fit holds so that it can be used again: its model, options, seed and versions."""

import json
from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

import epinfer
from epinfer._errors import ArgumentError, DataError
from epinfer.inference.stack import Fit, groups_of
from epinfer.language.model import Model
from epinfer.likelihood.problem import Problem

FORMAT = 1
# Stands for "/" in the name of a column, which DataTree and netCDF would read as a subgroup.
SLASH = "\N{DIVISION SLASH}"
_LIBRARIES = ("pymc", "pytensor", "arviz", "nutpie", "numba", "numpy")


def describe(problem: Problem) -> dict[str, Any]:
    """The attributes, all text or numbers, that stand for a problem apart from its data."""
    names = [field.name for field in fields(problem) if field.name not in ("model", "data")]
    versions = {"epinfer": epinfer.__version__} | {name: version(name) for name in _LIBRARIES}
    return {
        "epinfer_format": FORMAT,
        "model_name": problem.model.name,
        "model_text": problem.model.text,
        "options": json.dumps({name: getattr(problem, name) for name in names}, default=_plain),
        "versions": json.dumps(versions),
    }


def attributes_of(fit: Fit) -> dict[str, Any]:
    """A fit's attributes. They are on the posterior too, as some of ArviZ's tools drop the root's."""
    groups = groups_of(fit)
    attributes = {**(groups["posterior"].attrs if "posterior" in groups else {}), **fit.attrs}
    if "epinfer_format" not in attributes or not {"posterior", "observed_data"} <= set(groups):
        raise ArgumentError("This is not a whole result of epinfer's fit: its model is unknown.")
    return attributes


def problem_of(fit: Fit) -> Problem:
    data = groups_of(fit)["observed_data"]
    return restore(attributes_of(fit), data.rename({n: n.replace(SLASH, "/") for n in data}))


def without_slashes(group: xr.Dataset) -> xr.Dataset:
    return group.rename({name: str(name).replace("/", SLASH) for name in group})


def restore(attributes: Mapping[str, Any], data: Any) -> Problem:
    model = Model.from_toml(attributes["model_text"], name=attributes["model_name"])
    return Problem(model, data, **json.loads(attributes["options"]))


def check_format(attributes: Mapping[str, Any], source: str) -> None:
    found = attributes.get("epinfer_format")
    if not isinstance(found, int | np.integer):
        raise DataError(f"{source} was not written by epinfer.")
    if found > FORMAT:
        raise DataError(
            f"{source} has format {found}, and this epinfer reads up to {FORMAT}. Upgrade epinfer."
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "items"):
        return dict(value.items())
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "iuf" else str(value)
