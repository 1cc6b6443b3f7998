import pytest

import epinfer as ep
from epinfer.cli.main import run

FIT = ["fit", "sir", "school", "-N", 763, "--observe", "in_bed ~ Poisson(I)", "--initial", "I=1"]
FIT += ["--prior", "R0 ~ LogNormal(1, 0.5)", "--prior", "gamma ~ LogNormal(-1, 0.7)"]


@pytest.fixture
def epinfer(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            run(list(map(str, arguments)))
        return (stop.value.code, *capsys.readouterr())

    return call


def test_the_page_goes_beside_the_fit(epinfer, school_fit, tmp_path):
    ep.save(school_fit, "fit.nc")
    assert epinfer("report", "fit.nc", "--truth", "R0=7/2", "--title", "Flu & us") == (
        0,
        "fit.html\n",
        "",
    )
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "<h1>Flu &amp; us</h1>" in page and "True value</span> <b>3.5" in page


def test_fit_writes_a_report(epinfer, tmp_path):
    status, out, _ = epinfer(*FIT, "--draws", 20, "--tune", 30, "--seed", 5, "--report", "a.html")
    assert status == 0 and "gamma" in out
    assert "--seed 5" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_bad_paths_are_refused_before_any_work(epinfer, school_fit, tmp_path):
    ep.save(school_fit, "fit.html")
    for arguments, message in (
        (["report", "absent.nc"], "There is no file"),
        (["report", "fit.html"], "it is an input"),
        ([*FIT, "--report", "page.txt"], "ends in .html"),
        ([*FIT, "--report", "no/page.html"], "is missing"),
        ([*FIT, "--report", "a.html", "-o", "./a.html"], "the same file"),
    ):
        status, out, err = epinfer(*arguments)
        assert (status, out, message in err) == (2, "", True)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.html"]
