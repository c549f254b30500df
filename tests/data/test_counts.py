import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairocp.data.rates import read_demand
from fairocp.data.table import DataTable
from fairocp.errors import InputError

HOURS = "time,n\n2024-03-04 08:00,10\n2024-03-04 09:00,20\n2024-03-04 10:00,60\n"
GAPS = "time,n\n0,10\n1,20\n4,50\n5,\n6,70\n7,80\n"


def test_windows_shorter_longer_and_out_of_step(read):
    assert read(HOURS, 3, window=0.5) == [10, 10, 20]
    assert read(HOURS, 2, window=1.5) == [20 / 1.5, 70 / 1.5]
    assert read(HOURS, 2, start="2024-03-04 08:30") == [15, 40]


def test_counts_depend_on_the_unit_and_rates_do_not(read):
    assert read(HOURS, 2, window=60, time_unit="1min") == [10 / 60, 20 / 60]
    assert read(HOURS, 2, window=60, time_unit="1min", values="rates") == [10, 20]


@settings(deadline=None, max_examples=40)
@given(
    counts=st.lists(st.integers(0, 10**6), min_size=2, max_size=30),
    minutes=st.integers(1, 2000),
    windows=st.integers(1, 97),
    seed=st.integers(0, 9),
)
def test_resampling_keeps_the_total_in_any_row_order(counts, minutes, windows, seed):
    times = pd.date_range("2024-03-04", periods=len(counts), freq=f"{minutes}min")
    frame = pd.DataFrame({"time": times, "n": counts}).sample(frac=1, random_state=seed)
    window = len(counts) * minutes / 60 / windows
    table = DataTable(time="time", time_unit="1h")
    rates = read_demand(table, ["n", "n"], window=window, windows=windows, frame=frame).rates["n"]
    assert rates.shape == (windows,)
    assert rates.min() >= 0
    so_far = np.interp(
        np.linspace(0, len(counts), windows + 1), range(len(counts) + 1), np.cumsum([0, *counts])
    )
    assert np.cumsum(rates * window) == pytest.approx(so_far[1:], abs=1e-3)


def test_the_rules_for_gaps(read):
    counted = (
        "2 absent rows of 1 (first at 2, after line 3) "
        "and 1 blank cell (first on line 5, column 'n')"
    )
    assert read(GAPS, 7, warns=counted) == [10, 20, 0, 0, 50, 0, 70]
    assert read(GAPS, 7, gaps="interpolate", warns=counted) == [10, 20, 30, 40, 50, 60, 70]
    with pytest.raises(InputError, match="2 absent rows.*data.gaps"):
        read(GAPS, 7, gaps="error")


def test_only_gaps_within_the_horizon_count(read):
    assert read(GAPS, 2, gaps="error") == [10, 20]
    assert read(GAPS, 2, start=6, gaps="error") == [70, 80]
    assert read(
        GAPS, 2, start=3, warns="has 1 absent row of 1 (first at 3, after line 3), taken"
    ) == [0, 50]


@pytest.mark.parametrize(
    ("start", "message"), [(2, "no rows from 2 to 3"), (5, "line 5: .* is blank")]
)
def test_a_horizon_with_no_values(read, start, message):
    with pytest.raises(InputError, match=message):
        read(GAPS, 1, start=start)


def test_a_horizon_past_the_data(read):
    with pytest.raises(
        InputError, match="horizon = 4 .* 2024-03-04 08:00 to 2024-03-04 11:00, which is 3 units"
    ):
        read(HOURS, 4)


@pytest.mark.parametrize("start", ["2024-03-04 07:00", "2024-03-04 11:00", "2025-01-01"])
def test_a_start_outside_the_data(read, start):
    with pytest.raises(
        InputError, match="data.start .* outside .* 2024-03-04 08:00 to 2024-03-04 11:00"
    ):
        read(HOURS, 1, start=start)


def test_a_stray_stamp_costs_nothing_and_is_not_the_start(read):
    text = "time,n\n1700-01-01,5\n2200-01-01,5\n" + "".join(
        f"2024-03-04 08:00:0{i},{i}\n" for i in range(6)
    )
    assert read(text, 3, time_unit="1s", start="2024-03-04 08:00") == [0, 1, 2]
    with pytest.raises(InputError, match="line 2: '1700-01-01'.*data.start"):
        read(text, 3, time_unit="1s")


def test_repeated_stamps_need_the_key(read):
    text = HOURS + "2024-03-04 09:00,40\n"
    with pytest.raises(InputError, match="line 5: .* repeats the time of line 3.*data.repeats"):
        read(text, 3)
    assert read(text, 3, repeats="sum") == [10, 60, 60]
    assert read(text, 3, repeats="mean") == [10, 30, 60]


def test_uneven_rows_need_the_key(read):
    text = "time,n\n0,2\n2,4\n4,6\n5,8\n"
    with pytest.raises(InputError, match="line 5: '5' .* comes 1 after line 4.*data.interval"):
        read(text, 6)
    assert read(text, 6, interval="next") == [1, 1, 2, 2, 6, 8]
    assert read(text, 6, interval=1, warns="2 absent rows") == [2, 0, 4, 0, 6, 8]


def test_late_stamps_keep_the_total(read):
    assert read("time,n\n0,1\n60,2\n121,3\n180,4\n240,5\n", 1, window=5, time_unit=60) == [3]


def test_one_row_needs_an_interval(read):
    text = "time,n\n2024-03-04,48\n"
    with pytest.raises(InputError, match="data.interval"):
        read(text, 2)
    assert read(text, 2, interval="1d") == [2, 2]
