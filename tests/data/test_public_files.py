"""The public files of docs/data.md, looked for in the folder that FAIROCP_DATA names."""

import csv
import os
from pathlib import Path

import pytest

from fairocp.data.survey import survey


def public_file(name):
    folder = os.environ.get("FAIROCP_DATA")
    if not folder or not (Path(folder) / name).is_file():
        pytest.skip(f"{name} is not in the folder named by FAIROCP_DATA")
    path = Path(folder) / name
    with path.open(encoding="cp1252", newline="") as stream:
        return path, list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("name", "time", "column", "hours", "warns"),
    [
        ("hour.csv", ["dteday", "hr"], "cnt", 731 * 24, "165 absent rows"),
        ("SeoulBikeData.csv", ["Date", "Hour"], "Rented Bike Count", 365 * 24, ()),
        ("nyc_taxi.csv", "timestamp", "value", 215 * 24, ()),
    ],
)
def test_the_whole_file_keeps_its_total(read, name, time, column, hours, warns):
    path, rows = public_file(name)
    total = sum(int(row[column]) for row in rows)
    assert read(path, 1, window=hours, time=time, columns=[column], warns=warns) == {
        column: [total / hours]
    }


@pytest.mark.parametrize(
    ("name", "time", "column", "start", "written"),
    [
        ("hour.csv", ["dteday", "hr"], "casual", "2012-06-04", "2012-06-04"),
        ("SeoulBikeData.csv", ["Date", "Hour"], "Rented Bike Count", "2018-06-04", "04/06/2018"),
    ],
)
def test_one_day_hour_by_hour(read, name, time, column, start, written):
    path, rows = public_file(name)
    counts = [int(row[column]) for row in rows if row[time[0]] == written]
    assert read(path, 24, time=time, start=start, columns=[column]) == {column: counts}


@pytest.mark.parametrize(
    ("name", "time", "columns"),
    [
        ("hour.csv", ("dteday", "hr"), ["casual", "registered"]),
        ("SeoulBikeData.csv", ("Date", "Hour"), ["Rented Bike Count"]),
        ("nyc_taxi.csv", "timestamp", ["value"]),
    ],
)
def test_the_columns_are_found_without_a_doubt(name, time, columns):
    found = survey(str(public_file(name)[0]), {})
    assert (found.keys.table().time, found.columns) == (time, columns)
    assert not found.doubts and not found.keys.doubts
