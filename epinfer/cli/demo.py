"""`epinfer demo`."""

import itertools
from pathlib import Path

from epinfer._errors import ArgumentError
from epinfer.cli import options
from epinfer.cli.fit import print_fit


def command(cores: options.Cores = None, quiet: options.Quiet = False) -> None:
    """Fit the 1978 boarding-school outbreak, and write the results into a new folder."""
    from matplotlib.figure import Figure

    import epinfer as ep

    folder = _new_folder()
    fit = ep.fit(
        "sir",
        ep.example_data("school"),
        population=763,
        observe={"in_bed": "Poisson(I)"},
        priors={"R0": "LogNormal(1, 0.5)", "gamma": "LogNormal(-1, 0.7)"},
        initial={"I": 1},
        seed=1,
        cores=cores,
        progress=not quiet,
    )
    print_fit(fit)
    ep.save(fit, folder / "school.nc")
    figure = Figure(layout="constrained")
    ax, data = figure.subplots(), fit.observed_data
    band = fit.posterior_predictive["in_bed"].quantile([0.05, 0.95], ("chain", "draw"))
    ax.fill_between(data["time"], *band.values, alpha=0.3)
    ax.plot(data["time"], data["in_bed"], "ko")
    ax.set(xlabel="Time (days)", ylabel="Boys in bed")
    options.save_picture(figure, folder / "school.png")
    print(f"\nThe fit and a picture are in {folder}")


def _new_folder() -> Path:
    """A folder that did not exist, and that git ignores in whichever repository it lies."""
    names = itertools.chain(["epinfer-demo"], (f"epinfer-demo-{n}" for n in itertools.count(2)))
    while True:
        folder = Path(next(names))
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise ArgumentError(
                f"Cannot make the folder '{folder}': {error.strerror}. Run the demo elsewhere."
            ) from None
        (folder / ".gitignore").write_text("*\n")
        return folder
