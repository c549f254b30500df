"""Dates in other orders and other languages, and ranges."""

import datetime as dt

import pandas as pd
import pytest
from babel.dates import format_date

from fairocp.data.dates import LANGUAGES
from fairocp.errors import InputError

DAYS = {"time_unit": "1d"}


def rows(stamps):
    return "time;n\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps, start=1))


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("form", ["long", "full", "d MMM y"])
def test_a_year_in_each_language(demand, language, form):
    days = pd.date_range("2024-01-01", periods=26, freq="14D")
    text = rows(format_date(day, form, locale=language) for day in days)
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
    text = rows(stamp.format(hour) for hour in (13, 14, 15))
    assert read(text, 2, start="2024-03-05 14:00", day_first=True) == [2, 3]


def test_a_month_that_two_languages_dispute(demand):
    text = rows(["4 listopada 2024", "5 listopada 2024"])
    assert demand(text, 1, asks="Polish.*Croatian", **DAYS).calendar["start"][:10] == "2024-11-04"
    assert demand(text, 1, language="hr", **DAYS).calendar["start"][:10] == "2024-10-04"


def test_any_other_language_by_its_key(read):
    text = rows(["4 Awst 2024", "5 Awst 2024"])
    with pytest.raises(InputError, match="line 2: .*data.language"):
        read(text, 2, **DAYS)
    assert read(text, 2, language="cy", start="2024-08-04", **DAYS) == [1, 2]


def test_a_pattern_with_the_months_of_another_language(read):
    text = rows(["29 février 2024", "1 mars 2024"])
    assert read(text, 2, time_format="%d %B %Y", start="2024-02-29", **DAYS) == [1, 2]


@pytest.mark.parametrize("form", ["%y/%m/%d", "%y.%m.%d", "%y-%m-%d", "%y-%b-%d", "%y/%m/%d %H:%M"])
@pytest.mark.parametrize("first", ["2024-03-01", "2012-03-01", "2023-12-20", "1999-12-30"])
def test_a_short_year_that_comes_first(read, form, first):
    text = rows(pd.date_range(first, periods=20).strftime(form))
    assert read(text, 3, start=first, asks="may begin with its year", **DAYS) == [1, 2, 3]


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y"])
@pytest.mark.parametrize(("first", "count"), [("2024-03-13", 3), ("2011-12-30", 400)])
def test_a_short_year_that_comes_last_needs_no_key(read, form, first, count):
    text = rows(pd.date_range(first, periods=count).strftime(form))
    assert read(text, 3, start=first, **DAYS) == [1, 2, 3]


def test_a_mistyped_date_does_not_turn_the_year_around(read):
    with pytest.raises(InputError, match="line 3: '29/02/23' .* is not a date"):
        read(rows(["28/02/23", "29/02/23", "01/03/23"]), 2, **DAYS)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_advice_on_day_and_month_names_the_likelier_order(read, form):
    text = rows(pd.date_range("2024-03-04", periods=3).strftime(form))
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
    text = rows(form.format(hour, hour + 1) for hour in range(8, 8 + count))
    assert read(text, count) == list(range(1, count + 1))


def test_ranges_say_how_long_each_row_lasts(read):
    assert read(rows(["08:00-10:00", "10:00-11:00", "11:00-00:00"]), 4) == [0.5, 0.5, 2, 3 / 13]
    assert read(rows(["11-12 PM", "12-1 PM", "1-2 PM"]), 2, start=dt.time(12)) == [2, 3]
    assert read(rows(["08:00-09:00"]), 1) == [1]
    weeks = rows(["2024-03-04 to 2024-03-10", "2024-03-11 to 2024-03-17"])
    assert read(weeks, 2, time_unit="1w") == [1, 2]


def test_ranges_in_an_hour_column(read):
    text = (
        "day,slot,n\n2024-03-04,22:00-23:00,1\n2024-03-04,23:00-24:00,2\n2024-03-05,00:00-01:00,3"
    )
    assert read(text, 3, time=["day", "slot"]) == [1, 2, 3]


def test_offsets_are_not_ranges(demand):
    for hours in [(1, 2), (3, 4, 5, 6)]:
        found = demand(rows(f"2024-03-04 {hour:02}:00-05:00" for hour in hours), 2)
        assert found.calendar["start"] == f"2024-03-04T{hours[0]:02}:00:00-05:00"


def test_24_00_with_a_pattern(read):
    text = rows(["04032024 2330", "04032024 2400", "05032024 0030"])
    keys = {"time_format": "%d%m%Y %H%M", "stamps": "start"}
    assert read(text, 3, window=0.5, **keys) == [2, 4, 6]
    with pytest.raises(InputError, match="line 3: .*does not match"):
        read(text.replace("2400", "2415"), 1, **keys)


def test_a_start_shows_that_a_single_date_begins_with_its_year(read):
    text = rows(["24/03/01 08:00", "24/03/01 09:00"])
    assert read(text, 1, start="2024-03-01 09:00", asks="2001-03-24") == [2]
