"""Arrival rates from a log with a row for each arrival, or for each group that came together."""

from collections.abc import Mapping

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, first_true, plural, setting
from fairocp.data.counts import checked_counts
from fairocp.data.labels import Labels
from fairocp.data.resample import Pieces, Resampled
from fairocp.data.start import earliest_sound
from fairocp.data.table import UNTIL_NEXT_ROW, DataTable
from fairocp.data.timeline import Timeline
from fairocp.errors import InputError

_USUAL_SILENCES = 5
"""A log may begin or end this many median silences inside the horizon without a warning."""


def log_rates(
    cells: Cells,
    table: DataTable,
    timeline: Timeline,
    labels: Labels,
    numbers: Mapping[str, Array],
    history: int,
) -> Resampled:
    """Return the rates of each name in `labels`. `numbers` holds the column of counts, if any."""
    if table.values == "rates" or table.interval == UNTIL_NEXT_ROW:
        key = setting(values="rates") if table.values == "rates" else setting(interval="next")
        raise InputError(
            f"{key} does not apply to a log, in which each row is one arrival; "
            "if a column holds the numbers, set data.count_column"
        )
    rows = timeline.rows
    end_times = rows.times + (rows.interval or 0.0) if rows.ends is None else rows.ends
    spread = rows.interval is not None or rows.ends is not None
    distinct = np.unique(rows.times)
    _check_cover(cells, timeline, distinct, float(end_times.max() - distinct[-1]))
    begins = timeline.positions(rows.times)
    ends = timeline.positions(end_times) if spread else begins
    within = ((begins >= 0) | (ends > 0)) & (begins < timeline.windows)
    if not within.any():
        raise timeline.no_rows(cells.source)
    if not spread:
        _warn_of_bursts(cells, timeline, distinct)
    labels.warn_of_unclaimed(cells, within)
    claimed = labels.claimed
    sizes = _group_sizes(cells, table, numbers, within & claimed)

    def rates(taken: Array, before: int, windows: int) -> Array:
        """The rates in `windows` windows, of which the first lies `before` windows before 0."""
        weights = np.nan_to_num(sizes[taken])
        if spread:
            counts = _spread(begins[taken] + before, ends[taken] + before, weights, windows)
        else:
            window = np.floor(begins[taken]).astype(np.intp) + before
            counts = np.bincount(window, weights=weights, minlength=windows)
        return counts / timeline.window

    # The history reaches back to the first row, or to the last one with no usable size.
    troubled = claimed & (begins < 0) & np.isnan(sizes)
    since = earliest_sound(distinct, timeline.end - timeline.start)
    if troubled.any():
        since = max(since, end_times[troubled].max() + timeline.width / 2)
    before = timeline.windows_since(since, history)
    earlier = (begins < 0) & (ends >= -before) & (before > 0)
    return Resampled(
        rates={
            name: rates(labels.rows(name) & within, 0, timeline.windows) for name in labels.taken
        },
        history={name: rates(labels.rows(name) & earlier, before, before) for name in labels.taken},
        used=within & claimed,
        step=None if rows.interval is None else rows.show_length(rows.interval),
    )


def _group_sizes(
    cells: Cells, table: DataTable, numbers: Mapping[str, Array], used: Array
) -> Array:
    """Return how many arrivals each row stands for."""
    if (name := table.count_column) is None:
        return np.ones(len(used))
    sizes = checked_counts(cells, name, numbers[name], used)
    if (blank := np.isnan(sizes) & used).any():
        cells.warn(
            f"took {plural(int(blank.sum()), 'blank cell')} of data.count_column for no arrivals "
            f"(first on {cells.place(first_true(blank))})"
        )
    return sizes


def _spread(begins: Array, ends: Array, sizes: Array, windows: int) -> Array:
    """Return the arrivals in each window, when each row's are spread evenly over its span."""
    pieces = Pieces(np.concatenate([begins, ends]), windows)
    densities = sizes / np.maximum(ends - begins, np.finfo(float).tiny)

    def passed(bounds: Array) -> tuple[Array, Array]:
        """The number of rows, and the sum of their densities, whose bound each piece has passed."""
        order = np.argsort(bounds)
        count = bounds[order].searchsorted(pieces.begins, "right")
        return count, np.append(0.0, np.cumsum(densities[order]))[count]

    (opened, gained), (closed, lost) = passed(begins), passed(ends)
    # Where no row is open, the two sums differ by rounding alone.
    return pieces.window_means(np.where(opened > closed, np.maximum(gained - lost, 0), 0))


def _check_cover(cells: Cells, timeline: Timeline, distinct: Array, length: float) -> None:
    """A log does not say when it was switched on and off, so allow a silence at each end."""
    show = timeline.rows.show
    first, last = distinct[0], distinct[-1] + length
    silences = np.diff(distinct) if len(distinct) > 1 else np.zeros(1)
    timeline.require_cover(cells.source, first, last, timeline.width + silences.max())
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


def _warn_of_bursts(cells: Cells, timeline: Timeline, distinct: Array) -> None:
    """Warn of stamps so coarse that they would make false bursts."""
    steps = np.diff(distinct)
    shared = len(distinct) < len(timeline.rows.times)
    if shared and len(steps) > 1 and steps.min() > 1.001 * timeline.width:
        length = timeline.rows.show_length(steps.min())
        cells.warn(
            f"stamps are shared and at least {length} apart, which is more than a decision window, "
            f"so arrivals come in bursts; if they were rounded down, set data.interval to {length}"
        )
