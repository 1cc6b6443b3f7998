"""The options of every command that takes a data file, and the loading of that file.

A command declares `data: DataFile` and `reading: Keywords`, is decorated with `@reads_data`, and
calls `load_data(data, reading)`.
"""

import io
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epinfer._errors import ArgumentError
from epinfer.cli.options import Keywords, option_group, several

if TYPE_CHECKING:
    import xarray as xr

    from epinfer.language.model import Model

DataFile = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="A data file, - for standard input, or an example such as school."
    ),
]


def _text(form: str, help: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=form, help=help)]


def _switch(flag: str, help: str) -> Any:
    return Annotated[bool | None, typer.Option(flag, help=help)]


_OPTIONS = {
    "time": _text("COLUMN", "The column of times, or two as in YEAR,WEEK."),
    "report_time": _text("COLUMN", "When each value was reported, if counts are revised."),
    "increments": _switch("--increments", "The values are what each report added."),
    "time_format": _text(
        "FORMAT", "dmy, mdy, ymd, iso-week, mmwr, month, excel, number, datetime, or as in %d%m%Y."
    ),
    "columns": several("--column", form="[NAME=]COLUMN", help="A column to read, and a new name."),
    "where": several(form="COLUMN=VALUE", help="Keep only these rows."),
    "group": _text("COLUMN", "Read one series for each value of this column."),
    "by": several(form="[INDEX=]COLUMN", help="A column that holds the labels of an index."),
    "sum_rows": _switch("--sum-rows", "Add up the rows that share a time."),
    "count_by": _text("PERIOD", "Count a line list by day, week, mmwr-week or month."),
    "cumulative": _switch("--cumulative", "Turn running totals into new cases."),
    "corrections": _text("POLICY", "Where a running total falls: missing, zero, spread or keep."),
    "absent": _text("POLICY", "What a time without a row is: missing, zero or skip."),
    "dated_by": _text("END", "Which end of its week or month a date is: start or end."),
    "missing": several(form="CODE", help="A code for a missing value, such as -99, or none."),
    "decimal": _text("MARK", "The decimal mark, . or , where the file leaves it open."),
    "encoding": _text("NAME", "The text encoding, such as cp1250."),
    "sheet": _text("NAME", "The sheet of a workbook; by default the first with cells."),
    "header": Annotated[
        int | None, typer.Option(metavar="ROW", help="The row of column names, counted from 1.")
    ],
}


def _reading(**given: Any) -> Keywords:
    """The keyword arguments of `read_cases` that the user gave."""
    reading = {name: value for name, value in given.items() if value is not None}
    for name, flag in (("columns", "--column"), ("by", "--by")):
        if name in reading:
            reading[name] = _renamings(reading[name], flag)
    if "where" in reading:
        reading["where"] = _filters(reading["where"])
    # A file may hold names that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    return reading


reads_data = option_group("reading", _OPTIONS, _reading)


def _renamings(given: list[str], flag: str) -> dict[str, str]:
    columns: dict[str, str] = {}
    for text in given:
        name, _, column = text.partition("=")
        if not (column and name.partition("[")[0].strip().isidentifier()):
            name = column = text
        if columns.setdefault(name.strip(), column) != column:
            raise ArgumentError(f"{flag} gives the name '{name}' to two columns.")
    return columns


def _filters(given: list[str]) -> dict[str, list[str]]:
    filters: dict[str, list[str]] = {}
    for text in given:
        name, sign, value = text.partition("=")
        if not sign:
            raise ArgumentError(f"Write --where as COLUMN=VALUE, not '{text}'.")
        filters.setdefault(name.strip(), []).append(value)
    return filters


def load_data(
    source: str,
    reading: Keywords,
    wanted: Sequence[str] | None = None,
    model: "Model | None" = None,
) -> "xr.Dataset":
    """Read a file or an example, and say how on standard error.

    Given `wanted`, the columns that a model observes, no other column is looked at, but one of
    groups splits the series. So do those that hold the labels of the `model`.
    """
    from epinfer.data.examples import example_data, is_example
    from epinfer.data.indexed import IndexLayout
    from epinfer.data.reader.read import read_file
    from epinfer.data.reader.request import ReadOptions
    from epinfer.language.indices.names import split_name

    if is_example(source):
        if reading:
            raise ArgumentError(f"'{source}' is example data, which takes no reading options.")
        return example_data(source)
    plain = (split_name(name)[0] for name in wanted or ())
    if model and any((dims := {name: model.dims.get(name, ()) for name in plain}).values()):
        layout = IndexLayout(dims, model.indices, source)
        return read_file(source, ReadOptions.of(reading), True, layout.request)
    columns = reading.get("columns", {})
    if wanted and not columns.keys() - set(wanted):
        columns = {name: columns.get(name, name) for name in wanted}
    return read_file(source, ReadOptions.of({**reading, "columns": columns or None}), bool(wanted))
