import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import epinfer as ep
from epinfer.data.series import as_series, warn_if_cumulative

Y = [3, np.nan, 5]
WEEKS = pd.date_range("2020-03-02", periods=3, freq="7D")
FORMS = {
    "time column": (pd.DataFrame({"y": Y, "Time": [1, 2, 4], "note": "a"}), [1, 2, 4]),
    "week column": ({"week": [1, 2, 4], "y": Y}, [7, 14, 28]),
    "week index": (pd.Series(Y, pd.Index([1, 2, 4], name="week")), [7, 14, 28]),
    "bare index": (pd.DataFrame({" Y ": pd.array([3, None, 5], "Int64")}), [0, 1, 2]),
    "date index": (pd.DataFrame({"y": Y}, WEEKS.tz_localize("Europe/Paris")), [0, 7, 14]),
    "periods": (pd.Series(Y, WEEKS.to_period("W")), [0, 7, 14]),
    "date column": ({"reported": WEEKS, "y": Y}, [0, 7, 14]),
    "date objects": ({"time": WEEKS.date, "y": Y}, [0, 7, 14]),
    "date text": ({"date": WEEKS.strftime("%d/%m/%Y"), "y": Y}, [0, 7, 14]),
    "old dates": ({"date": ["1666-06-18", "1666-07-03", "1666-07-19"], "y": Y}, [0, 15, 31]),
    "year and week": ({"year": [2020, 2020, 2021], "week": [52, 53, 1], "y": Y}, [0, 7, 14]),
    "durations": ({"time": WEEKS - WEEKS[0], "y": Y}, [0, 7, 14]),
    "dataset": (xr.Dataset({"y": ("date", Y)}, {"date": WEEKS}), [0, 7, 14]),
    "one replicate": (xr.Dataset({"y": (("replicate", "time"), [Y])}), [0, 1, 2]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_data_also_after_saving(form, tmp_path):
    data, times = FORMS[form]
    series = as_series(data, ["y"], "day")
    assert_array_equal(series.times, times)
    assert_array_equal(series.values[:, 0], Y)
    assert_array_equal(series.to_labels(series.times), series.labels)
    assert [series.to_time(label) for label in series.labels] == times
    series.to_dataset().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf")
    assert_array_equal(as_series(saved, ["y"], "day").times, times)


def test_paths_and_examples(tmp_path):
    (tmp_path / "a.csv").write_text("Week;Y;junk\n1;3;1\n2;4;oh\n")
    assert_array_equal(as_series(tmp_path / "a.csv", ["y"], "day").times, [7, 14])
    assert_allclose(as_series("school", ["in_bed"], "week").times, np.arange(1, 15) / 7)
    assert as_series("eyam", ["S", "I"], "day").times[1] == 0.5


def test_dates_take_the_unit_of_the_model():
    series = as_series({"date": WEEKS, "y": Y}, ["y"], "week")
    assert_array_equal(series.times, [0, 1, 2])
    assert series.to_time("24 Feb 2020") == series.to_time("-1") == -1
    assert series.to_labels(np.array([3.0]))[0] == np.datetime64("2020-03-23")
    assert series.where(1) == "row 2 (time 2020-03-09)"
    with pytest.raises(ep.ArgumentError, match="not a clear date"):
        series.to_time("01/02/2020")
    with pytest.raises(ep.ArgumentError, match="times are numbers"):
        as_series("school", ["in_bed"], "day").to_time("1978-01-22")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"time": [3, 2, 1], "y": Y}, "row 2 .*must increase"),
        ({"time": [1, 2, 2], "y": Y}, "row 3 .*time of row 2"),
        ({"time": [1, np.nan, 3], "y": Y}, "row 2 .*no finite time"),
        ({"date": [WEEKS[0], None, WEEKS[2]], "y": Y}, "row 2 .*no finite time"),
        ({"y": [1, np.inf]}, "'y', row 2 .*'inf'"),
        ({"y": [1, "<5"]}, "'y', row 2 .*'<5'"),
        ({"y": WEEKS}, "'y', row 1 "),
        ({"time": [], "y": []}, "no rows"),
        ({"time": [1], "y": Y}, "one length"),
        ({"ys": Y}, "Did you mean 'ys'"),
        (xr.Dataset({"y": (("replicate", "time"), [Y, Y])}), "2 series along 'replicate'"),
        (xr.Dataset({"y": (("group", "time"), [Y, Y])}), "2 series along 'group'"),
        (xr.Dataset({"y": ("site", Y)}), "dimension 'time'"),
        (Y, "not a list"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ep.DataError, match=message):
        as_series(data, ["y"], "day")


def test_a_running_total_is_questioned_and_new_cases_are_not():
    school = ep.example_data("school").in_bed.values
    steady = np.random.default_rng(1).poisson(20, 60)
    corrected = np.cumsum(np.where(np.arange(60) == 30, -5, steady))
    for values in (np.cumsum(school), np.cumsum(steady), corrected):
        with pytest.warns(ep.EpinferWarning, match="Is 'y' a running total\\?"):
            warn_if_cumulative(as_series({"y": values}, ["y"], None), "y")
    # A warning is an error here.
    for values in (school, school[:6], steady, 2 ** np.arange(12), np.zeros(30), [np.nan]):
        warn_if_cumulative(as_series({"y": values}, ["y"], None), "y")
