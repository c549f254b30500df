"""Merges the rows of a table that share a stamp and a label, or refuses them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, Question, plural, setting
from fairocp.data.intervals import Intervals
from fairocp.data.labels import Labels
from fairocp.data.moments import HOUR, JITTER
from fairocp.data.table import DataTable
from fairocp.data.timeline import Spans
from fairocp.data.zones import LONGEST_CHANGE, at_night, clock_changes


@dataclass(frozen=True)
class Merge:
    """How the rows add up."""

    of_row: Array
    """Numbers the groups of rows that share a stamp and a label."""
    averaged: Array
    """Which groups are averaged rather than added."""
    unsettled: Array
    """Which rows repeat with nothing to say why. None of them is within the horizon."""

    def shares(self, values: Array) -> Array:
        """Return what each row adds to its interval."""
        present = np.bincount(self.of_row, weights=~np.isnan(values))
        return values / np.where(self.averaged, np.maximum(present, 1), 1)[self.of_row]


def settle_repeats(
    cells: Cells,
    table: DataTable,
    rows: Spans,
    intervals: Intervals,
    labels: Labels,
    columns: Sequence[Array],
) -> Merge:
    """Decide, for each group of rows, from `data.repeats` and the dates of clock changes."""
    keys = intervals.of_row * len(labels.texts) + labels.of_row
    _, first, of_row, copies = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    repeated = (copies > 1) & labels.claimed[first]
    if table.repeats in ("sum", "mean") or not repeated.any():
        averaged = np.full(len(first), table.repeats == "mean")
        return Merge(of_row, averaged, np.zeros(len(of_row), dtype=bool))

    values = np.nan_to_num(np.column_stack(columns), nan=-1.0, neginf=-2.0)
    differs = (values != values[first[of_row]]).any(axis=1)
    identical = np.bincount(of_row, weights=differs) == 0
    interval = intervals.of_row[first]
    twice = np.unique(interval[repeated & (copies == 2)])
    hours = _repeated_hours(rows, intervals, twice, whole=len(labels.texts) == 1)
    at_change = repeated & (copies == 2) & np.isin(interval, hours)
    unsettled = repeated & ~at_change & ~(identical & (table.repeats == "once"))
    used = intervals.used[interval]
    if (refused := np.flatnonzero(unsettled & used)).size:
        pair = np.flatnonzero(of_row == refused[0])[:2]
        raise _refusal(cells, table, rows, pair, identical=bool(identical[refused].all()))

    add = table.values == "counts"
    if (changed := np.flatnonzero(at_change & used)).size:
        earlier, later = np.flatnonzero(of_row == changed[0]).tolist()
        cells.warn(
            f"{rows.show(rows.times[earlier])} comes twice ({cells.place(earlier)} and "
            f"{cells.place(later)}), as at a clock change, so the rows of "
            f"{plural(len(np.unique(interval[changed])), 'stamp')} were "
            f"{'added' if add else 'averaged'}; set data.time_zone to keep the two hours apart"
        )
    return Merge(of_row, ~(at_change & add), unsettled[of_row])


def _refusal(
    cells: Cells, table: DataTable, rows: Spans, pair: Array, *, identical: bool
) -> Question:
    earlier, later = pair
    problem = f"repeats the time of {cells.place(earlier)}, {rows.show(rows.times[earlier])}"
    add = f"{setting(repeats='sum')} to add such rows"
    if identical:
        advice = f", and its values; set {setting(repeats='once')} to count a copy once, or {add}"
    else:
        advice = f"; set {add}, or {setting(repeats='mean')} to average them"
        if table.class_column is None:
            advice += ", or data.class_column if a column tells their classes apart"
    answer = "once" if identical else "sum"
    return cells.error(table.time_columns[-1], later, problem + advice, repeats=answer)


def _repeated_hours(rows: Spans, intervals: Intervals, twice: Array, *, whole: bool) -> list[int]:
    """Of the intervals that come twice, return those that one zone's clock changes explain.

    With `whole`, a change explains them only if every row of its hour comes twice.
    """
    if not len(twice) or not rows.on_bare_clock or intervals.step > (1 + JITTER) * HOUR:
        return []
    times = np.concatenate([[-np.inf], rows.times[intervals.first_row], [np.inf]])
    runs = np.split(twice, np.flatnonzero(np.diff(times[twice + 1]) > HOUR) + 1)
    explained = []
    for run in runs:
        before, first = times[run[0] : run[0] + 2]
        last, after = times[run[-1] + 1 : run[-1] + 3]
        if last - first >= LONGEST_CHANGE or not at_night(first):
            continue
        zones = np.zeros(1, dtype=bool)
        # A stamp that marks an end may give the clock's time before the change, or after it.
        for lead in {0.0, rows.moved_back}:
            fits = (clock_changes(first + lead) > 0) & (clock_changes(last + lead) > 0)
            if whole:
                fits &= (clock_changes(before + lead) == 0) & (clock_changes(after + lead) == 0)
            zones = zones | fits
        explained.append((list(run), zones))
    if not explained:
        return []
    best = np.sum([zones for _, zones in explained], axis=0).argmax()
    return [interval for run, zones in explained if zones[best] for interval in run]
