"""Arrival rates from a table with a row for each interval, or for each interval and label."""

from collections.abc import Mapping

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, first_true
from fairocp.data.gaps import NO_SKIPS, Skips, find_skips, report_gaps
from fairocp.data.intervals import Intervals, find_intervals
from fairocp.data.labels import Labels
from fairocp.data.repeats import settle_repeats
from fairocp.data.resample import Pieces, Resampled
from fairocp.data.table import LARGEST, DataTable
from fairocp.data.timeline import Timeline


def count_rates(
    cells: Cells,
    table: DataTable,
    timeline: Timeline,
    labels: Labels,
    numbers: Mapping[str, Array],
    history: int,
) -> Resampled:
    """Return the rates of each name in `labels`. `numbers` holds the columns of counts as read."""
    intervals = find_intervals(cells, table, timeline)
    within = intervals.used[intervals.of_row]
    claimed = labels.claimed
    merge = settle_repeats(cells, table, timeline.rows, intervals, labels, list(numbers.values()))
    values = {
        column: checked_counts(cells, column, numbers[column], within & claimed)
        for column in numbers
    }
    labels.warn_of_unclaimed(cells, within)

    def per_interval(weights: Array) -> Array:
        return np.bincount(intervals.of_row, weights=weights)

    shares = {column: merge.shares(values[column]) for column in values}
    rates, unlisted, troubled = {}, {}, intervals.uneven.copy()
    for name in labels.taken:
        rows, share = labels.rows(name), shares[table.count_column or name]
        present = rows & ~np.isnan(share)
        rate = np.where(
            per_interval(present) > 0, per_interval(np.where(present, share, 0)), np.nan
        )
        if table.values == "counts":
            rate *= timeline.rows.unit / (intervals.ends - intervals.begins)
        rates[name] = rate
        unlisted[name] = per_interval(rows) == 0
        troubled |= per_interval(rows & (~present | merge.unsettled)) > 0
        # A long table often leaves out its zeros.
        troubled |= unlisted[name] & (table.gaps != "zero")

    known = np.logical_or.reduce([~np.isnan(rate) for rate in rates.values()])
    # A rate, unlike a count, may be drawn across the skipped hour with no arrivals made up.
    if table.values == "rates" and table.gaps == "interpolate":
        skips = NO_SKIPS
    else:
        skips = find_skips(timeline, intervals, known)
    blanks = {column: np.isnan(values[column]) & claimed for column in values}
    report_gaps(cells, table, timeline, intervals, skips, blanks, unlisted)
    return Resampled(
        rates=_within_horizon(timeline, intervals, rates, skips, table.gaps == "interpolate"),
        history=_before_start(timeline, intervals, rates, troubled, history),
        used=within & claimed,
        step=intervals.step_name,
    )


def checked_counts(cells: Cells, name: str, values: Array, used: Array) -> Array:
    """Return a column with NaN for its blanks. A bad value is refused only in the `used` rows."""
    bad = (values < 0) | (values > LARGEST)
    if (bad & used).any():
        row = first_true(bad & used)
        advice = "correct it or blank it (see data.gaps)"
        if not np.isfinite(values[row]):
            raise cells.error(name, row, f"is not a finite number; {advice}, or check data.decimal")
        raise cells.error(
            name, row, f"is {'negative' if values[row] < 0 else 'too large'}; {advice}"
        )
    if used.any() and np.isnan(values[used]).all():
        problem = "is blank, like the rest of that column within the horizon; check data.start"
        raise cells.error(name, first_true(used), problem)
    return np.where(bad, np.nan, values)


def _within_horizon(
    timeline: Timeline,
    intervals: Intervals,
    rates: Mapping[str, Array],
    skips: Skips,
    interpolate: bool,
) -> dict[str, Array]:
    begins, ends = timeline.positions(intervals.begins), timeline.positions(intervals.ends)
    pieces = Pieces(np.concatenate([begins, ends]), timeline.windows)
    middles = pieces.begins + pieces.widths / 2
    skipped = skips.hold(timeline.start + middles * timeline.width)
    means = {}
    for name, rate in rates.items():
        known = ~np.isnan(rate)
        fill = np.zeros(1)
        if interpolate and known.any():
            fill = np.interp(middles, ((begins + ends) / 2)[known], rate[known]) * ~skipped
        on_pieces = pieces.rates_of(begins, ends, rate)
        means[name] = pieces.window_means(np.where(np.isnan(on_pieces), fill, on_pieces))
    return means


def _before_start(
    timeline: Timeline, intervals: Intervals, rates: Mapping[str, Array], troubled: Array, most: int
) -> dict[str, Array]:
    """Return the windows before the start, back to the latest gap or troubled interval."""
    earlier = np.flatnonzero(timeline.positions(intervals.begins) < 0)
    if not most or not len(earlier):
        return {name: np.zeros(0) for name in rates}
    # An interval is sound if the next one, or the start, follows it at once.
    following = np.append(intervals.begins[earlier[1:]], timeline.start)
    joined = timeline.positions(intervals.ends[earlier]) >= timeline.positions(following)
    broken = np.flatnonzero(troubled[earlier] | ~joined)
    sound = earlier[broken[-1] + 1 :] if len(broken) else earlier
    if not len(sound):
        return {name: np.zeros(0) for name in rates}
    windows = timeline.windows_since(intervals.begins[sound[0]], most)
    begins = timeline.positions(intervals.begins[sound]) + windows
    ends = timeline.positions(intervals.ends[sound]) + windows
    pieces = Pieces(np.concatenate([begins, ends]), windows)
    return {
        name: pieces.window_means(np.nan_to_num(pieces.rates_of(begins, ends, rate[sound])))
        for name, rate in rates.items()
    }
