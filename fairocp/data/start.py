"""Finds model time zero among the rows."""

import contextlib

import numpy as np

from fairocp.arrays import Array
from fairocp.data import periods
from fairocp.data.cells import Answer, Cells, Question, first_true, plural, quote, setting
from fairocp.data.moments import DAY, Stamps, on_calendar, usual_step
from fairocp.data.numbers import to_number
from fairocp.data.spellings import read_pattern, read_stamps
from fairocp.data.stamps import from_numbers
from fairocp.data.table import LARGEST, NUMERIC_DATES, DataTable
from fairocp.data.timeline import Spans, Timeline
from fairocp.data.zones import to_instants
from fairocp.errors import InputError


def lay_windows(
    cells: Cells, table: DataTable, rows: Spans, window: float, windows: int
) -> Timeline:
    """Place the start and the decision windows among the rows."""
    if table.start is None:
        start = float(rows.times.min())
        if earliest_sound(rows.times, window * windows * rows.unit) > start:
            problem = "is far earlier than every other stamp; correct it, or set data.start"
            raise cells.error(table.time_columns[0], int(rows.times.argmin()), problem)
    elif rows.stamps is None:
        start = _plain_start(table)
    else:
        start = _calendar_start(table, rows.stamps)
        if rows.stamps.style.year_open and abs(start - rows.times[0]) > 2 * DAY:
            raise Question(
                f"data.start is outside the data: {cells.source} was read as beginning at "
                f"{rows.first_stamp}; if its dates begin with the year, "
                f"set {setting(year_first=True)}",
                year_first=True,
            )
    timeline = Timeline(rows, start, window, windows)
    if rows.guessed is not None:
        guessed = rows.guessed & (rows.times >= start) & (rows.times < timeline.end)
        if guessed.any():
            cells.warn(
                "the order of the rows does not tell the two passes of a repeated hour apart, so "
                f"the first took {plural(int(guessed.sum()), 'arrival')}, from "
                f"{cells.place(first_true(guessed))} on"
            )
    return timeline


def earliest_sound(times: Array, horizon: float) -> float:
    """Return the earliest time, or the next if it stands so far apart that it looks mistyped."""
    first = float(times.min())
    rest = times[times > first]
    stray = len(rest) > 2 and rest.min() - first > max(horizon, float(np.ptp(rest)))
    return float(rest.min()) if stray else first


def ask_about_ends(cells: Cells, table: DataTable, timeline: Timeline) -> None:
    """Refuse a start that could be a row out, because the stamps may mark the ends of their rows.

    With no `data.start` the rates are the same either way, and only the dates are in doubt.
    """
    rows = timeline.rows
    if table.stamps or rows.moved_back or rows.ends is not None:
        return
    advice = f"set {setting(stamps='end')} if they do, or {setting(stamps='start')}"
    if rows.stamps is None:
        if table.start is not None and np.array_equal(np.unique(rows.times), np.arange(1, 25)):
            cells.warn(f"the times run from 1 to 24, and may mark the ends of hours; {advice}")
        return
    if not (sign := periods.sign_of_ends(rows.stamps)):
        return
    doubt = f"{sign}, as when stamps mark the ends of their rows"
    last_end = rows.times.max() + periods.missing_tick(rows.stamps)
    if table.start is None:
        cells.warn(f"{doubt}, but they were taken for beginnings; {advice}")
    elif timeline.end <= last_end and timeline.start >= rows.times.min() - usual_step(rows.times):
        raise Question(f"{cells.source}: {doubt}; {advice}", stamps="end")


def _plain_start(table: DataTable) -> float:
    start = to_number(table.start, table.decimal or ".")
    if not abs(start) < LARGEST:
        raise InputError(
            f"data.start = {quote(table.start)} must be a number, as the data's times are; "
            "if those are dates, set data.time_format"
        )
    return start


def _calendar_start(table: DataTable, stamps: Stamps) -> float:
    """Return the start. Without an offset of its own, it is a time on the data's clock."""
    text = f"{table.start:.17g}" if isinstance(table.start, float) else str(table.start).strip()
    start = _read_start(text, table, stamps)
    wall, offset = start.wall[0], start.offset[0]
    if table.time_zone and stamps.dated:
        instants = to_instants(start, table.time_zone, np.zeros(1))
        if instants.skipped[0] and start.timed:
            raise InputError(
                f"data.start = {quote(text)} is a time that the clocks of {table.time_zone} skip"
            )
        return float(instants.times[0])
    if np.isnan(offset):
        nearest = np.abs(stamps.wall - wall)
        offset = np.nan_to_num(stamps.offset[nearest == nearest.min()].max())
    elif np.isnan(stamps.offset[0]):
        raise InputError(
            f"data.start = {quote(text)} has an offset from UTC but the data has none; "
            "remove it, or set data.time_zone"
        )
    return float(wall - offset)


def _read_start(text: str, table: DataTable, stamps: Stamps) -> Stamps:
    """Read the start as the data's stamps are read, or else in any usual form."""

    def unreadable(position: int, problem: str, /, **answer: Answer) -> InputError:
        example = "2024-03-04 08:00" if stamps.dated else "08:00"
        return InputError(
            f"data.start = {quote(text)} is not clearly a time like those in the data; "
            f"write it as in {example!r}"
        )

    start, pattern = None, table.time_format
    if pattern in NUMERIC_DATES:
        if abs(number := to_number(text, ".")) < LARGEST:
            start = from_numbers(np.array([number]), pattern)
    elif pattern or not stamps.dated:
        with contextlib.suppress(InputError):
            start = read_pattern(
                [text], pattern or "%H%M", stamps.style, table.time_zone, unreadable
            )
    start = start or read_stamps([text], stamps.style, table.time_zone, unreadable)
    if start.dated != stamps.dated or not on_calendar(start.wall).all():
        raise unreadable(0, "")
    return start
