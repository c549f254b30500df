"""From demand data to the arrival rate in each decision window."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.arrivals import log_rates
from fairocp.data.counts import count_rates
from fairocp.data.moments import SECOND, as_datetime
from fairocp.data.reading import Calendar, Reading
from fairocp.data.resample import Resampled
from fairocp.data.rows import Rows, read_rows
from fairocp.data.start import ask_about_ends, lay_windows
from fairocp.data.table import DataTable
from fairocp.data.timeline import Timeline
from fairocp.data.zones import zone_offsets


@dataclass(frozen=True, eq=False)
class Demand:
    """Demand data on the grid of decision windows."""

    rates: Mapping[str, Array]
    """By column, each window's mean rate. Times the window, they add up to the arrivals."""
    reading: Reading
    calendar: Calendar | None
    """None if the data has no dates."""
    history: Mapping[str, Array]
    """By column, the rates in the windows just before time 0, oldest first; all of one length."""


def read_demand(
    table: DataTable,
    columns: Sequence[str],
    *,
    window: float,
    windows: int,
    frame: pd.DataFrame | None = None,
    history: int = 0,
) -> Demand:
    """Read demand data, and resample it to arrivals per unit of model time.

    Parameters
    ----------
    table
        Where the data is, and how to read it.
    columns
        At least one name of a column or, with `class_column`, of a label. "*" takes every row.
    window, windows
        The length of a decision window in model time, and how many follow the start.
    frame
        Stands in for the table's file.
    history
        The most windows to return from before the start. A gap or a bad row there makes them fewer.

    Returns
    -------
    Demand
        The rates, what was read, the calendar and the history.

    Raises
    ------
    InputError
        For data that is bad, ambiguous or too short. Whatever was filled in or left out gives a
        `FairocpWarning`.
    """
    rows = read_rows(table, list(dict.fromkeys(columns)), window * windows, frame)
    timeline = lay_windows(rows.cells, rows.table, rows.spans, window, windows)
    if not rows.log:
        ask_about_ends(rows.cells, rows.table, timeline)
    resample = log_rates if rows.log else count_rates
    found = resample(rows.cells, rows.table, timeline, rows.labels, rows.numbers, history)
    return Demand(found.rates, _reading(rows, timeline, found), _calendar(timeline), found.history)


def _reading(rows: Rows, timeline: Timeline, found: Resampled) -> Reading:
    spans, numbers = rows.spans, rows.cells.rows
    wide = rows.table.layout == "wide"  # It was unrolled into a row for each cell.
    return Reading(
        source=rows.cells.source,
        kind=rows.kind,
        first_stamp=spans.first_stamp,
        last_stamp=spans.last_stamp,
        step=found.step,
        stamps_mark_ends=spans.moved_back > 0,
        counted_in=spans.counted_in,
        rows=rows.count,
        rows_used=len(numbers[found.used].unique()) if wide else int(found.used.sum()),
        start=spans.show(timeline.start),
        end=spans.show(timeline.end),
    )


def _calendar(timeline: Timeline) -> Calendar | None:
    stamps = timeline.rows.stamps
    if stamps is None or not stamps.dated:
        return None
    offset = timeline.rows.offset_at(timeline.start)
    if stamps.zone:
        offset = zone_offsets(np.array([timeline.start]), stamps.zone)[0]
    start = as_datetime(timeline.start + np.nan_to_num(offset))
    if not np.isnan(offset):
        start = start.replace(tzinfo=dt.timezone(dt.timedelta(microseconds=offset)))
    return Calendar(start.isoformat(), stamps.zone, timeline.rows.unit / SECOND)
