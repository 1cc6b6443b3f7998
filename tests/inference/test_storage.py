import pandas as pd
import pytest
import xarray as xr

import epinfer as ep
from epinfer.inference.compat.libraries import groups_of
from epinfer.inference.results.record import problem_of
from epinfer.kinds.choose import make_likelihood


@pytest.mark.filterwarnings("ignore::epinfer.EpinferWarning")
def test_round_trip_with_dates_and_an_awkward_name(school, school_priors, tmp_path):
    counts = ep.example_data("school")["in_bed"].values
    data = pd.DataFrame({"ill/day": counts}, index=pd.date_range("1978-01-22", periods=14))
    options = school | {"observe": {"ill/day": "Poisson(I)"}, "start": "1978-01-21"}
    fit = ep.fit("sir", data, **options, priors=school_priors, draws=50, progress=False)
    ep.save(fit, tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert loaded.attrs == fit.attrs
    for name, group in groups_of(fit).items():
        xr.testing.assert_identical(groups_of(loaded)[name], group)
    (terms,) = groups_of(loaded)["log_likelihood"].values()
    likelihood = make_likelihood(problem_of(loaded))
    theta = [float(loaded.posterior[name][0, 0]) for name in likelihood.free]
    # The fit chose one of these tolerances for its integrator.
    choices = [likelihood.coarser()]
    while finer := choices[-1].finer():
        choices.append(finer)
    assert min(abs(each.terms(theta) - terms.values[0, 0]).max() for each in choices) < 1e-9


def test_damaged_and_foreign_files(school_fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(ep.DataError, match="no file"):
        ep.load(path)
    ep.save(school_fit, path)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(ep.DataError, match="cut short"):
        ep.load(path)
    xr.Dataset({"a": ("x", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ep.DataError, match="not written by epinfer"):
        ep.load(path)
    xr.Dataset(attrs={"epinfer_format": 99}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ep.DataError, match="Upgrade epinfer"):
        ep.load(path)


def test_an_interrupted_save_leaves_the_earlier_file(school_fit, tmp_path, monkeypatch):
    def interrupted(tree, path, **options):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    path = tmp_path / "fit.nc"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ep.save(school_fit, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
