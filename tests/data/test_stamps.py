import datetime as dt

import pytest

from fairocp.errors import InputError


def rows(*stamps):
    return "time;n\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps, start=1))


@pytest.mark.parametrize(
    ("before", "after", "keys"),
    [
        ("2024-03-12 23:00", "2024-03-13", {}),
        ("2024-03-12T23:00:00.000", "2024-03-12T24:00:00", {}),
        ("2024/3/12 23:00", "2024/3/13 0:00", {}),
        ("12/03/2024 23:00", "13/03/2024", {}),
        ("12.03.24 23:00:00,0", "13.03.24 00:00:00,0", {}),
        ("3/12/2024 11:00 PM", "3/13/2024 12:00 AM", {}),
        ("3/12/24 11pm", "3/13/24 12 a.m.", {}),
        ("3/12/2024 11:00\u202fPM", "３/13/2024", {}),
        ("12-Mar-24 23:00", "13 March 2024", {}),
        ("Tue, Mar 12, 2024 at 11:00 PM", "March 13th, 2024", {}),
        ("2024-03-12T23:00:00Z", "2024-03-13T00:00:00Z", {}),
        ("2024-03-12 23:00 -0500", "2024-03-13 10:30+05:30", {}),
        ("Tue, 12 Mar 2024 23:00:00 GMT", "13/03/2024 01:00 UTC+1", {}),
        ("1710284400", "1710288000", {"time_format": "unix"}),
        ("1710284400000", "1710288000000", {"time_format": "unix_ms"}),
        ("45363,95833", "45364", {"time_format": "excel"}),
        ("2024031223", "2024031300", {"time_format": "%Y%m%d%H"}),
        ("20240312 23+0100", "20240313 01+0200", {"time_format": "%Y%m%d %H%z"}),
    ],
)
def test_forms_of_the_hours_around_a_midnight(read, before, after, keys):
    assert read(rows(before, after), 2, start="2024-03-12 23:00", **keys) == [1, 2]
    assert read(rows(before, after), 1, start=after.replace(",", "."), **keys) == [2]


def test_day_and_month_with_nothing_to_settle_them(read):
    text = rows("03/04/2024 00:00", "03/04/2024 01:00")
    with pytest.raises(InputError, match="line 2: '03/04/2024 00:00'.*data.day_first"):
        read(text, 2)
    assert read(text, 2, day_first=True, start=dt.date(2024, 4, 3)) == [1, 2]
    assert read(text, 2, day_first=False, start=dt.date(2024, 3, 4)) == [1, 2]


@pytest.mark.parametrize(
    ("stamps", "keys", "message"),
    [
        (["13/03/2024", "03/14/2024"], {}, "line 3: '03/14/2024'.*other order"),
        (["12/03/2024", "13/03/2024"], {"day_first": False}, "line 3: .*data.day_first = false"),
        (["24-03-13", "24-03-14"], {}, "line 2: .*data.time_format"),
        (["2024-02-29", "2024-02-30"], {}, "line 3: .*not a date"),
        (["2024-03-04", "now", "2024-03-06"], {}, "line 3: 'now'"),
        (["2024-03-04", "", "2024-03-06"], {}, "line 3: '' .*blank"),
        (["2024-03-04", "2024-03-04 13:00 PM"], {}, "line 3"),
        (["2024-03-04", "2024-03-04 01:00 EST"], {}, "line 3"),
        (["2024-03-04", "9999-12-31"], {}, "line 3"),
        (["2024-03-04 01:00Z", "2024-03-04 02:00"], {}, "line 3: .*data.time_zone"),
        (["08:00-09:30", "09:00-10:00", "10:00-11:00"], {}, "line 3: .*data.interval"),
        (["23:00", "00:00"], {}, "line 3: .*has no date"),
        (["45363", "45364"], {}, "line 2: .*may be a date.*data.time_format"),
        (["1710284400000", "1710288000000"], {"time_format": "unix"}, "line 2: .*data.time_format"),
        (["2024-03-04", "2024-03-05"], {"time_format": "%Q"}, "data.time_format"),
        (["0", "1e308"], {}, "line 3: '1e308'"),
        (["0", "1", "two", "3"], {}, "line 4: 'two'"),
        (["2024-03-04", "2024-03-05"], {"time_unit": None}, "data.time_unit"),
        (["2024-03-04", "2024-03-05"], {"interval": 1}, "data.interval"),
        (["2024-03-04", "2024-03-05"], {"start": 3}, "data.start"),
        (["2024-03-04", "2024-03-05"], {"start": "03/04/2024"}, "data.start"),
        (
            ["2024-03-04", "2024-03-05"],
            {"start": "2024-03-04T00:00Z"},
            "data.start.*data.time_zone",
        ),
        (["0", "1"], {"start": dt.date(2024, 3, 4)}, "data.start.*must be a number"),
    ],
)
def test_refusals(read, stamps, keys, message):
    with pytest.raises(InputError, match=message):
        read(rows(*stamps), 1, **keys)


@pytest.mark.parametrize(
    "hours", [("12", "13"), ("12.0", "13.0"), ("12:00", "13:00:00"), ("12 PM", "1 PM")]
)
def test_a_date_and_an_hour(read, hours):
    text = "day,hour,n\n" + "".join(f"13/03/2024,{hour},{i}\n" for i, hour in enumerate(hours))
    assert read(text, 2, time=["day", "hour"], start=dt.datetime(2024, 3, 13, 12)) == [0, 1]


def test_hours_from_1_to_24(read):
    text = "day,hour,n\n" + "".join(f"2024-03-04,{hour},{hour}\n" for hour in range(1, 25))
    assert read(text, 2, time=["day", "hour"], start="2024-03-04", warns="from 1 to 24") == [1, 2]


@pytest.mark.parametrize(
    "row", ["2024-03-04,25", "2024-03-04,", "2024-03-04,930", "2024-03-04 01:00,1"]
)
def test_a_bad_date_and_hour(read, row):
    with pytest.raises(InputError, match="line 3: .*data.time"):
        read(f"day,hour,n\n2024-03-04,0,1\n{row},1\n", 1, time=["day", "hour"])


def test_times_of_day_alone(read):
    assert read(rows("08:00", "08:30", "09:00"), 2, window=0.5, start=dt.time(8, 30)) == [4, 6]


def test_plain_numbers(read):
    assert read(rows("0", "0,5", "1"), 3, window=0.5, time_unit=None) == [2, 4, 6]
    assert read(rows(0, 30, 60, 90), 1, time_unit=60, start=30) == [5]
    assert read(rows(0, 1), 3, window=0.5, interval="30min", warns="1 absent row") == [2, 0, 4]
    assert read(rows(0, 0.333, 0.667), 1) == [6]
