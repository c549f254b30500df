"""Lays the decision windows over the rows, from model time zero on."""

import contextlib
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Question, first_true, plural, quote, setting, to_number
from fairocp.data.dates import read_pattern, read_stamps
from fairocp.data.placing import missing_tick, sign_of_ends
from fairocp.data.rows import Rows
from fairocp.data.table import LARGEST, NUMERIC_DATES, DataTable
from fairocp.data.time_columns import from_numbers
from fairocp.data.times import DAY, Stamps, on_calendar, to_instants, usual_step
from fairocp.errors import InputError


@dataclass(frozen=True)
class Timeline:
    """The decision windows, in the measure of the rows' own times."""

    rows: Rows
    start: float
    window: float
    """In model time."""
    windows: int

    @property
    def width(self) -> float:
        """The length of a decision window."""
        return self.window * self.rows.spans.unit

    @property
    def end(self) -> float:
        """The time of the horizon."""
        return self.start + self.width * self.windows

    def positions(self, times: Array) -> Array:
        """Count windows from the start. A time within rounding error of an edge lands on it."""
        positions = (times - self.start) / self.width
        edges = np.round(positions)
        error = 2 * np.spacing(np.maximum(np.abs(times), abs(self.start))) / self.width
        return np.where(
            np.abs(positions - edges) <= 1e-14 * np.abs(edges) + error, edges, positions
        )

    def windows_since(self, time: float, most: int) -> int:
        """Count the whole windows from a time to the start, up to `most`."""
        return int(np.clip(-self.positions(np.array([time]))[0], 0, most))

    def require_rows(self, within: Array) -> None:
        """Refuse a horizon that falls between two rows."""
        if not within.any():
            show, source = self.rows.spans.show, self.rows.cells.source
            stretch = f"from {show(self.start)} to {show(self.end)}"
            raise InputError(f"{source} has no rows {stretch}; check data.start")

    def require_cover(self, first: float, last: float, margin: float) -> None:
        """Refuse a start or a horizon more than `margin` outside data from `first` to `last`."""
        show, unit = self.rows.spans.show, self.rows.spans.unit
        extent = f"{self.rows.cells.source} runs from {show(first)} to {show(last)}"
        if not first - margin <= self.start <= last or first < last == self.start:
            raise InputError(
                f"data.start = {show(self.start)} is outside the data: {extent}, "
                f"which is {(last - first) / unit:.10g} units of model time"
            )
        if self.end > last + margin:
            raise InputError(
                f"horizon = {self.window * self.windows:.10g} runs past the data: {extent}, "
                f"which is {(last - self.start) / unit:.10g} units of model time from the start; "
                "shorten horizon, or check data.start and data.time_unit"
            )


class Pieces:
    """The windows, from so many `before` the start, cut at every given position.

    There are as many pieces as windows and positions together, however far apart those are.
    """

    def __init__(self, positions: Array, before: int, windows: int) -> None:
        cuts = np.union1d(np.arange(-before, windows + 1.0), np.clip(positions, -before, windows))
        self.begins = cuts[:-1]
        self.widths = np.diff(cuts)
        self._window = np.floor(self.begins).astype(np.intp) + before

    def window_means(self, rates: Array) -> Array:
        """Return each window's mean, from the rate on each piece."""
        return np.bincount(self._window, weights=rates * self.widths).astype(float)


def lay_windows(rows: Rows, window: float, windows: int) -> Timeline:
    """Place the start and the decision windows among the rows. `window` is in model time."""
    cells, table, spans = rows.cells, rows.table, rows.spans
    if table.start is None:
        start = float(spans.times.min())
        if earliest_sound(spans.times, window * windows * spans.unit) > start:
            problem = "is far earlier than every other stamp; correct it, or set data.start"
            raise cells.error(table.time_columns[0], int(spans.times.argmin()), problem)
    elif spans.stamps is None:
        start = _plain_start(table)
    else:
        start = _calendar_start(table, spans.stamps)
        if spans.stamps.style.year_open and abs(start - spans.times[0]) > 2 * DAY:
            raise Question(
                f"data.start is outside the data: {cells.source} was read as beginning at "
                f"{spans.stamped[0]}; if its dates begin with the year, "
                f"set {setting(year_first=True)}",
                year_first=True,
            )
    timeline = Timeline(rows, start, window, windows)
    if (guessed := spans.guessed & (spans.times >= start) & (spans.times < timeline.end)).any():
        cells.warn(
            "the order of the rows does not tell the two passes of a repeated hour apart, so the "
            f"first took {plural(guessed.sum(), 'arrival')}, "
            f"from {cells.place(first_true(guessed))} on"
        )
    return timeline


def earliest_sound(times: Array, horizon: float) -> float:
    """Return the earliest time, or the next if it stands so far apart that it looks mistyped."""
    first = float(times.min())
    rest = times[times > first]
    stray = len(rest) > 2 and rest.min() - first > max(horizon, float(np.ptp(rest)))
    return float(rest.min()) if stray else first


def ask_about_ends(timeline: Timeline) -> None:
    """Refuse a start that could be a row out, because the stamps may mark the ends of their rows.

    With no `data.start` the rates are the same either way, and only the dates are in doubt.
    """
    cells, table, spans = timeline.rows.cells, timeline.rows.table, timeline.rows.spans
    if table.stamps or spans.moved_back or spans.ends is not None:
        return
    advice = f"set {setting(stamps='end')} if they do, or {setting(stamps='start')}"
    if spans.stamps is None:
        if table.start is not None and np.array_equal(np.unique(spans.times), np.arange(1, 25)):
            cells.warn(f"the times run from 1 to 24, and may mark the ends of hours; {advice}")
    elif sign := sign_of_ends(spans.stamps):
        doubt = f"{sign}, as when stamps mark the ends of their rows"
        first = spans.times.min() - usual_step(spans.times)
        last = spans.times.max() + missing_tick(spans.stamps)
        if table.start is None:
            cells.warn(f"{doubt}, but they were taken for beginnings; {advice}")
        elif first <= timeline.start and timeline.end <= last:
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
    if (zone := table.time_zone) and stamps.dated:
        instants = to_instants(start, zone, np.zeros(1))
        if instants.skipped[0] and start.timed:
            raise InputError(f"data.start = {quote(text)} is a time that the clocks of {zone} skip")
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

    def unreadable(*_: object, **__: object) -> InputError:
        example = "2024-03-04 08:00" if stamps.dated else "08:00"
        return InputError(
            f"data.start = {quote(text)} is not clearly a time like those in the data; "
            f"write it as in {example!r}"
        )

    start, pattern, style, zone = None, table.time_format, stamps.style, table.time_zone
    if pattern in NUMERIC_DATES:
        if abs(number := to_number(text, ".")) < LARGEST:
            start = from_numbers(np.array([number]), pattern)
    elif pattern or not stamps.dated:
        with contextlib.suppress(InputError):
            start = read_pattern([text], pattern or "%H%M", style, zone, unreadable)
    start = start or read_stamps([text], style, zone, unreadable)
    if start.dated != stamps.dated or not on_calendar(start.wall).all():
        raise unreadable()
    return start
