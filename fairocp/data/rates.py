"""From demand data to the arrival rate in each decision window."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import first_true, plural, setting
from fairocp.data.counts import checked_counts, count_rates
from fairocp.data.rows import Rows, read_rows
from fairocp.data.smoothing import expected_counts
from fairocp.data.table import UNTIL_NEXT_ROW, DataTable
from fairocp.data.timeline import Pieces, Timeline, ask_about_ends, earliest_sound, lay_windows
from fairocp.data.times import SECOND, as_datetime, zone_offsets
from fairocp.errors import InputError

_USUAL_SILENCES = 5
"""A log may begin or end this many median silences inside the horizon without a warning."""


@dataclass(frozen=True, eq=False)
class DemandRates:
    """Demand data on the grid of decision windows."""

    rates: Mapping[str, Array]
    """By column, each window's mean rate. Times the window, they add up to the arrivals."""
    history: Mapping[str, Array]
    """By column, the rates in the windows just before time 0, oldest first; all of one length."""
    calendar: Mapping[str, object] | None
    """A scenario's `calendar`. None if the data has no dates."""
    summary: str
    """What a user needs to see that the data was understood."""
    start: str
    end: str
    """Model time zero and the horizon, on the data's clock."""
    smoothed_over: tuple[float, ...] = ()
    """If the rates are expected ones, each column's kernel width in model time."""

    def lines(self, totals: Mapping[str, float]) -> list[str]:
        """Return lines to show a user, given each class's arrivals within the horizon."""
        lines = [self.summary, f"Arrivals from {self.start} to {self.end}: {list_totals(totals)}."]
        if widths := " and ".join(dict.fromkeys(f"{one:.3g}" for one in self.smoothed_over)):
            lines.append(
                "Whole users arrive at an expected rate, so the log's counts were smoothed by a "
                f"Gaussian kernel of width {widths} units of time, chosen by cross-validation."
            )
        return lines


def read_demand(
    table: DataTable,
    columns: Sequence[str],
    *,
    window: float,
    windows: int,
    frame: pd.DataFrame | None = None,
    history: int = 0,
    expected: Collection[str] = (),
) -> DemandRates:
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
    expected
        The columns that are to be expected rates. In a log, their counts are smoothed.

    Returns
    -------
    DemandRates
        The rates, what was read, the calendar and the history.

    Raises
    ------
    InputError
        For data that is bad, ambiguous or too short. Whatever was filled in or left out gives a
        `FairocpWarning`.
    """
    rows = read_rows(table, list(dict.fromkeys(columns)), window * windows, frame)
    timeline, spans = lay_windows(rows, window, windows), rows.spans
    if not rows.log:
        ask_about_ends(timeline)
    rates, within, step = (_log_rates if rows.log else count_rates)(timeline, history)
    widths = []
    for name in expected if rows.log else ():
        rates[name], width = _expected(rates[name] * window, windows)
        rates[name] /= window
        widths.append(width * window)
    unit = f" {spans.counted_in}" if spans.counted_in else ""
    facts = [
        rows.kind,
        f"stamped {' to '.join(spans.stamped)}{unit}",
        step and f"step {step}",
        "each stamp the end of its step" if spans.moved_back > 0 else None,
    ]
    used = rows.cells.rows[within & rows.labels.claimed]
    used = used.unique() if rows.layout == "wide" else used  # It has a row for each cell.
    return DemandRates(
        rates={name: rate[-windows:] for name, rate in rates.items()},
        history={name: rate[:-windows] for name, rate in rates.items()},
        calendar=_calendar(timeline),
        summary=f"Read {rows.cells.source}: {', '.join(filter(None, facts))}; "
        f"{len(used):,} of {rows.count:,} rows used.",
        start=spans.show(timeline.start),
        end=spans.show(timeline.end) + unit,
        smoothed_over=tuple(widths),
    )


def _expected(counts: Array, windows: int) -> tuple[Array, float]:
    """Smooth the history on its own, so that a forecast learns nothing of the horizon from it."""
    (past, _), (coming, width) = map(expected_counts, np.split(counts, [-windows]))
    return np.append(past, coming), width


def list_totals(totals: Mapping[str, float]) -> str:
    """Write each class's name and its arrivals."""
    return ", ".join(f"{name} {_amount(total)}" for name, total in totals.items()) or "none"


def _amount(total: float) -> str:
    """Whole above 100, and below that to three digits, so that a tiny total does not show as 0."""
    return f"{total:,.0f}" if total >= 99.95 else f"{total:.3g}"


def _calendar(timeline: Timeline) -> dict[str, object] | None:
    spans, stamps = timeline.rows.spans, timeline.rows.spans.stamps
    if stamps is None or not stamps.dated:
        return None
    offset = spans.offset_at(timeline.start)
    if stamps.zone:
        offset = zone_offsets(np.array([timeline.start]), stamps.zone)[0]
    start = as_datetime(timeline.start + np.nan_to_num(offset))
    if not np.isnan(offset):
        start = start.replace(tzinfo=dt.timezone(dt.timedelta(microseconds=offset)))
    return {"start": start.isoformat(), "zone": stamps.zone, "unit_seconds": spans.unit / SECOND}


def _log_rates(timeline: Timeline, history: int) -> tuple[dict[str, Array], Array, str | None]:
    """Do as `count_rates`, for a log with a row for each arrival or each group."""
    rows, spans, labels = timeline.rows, timeline.rows.spans, timeline.rows.labels
    if rows.table.values == "rates" or rows.table.interval == UNTIL_NEXT_ROW:
        key = setting(values="rates") if rows.table.values == "rates" else setting(interval="next")
        raise InputError(
            f"{key} does not apply to a log, in which each row is one arrival; "
            "if a column holds the numbers, set data.count_column"
        )
    end_times = spans.times + (spans.interval or 0.0) if spans.ends is None else spans.ends
    spread = spans.interval is not None or spans.ends is not None
    distinct = np.unique(spans.times)
    _check_cover(timeline, distinct, float(end_times.max() - distinct[-1]))
    begins = timeline.positions(spans.times)
    ends = timeline.positions(end_times) if spread else begins

    def touching(first: int) -> Array:
        return ((begins >= first) | (ends > first)) & (begins < timeline.windows)

    timeline.require_rows(within := touching(0))
    if not spread:
        _warn_of_bursts(timeline, distinct)
    labels.warn_of_unclaimed(rows.cells, within)
    sizes = _group_sizes(rows, within & labels.claimed)

    # The history reaches back to the first row, or to the last one with no usable size.
    troubled = end_times[labels.claimed & (begins < 0) & np.isnan(sizes)] + timeline.width / 2
    since = troubled.max(initial=earliest_sound(distinct, timeline.end - timeline.start))
    before = timeline.windows_since(since, history)
    rates = {}
    for name in labels.taken:
        taken = labels.rows(name) & touching(-before)
        weights = np.nan_to_num(sizes[taken])
        if spread:
            counts = _spread(begins[taken], ends[taken], weights, before, timeline.windows)
        else:
            window = np.floor(begins[taken]).astype(np.intp) + before
            counts = np.bincount(window, weights=weights, minlength=before + timeline.windows)
        rates[name] = counts / timeline.window
    return rates, within, spans.show_length(spans.interval) if spans.interval else None


def _group_sizes(rows: Rows, used: Array) -> Array:
    """Return how many arrivals each row stands for."""
    if (name := rows.table.count_column) is None:
        return np.ones(len(used))
    sizes = checked_counts(rows.cells, name, rows.numbers[name], used)
    if (blank := np.isnan(sizes) & used).any():
        rows.cells.warn(
            f"took {plural(int(blank.sum()), 'blank cell')} of data.count_column for no arrivals "
            f"(first on {rows.cells.place(first_true(blank))})"
        )
    return sizes


def _spread(begins: Array, ends: Array, sizes: Array, before: int, windows: int) -> Array:
    """Return the arrivals in each window, when each row's are spread evenly over its span."""
    pieces = Pieces(np.concatenate([begins, ends]), before, windows)
    densities = sizes / np.maximum(ends - begins, np.finfo(float).tiny)

    def passed(bounds: Array) -> tuple[Array, Array]:
        """The number of rows, and the sum of their densities, whose bound each piece has passed."""
        order = np.argsort(bounds)
        count = bounds[order].searchsorted(pieces.begins, "right")
        return count, np.append(0.0, np.cumsum(densities[order]))[count]

    (opened, gained), (closed, lost) = passed(begins), passed(ends)
    # Where no row is open, the two sums differ by rounding alone.
    return pieces.window_means(np.where(opened > closed, np.maximum(gained - lost, 0), 0))


def _check_cover(timeline: Timeline, distinct: Array, length: float) -> None:
    """A log does not say when it was switched on and off, so allow a silence at each end."""
    cells, show = timeline.rows.cells, timeline.rows.spans.show
    first, last = distinct[0], distinct[-1] + length
    silences = np.diff(distinct) if len(distinct) > 1 else np.zeros(1)
    timeline.require_cover(first, last, timeline.width + silences.max())
    # The median, unlike the mean, is not inflated by nights or by a stray stamp.
    usual = timeline.width + _USUAL_SILENCES * np.median(silences)
    if not ((distinct >= timeline.start) & (distinct < timeline.end)).any():
        return
    if first - timeline.start > usual:
        cells.warn(f"the log begins at {show(first)}; from data.start until then nobody arrives")
    # A last row that stands alone, far beyond the horizon, is no sign that the log went on.
    horizon = timeline.end - timeline.start
    if len(distinct) > 3 and silences[-1] > max(distinct[-2] - first, horizon):
        last = distinct[-2] + length
    if timeline.end - last > usual:
        cells.warn(f"the log ends at {show(last)}; from then until the horizon nobody arrives")


def _warn_of_bursts(timeline: Timeline, distinct: Array) -> None:
    """Warn of stamps so coarse that they would make false bursts."""
    steps = np.diff(distinct)
    shared = len(distinct) < len(timeline.rows.spans.times)
    if shared and len(steps) > 1 and steps.min() > 1.001 * timeline.width:
        length = timeline.rows.spans.show_length(steps.min())
        timeline.rows.cells.warn(
            f"stamps are shared and at least {length} apart, which is more than a decision window, "
            f"so arrivals come in bursts; if they were rounded down, set data.interval to {length}"
        )
