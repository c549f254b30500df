"""What `read_demand` gives besides the rates: the reading, the calendar and the history."""

import pandas as pd
import pytest

HOURS = "time,n\n" + "".join(f"2024-03-04 {hour:02}:00,{hour}\n" for hour in range(10))
AT_6 = {"start": "2024-03-04 06:00"}


def test_the_lines_on_a_table(demand):
    assert demand(HOURS, 2, **AT_6).lines({"walk_in": 27212.0, "rare": 0.0221}) == [
        "Read demand.csv: a table of counts, stamped 2024-03-04 00:00 to 2024-03-04 09:00, "
        "step 1h; 2 of 10 rows used.",
        "Arrivals from 2024-03-04 06:00 to 2024-03-04 08:00: walk_in 27,212, rare 0.0221.",
    ]


def test_the_reading_of_other_layouts(demand):
    log = demand("time\n0.2\n0.7\n1.5\n", 1, start=0, columns=["*"]).summary
    assert log.endswith("a log with one arrival a row, stamped 0.2 to 1.5; 2 of 3 rows used.")
    text = "time,0,12\n2024-03-04,1,2\n2024-03-05,3,4\n"
    wide = demand(text, 24, layout="wide", columns=["*"]).summary
    assert "a wide table of counts" in wide and wide.endswith("step 12h; 1 of 2 rows used.")


@pytest.mark.parametrize(
    ("keys", "calendar"),
    [
        ({}, ("2024-03-04T00:00:00", None, 3600)),
        ({"stamps": "end", "time_unit": "15min"}, ("2024-03-03T23:00:00", None, 900)),
        (
            {"time_zone": "Australia/Sydney", **AT_6},
            ("2024-03-04T06:00:00+11:00", "Australia/Sydney", 3600),
        ),
    ],
)
def test_the_calendar(demand, keys, calendar):
    found = demand(HOURS, 1, **keys).calendar
    assert (found["start"], found["zone"], found["unit_seconds"]) == calendar


@pytest.mark.parametrize("text", ["time,n\n0,1\n1,2\n", "time,n\n08:00,1\n09:00,2\n"])
def test_no_dates_give_no_calendar(demand, text):
    assert demand(text, 1).calendar is None


@pytest.mark.parametrize(
    ("history", "window", "rates"),
    [
        (0, 1, []),
        (2, 1, [4, 5]),
        (10**12, 1, [0, 1, 2, 3, 4, 5]),
        (3, 0.5, [4, 5, 5]),
        (9, 4, [3.5]),
    ],
)
def test_the_history_is_the_whole_windows_before_the_start(demand, history, window, rates):
    found = demand(HOURS, 1, window=window, history=history, **AT_6)
    assert found.history["n"].tolist() == pytest.approx(rates)
    assert demand(HOURS, 1, history=history).history["n"].tolist() == []


@pytest.mark.parametrize("gaps", ["zero", "interpolate", "error"])
@pytest.mark.parametrize(
    "row", ["", "03:00,", "03:00,-1", "03:00,oops", "03:00,3\n2024-03-04 03:00,8", "02:20,3"]
)
def test_trouble_before_the_start_only_shortens_the_history(demand, row, gaps):
    text = HOURS.replace("2024-03-04 03:00,3", row and f"2024-03-04 {row}")
    found = demand(text, 2, history=9, gaps=gaps, **AT_6)
    assert (found.history["n"].tolist(), found.rates["n"].tolist()) == ([4, 5], [6, 7])


def test_a_gap_just_before_the_start_is_not_filled_from_later_rows(demand):
    text = HOURS.replace("2024-03-04 05:00,5\n", "")
    assert demand(text, 1, history=9, gaps="interpolate", **AT_6).history["n"].tolist() == []


def test_the_history_of_a_long_table_has_its_unlisted_zeros(demand):
    text = "time,kind,n\n0,a,1\n0,b,5\n1,a,2\n2,a,3\n2,b,7\n"
    keys = {"class_column": "kind", "count_column": "n", "columns": ["a", "b"]}
    history = demand(text, 1, start=2, history=5, **keys).history
    assert {name: rates.tolist() for name, rates in history.items()} == {"a": [1, 2], "b": [5, 0]}


@pytest.mark.parametrize("stray", [[], [-1e6]])
def test_the_history_of_a_log(demand, stray):
    frame = pd.DataFrame({"time": [*stray, 0.5, 1.0, 1.2, 2.9, 3.0, 3.1, 3.2, 3.9]})
    found = demand(frame, 1, start=3, history=5, columns=["*"])
    assert (found.history["*"].tolist(), found.rates["*"].tolist()) == ([2, 1], [4])
    assert demand(frame, 1, start=3, history=1, columns=["*"]).history["*"].tolist() == [1]


def test_the_history_of_a_log_with_rounded_stamps(demand):
    keys = {"window": 0.5, "interval": 1, "start": 2, "columns": ["*"]}
    assert demand("time\n0\n1\n1\n2\n", 1, history=3, **keys).history["*"].tolist() == [1, 2, 2]
