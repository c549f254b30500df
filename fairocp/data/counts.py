"""Arrival rates from a table with a row for each interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairocp.data.cells import Cells, first_true, plural, quote
from fairocp.data.dates import DAY, HOUR
from fairocp.data.numbers import read_numbers
from fairocp.data.resample import Pieces
from fairocp.data.table import LARGEST, UNTIL_NEXT_ROW, DataTable
from fairocp.data.timeline import Timeline
from fairocp.errors import InputError

_JITTER = 0.05
"""How far a step may be from whole intervals. It lets in late stamps, and days of 23 or 25 hours."""


@dataclass(frozen=True)
class _Intervals:
    """One for each distinct stamp, in order of time."""

    begins: np.ndarray
    ends: np.ndarray
    step: float
    first_row: np.ndarray
    of_row: np.ndarray
    """The interval that each row belongs to."""
    used: np.ndarray
    """Which of them the horizon touches."""


def count_rates(
    cells: Cells, table: DataTable, timeline: Timeline, columns: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return each column's mean rate in each decision window."""
    intervals = _find_intervals(cells, table, timeline)
    add_repeats = _settle_repeats(cells, table, timeline, intervals)
    values = {name: _read_values(cells, table, name, intervals) for name in columns}
    _report_gaps(cells, table, timeline, intervals, values)

    begins, ends = timeline.positions(intervals.begins), timeline.positions(intervals.ends)
    pieces = Pieces(np.concatenate([begins, ends]), timeline.windows)
    inside = np.maximum(np.searchsorted(begins, pieces.begins, side="right") - 1, 0)
    covered = pieces.begins < ends[inside]
    rates = {}
    for name, column in values.items():
        rate = _merge(column, intervals, add_repeats)
        if table.values == "counts":
            rate *= timeline.unit / (intervals.ends - intervals.begins)
        known = ~np.isnan(rate)
        fill = np.zeros(1)
        if table.gaps == "interpolate":
            fill = np.interp(
                pieces.begins + pieces.widths / 2, ((begins + ends) / 2)[known], rate[known]
            )
        rates[name] = pieces.window_means(np.where(covered & known[inside], rate[inside], fill))
    return rates


def _find_intervals(cells: Cells, table: DataTable, timeline: Timeline) -> _Intervals:
    begins, first_row, of_row = np.unique(timeline.times, return_index=True, return_inverse=True)
    steps = np.diff(begins)
    if timeline.interval is None and not len(steps):
        raise InputError(
            f"{cells.source} has only one stamp; set data.interval to how long a row lasts"
        )
    if table.interval == UNTIL_NEXT_ROW:
        step = float(steps[-1])
        ends = np.append(begins[1:], begins[-1] + step)
    else:
        step = timeline.interval or _usual_step(steps, timeline)
        ratios = steps / step
        uneven = ratios < 1 - _JITTER
        if timeline.interval is None:
            uneven |= np.abs(ratios - np.round(ratios)) > _JITTER
        uneven &= (begins[1:] + step > timeline.start + _JITTER * step) & (
            begins[:-1] < timeline.end
        )
        if uneven.any():
            i = first_true(uneven)
            raise cells.error(
                table.time_columns[-1],
                first_row[i + 1],
                f"comes {timeline.show_length(steps[i])} after {cells.place(first_row[i])}, but rows last "
                f'{timeline.show_length(step)}; set data.interval to their true length or to "next", '
                "or set data.class_column if each row is one arrival",
            )
        ends = begins + step
        ends[:-1] = np.where(ratios <= 1 + _JITTER, begins[1:], ends[:-1])

    # Stamps that were rounded may miss either end of the horizon by a hair.
    timeline.require_cover(cells.source, begins[0], ends[-1], min(step, timeline.width) / 100)
    begins[0], ends[-1] = min(begins[0], timeline.start), max(ends[-1], timeline.end)
    used = (timeline.positions(ends) > 0) & (timeline.positions(begins) < timeline.windows)
    if not used.any():
        raise timeline.no_rows(cells.source)
    return _Intervals(begins, ends, step, first_row, of_row, used)


def _usual_step(steps: np.ndarray, timeline: Timeline) -> float:
    step = float(np.quantile(steps, 0.5, method="lower"))
    across_clock_change = timeline.stamps is not None and step in (23 * HOUR, 25 * HOUR)
    return DAY if across_clock_change and DAY in steps else step


def _settle_repeats(
    cells: Cells, table: DataTable, timeline: Timeline, intervals: _Intervals
) -> bool:
    """Return whether rows with one stamp are added rather than averaged, or refuse them."""
    if table.repeats != "error":
        return table.repeats == "sum"
    copies = np.bincount(intervals.of_row)
    repeated = np.flatnonzero((copies > 1) & intervals.used)
    if not len(repeated):
        return True
    first, second = np.flatnonzero(intervals.of_row == repeated[0])[:2]
    if copies[repeated].max() > 2 or not _like_clock_changes(timeline, intervals, repeated):
        raise cells.error(
            table.time_columns[-1],
            second,
            f"repeats the time of {cells.place(first)}, {timeline.show(timeline.times[first])}; set "
            'data.repeats to "sum" or "mean", or data.class_column if each row is one arrival',
        )
    add = table.values == "counts"
    cells.warn(
        f"{timeline.show(timeline.times[first])} comes twice ({cells.place(first)} and "
        f"{cells.place(second)}), as at a clock change, so the rows of {plural(len(repeated), 'stamp')} were "
        f"{'added' if add else 'averaged'}; set data.time_zone to keep the two hours apart"
    )
    return add


def _like_clock_changes(timeline: Timeline, intervals: _Intervals, repeated: np.ndarray) -> bool:
    """Whether repeated stamps are single hours of the night, months apart, on a clock with no zone."""
    stamps = timeline.stamps
    if (
        stamps is None
        or not stamps.dated
        or not np.isnan(stamps.offset[0])
        or intervals.step > 1.1 * HOUR
    ):
        return False
    times = intervals.begins[repeated]
    at_night = (times + HOUR) % DAY < 5 * HOUR
    return bool(at_night.all() and (np.diff(np.unique(times // HOUR)) > 180 * 24).all())


def _read_values(cells: Cells, table: DataTable, name: str, intervals: _Intervals) -> np.ndarray:
    """Return a column with NaN for its blanks. A bad value is refused only within the horizon."""
    values = read_numbers(cells, name, table.decimal)
    used = intervals.used[intervals.of_row]
    bad = (values < 0) | (values > LARGEST)
    if (bad & used).any():
        row = first_true(bad & used)
        problem = (
            "is not a finite number; correct it, blank it (see data.gaps) or check data.decimal"
        )
        if np.isfinite(values[row]):
            problem = f"is {'negative' if values[row] < 0 else 'too large'}; correct it or blank it (see data.gaps)"
        raise cells.error(name, row, problem)
    if np.isnan(values[used]).all():
        problem = "is blank, like the rest of that column within the horizon; check data.start"
        raise cells.error(name, first_true(used), problem)
    return np.where(bad, np.nan, values)


def _merge(values: np.ndarray, intervals: _Intervals, add: bool) -> np.ndarray:
    """Return one value for each interval: NaN where all its rows are blank."""
    present = np.bincount(intervals.of_row, weights=~np.isnan(values))
    totals = np.bincount(intervals.of_row, weights=np.nan_to_num(values))
    return np.where(present > 0, totals if add else totals / np.maximum(present, 1), np.nan)


def _report_gaps(
    cells: Cells,
    table: DataTable,
    timeline: Timeline,
    intervals: _Intervals,
    values: dict[str, np.ndarray],
) -> None:
    """Count the absent rows and the blank cells within the horizon, in a warning or an error."""
    since = np.maximum(intervals.ends[:-1], timeline.start)
    until = np.minimum(intervals.begins[1:], timeline.end)
    absent = np.maximum(np.ceil((until - since) / intervals.step - _JITTER), 0)
    found = []
    if absent.any():
        i = first_true(absent > 0)
        found.append(
            f"{plural(int(absent.sum()), 'absent row')} of {timeline.show_length(intervals.step)} "
            f"(first at {timeline.show(since[i])}, after {cells.place(intervals.first_row[i])})"
        )
    used = intervals.used[intervals.of_row]
    blanks = {
        name: blank for name, column in values.items() if (blank := np.isnan(column) & used).any()
    }
    if blanks:
        row, name = min((first_true(blank), name) for name, blank in blanks.items())
        count = sum(int(blank.sum()) for blank in blanks.values())
        found.append(
            f"{plural(count, 'blank cell')} (first on {cells.place(row)}, column {quote(name)})"
        )
    if not found:
        return
    summary = f"the horizon has {' and '.join(found)}"
    if table.gaps == "error":
        raise InputError(
            f'{cells.source}: {summary}; set data.gaps to "zero" or "interpolate" to go on'
        )
    rule = "taken as no arrivals" if table.gaps == "zero" else "filled from the rows on either side"
    cells.warn(f'{summary}, {rule} (data.gaps = "{table.gaps}")')
