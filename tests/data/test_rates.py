import pandas as pd
import pytest

from fairocp.errors import InputError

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


LOG = """id,time,kind
1,2024-03-04 09:59:59,Walk-in
2,2024-03-04 08:05:00,booked
3,2024-03-04 08:40:00,walk_in
4,2024-03-04 09:00:00, Booked
5,2024-03-04 09:00:00,booked
6,2024-03-04 10:50:00,walk in
"""
KEYS = {"class_column": "kind", "start": "2024-03-04 08:00", "columns": ["walk_in", "booked"]}


def test_each_row_is_one_arrival(read):
    assert read(LOG, 3, **KEYS) == {"walk_in": [1, 1, 1], "booked": [1, 2, 0]}
    assert read(LOG, 2, window=0.5, **KEYS) == {"walk_in": [0, 2], "booked": [2, 0]}


def test_the_default_start_is_the_first_arrival(read):
    assert read(LOG, 1, **KEYS | {"start": None}) == {"walk_in": [1], "booked": [3]}


@pytest.mark.parametrize("class_column", [None, "kind"])
def test_every_row(read, class_column):
    assert read(LOG, 3, **KEYS | {"columns": ["*"], "class_column": class_column}) == {
        "*": [2, 3, 1]
    }


def test_an_arrival_on_an_edge_opens_the_window(read):
    text = "time\n" + "".join(f"{i / 10}\n" for i in range(50))
    assert read(text, 50, window=0.1, columns=["*"]) == {"*": [10] * 50}


def test_the_last_microsecond_of_a_window_stays_in_it(read):
    text = "time\n2024-03-04 08:00\n2024-03-04 08:59:59.999999\n2024-03-04 09:30\n"
    assert read(text, 2, columns=["*"]) == {"*": [2, 1]}


def test_labels_that_are_numbers_or_differ_only_in_case(read):
    frame = pd.DataFrame({"time": [0, 0.5, 0.7], "tier": [1.0, 2.0, 2.0], "code": ["a", "A", "A"]})
    assert read(frame, 1, class_column="tier", columns=["1", "2"]) == {"1": [1], "2": [2]}
    assert read(frame, 1, class_column="code", columns=["a", "A"]) == {"a": [1], "A": [2]}


def test_rows_of_no_class_are_counted(read):
    text = LOG + "7,2024-03-04 08:10,boked\n8,2024-03-04 08:11,\n9,2024-03-04 10:00,staff\n"
    warning = "2 rows within the horizon whose label no class names: 'boked', '' (first on line 8)"
    assert read(text, 1, warns=warning, **KEYS) == {"walk_in": [1], "booked": [1]}


@pytest.mark.parametrize(
    ("windows", "keys", "message"),
    [
        (3, {"columns": ["vip"]}, "no label 'vip' among 'Walk-in', 'booked'"),
        (8, {}, "runs past the data.* to 2024-03-04 10:50"),
        (1, {"start": "2024-03-03"}, "data.start .* outside"),
        (1, {"start": "2024-03-04 11:00"}, "data.start .* outside"),
        (1, {"values": "rates"}, "data.values"),
        (1, {"class_column": None, "columns": ["*", "id"]}, "data.class_column"),
        (1, {"class_column": None, "columns": ["time"]}, 'column = "[*]"'),
    ],
)
def test_refusals(read, windows, keys, message):
    with pytest.raises(InputError, match=message):
        read(LOG, windows, **KEYS | keys)


def test_a_long_silence_at_either_end_is_reported(read):
    text = "time\n" + "".join(f"{day * 24 + 9 + i / 10}\n" for day in (0, 1) for i in range(80))
    rates = read(text, 12, window=4, start=0, columns=["*"], warns=["begins at 9", "ends at 40.9"])
    assert rates == {"*": [0, 0, 7.5, 10, 2.5, 0] * 2}


def test_a_stray_late_stamp_does_not_hide_the_end(read):
    text = "time\n" + "".join(f"{i / 10}\n" for i in range(10)) + "1e15\n"
    assert read(text, 4, columns=["*"], warns="ends at 0.9") == {"*": [10, 0, 0, 0]}


def test_coarse_stamps_are_spread_by_the_interval(read):
    text = "time\n0\n0\n1\n2\n2\n2\n"
    assert read(text, 4, window=0.5, columns=["*"], warns="data.interval") == {"*": [4, 0, 2, 0]}
    assert read(text, 6, window=0.5, columns=["*"], interval=1) == {"*": [2, 2, 1, 1, 3, 3]}


def test_a_table_of_counts_is_not_taken_for_a_log_in_silence(read):
    text = "time,kind,n\n" + "".join(f"{i},{kind},50\n" for i in range(3) for kind in "ab")
    keys = {"class_column": "kind", "columns": ["a", "b"]}
    with pytest.raises(InputError, match='looks like a table of counts.*data.count_column = "n"'):
        read(text, 3, **keys)
    rates = read(text.replace("50", "50 people"), 3, warns="as in a table of counts", **keys)
    assert rates == {"a": [1, 1, 1], "b": [1, 1, 1]}
