"""Generated tables, written in a generated style, are read back exactly."""

import contextlib
import csv
import datetime as dt
import gzip
import io
import random
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import epinfer as ep

SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d %b %Y", "%B %d, %Y"]
REGIONS = ["Thüringen", "Korea, South", 'The "Isles"', "a;b"]


def generate(rng):
    """A file, and the dates, regions and values (time, region) that it holds."""
    step = rng.choice([1, 7])
    start = dt.date(1990, 1, 1) + dt.timedelta(7 * rng.randrange(1700))
    # Forty rows always reach a day past 12, and a second month.
    dates = [start + dt.timedelta(step * i) for i in range(rng.randint(40, 60))]
    regions = rng.sample(REGIONS, rng.randint(1, 3))
    spelling = rng.choice([*SPELLINGS, "excel", *["%G-W%V"] * (step == 7)])
    decimal, grouping = rng.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")])
    quarters = rng.choice([1, 4])
    values = [[rng.randrange(10 ** rng.randint(1, 7)) / quarters for _ in regions] for _ in dates]
    values[1][0], values[rng.randrange(2, 40)][0] = 1234567, np.nan

    def cell(value):
        if np.isnan(value):
            return rng.choice(["", "NA", "X", "-"])
        return f"{value:,.12g}".translate({ord(","): grouping, ord("."): decimal})

    excel_zero = dt.date(1899, 12, 30)
    labels = [
        str((d - excel_zero).days) if spelling == "excel" else f"{d:{spelling}}" for d in dates
    ]
    if rng.random() < 0.3:
        rows = [["region", *labels]]
        rows += [[name, *(cell(row[j]) for row in values)] for j, name in enumerate(regions)]
    else:
        rows = [
            [label, name, cell(row[j])]
            for label, row in list(zip(labels, values, strict=True))[:: rng.choice([1, -1])]
            for j, name in enumerate(regions)
        ]
        order = rng.sample(range(3), 3)
        header = [rng.choice([x, x.upper(), f" {x} "]) for x in ("date", "region", "cases")]
        rows = [[row[i] for i in order] for row in [header, *rows]]
    text = io.StringIO()
    text.write(rng.choice(["", "Cases, as reported\n\n", "# made up; for a test\n"]))
    csv.writer(
        text,
        delimiter=rng.choice(",;\t"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    ).writerows(rows)
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, np.array(dates, "M8[D]"), regions, values


def read(content):
    return ep.read_cases(io.BytesIO(content), columns="cases", group="region", quiet=True)


@pytest.mark.parametrize("seed", range(4))
def test_tables_come_back_unchanged(seed):
    rng = random.Random(seed)
    for _ in range(50):
        content, dates, regions, values = generate(rng)
        data = read(gzip.compress(content) if rng.random() < 0.1 else content)
        assert_array_equal(data.time, dates)
        assert_array_equal(data.group, regions)
        assert_array_equal(data.cases, values)


def test_a_damaged_file_is_read_or_refused_with_a_data_error():
    rng, outcomes = random.Random(0), []
    for _ in range(150):
        content = bytearray(generate(rng)[0])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(rng.choice([40, len(content)]))
            content[at : at + rng.randrange(6)] = rng.choices(
                b'09,;."\n#-/ W\xff', k=rng.randrange(3)
            )
        with warnings.catch_warnings(), contextlib.suppress(ep.DataError):
            warnings.simplefilter("ignore", ep.EpinferWarning)
            outcomes.append(read(bytes(content)).indexes["time"].is_monotonic_increasing)
    assert all(outcomes)
    assert 0 < len(outcomes) < 150
