"""Counts what a table lacks within the horizon, apart from the hour that clocks skip in spring."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, first_true, plural, quote, setting
from fairocp.data.intervals import Intervals
from fairocp.data.moments import JITTER, SECOND
from fairocp.data.table import DataTable
from fairocp.data.timeline import Timeline
from fairocp.data.zones import LONGEST_CHANGE, at_night, clock_changes
from fairocp.errors import InputError


@dataclass(frozen=True)
class Skips:
    """The times that a clock of unknown zone seems to have skipped, in order."""

    begins: Array
    ends: Array

    def hold(self, times: Array) -> Array:
        """Which times lie in one of them."""
        return self.begins.searchsorted(times, "right") > self.ends.searchsorted(times, "right")


NO_SKIPS = Skips(np.zeros(0), np.zeros(0))


def find_skips(timeline: Timeline, intervals: Intervals, known: Array) -> Skips:
    """Return the holes among the `known` intervals that are just what some zone's clocks skip."""
    rows = timeline.rows
    since, until = intervals.ends[known][:-1], intervals.begins[known][1:]
    short = (until > since) & (until - since <= LONGEST_CHANGE)
    within = (until > timeline.start) & (since < timeline.end)
    holes = np.flatnonzero(short & within & at_night(since) & rows.on_bare_clock)

    def skipped(begin: float, end: float) -> bool:
        forward = begin - end
        return bool(
            ((clock_changes(begin) == forward) & (clock_changes(end - SECOND) == forward)).any()
        )

    # A stamp that marks an end may give the clock's time before the change, or after it.
    leads = {0.0, rows.moved_back}
    found = [i for i in holes if any(skipped(since[i] + lead, until[i] + lead) for lead in leads)]
    return Skips(since[found], until[found])


def report_gaps(
    cells: Cells,
    table: DataTable,
    timeline: Timeline,
    intervals: Intervals,
    skips: Skips,
    blanks: Mapping[str, Array],
    unlisted: Mapping[str, Array],
) -> None:
    """Warn of what is missing, or refuse it, as `data.gaps` says.

    `blanks` marks each column's blank rows, and `unlisted` each label's intervals that have no row.
    """
    rows, found, clock_note = timeline.rows, [], ""
    if len(skips.begins):
        clock_note = (
            f"nobody arrives from {rows.show(skips.begins[0])} to {rows.show(skips.ends[0])}, "
            "which some clocks skip in spring; set data.time_zone to the stamps' zone to leave "
            'that time out, or to "UTC" if their clock never changes'
        )
        if table.gaps == "zero":  # It is filled like any other gap, so one warning does for both.
            skips, clock_note = NO_SKIPS, f"; {clock_note}"
        else:
            cells.warn(clock_note)
            clock_note = ""
    since = np.maximum(intervals.ends[:-1], timeline.start)
    until = np.minimum(intervals.begins[1:], timeline.end)
    absent = np.maximum(np.ceil((until - since) / intervals.step - JITTER), 0) * ~skips.hold(since)
    if absent.any():
        i = first_true(absent > 0)
        found.append(
            f"{plural(int(absent.sum()), 'absent row')} of {intervals.step_name} "
            f"(first at {rows.show(since[i])}, after {cells.place(intervals.first_row[i])})"
        )
    counted = intervals.used & ~skips.hold(intervals.begins)
    count, i, label = _tally(unlisted, counted)
    if count:
        first = f"{quote(label)} at {rows.show(intervals.begins[i])}"
        found.append(f"{plural(count, 'absent row')} for single labels (first {first})")
    count, row, name = _tally(blanks, counted[intervals.of_row])
    if count:
        first = f"on {cells.place(row)}, column {cells.heading(name, row)}"
        found.append(f"{plural(count, 'blank cell')} (first {first})")
    if not found:
        return
    summary = f"the horizon has {' and '.join(found)}"
    if table.gaps == "error":
        raise InputError(
            f"{cells.source}: {summary}; set {setting(gaps='zero')} if nobody came then, or "
            f"{setting(gaps='interpolate')} if they went uncounted"
        )
    rule = "taken as no arrivals" if table.gaps == "zero" else "filled from the rows on either side"
    cells.warn(f"{summary}, {rule} ({setting(gaps=table.gaps)}){clock_note}")


def _tally(marks: Mapping[str, Array], counted: Array) -> tuple[int, int, str]:
    """Return how many of the counted places are marked, and the first one's position and name."""
    found = {name: mark & counted for name, mark in marks.items() if (mark & counted).any()}
    position, name = min(
        ((first_true(mark), name) for name, mark in found.items()), default=(0, "")
    )
    return sum(int(mark.sum()) for mark in found.values()), position, name
