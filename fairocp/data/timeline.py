"""Lays the rows and the decision windows on one axis of elapsed time."""

import datetime as dt
from dataclasses import dataclass
from functools import partial

import numpy as np

from fairocp.data.cells import Cells, first_true, plural, quote
from fairocp.data.dates import DAY, EPOCH, SECOND, Stamps, read_pattern, read_stamps
from fairocp.data.numbers import to_number
from fairocp.data.stamps import (
    from_numbers,
    holds_plain_numbers,
    on_calendar,
    read_calendar,
    read_plain_numbers,
)
from fairocp.data.table import LARGEST, NUMERIC_DATES, UNTIL_NEXT_ROW, DataTable, duration_seconds
from fairocp.data.zones import fill_offsets, zone_offsets
from fairocp.errors import InputError


@dataclass(frozen=True)
class Timeline:
    """Times in the data's own measure: microseconds for dates, the numbers as they stand otherwise."""

    times: np.ndarray
    """Each row's time, in the order of the rows."""
    start: float
    unit: float
    """The length of one unit of model time."""
    interval: float | None
    """The length of `data.interval`, if it gives one."""
    window: float
    """In model time."""
    windows: int
    stamps: Stamps | None = None
    """What the clock showed at each row; None for plain numbers."""

    @property
    def width(self) -> float:
        """The length of a decision window."""
        return self.window * self.unit

    @property
    def end(self) -> float:
        """The time of the horizon."""
        return self.start + self.width * self.windows

    def positions(self, times: np.ndarray) -> np.ndarray:
        """Count decision windows from the start. A time within rounding error of an edge lands on it."""
        positions = (times - self.start) / self.width
        edges = np.round(positions)
        error = 2 * np.spacing(np.maximum(np.abs(times), abs(self.start))) / self.width
        return np.where(
            np.abs(positions - edges) <= 1e-14 * np.abs(edges) + error, edges, positions
        )

    def show(self, time: float) -> str:
        """Write a time as the data's clock would."""
        if self.stamps is None:
            return f"{time:.12g}"
        wall = time + np.nan_to_num(self.stamps.offset[np.abs(self.times - time).argmin()])
        moment = EPOCH + dt.timedelta(seconds=round(np.clip(wall / SECOND, -6e10, 2e11)))
        text = moment.isoformat(" ") if self.stamps.dated else moment.time().isoformat()
        return "24:00" if wall == DAY and not self.stamps.dated else text.removesuffix(":00")

    def show_length(self, length: float) -> str:
        """Write a length of time as `data.interval` would."""
        if self.stamps is None:
            return f"{length:.6g}"
        seconds = length / SECOND
        for name, size in [("d", 86400), ("h", 3600), ("min", 60)]:
            if seconds % size == 0 or seconds > 10 * size:
                return f"{seconds / size:.4g}{name}"
        return f"{seconds:.4g}s"

    def no_rows(self, source: str) -> InputError:
        """Make the error for a horizon that falls between two rows."""
        return InputError(
            f"{source} has no rows from {self.show(self.start)} to {self.show(self.end)}; check data.start"
        )

    def require_cover(self, source: str, first: float, last: float, margin: float) -> None:
        """Refuse a start or a horizon more than `margin` outside data that runs from `first` to `last`."""
        extent = f"{source} runs from {self.show(first)} to {self.show(last)}"
        if not first - margin <= self.start <= last or first < last == self.start:
            raise InputError(
                f"data.start = {self.show(self.start)} is outside the data: {extent}, "
                f"which is {(last - first) / self.unit:.10g} units of model time"
            )
        if self.end > last + margin:
            raise InputError(
                f"horizon = {self.window * self.windows:.10g} runs past the data: {extent}, which is "
                f"{(last - self.start) / self.unit:.10g} units of model time from the start; "
                "shorten horizon, or check data.start and data.time_unit"
            )


def read_timeline(
    cells: Cells, table: DataTable, window: float, windows: int, *, log: bool
) -> Timeline:
    """Read the rows' times, and place the start and the decision windows among them."""
    name = table.time_columns[0]
    stamps, guessed = None, np.zeros(len(cells.rows), dtype=bool)
    if holds_plain_numbers(cells, table):
        times = read_plain_numbers(cells, table)
        unit, interval = _plain_lengths(table)
    else:
        stamps = read_calendar(cells, table)
        unit, interval = _calendar_lengths(table, cells.source)
        if table.time_zone and stamps.dated:
            offset, guessed = fill_offsets(
                stamps, table.time_zone, partial(cells.error, name), log=log
            )
            times = stamps.wall - offset
            offset = zone_offsets(times, table.time_zone)
            stamps = Stamps(times + offset, offset, stamps.day_first)
        elif (bare := np.isnan(stamps.offset)).any() and not bare.all():
            problem = "has no offset from UTC, though other stamps do; set data.time_zone"
            raise cells.error(name, first_true(bare), problem)
        times = stamps.wall - np.nan_to_num(stamps.offset)

    if table.start is None:
        start = _earliest(cells, name, times, window * windows * unit)
    else:
        start = _plain_start(table) if stamps is None else _calendar_start(table, stamps)
    timeline = Timeline(times, start, unit, interval, window, windows, stamps)
    if (guessed := guessed & (times >= start) & (times < timeline.end)).any():
        cells.warn(
            f"the order of the rows does not tell the two passes of a repeated hour apart, so the first took "
            f"{plural(int(guessed.sum()), 'arrival')}, from {cells.place(first_true(guessed))} on"
        )
    return timeline


def _plain_lengths(table: DataTable) -> tuple[float, float | None]:
    """Return the unit and the interval. A `time_unit` that is a duration says what the numbers count."""
    unit = table.time_unit if isinstance(table.time_unit, float) else 1.0
    if table.interval == UNTIL_NEXT_ROW:
        return unit, None
    if not isinstance(table.interval, str):
        return unit, table.interval
    if not isinstance(table.time_unit, str):
        raise InputError(
            f"data.interval = {table.interval!r} must be a number, as the data's times are"
        )
    return unit, duration_seconds(table.interval) / duration_seconds(table.time_unit)


def _calendar_lengths(table: DataTable, source: str) -> tuple[float, float | None]:
    if not isinstance(table.time_unit, str):
        raise InputError(
            f'{source} has dates, so data.time_unit must say how long one unit of model time is, such as "1h"'
        )
    if isinstance(table.interval, float):
        raise InputError(f'{source} has dates, so data.interval must be a duration such as "15min"')
    unit = duration_seconds(table.time_unit) * SECOND
    if table.interval is None or table.interval == UNTIL_NEXT_ROW:
        return unit, None
    return unit, duration_seconds(table.interval) * SECOND


def _earliest(cells: Cells, name: str, times: np.ndarray, horizon: float) -> float:
    """Return the default start, unless a mistyped stamp would carry the whole horizon away from the data."""
    first = float(times.min())
    rest = times[times > first]
    if len(rest) > 2 and rest.min() - first > max(horizon, float(np.ptp(rest))):
        problem = "is far earlier than every other stamp; correct it, or set data.start"
        raise cells.error(name, int(times.argmin()), problem)
    return first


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

    def fail(_: int, problem: str) -> InputError:
        return InputError(f"data.start = {quote(text)} {problem}")

    def unreadable(_: int, __: str) -> InputError:
        example = "2024-03-04 08:00" if stamps.dated else "08:00"
        return fail(0, f"is not clearly a time like those in the data; write it as in {example!r}")

    if table.time_format in NUMERIC_DATES and abs(number := to_number(text, ".")) < LARGEST:
        start = from_numbers(np.array([number]), table.time_format)
    else:
        try:
            start = read_stamps([text], stamps.day_first, unreadable)
        except InputError:
            if table.time_format is None or table.time_format in NUMERIC_DATES:
                raise
            start = read_pattern([text], table.time_format, unreadable)
    if start.dated != stamps.dated or not on_calendar(start.wall).all():
        raise unreadable(0, "")

    wall, offset = start.wall[0], start.offset[0]
    if table.time_zone and stamps.dated:
        offset = fill_offsets(start, table.time_zone, fail, log=False)[0][0]
    elif np.isnan(offset):
        nearest = np.abs(stamps.wall - wall)
        offset = np.nan_to_num(stamps.offset[nearest == nearest.min()].max())
    elif np.isnan(stamps.offset[0]):
        raise fail(
            0, "has an offset from UTC but the data has none; remove it, or set data.time_zone"
        )
    return float(wall - offset)
