"""`epinfer analyze`."""

from typing import Annotated, Any

import typer

from epinfer.cli import options


def command(
    model: options.ModelName,
    param: options.Params = None,
    population: options.Population = None,
    initial: options.Initial = None,
    scale: Annotated[
        float, typer.Option(help="Pardoux's alpha, for the moderate-deviation critical size.")
    ] = 0.25,
    seed: options.Seed = 0,
    cores: options.Cores = None,
    as_json: options.Json = False,
) -> None:
    """Show R0, equilibria, resilience, oscillation and extinction time at given parameters."""
    import epinfer as ep

    result = ep.analyze(
        model,
        options.numbers(param, "--param"),
        population=population,
        initial=options.initial_state(initial),
        scale=scale,
        seed=seed,
        cores=cores,
    )
    if as_json:
        notes = {name: array.attrs for name, array in result.data_vars.items() if array.attrs}
        values = {name: array.values for name, array in result.variables.items()}
        options.print_json(values | {"attributes": notes})
        return
    single = {name: array for name, array in result.data_vars.items() if not array.ndim}
    for name, array in single.items():
        print(f"{name:<{max(map(len, single))}}  {_describe(array)}")
    if "equilibria" in result and result.sizes["point"]:
        table = result.equilibria.to_pandas().set_axis(result.equilibria_stability.values)
        _print_table("Equilibria", table)
    if "covariance" in result:
        _print_table("Stationary covariance", result.covariance.to_pandas())


def _describe(array: Any) -> str:
    value, notes = array.item(), array.attrs
    if isinstance(value, str):
        return value
    units = "" if notes["units"] == "1" else f"  {notes['units']}"
    return f"{value:.6g}{units}" + (f", by {notes['method']}" if "method" in notes else "")


def _print_table(title: str, table: Any) -> None:
    text = table.rename_axis(index=None, columns=None).to_string(float_format="{:.6g}".format)
    print(f"\n{title}\n{text}")
