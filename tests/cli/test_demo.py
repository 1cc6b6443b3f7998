import functools

import pytest

import epinfer as ep
from epinfer.cli.main import run


def test_the_demo_ends_with_two_reports_in_a_new_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ep, "fit", functools.partial(ep.fit, draws=20, tune=30, chains=2))
    (earlier := tmp_path / "epinfer-demo").mkdir()
    (earlier / "school.html").write_text("mine")
    with pytest.raises(SystemExit, match="0"):
        run(["demo", "--quiet"])

    assert [path.read_text() for path in earlier.iterdir()] == ["mine"]
    folder, out = tmp_path / "epinfer-demo-2", capsys.readouterr().out
    pages = [folder / "school.html", folder / "endemic.html"]
    assert out.split()[-2:] == [page.resolve().as_uri() for page in pages]
    assert (folder / ".gitignore").read_text() == "*\n"
    assert (folder / "school.png").read_bytes().startswith(b"\x89PNG")
    assert 3 < ep.load(folder / "school.nc").posterior["R0"].mean() < 5
    assert pages[1].read_text(encoding="utf-8").count("<span>True value</span>") == 4
