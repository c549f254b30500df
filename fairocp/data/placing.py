"""Places each row in elapsed time, from its stamp, its zone and the end of it that is stamped."""

from dataclasses import dataclass, replace

import numpy as np

from fairocp.arrays import Array
from fairocp.data import elapsed, periods
from fairocp.data.cells import Cells, first_true
from fairocp.data.moments import DAY, HOUR, SECOND, Stamps, show_wall, usual_step
from fairocp.data.stamps import finite_numbers, read_calendar
from fairocp.data.table import ELAPSED, MODEL_TIME, UNTIL_NEXT_ROW, DataTable, duration_seconds
from fairocp.data.timeline import Spans
from fairocp.data.zones import LONGEST_CHANGE, Instants, to_instants, to_utc, zone_offsets
from fairocp.errors import InputError


@dataclass(frozen=True)
class Counted:
    """What is known of a table's rows before their times are read. A log has none of it."""

    series: Array
    """Numbers each row's label. Rows of one series do not share a time."""
    empty: Array
    """Which rows hold nothing but zeros and blanks."""


def place_rows(cells: Cells, table: DataTable, horizon: float, counted: Counted | None) -> Spans:
    """Return when each row is. `horizon`, in model time, helps to tell what plain numbers count."""
    log = counted is None
    name = table.time_columns[0]
    if len(table.time_columns) == 1 and cells.columns[name].dtype.kind == "m":
        cells = replace(cells, columns={name: cells.columns[name].dt.total_seconds()})
        table = table.model_copy(update={"time_format": "seconds"})
    if elapsed.holds_numbers(cells, table):
        numbers = finite_numbers(cells, name, table)
        time_format = elapsed.settle_format(cells, table, numbers, horizon, log=log)
        table = table.model_copy(update={"time_format": time_format})
        if time_format in (*ELAPSED, MODEL_TIME):
            return _place_numbers(cells, table, numbers, log=log)
    return _place_stamps(cells, table, read_calendar(cells, table), counted)


def _place_numbers(cells: Cells, table: DataTable, numbers: Array, *, log: bool) -> Spans:
    counted_in = table.time_format if table.time_format in ELAPSED else None
    if isinstance(table.time_unit, str):
        seconds = ELAPSED[counted_in] if counted_in else duration_seconds(table.time_unit)
        unit = duration_seconds(table.time_unit) / seconds
    elif counted_in:
        raise _needs_unit(f"{cells.source} counts {counted_in}")
    else:
        seconds, unit = np.nan, table.time_unit or 1.0
    interval = None if table.interval == UNTIL_NEXT_ROW else table.interval
    if isinstance(interval, str):
        if np.isnan(seconds):
            raise InputError(f"data.interval = {interval!r} must be a number, as the times are")
        interval = duration_seconds(interval) / seconds
    first, last = f"{numbers.min():.12g}", f"{numbers.max():.12g}"
    spans = Spans(numbers, unit, interval, first, last, counted_in=counted_in)
    if not periods.marks_ends(cells, table, None, log=log):
        return spans
    if table.interval == UNTIL_NEXT_ROW:
        return _since_previous_row(cells, spans)
    step = _row_length(cells, numbers, interval, log=log)
    return replace(spans, times=numbers - step, moved_back=step)


def _place_stamps(cells: Cells, table: DataTable, stamps: Stamps, counted: Counted | None) -> Spans:
    log = counted is None
    unit, interval = _calendar_lengths(table, cells.source)
    if not log:
        stamps = periods.with_late_midnights(stamps)
    first, last = (
        show_wall(wall, dated=stamps.dated) for wall in (stamps.wall.min(), stamps.wall.max())
    )
    spans = Spans(stamps.wall, unit, interval, first, last, stamps=stamps)

    if stamps.lengths is not None:
        return _in_elapsed_time(cells, table, spans, stamps, counted)
    if (stamps.months or not log) and (monthly := periods.as_months(cells, table, stamps)):
        moved = float((stamps.wall - monthly.wall).max())
        return _in_elapsed_time(cells, table, replace(spans, moved_back=moved), monthly, counted)
    if not periods.marks_ends(cells, table, stamps, log=log):
        return _in_elapsed_time(cells, table, spans, stamps, counted)

    ends = stamps.wall + periods.missing_tick(stamps) + periods.last_day(stamps)
    stamps = replace(stamps, wall=ends)
    if stamps.hours_from_1 and (table.stamps is None or log):
        step = HOUR
    elif table.interval == UNTIL_NEXT_ROW:
        return _since_previous_row(cells, _in_elapsed_time(cells, table, spans, stamps, counted))
    else:
        step = _row_length(cells, ends, interval, log=log)
    beginnings = _beginnings(stamps, step, table.time_zone, counted)
    return _in_elapsed_time(cells, table, replace(spans, moved_back=step), beginnings, counted)


def _needs_unit(reason: str) -> InputError:
    return InputError(
        f'{reason}, so data.time_unit must say how long one unit of model time is, such as "1h"'
    )


def _calendar_lengths(table: DataTable, source: str) -> tuple[float, float | None]:
    if not isinstance(table.time_unit, str):
        raise _needs_unit(f"{source} has dates or times of day")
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


def _since_previous_row(cells: Cells, spans: Spans) -> Spans:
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
    if not zone or not ends.dated or counted is None:
        return just_before

    def unevenness(instants: Instants) -> int:
        real = ~(instants.skipped & counted.empty)
        distinct = np.unique(instants.times[real])
        return int((np.diff(distinct) != step).sum() + (instants.skipped & real).sum())

    just_after = to_instants(ends, zone, counted.series)
    if step >= DAY or unevenness(to_instants(just_before, zone, counted.series)) <= unevenness(
        just_after
    ):
        return just_before
    # A skipped stamp keeps its place on the clock, to be dropped or refused like any other.
    offset = np.where(just_after.skipped, np.nan, ends.wall - just_after.times)
    return replace(
        ends, wall=np.where(just_after.skipped, ends.wall, just_before.wall), offset=offset
    )


def _in_elapsed_time(
    cells: Cells, table: DataTable, spans: Spans, stamps: Stamps, counted: Counted | None
) -> Spans:
    """Complete `spans` from the clock's time at the beginning of each row."""
    lengths = stamps.lengths if spans.interval is None else None
    if table.time_zone and stamps.dated:
        return _in_zone(cells, table, spans, replace(stamps, lengths=lengths), counted)
    if (bare := np.isnan(stamps.offset)).any() and not bare.all():
        problem = f"has no offset from UTC, though {cells.place(first_true(~bare))} has"
        raise cells.error(
            table.time_columns[-1], first_true(bare), f"{problem}; set data.time_zone"
        )
    times = stamps.wall - np.nan_to_num(stamps.offset)
    return replace(
        spans, times=times, ends=None if lengths is None else times + lengths, stamps=stamps
    )


def _in_zone(
    cells: Cells, table: DataTable, spans: Spans, stamps: Stamps, counted: Counted | None
) -> Spans:
    zone = str(table.time_zone)
    instants = to_instants(stamps, zone, None if counted is None else counted.series)
    lengths, skipped = stamps.lengths, instants.skipped
    kept = np.ones(len(skipped), dtype=bool)
    if counted is not None:
        step = spans.interval or usual_step(stamps.wall)
        if HOUR < step < DAY and lengths is None and table.interval != UNTIL_NEXT_ROW:
            lengths = _clock_lengths(stamps, step)
        # A long row may begin at a time that is skipped, as a day does in Santiago.
        skipped = skipped & (not step >= LONGEST_CHANGE)
        # Many exports keep a row for the skipped hour, with nothing in it.
        kept = ~(skipped & counted.empty)
    elif not stamps.timed:
        skipped = np.zeros_like(skipped)
    if (refused := skipped & kept if kept.any() else skipped).any():
        remedy = "correct its time" if counted is None else "move its count to the hour it is from"
        raise cells.error(
            table.time_columns[-1],
            first_true(refused),
            f"is a time that the clocks of {zone} skip; if the stamps ignore summer time, remove "
            f"data.time_zone, and otherwise {remedy}",
        )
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


def _clock_lengths(stamps: Stamps, step: float) -> Array | None:
    """Return the step for every row if the rows keep to it on the clock, across its changes."""
    even = np.isnan(stamps.offset).all() and not (np.diff(np.unique(stamps.wall)) % step).any()
    return np.full(len(stamps.wall), step) if even else None
