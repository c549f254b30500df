"""Unrolls a wide table: a row a day and a column an hour, or a row a year and a column a month."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fairocp.data import clocks
from fairocp.data.cells import CELL, HEADING, Answer, Cells, Question, as_text, listing, quote
from fairocp.data.months import month_numbers
from fairocp.data.numbers import plain
from fairocp.data.stamps import holds_years
from fairocp.data.table import DataTable
from fairocp.errors import InputError

_PREFIX = re.compile(
    r"^(?:h|he|hr|hour|hour ending|hora|heure|stunde|t|x)[ _.]?(?=\d)", re.IGNORECASE
)
_HOUR = re.compile(r"\d{1,4}(?:\.\d\d?)?")


def time_headings(cells: Cells, table: DataTable) -> dict[str, str]:
    """Return the columns that are named for months or times of day, each with that time alone."""
    headings = list(cells.others)

    def fail(position: int, problem: str, /, **answer: Answer) -> InputError:
        return Question(f"{cells.source}: column {quote(headings[position])} {problem}", **answer)

    if headings and holds_years(cells.columns[table.time_columns[0]]):
        months = month_numbers(headings, table.language, fail)
        return {name: str(month) for name, month in zip(headings, months, strict=True) if month}
    times = {name: _PREFIX.sub("", plain(as_text(name))) for name in headings}
    return {name: time for name, time in times.items() if _is_time_of_day(time)}


def _is_time_of_day(text: str) -> bool:
    if _HOUR.fullmatch(text):
        return float(text) <= 24 or np.isfinite(clocks.bare_time_of_day(text))
    return np.isfinite(clocks.time_of_day(text)) or clocks.RANGE.fullmatch(text) is not None


def unroll(cells: Cells, table: DataTable) -> tuple[Cells, DataTable]:
    """Return a long table with a row for each cell, and the keys that read it."""
    headings = time_headings(cells, table)
    if len(headings) < 2 or len(table.time_columns) > 1 or table.count_column:
        raise InputError(
            f'{cells.source}: data.layout = "wide" takes one column of dates or years in '
            "data.time, no data.count_column, and columns named for hours or months, but the "
            f"others are {listing(list(cells.others)) or 'none'}"
        )
    _check_headings(cells, table, headings)
    count = len(cells.rows)
    long = replace(cells, others={}).take(np.repeat(np.arange(count), len(headings)))
    values = np.column_stack([cells.others[name].to_numpy(dtype=object) for name in headings])
    columns = {
        **long.columns,
        HEADING: pd.Series(list(headings.values()) * count, dtype=object),
        CELL: pd.Series(values.ravel(), dtype=object),
    }
    keys = {"time": (table.time_columns[0], HEADING), "count_column": CELL}
    return replace(long, columns=columns), table.model_copy(update=keys)


def _check_headings(cells: Cells, table: DataTable, headings: dict[str, str]) -> None:
    """Refuse a year that does not begin in January, and warn of columns skipped among the times."""
    if holds_years(cells.columns[table.time_columns[0]]):
        months = np.array(list(headings.values())).astype(int)
        if (np.diff(months) < 0).sum() == 1 and months[-1] < months[0]:
            raise InputError(
                f"{cells.source}: the months run from {quote(next(iter(headings)))} past December, "
                "so their years are unclear; give each calendar year a row in data.time"
            )
    names, times = list(cells.others), list(headings)
    between = names[names.index(times[0]) : names.index(times[-1])]
    if skipped := [name for name in between if name not in headings]:
        cells.warn(f"left out the columns {listing(skipped, 5)}, which name no hour or month")
