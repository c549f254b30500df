"""Finds the span of each row, from its stamp, its zone and the end of it that is stamped."""

from dataclasses import dataclass, replace

import numpy as np

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import HEADING, Cells, first_true, quote, refuse, setting
from fairocp.data.table import ELAPSED, MODEL_TIME, UNTIL_NEXT_ROW, DataTable, duration_seconds
from fairocp.data.time_columns import finite_numbers, holds_numbers, read_calendar, settle_format
from fairocp.data.times import (
    DAY,
    HOUR,
    LONGEST_CHANGE,
    MINUTE,
    SECOND,
    Instants,
    Stamps,
    month_of,
    month_start,
    show_duration,
    show_wall,
    to_instants,
    to_utc,
    usual_step,
    zone_offsets,
)
from fairocp.errors import InputError

_NEEDS_UNIT = 'so data.time_unit must say how long one unit of model time is, such as "1h"'
_CONFIRM_ENDS = f"set {setting(stamps='end')} to confirm that, or {setting(stamps='start')}"
_SHORTEST_MONTH = 26 * DAY
"""From one month's last working day to the next one's."""
_LONG_WEEKEND = 4 * DAY
"""A month's last working day is within this of its end."""
_FEWEST_MINUTES = 5
"""With shorter rows, a stamp one minute before a round time says nothing."""


@dataclass(frozen=True)
class RowSpans:
    """When each row is, in the data's own measure: microseconds for dates, else plain numbers."""

    times: Array
    """When each row begins, in the order of the rows."""
    unit: float
    """The length of one unit of model time."""
    interval: float | None
    """The length of `data.interval`, if it gives one."""
    stamped: tuple[str, ...]
    """The first and the last stamp, to show."""
    ends: Array | None = None
    """When each row ends, if its stamp says so."""
    stamps: Stamps | None = None
    """What the clock showed at each of `times`; None for plain numbers."""
    counted_in: str | None = None
    """What plain numbers count, if it is not model time."""
    moved_back: float = 0.0
    """How far a row begins before its stamp, if stamps mark ends."""
    kept: Array | None = None
    """The positions of the rows that are left, if empty rows in a skipped hour were dropped."""
    guessed: Array | bool = False
    """Which rows of a log were put in the first pass of a repeated hour for want of a sign."""

    @property
    def on_bare_clock(self) -> bool:
        """Whether the stamps are dates on a clock of unknown zone, which may skip and repeat."""
        stamps = self.stamps
        return stamps is not None and stamps.dated and bool(np.isnan(stamps.offset[0]))

    def offset_at(self, time: float) -> float:
        """Return the clock's lead over UTC at the nearest row, or NaN."""
        if self.stamps is None:
            return np.nan
        return float(self.stamps.offset[np.abs(self.times - time).argmin()])

    def show(self, time: float) -> str:
        """Write a time as the data's clock would."""
        if self.stamps is None:
            return f"{time:.12g}"
        return show_wall(time + np.nan_to_num(self.offset_at(time)), dated=self.stamps.dated)

    def show_length(self, length: float) -> str:
        """Write a length of time as `data.interval` would."""
        return f"{length:.6g}" if self.stamps is None else show_duration(length)


@dataclass(frozen=True)
class Counted:
    """What is known of a table's rows before their times are read. A log has none of it."""

    series: Array
    """Numbers each row's label. Rows of one series do not share a time."""
    empty: Array
    """Which rows hold nothing but zeros and blanks."""


def place_rows(cells: Cells, table: DataTable, horizon: float, counted: Counted | None) -> RowSpans:
    """Return when each row is. `horizon`, in model time, helps to tell what plain numbers count."""
    log = counted is None
    name = table.time_columns[0]
    if len(table.time_columns) == 1 and cells.columns[name].dtype.kind == "m":
        cells = replace(cells, columns={name: cells.columns[name].dt.total_seconds()})
        table = table.model_copy(update={"time_format": "seconds"})
    if holds_numbers(cells, table):
        numbers = finite_numbers(cells, name, table)
        time_format = settle_format(cells, table, numbers, horizon, log=log)
        table = table.model_copy(update={"time_format": time_format})
        if time_format in (*ELAPSED, MODEL_TIME):
            return _place_numbers(cells, table, numbers, log=log)
    return _place_stamps(cells, table, read_calendar(cells, table), counted)


def _place_numbers(cells: Cells, table: DataTable, numbers: Array, *, log: bool) -> RowSpans:
    counted_in = table.time_format if table.time_format in ELAPSED else None
    if isinstance(table.time_unit, str):
        seconds = ELAPSED[counted_in] if counted_in else duration_seconds(table.time_unit)
        unit = duration_seconds(table.time_unit) / seconds
    elif counted_in:
        raise InputError(f"{cells.source} counts {counted_in}, {_NEEDS_UNIT}")
    else:
        seconds, unit = np.nan, table.time_unit or 1.0
    interval = None if table.interval == UNTIL_NEXT_ROW else table.interval
    if isinstance(interval, str):
        if np.isnan(seconds):
            raise InputError(f"data.interval = {interval!r} must be a number, as the times are")
        interval = duration_seconds(interval) / seconds
    stamped = f"{numbers.min():.12g}", f"{numbers.max():.12g}"
    spans = RowSpans(numbers, unit, interval, stamped, counted_in=counted_in)
    if not _marks_ends(cells, table, None, log=log):
        return spans
    if table.interval == UNTIL_NEXT_ROW:
        return _since_previous_row(cells, spans)
    step = _row_length(cells, numbers, interval, log=log)
    return replace(spans, times=numbers - step, moved_back=step)


def _place_stamps(
    cells: Cells, table: DataTable, stamps: Stamps, counted: Counted | None
) -> RowSpans:
    log = counted is None
    unit, interval = _calendar_lengths(table, cells.source)
    if not log:
        stamps = _with_late_midnights(stamps)
    extremes = stamps.wall.min(), stamps.wall.max()
    stamped = tuple(show_wall(wall, dated=stamps.dated) for wall in extremes)

    def place(beginnings: Stamps, moved_back: float = 0.0) -> RowSpans:
        """Complete the spans from the clock's time at the beginning of each row."""
        lengths = beginnings.lengths if interval is None else None
        spans = RowSpans(beginnings.wall, unit, interval, stamped, moved_back=moved_back)
        if table.time_zone and stamps.dated:
            return _in_zone(cells, table, spans, replace(beginnings, lengths=lengths), counted)
        if not (bare := np.isnan(stamps.offset)).all():
            problem = f"has no offset from UTC, though {cells.place(first_true(~bare))} has"
            refuse(bare, cells.fail(table.time_columns[-1]), f"{problem}; set data.time_zone")
        times = beginnings.wall - np.nan_to_num(stamps.offset)
        ends = None if lengths is None else times + lengths
        return replace(spans, times=times, ends=ends, stamps=beginnings)

    if stamps.lengths is not None:
        return place(stamps)
    if (stamps.months or not log) and (monthly := _as_months(cells, table, stamps)):
        return place(monthly, float((stamps.wall - monthly.wall).max()))
    if not _marks_ends(cells, table, stamps, log=log):
        return place(stamps)

    ends = replace(stamps, wall=stamps.wall + missing_tick(stamps) + _last_day(stamps))
    if stamps.hours_from_1 and (table.stamps is None or log):
        step = HOUR
    elif table.interval == UNTIL_NEXT_ROW:
        return _since_previous_row(cells, place(ends))
    else:
        step = _row_length(cells, ends.wall, interval, log=log)
    return place(_beginnings(ends, step, table.time_zone, counted), step)


def _calendar_lengths(table: DataTable, source: str) -> tuple[float, float | None]:
    if not isinstance(table.time_unit, str):
        raise InputError(f"{source} has dates or times of day, {_NEEDS_UNIT}")
    if isinstance(table.interval, float):
        raise InputError(f'{source} has dates, so data.interval must be a duration such as "15min"')
    unit = duration_seconds(table.time_unit) * SECOND
    if table.interval is None or table.interval == UNTIL_NEXT_ROW:
        return unit, None
    return unit, duration_seconds(table.interval) * SECOND


def _row_length(cells: Cells, ends: Array, interval: float | None, *, log: bool) -> float:
    length = interval or (np.nan if log else usual_step(ends))
    if np.isnan(length):
        raise InputError(
            f"the stamps of {cells.source} mark ends (data.stamps), "
            "so set data.interval to how long a row lasts"
        )
    return length


def _since_previous_row(cells: Cells, spans: RowSpans) -> RowSpans:
    """Make each row begin at the stamp before its own. The first is as long as the second."""
    ends, of_row = np.unique(spans.times, return_inverse=True)
    first_length = _row_length(cells, ends[:2], None, log=False)
    begins = np.append(ends[0] - first_length, ends[:-1])[of_row]
    return replace(spans, times=begins, ends=spans.times, moved_back=first_length)


def _beginnings(ends: Stamps, step: float, zone: str | None, counted: Counted | None) -> Stamps:
    """Move stamps from the ends of their rows to the beginnings.

    The hour before a spring change is stamped 02:00 by some and 03:00 by others: the clock's time
    just before its end, or just after. The reading that gives the more even rows is taken.
    """
    just_before = replace(ends, wall=ends.wall - step)
    if not zone or not ends.dated or counted is None or step >= DAY:
        return just_before

    def unevenness(instants: Instants) -> int:
        real = ~(instants.skipped & counted.empty)
        distinct = np.unique(instants.times[real])
        return int((np.diff(distinct) != step).sum() + (instants.skipped & real).sum())

    before, after = (to_instants(one, zone, counted.series) for one in (just_before, ends))
    if unevenness(before) <= unevenness(after):
        return just_before
    # A skipped stamp keeps its place on the clock, to be dropped or refused like any other.
    offset = np.where(after.skipped, np.nan, ends.wall - after.times)
    return replace(ends, wall=np.where(after.skipped, ends.wall, just_before.wall), offset=offset)


def _in_zone(
    cells: Cells, table: DataTable, spans: RowSpans, stamps: Stamps, counted: Counted | None
) -> RowSpans:
    zone = str(table.time_zone)
    instants = to_instants(stamps, zone, None if counted is None else counted.series)
    lengths, skipped = stamps.lengths, instants.skipped
    kept = np.ones(len(skipped), dtype=bool)
    if counted is not None:
        step = spans.interval or usual_step(stamps.wall)
        open_ended = lengths is None and table.interval != UNTIL_NEXT_ROW
        by_hours = HOUR < step < DAY and np.isnan(stamps.offset).all()
        if open_ended and by_hours and not (np.diff(np.unique(stamps.wall)) % step).any():
            lengths = np.full(len(kept), step)  # Rows keep to the clock, across its changes.
        # A long row may begin at a time that is skipped, as a day does in Santiago.
        skipped = skipped & (not step >= LONGEST_CHANGE)
        # Many exports keep a row for the skipped hour, with nothing in it.
        kept = ~(skipped & counted.empty)
    elif not stamps.timed:
        skipped = np.zeros_like(skipped)
    remedy = "correct its time" if counted is None else "move its count to the hour it is from"
    problem = (
        f"is a time that the clocks of {zone} skip; if the stamps ignore summer time, remove "
        f"data.time_zone, and otherwise {remedy}"
    )
    refuse(skipped & kept if kept.any() else skipped, cells.fail(table.time_columns[-1]), problem)
    times = instants.times[kept]
    offset = zone_offsets(times, zone)
    ends = None
    if lengths is not None:
        lengths = lengths[kept]
        on_clock = to_utc(stamps.wall[kept] + lengths, zone, summer_time=True)
        by_clock = (lengths > HOUR) & np.isnan(stamps.offset[kept])
        ends = np.where(by_clock, on_clock, times + lengths)
    return replace(
        spans,
        times=times,
        ends=ends,
        stamps=replace(stamps, wall=times + offset, offset=offset, lengths=lengths, zone=zone),
        kept=None if kept.all() else np.flatnonzero(kept),
        guessed=instants.guessed[kept],
    )


def _as_months(cells: Cells, table: DataTable, stamps: Stamps) -> Stamps | None:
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
            taken = "so each row was taken to end with its month"
            cells.warn(f"the stamps are the last days of months, {taken}; {_CONFIRM_ENDS}")
        return _spanning(stamps, month_of(wall) + 1 - count, count, 0.0)
    if np.ptp(since) > 0:
        return None
    back = count if table.stamps == "end" else 0
    return _spanning(stamps, month_of(wall) - back, count, float(since[0]))


def _spanning(stamps: Stamps, first: Array, count: int, into_month: float) -> Stamps:
    begins = month_start(first)
    lengths = month_start(first + count) - begins
    return replace(stamps, wall=begins + into_month, lengths=lengths, months=count)


def _with_late_midnights(stamps: Stamps) -> Stamps:
    """Read 00:00 as 24:00 where each date's rows run 01:00, ... 23:00, 00:00."""
    step = usual_step(stamps.wall)
    if not step <= 6 * HOUR or stamps.wall[0] % DAY != step or stamps.lengths is not None:
        return stamps
    sequence = stamps.wall[np.diff(stamps.wall, prepend=np.nan) != 0]
    steps_to_midnight = np.diff(sequence)[sequence[1:] % DAY == 0]
    if not len(steps_to_midnight) or (steps_to_midnight != step - DAY).any():
        return stamps
    return replace(stamps, wall=stamps.wall + DAY * (stamps.wall % DAY == 0), has_24=True)


def _marks_ends(cells: Cells, table: DataTable, stamps: Stamps | None, *, log: bool) -> bool:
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
    cells.warn(f"{finding}; {_CONFIRM_ENDS}")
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
    step = usual_step(stamps.wall)
    ticks = (SECOND, MINUTE) if _FEWEST_MINUTES * MINUTE <= step <= DAY else ()
    return next((tick for tick in ticks if not ((stamps.wall + tick) % step).any()), 0.0)


def _last_day(stamps: Stamps) -> float:
    """Return a day if ends are dates, which belong to their rows: a week includes its Sunday."""
    dates = not (stamps.wall % DAY).any() and (not stamps.timed or usual_step(stamps.wall) > DAY)
    return DAY if dates else 0.0


def _fill_days_by_their_ends(wall: Array) -> bool:
    step = usual_step(wall)
    return bool(step < DAY / 2 and wall.min() % DAY == step and wall.max() % DAY == 0)
