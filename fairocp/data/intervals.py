"""Finds the interval that each row of a table of counts stands for."""

from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, Question, first_true, plural, setting
from fairocp.data.moments import DAY, HOUR, JITTER, usual_step
from fairocp.data.table import UNTIL_NEXT_ROW, DataTable
from fairocp.data.timeline import Spans, Timeline
from fairocp.errors import InputError

_ROUNDING = 0.01
"""The share of a row or a window by which rounded stamps may miss either end of the horizon."""


@dataclass(frozen=True)
class Intervals:
    """One for each distinct stamp, in order of time."""

    begins: Array
    ends: Array
    step: float
    step_name: str
    first_row: Array
    of_row: Array
    """The interval that each row belongs to."""
    used: Array
    """Which of them the horizon touches."""
    uneven: Array
    """Which of them do not fit the next. None of these is used."""


def find_intervals(cells: Cells, table: DataTable, timeline: Timeline) -> Intervals:
    """Return the intervals, or refuse rows that are uneven or do not cover the horizon."""
    rows = timeline.rows
    begins, first_row, of_row = np.unique(rows.times, return_index=True, return_inverse=True)
    steps = np.diff(begins)
    if rows.ends is not None:
        lengths = rows.ends[first_row] - begins
    elif rows.interval is None and not len(steps):
        raise InputError(
            f"{cells.source} has only one stamp; set data.interval to how long a row lasts"
        )
    elif table.interval == UNTIL_NEXT_ROW:
        lengths = np.append(steps, steps[-1])
    else:
        lengths = np.full(len(begins), rows.interval or _usual_length(begins, rows))
    if table.interval == UNTIL_NEXT_ROW:
        lengths[:-1] = steps

    ratios = steps / lengths[:-1]
    uneven = ratios < 1 - JITTER
    if rows.interval is None and rows.ends is None:
        uneven |= np.abs(ratios - np.round(ratios)) > JITTER
    reaches_start = begins[1:] + (1 - JITTER) * lengths[:-1] > timeline.start
    if (refused := uneven & reaches_start & (begins[:-1] < timeline.end)).any():
        i = first_true(refused)
        raise _uneven_rows(cells, table, rows, first_row[i : i + 2], lengths[i])
    ends = begins + lengths
    ends[:-1] = np.where(ratios <= 1 + JITTER, begins[1:], ends[:-1])

    months = rows.stamps.months if rows.stamps and rows.ends is not None else 0
    step = float(lengths.max() if months else np.quantile(lengths, 0.5, method="lower"))
    margin = _ROUNDING * min(step, timeline.width)
    if (
        step >= DAY
        and rows.stamps
        and np.ptp(rows.stamps.offset) > 0
        and timeline.start >= begins[0]
    ):
        margin = max(margin, HOUR)  # A horizon of whole days outlasts them by the hour of spring.
    timeline.require_cover(cells.source, begins[0], ends[-1], margin)
    begins[0], ends[-1] = min(begins[0], timeline.start), max(ends[-1], timeline.end)
    used = (timeline.positions(ends) > 0) & (timeline.positions(begins) < timeline.windows)
    if not used.any():
        raise timeline.no_rows(cells.source)

    step_name = plural(months, "month") if months else rows.show_length(step)
    if not months and np.ptp(lengths) > max(
        JITTER * step, HOUR if rows.stamps and table.interval is None else 0
    ):
        step_name = f"{rows.show_length(lengths.min())} to {rows.show_length(lengths.max())}"
    return Intervals(
        begins, ends, step, step_name, first_row, of_row, used, np.append(uneven, False)
    )


def _usual_length(begins: Array, rows: Spans) -> float:
    step = usual_step(begins)
    across_clock_change = rows.stamps is not None and step in (DAY - HOUR, DAY + HOUR)
    return DAY if across_clock_change and DAY in np.diff(begins) else step


def _uneven_rows(
    cells: Cells, table: DataTable, rows: Spans, pair: Array, length: float
) -> Question:
    earlier, later = pair
    step = rows.show_length(rows.times[later] - rows.times[earlier])
    if table.count_column:
        otherwise = f"set {setting(layout='log')} if each row's arrivals came at its stamp"
    else:
        otherwise = "set data.class_column if each row is one arrival"
    return cells.error(
        table.time_columns[-1],
        later,
        f"comes {step} after {cells.place(earlier)}, but rows last {rows.show_length(length)}; "
        f'set data.interval to their true length or to "next", or {otherwise}',
        interval=UNTIL_NEXT_ROW,
    )
