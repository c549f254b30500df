"""Times that are plain numbers."""

import numpy as np
import pandas as pd
import pytest

from fairocp.errors import InputError


def rows(times, name="time"):
    return f"{name},n\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times, start=1))


@pytest.mark.parametrize(
    ("name", "step"),
    [("elapsed_seconds", 1800), ("Time (s)", 1800), ("tMin", 30), ("Minuten", 30), ("t_ms", 1.8e6)],
)
def test_the_name_says_what_the_numbers_count(read, name, step):
    assert read(rows(np.arange(4) * step, name), 2, time=name) == [3, 7]


def test_seconds_of_the_day_are_no_date(read):
    text = rows([28800, 32400, 36000], "second_of_day")
    assert read(text, 2, time="second_of_day", start=32400) == [2, 3]


@pytest.mark.parametrize(
    ("step", "unit"), [(1800, "seconds"), (30, "minutes"), (1.8e6, "milliseconds")]
)
def test_rows_of_an_odd_length_are_asked_about(read, step, unit):
    text = rows(np.arange(4) * step)
    assert read(text, 2, asks=f"may count {unit}") == [3, 7]
    assert read(text, 2, time_format="model") == [1 / step] * 2


@pytest.mark.parametrize(
    ("times", "unit", "horizon"),
    [
        (range(200), "1h", 2),
        (range(0, 240, 24), "1h", 24),
        (range(0, 6000, 15), "1min", 60),
        ([0, 10, 20], "1h", 30),
        ([0, 100, 200], "1s", 300),
        (range(0, 700, 7), "1d", 14),
        (["0001", "0002", "0003"], "1h", 3),
        (["0.10", "0.20", "0.30", "0.40"], "1h", 0.4),
    ],
)
def test_numbers_that_are_plainly_model_time(demand, times, unit, horizon):
    reading = demand(rows(times), 1, window=horizon, time_unit=unit)
    assert float(reading.end) - float(reading.start) == pytest.approx(horizon)


@pytest.mark.parametrize(("unit", "size"), [("seconds", 3600), ("minutes", 60)])
def test_a_log_in_a_finer_unit(read, unit, size):
    times = np.random.default_rng(0).uniform(0, 8, 800)
    frame = pd.DataFrame({"time": np.sort(times) * size})
    rates = read(frame, 2, window=4, start=0, columns=["*"], asks=f"may count {unit}")
    assert rates == {"*": [(times < 4).sum() / 4, (times >= 4).sum() / 4]}


def test_times_of_day_with_no_colon(read):
    assert read(rows(["0830", "0900", "0930", "1000"]), 1, start="09:00") == [5]
    assert read(rows(["0830", "0900", "0930", "1000"]), 1, start="0900") == [5]
    assert read(rows(["8.30", "9.00", "9.30", "10.00"]), 1, start="09:00") == [5]
    assert read(rows(["083000", "090000", "093000"]), 1, start="09:00") == [5]
    assert read(rows([0, 100, 200, 300]), 2, start=100, asks="may be a time of day") == [2, 3]
    assert read(rows([1130, 1200, 1230, 1300]), 2, asks="may be a time of day") == [3, 7]


@pytest.mark.parametrize(
    "hours",
    [("0000", "0030", "0100", "0130"), (900, 930, 1000, 1030), ("8.00", "8.30", "9.00", "9.30")],
)
def test_an_hour_column_with_no_colon(read, hours):
    text = "day,at,n\n" + "".join(f"2024-03-04,{at},{i}\n" for i, at in enumerate(hours, start=1))
    assert read(text, 2, time=["day", "at"]) == [3, 7]


@pytest.mark.parametrize(
    ("times", "days"),
    [
        ([20240304, 20240305], 1),
        ([240304, 240305], 1),
        ([2024030400, 2024030500], 1),
        ([202402, 202403], 29),
        ([2024, 2025], 366),
        ([45355, 45356], 1),
        ([1709510400, 1709596800], 1),
        ([1709510400000, 1709596800000], 1),
    ],
)
def test_the_advice_on_a_coded_date_gives_its_format(demand, times, days):
    found = demand(rows(times), 1, window=days, time_unit="1d", asks="may be a (date|year)")
    assert found.rates["n"] * days == pytest.approx([1])
    assert found.calendar["start"].startswith("2024-0")


def test_elapsed_time_needs_a_unit(read):
    with pytest.raises(InputError, match="counts seconds, so data.time_unit"):
        read(rows([0, 60]), 1, time_format="seconds", time_unit=None)


def test_the_reading_that_ends_with_the_horizon_is_offered_first(read):
    assert read(rows(range(0, 7200, 60)), 1, window=2, asks="may count seconds") == [3630]


def test_durations_in_a_frame(read):
    frame = pd.DataFrame({"n": range(30)}, index=pd.to_timedelta(range(30), unit="h"))
    assert read(frame, 30, time="index") == list(range(30))
