"""Stamps that mark the end of a row, and calendar months."""

import pandas as pd
import pytest

from fairocp.errors import InputError

AT_8 = {"start": "2024-03-04 08:00"}
MONTHS = {"time_unit": "1d", "start": "2024-01-31"}
ACROSS_FEBRUARY = [1 / 31, *[2 / 29] * 29, 3 / 31]


def rows(stamps, name="time"):
    return f"{name};n\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps, start=1))


@pytest.mark.parametrize("last", ["2024-03-04 24:00", "2024-03-04 00:00"])
def test_a_day_that_runs_to_24_00_is_recognised(read, last):
    text = rows([*(f"2024-03-04 {hour:02}:00" for hour in range(1, 24)), last])
    assert read(text, 2, warns="taken for the end of its row", **AT_8) == [9, 10]
    assert read(text, 24, stamps="end", start="2024-03-04") == list(range(1, 25))
    assert read(text, 2, stamps="start", **AT_8) == [8, 9]


@pytest.mark.parametrize("first", ["01:00", "00:59", "00:59:59"])
def test_a_lesser_sign_is_asked_about(read, first):
    frame = pd.DataFrame({"time": pd.date_range(f"2024-03-04 {first}", periods=48, freq="h")})
    frame["n"] = range(1, 49)
    assert read(frame, 2, asks="mark the ends", **AT_8) == [9, 10]
    assert read(frame, 1, asks="mark the ends", start="2024-03-04") == [1]
    assert read(frame, 2, warns="taken for beginnings") == [1, 2]


def test_quarter_hours_that_begin_in_the_evening(read):
    text = rows(["2024-03-04 23:30", "2024-03-04 23:45", "2024-03-04 24:00", "2024-03-05 00:15"])
    assert read(text, 1, window=0.25, start="2024-03-04 23:30", asks="24:00") == [8]


@pytest.mark.parametrize("name", ["hour_ending", "Period End", "endTime", "bis"])
def test_a_name_that_says_so(read, name):
    text = rows((f"2024-03-04 {hour:02}:00" for hour in (8, 9, 10)), name)
    assert read(text, 2, time=name, warns="named for an end", **AT_8) == [2, 3]


def test_the_key_with_other_kinds_of_time(read):
    assert read(rows([1, 2, 3]), 2, stamps="end", start=0) == [1, 2]
    assert read(rows([1, 2, 4]), 4, stamps="end", interval="next", start=0) == [1, 2, 1.5, 1.5]
    hours = "day,hour,n\n" + "".join(f"2024-03-04,{hour},{hour}\n" for hour in range(1, 25))
    assert read(hours, 1, time=["day", "hour"], stamps="end", **AT_8) == [9]
    assert read(hours, 1, time=["day", "hour"], stamps="start", **AT_8) == [8]


def test_a_week_includes_the_day_it_ends_on(read):
    text = rows(["2024-03-10", "2024-03-17"])
    assert read(text, 2, stamps="end", time_unit="1w", start="2024-03-04") == [1, 2]


def test_a_log_whose_stamps_were_rounded_up(read):
    keys = {"columns": ["*"], "stamps": "end", "start": 0}
    assert read("time\n1\n1\n2\n", 2, interval=1, **keys) == {"*": [2, 1]}
    with pytest.raises(InputError, match="set data.interval"):
        read("time\n1\n1\n2\n", 2, **keys)


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01", "2024-02", "2024-03"],
        ["01/2024", "02/2024", "03/2024"],
        ["2024M01", "2024M02", "2024M03"],
        ["Jan-24", "Feb-24", "Mar-24"],
        ["enero de 2024", "febrero de 2024", "marzo de 2024"],
        ["2024-01-01", "2024-02-01", "2024-03-01"],
    ],
)
def test_months_have_their_true_lengths(read, stamps):
    assert read(rows(stamps), 31, **MONTHS) == ACROSS_FEBRUARY
    assert read(rows(stamps), 1, window=91, time_unit="1d", time_zone="Europe/Paris") == [6 / 91]


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01-31", "2024-02-29", "2024-03-31"],
        ["2024-01-31 23:59:59", "2024-02-29 23:59:59", "2024-03-31 23:59:59"],
        ["2024-01-31", "2024-02-29", "2024-03-29", "2024-04-30"],
    ],
)
def test_the_last_days_of_months(read, stamps):
    assert read(rows(stamps), 31, warns="last days of months", **MONTHS) == ACROSS_FEBRUARY
    assert read(rows(stamps), 31, stamps="end", interval="next", **MONTHS) == ACROSS_FEBRUARY


def test_months_stamped_when_they_are_over(read):
    text = rows(["2024-02-01", "2024-03-01", "2024-04-01"])
    assert read(text, 31, stamps="end", **MONTHS) == ACROSS_FEBRUARY


def test_months_in_a_frame_or_in_two_columns(read):
    frame = pd.DataFrame({"n": [1, 2, 3]}, index=pd.period_range("2024-01", periods=3, freq="M"))
    assert read(frame, 31, time="index", **MONTHS) == ACROSS_FEBRUARY
    text = "year,month,n\n2024,Januar,1\n2024,Februar,2\n2024,März,3\n"
    assert read(text, 31, time=["year", "month"], **MONTHS) == ACROSS_FEBRUARY


@pytest.mark.parametrize("stamps", [["2023-Q4", "2024-Q1"], ["Q4 2023", "Q1 2024"]])
def test_quarters(read, stamps):
    assert read(rows(stamps), 2, time_unit="1d", start="2023-12-31") == [1 / 92, 2 / 91]


def test_an_absent_month_is_one_gap(read):
    text = rows(["2024-01", "2024-02", "2024-04"])
    assert read(text, 1, window=121, time_unit="1d", warns="1 absent row of 1 month") == [6 / 121]


def test_rows_of_four_weeks_are_not_months(read):
    text = rows(["2023-01-31", "2023-02-28", "2023-03-28"])
    assert read(text, 3, window=28, time_unit="1d") == [1 / 28, 2 / 28, 3 / 28]


def test_plain_hours_from_1_to_24_are_not_shifted_or_kept_in_silence(read):
    assert read(rows(range(1, 25)), 1, start=8, warns='data.stamps = "end"') == [8]
