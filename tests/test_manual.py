"""Runs the code in the README and the tutorial, and the examples at their reduced size."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from epinfer.cli.main import run

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.S)

# No warning of a dependency may reach a user on these paths.
pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::epinfer.EpinferWarning",
    # Python hides these two from users. The second is from `compare` in ArviZ 0.23.
    "ignore::ResourceWarning",
    "ignore:The inplace keyword:DeprecationWarning:arviz",
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("page", "written"),
    [
        ("README.md", {"school.html", "fit.nc", "fit.html"}),
        ("docs/tutorial.md", {"town.html", "forecast.csv", "forecast.png", "states.png"}),
    ],
)
def test_a_page(page, written, capsys):
    for name, language, code in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(code, {})
        elif language == "console":
            for line in code.replace("\\\n", "").splitlines():
                with pytest.raises(SystemExit, match=r"^0$"):
                    run(shlex.split(line.removeprefix("$ epinfer")))
        else:
            # CI runs these.
            assert re.findall(r"^make \w+|^\S+", code, re.M) == ["make demo", "make test"]
    assert written <= {path.name for path in Path().iterdir()}
    assert re.search("Verdict: (trustworthy|corrected)", capsys.readouterr().out)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(Path().iterdir())
