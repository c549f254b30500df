import datetime as dt

import numpy as np
import pandas as pd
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


ZONES = [PARIS, "America/New_York", "Australia/Sydney", "America/Santiago", "Australia/Lord_Howe"]


def changes(zone):
    """Two days of half-hours around each of the zone's changes in 2024."""
    year = pd.date_range("2024-01-01", "2025-01-01", freq="30min", tz="UTC").tz_convert(zone)
    steps = np.diff(year.tz_localize(None))
    return [year[i - 48 : i + 48] for i in np.flatnonzero(steps != steps[0])]


@pytest.mark.parametrize("zone", ZONES)
def test_clock_changes_in_both_hemispheres_keep_the_total(read, zone):
    for times in changes(zone):
        clock = times.tz_localize(None)
        frame = pd.DataFrame({"time": clock, "n": range(96)})
        assert read(frame, 96, window=0.5, time_zone=zone) == [2 * i for i in range(96)]
        hours = (clock[-1] - clock[0]) / pd.Timedelta("1h") + 0.5
        rates = read(frame, 1, window=hours, gaps="interpolate", warns="data.time_zone")
        assert rates == [sum(range(96)) / hours]


@pytest.mark.parametrize("zone", ZONES[:3])
def test_abbreviations_give_elapsed_time(demand, zone):
    for times in changes(zone):
        frame = pd.DataFrame({"time": times.strftime("%d %b %Y %I:%M %p %Z"), "n": range(96)})
        found = demand(frame, 96, window=0.5)
        assert found.rates["n"] == pytest.approx(range(0, 192, 2))
        assert found.calendar["start"] == times[0].isoformat()


@pytest.mark.parametrize(
    ("names", "offset"),
    [
        ("CDT CST", "-05"),
        ("PST PST", "-08"),
        ("MESZ MEZ", "+02"),
        ("BST GMT", "+01"),
        ("IST GMT", "+01"),
    ],
)
def test_an_abbreviation_with_one_meaning_or_a_telling_neighbour(demand, names, offset):
    text = table(f"2024-10-27 0{hour}:00 {name},1" for hour, name in enumerate(names.split()))
    assert demand(text, 1).calendar["start"] == f"2024-10-27T00:00:00{offset}:00"


def test_an_abbreviation_that_zones_share(demand):
    text = table(["2024-01-08 00:00 CST,1", "2024-01-08 01:00 CST,2"])
    assert demand(text, 2, asks="several zones").calendar["start"].endswith("-06:00")
    assert demand(text, 2, time_zone="Asia/Shanghai").calendar["start"].endswith("+08:00")
    found = demand(text.replace("CST", "SGT"), 2, time_zone="Asia/Singapore")
    assert found.calendar["start"].endswith("+08:00")
    with pytest.raises(InputError, match="SGT, which names no one zone; set data.time_zone"):
        demand(text.replace("CST", "SGT"), 2)


def test_abbreviations_with_a_pattern(read):
    text = table(["20241027 02 CEST,1", "20241027 02 CET,2"])
    assert read(text, 2, time_format="%Y%m%d %H %Z") == [1, 2]


@pytest.mark.parametrize("day", ["2024-07-16", "2024-10-20", "2024-03-31", "2023-10-27"])
def test_a_repeat_on_another_night_is_no_clock_change(read, day):
    text = table(AUTUMN).replace("2024-10-27", day)
    assert read(text, 3, asks="repeats the time") == [1, 5, 4]
    assert read(text.replace(",3", ",2"), 3, asks="and its values") == [1, 2, 4]


def test_one_copied_row_within_the_repeated_hour(read):
    rows = [f"2024-10-27 02:{minute:02},1" for minute in (0, 15, 15, 30, 45)]
    assert read(table(rows), 1, asks="and its values") == [4]


def test_counting_copies_once_still_adds_the_repeated_hour(read):
    rows = ["2024-10-27 00:00,7"] * 2 + [row.replace(",3", ",2") for row in AUTUMN]
    assert read(table(rows), 4, asks="its values", warns="were added") == [7, 1, 4, 4]


@pytest.mark.parametrize("cell", ["0", "", "-"])
def test_an_empty_row_for_the_skipped_hour(read, cell):
    text = table([SPRING[0], f"2024-03-31 02:00,{cell}", *SPRING[1:]])
    assert read(text, 3, time_zone=PARIS, gaps="error") == [1, 2, 3]
    warns = () if cell == "0" else "skip in spring"
    assert read(text, 4, gaps="interpolate", warns=warns) == [1, 0, 2, 3]


def test_a_gap_on_another_night_is_a_gap(read):
    text = table(SPRING).replace("03-31", "05-12")
    assert read(text, 4, gaps="interpolate", warns="1 absent row") == [1, 1.5, 2, 3]
    rates = read(table(SPRING), 4, gaps="interpolate", time_zone="UTC", warns="1 absent row")
    assert rates == [1, 1.5, 2, 3]


def test_a_long_table_through_the_repeated_hour(read):
    text = "time,n,kind\n" + "".join(f"{row},{kind}\n" for kind in "ab" for row in AUTUMN)
    keys = {"class_column": "kind", "count_column": "n", "columns": ["a", "b"]}
    assert read(text, 4, time_zone=PARIS, **keys) == dict.fromkeys("ab", [1, 2, 3, 4])
    assert read(text, 3, warns="were added", **keys) == dict.fromkeys("ab", [1, 5, 4])


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2024-03-31", [1, 3, 4, 5]),
        ("2024-03-31", [1, 2, 4, 5]),
        ("2024-10-27", [1, 2, 2, 3, 4]),
        ("2024-10-27", [1, 2, 3, 3, 4]),
    ],
)
def test_either_way_of_stamping_the_end_of_a_changing_hour(read, day, hours):
    text = table(f"{day} {hour:02}:00,{i}" for i, hour in enumerate(hours))
    keys = {"stamps": "end", "start": day}
    assert read(text, len(hours), time_zone=PARIS, **keys) == list(range(len(hours)))
    rates = read(text, 1, window=hours[-1], gaps="error", warns="data.time_zone", **keys)
    assert rates == [sum(range(len(hours))) / hours[-1]]


def test_long_rows_follow_the_clock_across_a_change(read):
    text = table(["2024-03-30 18:00,6", "2024-03-31 00:00,5", "2024-03-31 06:00,6"])
    assert read(text, 17, time_zone=PARIS) == [1] * 17
    days = table(["2024-09-07,24", "2024-09-08,23", "2024-09-09,24"])
    assert read(days, 71, time_zone="America/Santiago") == [1] * 71
