"""Published surveillance files, against totals counted with the csv module alone."""

import csv
from pathlib import Path

import pytest

import epinfer as ep

DATA = Path(__file__).parents[2].parent / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are not present")


def both(pattern, separator=",", skip=0, **options):
    path = next(DATA.glob(pattern))
    lines = path.read_text("utf-8-sig").splitlines()[skip:]
    rows = csv.DictReader((x for x in lines if not x.startswith("#")), delimiter=separator)
    return ep.read_cases(path, quiet=True, **options), list(rows)


def test_cdc():
    data, rows = both("surveillance/cdc_*", skip=1)
    assert data.ILITOTAL.sum() == sum(int(row["ILITOTAL"]) for row in rows)
    assert data.sizes["time"] == len(rows)


def test_rki():
    where = {"Region": "Thüringen", "Altersgruppe": "00+"}
    data, rows = both("surveillance/rki_*", "\t", where=where, absent="zero")
    chosen = [int(row["Fallzahl"]) for row in rows if where.items() <= row.items()]
    assert list(data.Fallzahl[data.Fallzahl > 0]) == [count for count in chosen if count]


def test_jhu():
    options = {"group": "Country/Region", "sum_rows": True, "corrections": "spread"}
    with pytest.warns(ep.EpinferWarning) as caught:
        data, rows = both("surveillance/jhu_*", cumulative=True, **options)
    assert any("by 349,116 on 2021-05-20" in str(warning.message) for warning in caught)
    assert data.cases.min() == 0
    for country in data.group.values:
        last = sum(int(row["3/9/23"]) for row in rows if row["Country/Region"] == country)
        assert data.cases.sel(group=country).sum() == last


def test_ebola():
    data, rows = both("surveillance/ebola_*", time="date_of_onset", count_by="week")
    assert data.cases.sum() == len(rows)
    week = sum("2014-10-06" <= row["date_of_onset"] <= "2014-10-12" for row in rows)
    assert data.cases.sel(time="2014-10-06") == week


def test_great_tits():
    data, rows = both("outbreaks/parus_major.csv", ";")
    assert list(data["pop"]) == [int(row["pop"]) for row in rows]
