import datetime as dt

import pandas as pd
import pytest
from babel.dates import format_date

from fairocp.data.dates import LANGUAGES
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


DAYS = {"time_unit": "1d"}


def table_of(stamps):
    return "time;n\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps, start=1))


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("form", ["long", "full", "d MMM y"])
def test_a_year_in_each_language(demand, language, form):
    days = pd.date_range("2024-01-01", periods=26, freq="14D")
    text = table_of(format_date(day, form, locale=language) for day in days)
    found = demand(text, 26, window=14, **DAYS)
    assert found.calendar["start"] == "2024-01-01T00:00:00"
    assert found.rates["n"] * 14 == pytest.approx(range(1, 27))


@pytest.mark.parametrize(
    "stamp",
    [
        "5. Mrz 2024 {}:00",
        "5 MAERZ 2024 um {}:00 Uhr",
        "mar. 5 mars 2024 à {}h00",
        "mar 05/03/2024 {}h",
        "5.3.2024 klo {}.00",
        "2024年3月5日 {}:00",
        "20240305T{}0000",
        "2024-03-05 {}00",
        "05/03/2024 - {}:00:00",
        "5 Mar 2024 - {}:00",
        "Tue Mar 5 {}:00:00 2024",
    ],
)
def test_other_spellings(read, stamp):
    text = table_of(stamp.format(hour) for hour in (13, 14, 15))
    assert read(text, 2, start="2024-03-05 14:00", day_first=True) == [2, 3]


def test_a_month_that_two_languages_dispute(demand):
    text = table_of(["4 listopada 2024", "5 listopada 2024"])
    assert demand(text, 1, asks="Polish.*Croatian", **DAYS).calendar["start"][:10] == "2024-11-04"
    assert demand(text, 1, language="hr", **DAYS).calendar["start"][:10] == "2024-10-04"


def test_any_other_language_by_its_key(read):
    text = table_of(["4 Awst 2024", "5 Awst 2024"])
    with pytest.raises(InputError, match="line 2: .*data.language"):
        read(text, 2, **DAYS)
    assert read(text, 2, language="cy", start="2024-08-04", **DAYS) == [1, 2]


def test_a_pattern_with_the_months_of_another_language(read):
    text = table_of(["29 février 2024", "1 mars 2024"])
    assert read(text, 2, time_format="%d %B %Y", start="2024-02-29", **DAYS) == [1, 2]


@pytest.mark.parametrize("form", ["%y/%m/%d", "%y.%m.%d", "%y-%m-%d", "%y-%b-%d", "%y/%m/%d %H:%M"])
@pytest.mark.parametrize("first", ["2024-03-01", "2012-03-01", "2023-12-20", "1999-12-30"])
def test_a_short_year_that_comes_first(read, form, first):
    text = table_of(pd.date_range(first, periods=20).strftime(form))
    assert read(text, 3, start=first, asks="may begin with its year", **DAYS) == [1, 2, 3]


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y"])
@pytest.mark.parametrize(("first", "count"), [("2024-03-13", 3), ("2011-12-30", 400)])
def test_a_short_year_that_comes_last_needs_no_key(read, form, first, count):
    text = table_of(pd.date_range(first, periods=count).strftime(form))
    assert read(text, 3, start=first, **DAYS) == [1, 2, 3]


def test_a_mistyped_date_does_not_turn_the_year_around(read):
    with pytest.raises(InputError, match="line 3: '29/02/23' .* is not a date"):
        read(table_of(["28/02/23", "29/02/23", "01/03/23"]), 2, **DAYS)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_advice_on_day_and_month_names_the_likelier_order(read, form):
    text = table_of(pd.date_range("2024-03-04", periods=3).strftime(form))
    assert read(text, 3, start="2024-03-04", asks="day-first or month-first", **DAYS) == [1, 2, 3]


@pytest.mark.parametrize(
    "form",
    [
        "{0:02}:00-{1:02}:00",
        "{0}:00 – {1}:00",
        "{0:02}:00-{0:02}:59",
        "{0:02}00-{1:02}00",
        "{0}-{1}",
        "{0}h-{1}h",
        "{0}.00 bis {1}.00 Uhr",
        "2024-03-04 {0:02}:00-{1:02}:00",
        "13.03.2024 {0:02}:00 - {1:02}:00",
        "13.03.2024 {0:02}:00 - 13.03.2024 {1:02}:00",
    ],
)
@pytest.mark.parametrize("count", [2, 3, 8])
def test_ranges_of_hours(read, form, count):
    text = table_of(form.format(hour, hour + 1) for hour in range(8, 8 + count))
    assert read(text, count) == list(range(1, count + 1))


def test_ranges_say_how_long_each_row_lasts(read):
    assert read(table_of(["08:00-10:00", "10:00-11:00", "11:00-00:00"]), 4) == [0.5, 0.5, 2, 3 / 13]
    assert read(table_of(["11-12 PM", "12-1 PM", "1-2 PM"]), 2, start=dt.time(12)) == [2, 3]
    assert read(table_of(["08:00-09:00"]), 1) == [1]
    weeks = table_of(["2024-03-04 to 2024-03-10", "2024-03-11 to 2024-03-17"])
    assert read(weeks, 2, time_unit="1w") == [1, 2]


def test_ranges_in_an_hour_column(read):
    text = (
        "day,slot,n\n2024-03-04,22:00-23:00,1\n2024-03-04,23:00-24:00,2\n2024-03-05,00:00-01:00,3"
    )
    assert read(text, 3, time=["day", "slot"]) == [1, 2, 3]


def test_offsets_are_not_ranges(demand):
    for hours in [(1, 2), (3, 4, 5, 6)]:
        found = demand(table_of(f"2024-03-04 {hour:02}:00-05:00" for hour in hours), 2)
        assert found.calendar["start"] == f"2024-03-04T{hours[0]:02}:00:00-05:00"


def test_24_00_with_a_pattern(read):
    text = table_of(["04032024 2330", "04032024 2400", "05032024 0030"])
    keys = {"time_format": "%d%m%Y %H%M", "stamps": "start"}
    assert read(text, 3, window=0.5, **keys) == [2, 4, 6]
    with pytest.raises(InputError, match="line 3: .*does not match"):
        read(text.replace("2400", "2415"), 1, **keys)


def test_a_start_shows_that_a_single_date_begins_with_its_year(read):
    text = table_of(["24/03/01 08:00", "24/03/01 09:00"])
    assert read(text, 1, start="2024-03-01 09:00", asks="2001-03-24") == [2]
