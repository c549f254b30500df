"""Reads the time column, or the date and hour columns, as the table and the cells call for."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import clocks
from fairocp.data.cells import HEADING, Answer, Cells, as_text, first_true
from fairocp.data.moments import DAY, HOUR, SECOND, DateStyle, Stamps, month_start, on_calendar
from fairocp.data.months import month_numbers
from fairocp.data.numbers import plain, read_numbers
from fairocp.data.spellings import from_datetimes, read_pattern, read_stamps
from fairocp.data.table import LARGEST, NUMERIC_DATES, DataTable
from fairocp.data.zones import abbreviation_offsets
from fairocp.errors import InputError

_YEAR = re.compile(r"(?:19|20|21)\d\d")


def read_calendar(cells: Cells, table: DataTable) -> Stamps:
    """Read times that are dates, times of day or both."""
    name = table.time_columns[0]
    column, fail = cells.columns[name], partial(cells.error, name)
    style = DateStyle(table.day_first, table.year_first, table.language)
    if len(table.time_columns) == 2 and holds_years(column):
        return _years_and_months(cells, table)
    if column.dtype.kind == "M":
        stamps = replace(from_datetimes(column), style=style)
    elif table.time_format in NUMERIC_DATES:
        stamps = from_numbers(finite_numbers(cells, name, table), table.time_format)
    else:
        texts = column_texts(column)
        if "" in texts:
            raise fail(texts.index(""), "is blank; give the row a time, or remove it")
        if table.time_format:
            stamps = read_pattern(texts, table.time_format, style, table.time_zone, fail)
        else:
            stamps = read_stamps(texts, style, table.time_zone, fail)
    if (outside := ~on_calendar(stamps.wall)).any():
        raise fail(
            first_true(outside), "is not a date from 1678 to 2254; check it and data.time_format"
        )
    return _add_hours(stamps, cells, table) if len(table.time_columns) == 2 else stamps


def column_texts(column: pd.Series) -> list[str]:
    """Return every cell as text."""
    return [cell if type(cell) is str else as_text(cell) for cell in column.to_numpy(dtype=object)]


def holds_years(column: pd.Series) -> bool:
    """Whether every cell is a year."""
    return all(_YEAR.fullmatch(as_text(cell)) for cell in column)


def from_numbers(numbers: Array, time_format: str) -> Stamps:
    """Convert Unix times, which are in UTC, or spreadsheet serials, on the local clock."""
    seconds, epoch = NUMERIC_DATES[time_format]
    elapsed = (numbers - epoch) * seconds
    if time_format == "excel":
        # Written with five decimals, a serial number is good to about a second.
        return Stamps(np.round(elapsed) * SECOND, np.full(len(numbers), np.nan))
    return Stamps(np.round(elapsed * SECOND), np.zeros(len(numbers)))


def finite_numbers(cells: Cells, name: str, table: DataTable) -> Array:
    """Read a column of time that holds numbers."""
    numbers = read_numbers(cells, name, table.decimal)
    if (bad := ~(np.abs(numbers) < LARGEST)).any():
        raise cells.error(
            name, first_true(bad), "is not a usable number, as the times in data.time must be"
        )
    return numbers


def like_hhmm(numbers: Array) -> bool:
    """Whether numbers could all be times of day with no colon, as 830 could be 08:30."""
    valid = (numbers % 1 == 0) & (numbers % 100 < 60) & (numbers >= 0) & (numbers <= 2400)
    return bool(valid.all())


def zero_padded(texts: list[str]) -> bool:
    """Whether numbers are all written with as many digits, some of them as in 0830."""
    width = max(len(texts[0]), len("0830"))
    return all(len(text) == width and text.isdecimal() for text in texts) and min(texts) < "1"


def like_dotted_clock(texts: list[str]) -> bool:
    """Whether numbers are times such as 8.30. As fractions of an hour, quarters end otherwise."""
    written = all(re.fullmatch(r"(?:[01]?\d|2[0-4])\.[0-5][05]", text) for text in texts)
    endings = {text[-2:] for text in texts}
    return written and "30" in endings


def _years_and_months(cells: Cells, table: DataTable) -> Stamps:
    year_name, name = table.time_columns
    codes, texts = pd.factorize(np.array(column_texts(cells.columns[name]), dtype=object))

    def fail(code: int, problem: str, /, **answer: Answer) -> InputError:
        return cells.error(name, first_true(codes == code), problem, **answer)

    months = np.array(month_numbers(texts, table.language, fail))
    if not months.all():
        raise fail(first_true(months == 0), "is not a month; check it and data.time")
    years = np.array(column_texts(cells.columns[year_name])).astype(int)
    wall = month_start(12 * (years - 1970) + months[codes] - 1)
    return Stamps(wall, np.full(len(wall), np.nan), timed=False, months=1)


def _add_hours(dates: Stamps, cells: Cells, table: DataTable) -> Stamps:
    date_name, name = table.time_columns
    if dates.months or not dates.dated or (dates.wall % DAY).any():
        raise cells.error(
            date_name,
            first_true(dates.wall % DAY),
            f"{'names no day' if dates.months else 'has a time of day'}; "
            "data.time is one column of stamps, or a date column and then an hour column",
        )
    codes, distinct = pd.factorize(np.array(column_texts(cells.columns[name]), dtype=object))
    texts, names = clocks.split_abbreviations([plain(text) for text in distinct])
    ranges = clocks.split_ranges(texts)
    texts, offsets = clocks.split_offsets(ranges.beginnings if ranges else texts)
    hours = read_numbers(cells, name, table.decimal)[np.unique(codes, return_index=True)[1]]
    times = _times_of_day(texts, hours)
    if np.isnan(times).any():
        problem = "is neither an hour from 0 to 24 nor a time such as 13:30; check it and data.time"
        raise cells.error(name, first_true(np.isnan(times[codes])), problem)
    numeric = bool(np.isfinite(hours).all())
    if numeric and 0 < hours.max() < 1 and len(np.unique(dates.wall)) > 1:
        problem = "may be a fraction of a day; write the hours of data.time as 13, 13.5 or 13:30"
        raise cells.error(name, int(hours[codes].argmax()), problem)
    has_24 = bool((times == DAY).any())
    if name == HEADING and times[-1] < times[0] and (np.diff(times) < 0).sum() == 1:
        # The columns of a wide table run on past midnight.
        times = np.where(times < times[0], times + DAY, times)
        has_24 = times[-1] == DAY and not ranges

    wall, offset = dates.wall + times[codes], offsets[codes]
    if names:
        by_row = [names[code] for code in codes]
        offset = abbreviation_offsets(by_row, wall, table.time_zone, partial(cells.error, name))
    return replace(
        dates,
        wall=wall,
        offset=offset,
        timed=True,
        lengths=ranges.lengths[codes] if ranges else None,
        has_24=has_24,
        hours_from_1=numeric and hours.min() >= 1 and hours.max() == 24,
    )


def _times_of_day(texts: list[str], hours: Array) -> Array:
    """Read distinct cells of an hour column. `hours` holds those that are numbers."""
    numeric = np.isfinite(hours)
    unpadded = numeric.all() and like_hhmm(hours) and 2 * (hours >= 100).sum() > len(hours)
    if zero_padded(texts) or unpadded:
        return np.array([clocks.bare_time_of_day(text.zfill(4)) for text in texts])
    if like_dotted_clock(texts):
        return np.array([clocks.bare_time_of_day(text) for text in texts])
    written = np.array([clocks.time_of_day(text) for text in texts])
    counted = np.where((hours >= 0) & (hours <= 24), hours, np.nan)
    return np.where(numeric, np.round(counted * HOUR / SECOND) * SECOND, written)
