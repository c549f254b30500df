import datetime as dt
import subprocess
import sys

import pytest
from pydantic import ValidationError

from fairocp.data.table import DataTable, duration_seconds


@pytest.mark.parametrize(
    ("text", "seconds"), [("1h", 3600), ("15 min", 900), ("day", 86400), ("0.5s", 0.5)]
)
def test_durations(text, seconds):
    assert duration_seconds(text) == seconds


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("time", ["a", "b", "c"]),
        ("time", ""),
        ("start", True),
        ("start", float("nan")),
        ("time_unit", "1M"),
        ("time_unit", "0h"),
        ("time_unit", "next"),
        ("interval", -1),
        ("time_format", "iso"),
        ("time_zone", "Mars/Olympus"),
        ("time_zone", "Europe"),
        ("encoding", "hex"),
        ("gaps", "skip"),
        ("dayfirst", True),
    ],
)
def test_a_bad_key_gives_one_error(key, value):
    with pytest.raises(ValidationError) as caught:
        DataTable(**{"time": "time", key: value})
    assert [error["loc"] for error in caught.value.errors()] == [(key,)]


@pytest.mark.parametrize(
    "start", ["2024", 3, dt.date(2024, 3, 4), dt.datetime(2024, 3, 4), dt.time(8)]
)
def test_start_is_kept_as_given(start):
    table = DataTable(time=["date", "hour"], start=start)
    assert table.start == start
    assert DataTable(**table.model_dump()) == table


def test_the_schema_does_not_load_pandas():
    code = "import sys, fairocp.data.table; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
