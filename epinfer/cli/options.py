"""Options that several commands share, and the parsing of their text."""

import contextlib
import functools
import inspect
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epinfer._errors import ArgumentError
from epinfer._files import atomic_path

if TYPE_CHECKING:
    from epinfer.language.model import Model


def repeatable(*flags: str, form: str, help: str) -> Any:
    return typer.Option(*flags, metavar=form, help=f"{help} Can be repeated.", show_default=False)


ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A built-in name or a model file.")]
Population = Annotated[
    float | None, typer.Option("--population", "-N", help="N, the size of the population.")
]
Params = Annotated[
    list[str] | None,
    repeatable(
        *("--param", "-p"),
        form="NAME=NUMBER",
        help="A parameter's value. A vector takes 0.1,0.3 or child:0.1,adult:0.3.",
    ),
]
Arrays = Annotated[
    list[str] | None,
    repeatable(form="NAME=FILE", help="An array of the model, such as a contact matrix."),
]
Indices = Annotated[
    list[str] | None, repeatable(form="NAME=LABELS", help="An index's labels: age=child,adult.")
]
Observe = Annotated[
    list[str] | None,
    repeatable(form="'COLUMN ~ LAW'", help="As in 'cases ~ Poisson(rho * infection)'."),
]
Initial = Annotated[
    list[str] | None,
    repeatable(form="NAME=COUNT", help="A starting count or expression, or just 'stationary'."),
]
Covariates = Annotated[
    str | None, typer.Option(metavar="FILE", help="A table over time of parameters, or of N.")
]
Interpolation = Annotated[
    list[str] | None,
    repeatable(form="[NAME=]WAY", help="step or linear, for one covariate or for all."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the fits on this Dask scheduler.")
]
Times = Annotated[
    str, typer.Option(metavar="FIRST:LAST[:STEP]", help="A range with both ends, or a list a,b,c.")
]
Seed = Annotated[int | None, typer.Option(help="Makes the result repeatable.")]
Cores = Annotated[int | None, typer.Option(help="How many cores to use; by default all.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="The file to write.")]

FitFile = Annotated[Path, typer.Argument(metavar="FIT", help="A file that 'epinfer fit' wrote.")]
# Keyword arguments for a function of epinfer, made from a group of options.
Keywords = Mapping[str, Any]
Command = Callable[..., None]

MAX_TIMES = 10_000_000


def several(*flags: str, form: str, help: str) -> Any:
    return Annotated[list[str] | None, repeatable(*flags, form=form, help=help)]


def option_group(
    name: str, members: Mapping[str, Any], parse: Callable[..., Keywords], **defaults: Any
) -> Callable[[Command], Command]:
    """A decorator that replaces a command's parameter `name` by the options `members`.

    The command is given what `parse` makes of their values.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> None:
            given = {member: arguments.pop(member) for member in members}
            command(**arguments, **{name: parse(**given)})

        kind, signature = inspect.Parameter.KEYWORD_ONLY, inspect.signature(command, eval_str=True)
        parameters = [parameter.replace(kind=kind) for parameter in signature.parameters.values()]
        place = list(signature.parameters).index(name)
        parameters[place : place + 1] = [
            inspect.Parameter(member, kind, default=defaults.get(member), annotation=option)
            for member, option in members.items()
        ]
        with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_options

    return decorate


def model_of(name: str, array: list[str] | None, index: list[str] | None) -> "Model":
    """The model with its arrays and labels."""
    from epinfer.kinds.library import load_model

    labels = statements(index, "--index", "=") or {}
    indices = {k: [item.strip("'\"") for item in _items(text)] for k, text in labels.items()}
    return load_model(name, arrays=_arrays(array), indices=indices)


def array_files(given: list[str] | None) -> list[str]:
    return [source for source in _arrays(given).values() if isinstance(source, str)]


def _arrays(given: list[str] | None) -> dict[str, Any]:
    """The path of each, or its numbers if the option lists those."""
    arrays: dict[str, Any] = {}
    for option in given or ():
        name, _, text = (part.strip() for part in option.partition("="))
        if not (name and text):
            raise ArgumentError(f"Write --array as NAME=FILE, not '{option}'.")
        if name in arrays:
            raise ArgumentError(f"'{name}' is given twice in --array.")
        arrays[name] = text
        if not os.path.exists(text):
            with contextlib.suppress(ValueError):
                arrays[name] = _vector(text, float)
    return arrays


def _problem(**given: Any) -> Keywords:
    return {
        "population": populations(given["population"]),
        "observe": statements(given["observe"], "--observe"),
        "priors": statements(given["prior"], "--prior"),
        "fixed": numbers(given["fix"], "--fix"),
        "initial": initial_state(given["initial"]),
        "method": given["method"],
        "covariates": given["covariates"],
        "interpolation": one_or_each(given["interpolation"], "--interpolation"),
        "varying": statements(given["vary"], "--vary"),
        "pooling": one_or_each(given["pool"], "--pool"),
    }


Sampler = Annotated[
    str | None, typer.Option("--sampler", help="nuts, or laplace for a quick approximation.")
]
_PROBLEM = {
    "population": several(
        "--population", "-N", form="[GROUP=]NUMBER", help="N, the size of the population."
    ),
    "observe": Observe,
    "prior": several(form="'NAME ~ PRIOR'", help="As in 'R0 ~ LogNormal(1, 0.5)'."),
    "fix": several(form="NAME=NUMBER", help="A parameter that is not to be fitted."),
    "initial": Initial,
    "method": Annotated[
        str, typer.Option(help="The likelihood: lna, gaussian, ode, exact or particle.")
    ],
    "covariates": Covariates,
    "interpolation": Interpolation,
    "vary": several(form="'NAME ~ WAY'", help="As in 'R0 ~ RandomWalk(step=7)'."),
    "pool": several(form="[NAME=]WAY", help="Over groups or entries: shared, separate or partial."),
}
# The options that `fit` and `calibrate` share.
poses_problem = option_group("problem", _PROBLEM, _problem, method="lna")


def samples(draws: int, tune: int, chains: int) -> Callable[[Command], Command]:
    """The options of the sampler, with a command's own defaults."""
    members: dict[str, Any] = {
        "draws": Annotated[int, typer.Option(help="Draws kept from each chain.")],
        "tune": Annotated[int, typer.Option(help="Draws spent on tuning each chain.")],
        "chains": Annotated[int, typer.Option(help="The number of chains.")],
    }
    members |= {"seed": Seed, "cores": Cores, "scheduler": Scheduler}

    def parse(scheduler: str | None, **given: Any) -> Keywords:
        return given | {"executor": scheduler}

    return option_group("sampler", members, parse, draws=draws, tune=tune, chains=chains)


def statements(given: list[str] | None, flag: str, sign: str = "~") -> dict[str, str] | None:
    """The dictionary that options of the form "name ~ text" spell, or None if there are none."""
    from epinfer._arguments import as_statements

    return as_statements(given, flag, sign) if given else None


def _items(text: str) -> list[str]:
    """The parts between those commas that stand in no brackets or quotation marks."""
    items, depth = [""], 0
    for token in re.findall(r"""(?<!\w)(?:'[^']*'|"[^"]*")|.""", text, re.S):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _vector(text: str, parse: Callable[[str], Any]) -> Any:
    """One value, a list from "1,2" or "[1,2]", or a dictionary from "child:1,adult:2"."""
    items = _items(text)
    if len(items) == 1 and text[:1] + text[-1:] == "[]":
        return [_vector(item, parse) for item in _items(text[1:-1])]
    pairs = [item.rpartition(":") for item in items]
    if not all(label for label, _, _ in pairs):
        return parse(text) if len(items) == 1 else [_vector(item, parse) for item in items]
    values = {label.strip().strip("'\""): parse(value.strip()) for label, _, value in pairs}
    if len(values) < len(pairs):
        raise ArgumentError(f"'{text}' gives a label twice.")
    return values


def expressions(given: list[str] | None, flag: str) -> dict[str, Any]:
    """The values of options "name=text", as numbers where they are numbers."""
    texts = statements(given, flag, "=") or {}
    return {name: _vector(text, number_or_text) for name, text in texts.items()}


def numbers(given: list[str] | None, flag: str, *, vectors: bool = True) -> dict[str, Any]:
    """The values of options "name=number". The number may be arithmetic, such as 1/7."""
    from epinfer.language.syntax.algebra import to_sympy
    from epinfer.language.syntax.expressions import Line, parse_expression

    def value(name: str, text: str) -> float:
        def refuse(word: str) -> Any:
            raise ArgumentError(f"{flag} {name} must be a number, not '{text}'.")

        return float(to_sympy(parse_expression(text, Line(flag, f"{name}={text}")), refuse))

    return {
        name: _vector(text, functools.partial(value, name)) if vectors else value(name, text)
        for name, text in (statements(given, flag, "=") or {}).items()
    }


def one_or_each(given: list[str] | None, flag: str) -> dict[str, str] | str | None:
    """One value for all, or values by name."""
    if given and len(given) == 1 and "=" not in given[0]:
        return given[0]
    return statements(given, flag, "=")


def populations(given: list[str] | None) -> dict[str, float] | float | None:
    if isinstance(single := one_or_each(given, "--population"), str):
        return numbers([f"N={single}"], "--population", vectors=False)["N"]
    return numbers(given, "--population", vectors=False) or None


def initial_state(given: list[str] | None) -> dict[str, Any] | str | None:
    return "stationary" if given == ["stationary"] else expressions(given, "--initial") or None


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def time_list(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        parts = [float(part) for part in text.split(":")]
        first, last, step = parts if len(parts) == 3 else (*parts, 1.0)
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 0 < count <= MAX_TIMES:
        raise ArgumentError(
            f"Write --times as 0:100, 0:700:7 or 1,2,5, with at most {MAX_TIMES:,} times; "
            f"not '{text}'."
        )
    return [round(first + index * step, 12) for index in range(count)]


def save_netcdf(result: Any, path: Path) -> None:
    from epinfer.data.files.write import without_slashes

    with atomic_path(path) as temporary:
        without_slashes(result).to_netcdf(temporary, engine="h5netcdf")


def save_picture(figure: Any, path: Path) -> None:
    kinds = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ArgumentError(f"Cannot write '{path}': end its name in .png, .svg or .pdf.")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)


def print_json(result: Any) -> None:
    """Print strict JSON: arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(result), indent=2, default=str))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
