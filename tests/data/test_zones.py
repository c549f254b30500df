import datetime as dt

import pytest

from fairocp.errors import InputError

PARIS = "Europe/Paris"
SPRING = ["2024-03-31 01:00,1", "2024-03-31 03:00,2", "2024-03-31 04:00,3"]
AUTUMN = ["2024-10-27 01:00,1", "2024-10-27 02:00,2", "2024-10-27 02:00,3", "2024-10-27 03:00,4"]


def table(rows):
    return "\n".join(["time,n", *rows])


def test_without_a_zone_the_skipped_hour_is_absent(read):
    assert read(table(SPRING), 4, warns="1 absent row") == [1, 0, 2, 3]


def test_without_a_zone_the_repeated_hour_is_merged(read):
    assert read(table(AUTUMN), 3, warns="set data.time_zone") == [1, 5, 4]
    assert read(table(AUTUMN), 3, values="rates", warns="averaged") == [1, 2.5, 4]


def test_with_a_zone_time_is_elapsed_time(read):
    assert read(table(SPRING), 3, time_zone=PARIS) == [1, 2, 3]
    assert read(table(AUTUMN), 4, time_zone=PARIS) == [1, 2, 3, 4]
    assert read(table(AUTUMN[::-1]), 4, time_zone=PARIS) == [1, 2, 3, 4]
    assert read(table(AUTUMN * 2), 1, window=4, time_zone=PARIS, repeats="sum") == [5]


def test_one_row_for_the_repeated_hour_is_its_first_pass(read):
    assert read(table(AUTUMN[:2] + AUTUMN[3:]), 4, time_zone=PARIS, warns="1 absent row") == [
        1,
        2,
        0,
        4,
    ]


def test_a_stamp_in_the_skipped_hour(read):
    with pytest.raises(InputError, match="line 5: .*skip.*data.time_zone"):
        read(table([*SPRING, "2024-03-31 02:00,9"]), 3, time_zone=PARIS)


def test_a_day_of_23_hours_keeps_its_count(read):
    days = table(["2024-03-30,24", "2024-03-31,23", "2024-04-01,24"])
    assert read(days, 71, time_zone=PARIS) == [1] * 71


def test_offsets_need_no_zone_and_start_follows_the_clock(read):
    text = table(
        ["2024-10-27T02:00+02:00,1", "2024-10-27T02:00+01:00,2", "2024-10-27T03:00+01:00,3"]
    )
    assert read(text, 3, start="2024-10-27 02:00") == [1, 2, 3]
    assert read(text, 1, start="2024-10-27 03:00") == [3]
    assert read(text, 1, start=dt.datetime(2024, 10, 27, 1, tzinfo=dt.UTC)) == [2]
    assert read(text, 1, start="2024-10-27 10:00", time_zone="Asia/Tokyo") == [2]


def test_a_log_through_the_repeated_hour(read):
    rows = [f"2024-10-27 {time},n" for time in ["01:00", "02:10", "02:50", "02:20", "03:55"]]
    keys = {"columns": ["*"], "time_zone": PARIS}
    assert read(table(rows), 4, **keys) == {"*": [1, 2, 1, 1]}
    assert read(table(sorted(rows)), 4, warns="the first took 3 arrivals", **keys) == {
        "*": [1, 3, 0, 1]
    }
