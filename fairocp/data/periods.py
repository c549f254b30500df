"""Which span a stamp stands for: the one after it, the one before it, or a calendar month."""

from dataclasses import replace

import numpy as np

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import HEADING, Cells, quote, setting
from fairocp.data.moments import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Stamps,
    month_of,
    month_start,
    usual_step,
)
from fairocp.data.table import DataTable

_SHORTEST_MONTH = 26 * DAY
"""From one month's last working day to the next one's."""
_LONG_WEEKEND = 4 * DAY
"""A month's last working day is within this of its end."""
_FEWEST_MINUTES = 5
"""With shorter rows, a stamp one minute before a round time says nothing."""


def as_months(cells: Cells, table: DataTable, stamps: Stamps) -> Stamps | None:
    """Move monthly, quarterly or yearly stamps to their periods' starts, with true lengths."""
    wall = stamps.wall
    if stamps.months:
        return _spanning(stamps, month_of(wall), stamps.months, 0.0)
    distinct = np.unique(wall)
    steps = np.diff(distinct)
    if not stamps.dated or not len(steps) or steps.min() < _SHORTEST_MONTH:
        return None
    months = month_of(distinct)
    if not np.diff(months).all():
        return None
    count = int(usual_step(months))
    since, left = distinct - month_start(months), month_start(months + 1) - distinct
    # Rows of exactly four weeks may stay near the ends of months for a while.
    working_days = np.ptp(steps) > 0 and (left <= _LONG_WEEKEND).all() and np.ptp(since) > 0
    if ((left <= DAY).all() or working_days) and table.stamps != "start":
        if table.stamps is None:
            cells.warn(
                "the stamps are the last days of months, so each row was taken to end with its "
                f"month; set {setting(stamps='end')} to confirm that, or {setting(stamps='start')}"
            )
        return _spanning(stamps, month_of(wall) + 1 - count, count, 0.0)
    if np.ptp(since) > 0:
        return None
    back = count if table.stamps == "end" else 0
    return _spanning(stamps, month_of(wall) - back, count, float(since[0]))


def _spanning(stamps: Stamps, first: Array, count: int, into_month: float) -> Stamps:
    begins = month_start(first)
    lengths = month_start(first + count) - begins
    return replace(stamps, wall=begins + into_month, lengths=lengths, months=count)


def with_late_midnights(stamps: Stamps) -> Stamps:
    """Read 00:00 as 24:00 where each date's rows run 01:00, ... 23:00, 00:00."""
    step = usual_step(stamps.wall)
    if not step <= 6 * HOUR or stamps.wall[0] % DAY != step or stamps.lengths is not None:
        return stamps
    sequence = stamps.wall[np.diff(stamps.wall, prepend=np.nan) != 0]
    steps_to_midnight = np.diff(sequence)[sequence[1:] % DAY == 0]
    if not len(steps_to_midnight) or (steps_to_midnight != step - DAY).any():
        return stamps
    return replace(stamps, wall=stamps.wall + DAY * (stamps.wall % DAY == 0), has_24=True)


def marks_ends(cells: Cells, table: DataTable, stamps: Stamps | None, *, log: bool) -> bool:
    """Whether stamps mark the ends of their rows, by the key or beyond doubt. The latter warns."""
    if table.stamps is not None:
        return table.stamps == "end"
    name = table.time_columns[-1]
    column = "the header" if name == HEADING else f"column {quote(name)}"
    if stamps and stamps.hours_from_1:
        finding = f"{column} counts hours from 1 to 24, so hour 1 was taken to begin at midnight"
    elif log:
        return False
    elif stamps and stamps.has_24 and _fill_days_by_their_ends(stamps.wall):
        finding = f"{column} runs up to 24:00, so each stamp was taken for the end of its row"
    elif names.marks_ends(name):
        finding = f"{column} is named for an end, so each stamp was taken for the end of its row"
    else:
        return False
    cells.warn(
        f"{finding}; set {setting(stamps='end')} to confirm that, or {setting(stamps='start')}"
    )
    return True


def sign_of_ends(stamps: Stamps) -> str | None:
    """Return what suggests, without proving it, that stamps mark the ends of their rows."""
    if stamps.has_24:
        return "midnight is written as 24:00"
    if _fill_days_by_their_ends(stamps.wall):
        return "the stamps begin one row after midnight and end at midnight"
    if missing_tick(stamps):
        return "every stamp is the last minute or second before a round time"
    return None


def missing_tick(stamps: Stamps) -> float:
    """Return what an end lacks that includes its last tick: 08:59, or the Sunday of a week."""
    wall = stamps.wall
    step = usual_step(wall)
    if _FEWEST_MINUTES * MINUTE <= step <= DAY:
        for tick in (SECOND, MINUTE):
            if not ((wall + tick) % step).any():
                return tick
    return 0.0


def last_day(stamps: Stamps) -> float:
    """Return a day if ends are dates, which belong to their rows: a week includes its Sunday."""
    dates = not (stamps.wall % DAY).any() and (not stamps.timed or usual_step(stamps.wall) > DAY)
    return DAY if dates else 0.0


def _fill_days_by_their_ends(wall: Array) -> bool:
    step = usual_step(wall)
    return bool(step < DAY / 2 and wall.min() % DAY == step and wall.max() % DAY == 0)
