"""Reads the time column, or the date and hour columns, in whichever way the table and the cells call for."""

from dataclasses import replace
from functools import partial

import numpy as np

from fairocp.data.cells import Cells, as_text, first_true
from fairocp.data.dates import (
    DAY,
    HOUR,
    SECOND,
    Stamps,
    from_datetimes,
    read_pattern,
    read_stamps,
    split_offsets,
    time_of_day,
)
from fairocp.data.numbers import is_number, plain, read_numbers
from fairocp.data.table import LARGEST, NUMERIC_DATES, DataTable

_FORMATS = 'set data.time_format to "excel", "unix", "unix_ms" or a pattern such as "%Y%m%d"'
_DATE_LIKE = 10_000
"""Plain numbers that begin above this are more likely coded dates than elapsed time."""
_EARLIEST, _LATEST = (
    np.datetime64(day, "us").astype(float) for day in ("1678-01-01", "2255-01-01")
)


def holds_plain_numbers(cells: Cells, table: DataTable) -> bool:
    """Whether time is a number on no calendar."""
    head = cells.columns[table.time_columns[0]].iloc[:9]
    return table.time_format is None and 2 * sum(map(is_number, head)) > len(head)


def read_plain_numbers(cells: Cells, table: DataTable) -> np.ndarray:
    """Read times that are numbers on no calendar."""
    name = table.time_columns[0]
    if len(table.time_columns) == 2:
        raise cells.error(name, 0, f"is a number where a date is needed; {_FORMATS}")
    times = _finite_numbers(cells, name, table)
    if isinstance(table.time_unit, str) and times.min() > _DATE_LIKE:
        raise cells.error(
            name, 0, f"may be a date; if so {_FORMATS}, and if not make data.time_unit a number"
        )
    return times


def read_calendar(cells: Cells, table: DataTable) -> Stamps:
    """Read times that are dates, times of day or both."""
    name = table.time_columns[0]
    column, fail = cells.columns[name], partial(cells.error, name)
    if column.dtype.kind == "M":
        stamps = from_datetimes(column)
    elif table.time_format in NUMERIC_DATES:
        stamps = from_numbers(_finite_numbers(cells, name, table), table.time_format)
    else:
        texts = [as_text(value) for value in column.to_numpy(dtype=object)]
        if "" in texts:
            raise fail(texts.index(""), "is blank; give the row a time, or remove it")
        if table.time_format:
            stamps = read_pattern(texts, table.time_format, fail)
        else:
            stamps = read_stamps(texts, table.day_first, fail)
    if (outside := ~on_calendar(stamps.wall)).any():
        raise fail(
            first_true(outside), "is not a date from 1678 to 2254; check it and data.time_format"
        )
    if len(table.time_columns) == 2:
        stamps = _add_hours(stamps, cells, table)
    if _look_like_ranges(stamps):
        raise cells.error(
            table.time_columns[-1], 0, "is a range; give data.time only the time it begins"
        )
    if not stamps.dated and (back := np.diff(stamps.wall) < 0).any():
        raise fail(
            first_true(back) + 1,
            'is earlier than the row above and has no date; add one, as in data.time = ["date", "time"]',
        )
    return stamps


def from_numbers(numbers: np.ndarray, time_format: str) -> Stamps:
    """Convert Unix times, which are in UTC, or spreadsheet serial numbers, which are on the local clock."""
    seconds, epoch = NUMERIC_DATES[time_format]
    elapsed = (numbers - epoch) * seconds
    if (
        time_format == "excel"
    ):  # Written with five decimals, a serial number is good to about a second.
        return Stamps(np.round(elapsed) * SECOND, np.full(len(numbers), np.nan))
    return Stamps(np.round(elapsed * SECOND), np.zeros(len(numbers)))


def on_calendar(times: np.ndarray) -> np.ndarray:
    """Which times lie in the years that can be held exactly."""
    return (times >= _EARLIEST) & (times < _LATEST)


def _look_like_ranges(stamps: Stamps) -> bool:
    """Whether the offsets are really the ends of ranges such as 08:00-09:00, moving on with the time."""
    return bool((-stamps.offset > stamps.wall % DAY).all()) and len(np.unique(stamps.offset)) > 2


def _finite_numbers(cells: Cells, name: str, table: DataTable) -> np.ndarray:
    numbers = read_numbers(cells, name, table.decimal)
    if (bad := ~(np.abs(numbers) < LARGEST)).any():
        raise cells.error(
            name, first_true(bad), "is not a usable number, as the times in data.time must be"
        )
    return numbers


def _add_hours(dates: Stamps, cells: Cells, table: DataTable) -> Stamps:
    date_name, name = table.time_columns
    if not dates.dated or (dates.wall % DAY).any():
        raise cells.error(
            date_name,
            first_true(dates.wall % DAY),
            "has a time of day; data.time is one column of stamps, or a date column and then an hour column",
        )
    hours = read_numbers(cells, name, table.decimal)
    numeric = np.isfinite(hours)
    times = np.round(np.where((hours >= 0) & (hours <= 24), hours, np.nan) * 3600) * SECOND
    offset = np.full(len(times), np.nan)
    texts, offset[~numeric] = split_offsets(
        [plain(as_text(v)) for v in cells.columns[name][~numeric]]
    )
    times[~numeric] = [time_of_day(text) for text in texts]
    if np.isnan(times).any():
        problem = "is neither an hour from 0 to 24 nor a time such as 13:30; check it and data.time"
        raise cells.error(name, first_true(np.isnan(times)), problem)
    if numeric.all() and hours.min() >= 1 and hours.max() == 24:
        cells.warn(
            f"column {name!r} counts hours from 1 to 24, so hour 1 was taken to begin at midnight"
        )
        times -= HOUR
    elif numeric.all() and 0 < hours.max() < 1 and len(np.unique(dates.wall)) > 1:
        problem = "may be a fraction of a day; write the hours of data.time as 13, 13.5 or 13:30"
        raise cells.error(name, int(hours.argmax()), problem)
    return replace(dates, wall=dates.wall + times, offset=offset)
