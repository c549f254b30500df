"""Arrival rates from a table with a row for each interval, or for each interval and label."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import Cells, first_true, plural, quote, refuse, setting
from fairocp.data.placing import RowSpans
from fairocp.data.rows import Rows
from fairocp.data.table import LARGEST, UNTIL_NEXT_ROW
from fairocp.data.timeline import Pieces, Timeline
from fairocp.data.times import (
    DAY,
    HOUR,
    LONGEST_CHANGE,
    SECOND,
    at_night,
    clock_changes,
    usual_step,
)
from fairocp.errors import InputError

_JITTER = 0.05
"""How far a step may be from whole intervals. It lets in late stamps and days of 23 or 25 hours."""
_ROUNDING = 0.01
"""The share of a row or a window by which rounded stamps may miss either end of the horizon."""


@dataclass(frozen=True)
class _Intervals:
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


def count_rates(timeline: Timeline, history: int) -> tuple[dict[str, Array], Array, str | None]:
    """Return each name's rates, the rows within the horizon, and how long a row lasts.

    The rates begin up to `history` windows before the start.
    """
    rows, intervals = timeline.rows, _find_intervals(timeline)
    cells, table, labels = rows.cells, rows.table, rows.labels
    within = intervals.used[intervals.of_row]
    groups, averaged, unsettled = _settle_repeats(rows, intervals)
    shares = {}
    for column, numbers in rows.numbers.items():
        values = checked_counts(cells, column, numbers, within & labels.claimed)
        copies = np.bincount(groups, weights=~np.isnan(values))
        shares[column] = values / np.where(averaged, np.maximum(copies, 1), 1)[groups]
    labels.warn_of_unclaimed(cells, within)

    def per_interval(weights: Array) -> Array:
        return np.bincount(intervals.of_row, weights=weights)

    rates, unlisted, troubled = {}, {}, intervals.uneven.copy()
    for name in labels.taken:
        own, share = labels.rows(name), shares[table.count_column or name]
        present = own & ~np.isnan(share)
        sums = per_interval(np.where(present, share, 0))
        rates[name] = np.where(per_interval(present) > 0, sums, np.nan)
        if table.values == "counts":
            rates[name] *= rows.spans.unit / (intervals.ends - intervals.begins)
        unlisted[name] = per_interval(own) == 0
        troubled |= per_interval(own & (~present | unsettled)) > 0
        # A long table often leaves out its zeros.
        troubled |= unlisted[name] & (table.gaps != "zero")

    known = np.logical_or.reduce([~np.isnan(rate) for rate in rates.values()])
    skips = _find_skips(timeline, intervals, known)
    blanks = {column: np.isnan(share) & labels.claimed for column, share in shares.items()}
    _report_gaps(timeline, intervals, skips, blanks, unlisted)
    before = timeline.windows_since(_sound_since(timeline, intervals, troubled), history)
    return _resample(timeline, intervals, rates, skips, before), within, intervals.step_name


def checked_counts(cells: Cells, name: str, values: Array, used: Array) -> Array:
    """Return a column with NaN for its blanks. A bad value is refused only in the `used` rows."""
    fail, advice = cells.fail(name), "correct it or blank it (see data.gaps)"
    unreadable = f"is not a finite number; {advice}, or check data.decimal"
    refuse(used & np.isinf(values), fail, unreadable)
    refuse(used & (values < 0), fail, f"is negative; {advice}")
    refuse(used & (values > LARGEST), fail, f"is too large; {advice}")
    blank = "is blank, like the rest of that column within the horizon; check data.start"
    refuse(used & np.isnan(values[used]).all(), fail, blank)
    return np.where((values < 0) | (values > LARGEST), np.nan, values)


def _resample(
    timeline: Timeline, intervals: _Intervals, rates: Mapping[str, Array], skips: Array, before: int
) -> dict[str, Array]:
    """Return the mean rate in each window, from `before` windows before the start."""
    begins, ends = timeline.positions(intervals.begins), timeline.positions(intervals.ends)
    pieces = Pieces(np.concatenate([begins, ends]), before, timeline.windows)
    inside = np.searchsorted(begins, pieces.begins, side="right") - 1
    covered = (inside >= 0) & (pieces.begins < ends[inside])
    middles = pieces.begins + pieces.widths / 2
    skipped = _skipped(skips, timeline.start + middles * timeline.width)
    means = {}
    for name, rate in rates.items():
        known, fill = ~np.isnan(rate), np.zeros(1)
        if timeline.rows.table.gaps == "interpolate" and known.any():
            fill = np.interp(middles, ((begins + ends) / 2)[known], rate[known]) * ~skipped
        means[name] = pieces.window_means(np.where(covered & known[inside], rate[inside], fill))
    return means


def _sound_since(timeline: Timeline, intervals: _Intervals, troubled: Array) -> float:
    """Return the time since which no gap or troubled interval comes before the start."""
    begins = np.append(intervals.begins, timeline.start)
    following = np.minimum(begins[1:], timeline.start)
    joined = timeline.positions(intervals.ends) >= timeline.positions(following)
    earlier = timeline.positions(intervals.begins) < 0
    return begins[np.flatnonzero(earlier & (troubled | ~joined)).max(initial=-1) + 1]


def _find_intervals(timeline: Timeline) -> _Intervals:
    """Return the intervals, or refuse rows that are uneven or do not cover the horizon."""
    table, spans, stamps = timeline.rows.table, timeline.rows.spans, timeline.rows.spans.stamps
    begins, first_row, of_row = np.unique(spans.times, return_index=True, return_inverse=True)
    steps = np.diff(begins)
    lengths = _row_lengths(timeline.rows, begins, first_row)
    ratios = steps / lengths[:-1]
    uneven = ratios < 1 - _JITTER
    if spans.interval is None and spans.ends is None:
        uneven |= np.abs(ratios - np.round(ratios)) > _JITTER
    reaches_start = begins[1:] + (1 - _JITTER) * lengths[:-1] > timeline.start
    if (refused := uneven & reaches_start & (begins[:-1] < timeline.end)).any():
        i, cells = first_true(refused), timeline.rows.cells
        otherwise = "data.class_column if each row is one arrival"
        if table.count_column:
            otherwise = f"{setting(layout='log')} if each row's arrivals came at its stamp"
        problem = (
            f"comes {spans.show_length(steps[i])} after {cells.place(first_row[i])}, but rows last "
            f"{spans.show_length(lengths[i])}; set data.interval to their true length or to "
            f'"next", or set {otherwise}'
        )
        raise cells.error(
            table.time_columns[-1], first_row[i + 1], problem, interval=UNTIL_NEXT_ROW
        )
    ends = begins + lengths
    ends[:-1] = np.where(ratios <= 1 + _JITTER, begins[1:], ends[:-1])

    months = stamps.months if stamps and spans.ends is not None else 0
    step = float(lengths.max() if months else np.quantile(lengths, 0.5, method="lower"))
    margin = _ROUNDING * min(step, timeline.width)
    if step >= DAY and stamps and np.ptp(stamps.offset) > 0 and timeline.start >= begins[0]:
        margin = max(margin, HOUR)  # A horizon of whole days outlasts them by the hour of spring.
    timeline.require_cover(begins[0], ends[-1], margin)
    begins[0], ends[-1] = min(begins[0], timeline.start), max(ends[-1], timeline.end)
    used = (timeline.positions(ends) > 0) & (timeline.positions(begins) < timeline.windows)
    timeline.require_rows(used)

    name = plural(months, "month") if months else spans.show_length(step)
    clock_change = HOUR if stamps and table.interval is None else 0
    if not months and np.ptp(lengths) > max(_JITTER * step, clock_change):
        name = f"{spans.show_length(lengths.min())} to {spans.show_length(lengths.max())}"
    return _Intervals(begins, ends, step, name, first_row, of_row, used, np.append(uneven, False))


def _row_lengths(rows: Rows, begins: Array, first_row: Array) -> Array:
    """Return how long the rows at each distinct stamp last."""
    spans, steps = rows.spans, np.diff(begins)
    if spans.ends is not None:
        lengths = spans.ends[first_row] - begins
    elif spans.interval is None and not len(steps):
        advice = "set data.interval to how long a row lasts"
        raise InputError(f"{rows.cells.source} has only one stamp; {advice}")
    elif rows.table.interval == UNTIL_NEXT_ROW:
        lengths = steps
    else:
        step = usual_step(begins)
        across_clock_change = spans.stamps and step in (DAY - HOUR, DAY + HOUR) and DAY in steps
        lengths = np.full(len(begins), spans.interval or (DAY if across_clock_change else step))
    return np.append(steps, lengths[-1]) if rows.table.interval == UNTIL_NEXT_ROW else lengths


def _settle_repeats(rows: Rows, intervals: _Intervals) -> tuple[Array, Array, Array]:
    """Merge the rows that share a stamp and a label, by `data.repeats` or a clock change.

    Returns each row's group, which groups are averaged rather than added, and which rows repeat
    with nothing to say why. Within the horizon, such rows are refused.
    """
    cells, table, spans, labels = rows.cells, rows.table, rows.spans, rows.labels
    keys = intervals.of_row * len(labels.texts) + labels.of_row
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    copies = np.bincount(groups)
    repeated = (copies > 1) & labels.claimed[first]
    if table.repeats in ("sum", "mean") or not repeated.any():
        return groups, np.full(len(first), table.repeats == "mean"), np.zeros(len(keys), dtype=bool)

    values = np.nan_to_num(list(rows.numbers.values()), nan=-1.0, neginf=-2.0).T
    identical = np.bincount(groups, weights=(values != values[first[groups]]).any(axis=1)) == 0
    interval = intervals.of_row[first]
    twice, used = repeated & (copies == 2), intervals.used[interval]
    hours = _repeated_hours(spans, intervals, np.unique(interval[twice]), len(labels.texts) == 1)
    at_change = twice & np.isin(interval, hours)
    unsettled = repeated & ~at_change & ~(identical & (table.repeats == "once"))
    if (refused := np.flatnonzero(unsettled & used)).size:
        raise _refusal(rows, np.flatnonzero(groups == refused[0]), identical[refused].all())

    add = table.values == "counts"
    if (changed := np.flatnonzero(at_change & used)).size:
        earlier, later = np.flatnonzero(groups == changed[0]).tolist()
        cells.warn(
            f"{spans.show(spans.times[earlier])} comes twice ({cells.place(earlier)} and "
            f"{cells.place(later)}), as at a clock change, so the rows of "
            f"{plural(len(np.unique(interval[changed])), 'stamp')} were "
            f"{'added' if add else 'averaged'}; set data.time_zone to keep the two hours apart"
        )
    return groups, ~(at_change & add), unsettled[groups]


def _refusal(rows: Rows, group: Array, identical: bool) -> InputError:
    time = rows.spans.show(rows.spans.times[group[0]])
    problem = f"repeats the time of {rows.cells.place(group[0])}, {time}"
    add = f"{setting(repeats='sum')} to add such rows"
    if identical:
        problem += f", and its values; set {setting(repeats='once')} to count a copy once, or {add}"
    else:
        problem += f"; set {add}, or {setting(repeats='mean')} to average them"
        if rows.table.class_column is None:
            problem += ", or data.class_column if a column tells their classes apart"
    answer = "once" if identical else "sum"
    return rows.cells.error(rows.table.time_columns[-1], group[1], problem, repeats=answer)


def _repeated_hours(spans: RowSpans, intervals: _Intervals, twice: Array, whole: bool) -> list[int]:
    """Of the intervals that come twice, return those that one zone's clock changes explain.

    With `whole`, a change explains them only if every row of its hour comes twice.
    """
    if not len(twice) or not spans.on_bare_clock or intervals.step > (1 + _JITTER) * HOUR:
        return []
    times = np.concatenate([[-np.inf], spans.times[intervals.first_row], [np.inf]])
    runs = np.split(twice, np.flatnonzero(np.diff(times[twice + 1]) > HOUR) + 1)
    explained = []
    for run in runs:
        before, first = times[run[0] : run[0] + 2]
        last, after = times[run[-1] + 1 : run[-1] + 3]
        if last - first >= LONGEST_CHANGE or not at_night(first):
            continue
        zones = np.zeros(1, dtype=bool)
        # A stamp that marks an end may give the clock's time before the change, or after it.
        for lead in {0.0, spans.moved_back}:
            fits = (clock_changes(first + lead) > 0) & (clock_changes(last + lead) > 0)
            if whole:
                fits &= (clock_changes(before + lead) == 0) & (clock_changes(after + lead) == 0)
            zones = zones | fits
        explained.append((list(run), zones))
    if not explained:
        return []
    best = np.sum([zones for _, zones in explained], axis=0).argmax()
    return [interval for run, zones in explained if zones[best] for interval in run]


def _find_skips(timeline: Timeline, intervals: _Intervals, known: Array) -> Array:
    """Return the two ends of each hole in the `known` intervals that some zone's clocks skip."""
    table, spans = timeline.rows.table, timeline.rows.spans
    # A rate, unlike a count, may be drawn across the skipped hour with no arrivals made up.
    if not spans.on_bare_clock or (table.values == "rates" and table.gaps == "interpolate"):
        return np.zeros(0)
    since, until = intervals.ends[known][:-1], intervals.begins[known][1:]
    short = (until > since) & (until - since <= LONGEST_CHANGE)
    within = (until > timeline.start) & (since < timeline.end)
    holes = np.column_stack([since, until])[short & within & at_night(since)]

    def skipped(begin: float, end: float) -> bool:
        fits = (clock_changes(begin) == begin - end) & (clock_changes(end - SECOND) == begin - end)
        return bool(fits.any())

    # A stamp that marks an end may give the clock's time before the change, or after it.
    leads = {0.0, spans.moved_back}
    return np.ravel([hole for hole in holes if any(skipped(*hole + lead) for lead in leads)])


def _skipped(skips: Array, times: Array) -> Array:
    return skips.searchsorted(times, "right") % 2 == 1


def _report_gaps(
    timeline: Timeline,
    intervals: _Intervals,
    skips: Array,
    blanks: Mapping[str, Array],
    unlisted: Mapping[str, Array],
) -> None:
    """Warn of what is missing, or refuse it, as `data.gaps` says.

    `blanks` marks each column's blank rows, and `unlisted` each label's intervals that have no row.
    """
    cells, gaps, show = timeline.rows.cells, timeline.rows.table.gaps, timeline.rows.spans.show
    found, clock_note = [], ""
    if len(skips):
        note = (
            f"nobody arrives from {show(skips[0])} to {show(skips[1])}, "
            "which some clocks skip in spring; set data.time_zone to the stamps' zone to leave "
            'that time out, or to "UTC" if their clock never changes'
        )
        if gaps == "zero":  # It is filled like any other gap, so one warning does for both.
            skips, clock_note = skips[:0], f"; {note}"
        else:
            cells.warn(note)
    since = np.maximum(intervals.ends[:-1], timeline.start)
    until = np.minimum(intervals.begins[1:], timeline.end)
    absent = np.ceil((until - since) / intervals.step - _JITTER).clip(0) * ~_skipped(skips, since)
    if absent.any():
        i = first_true(absent > 0)
        first = f"first at {show(since[i])}, after {cells.place(intervals.first_row[i])}"
        found.append(
            f"{plural(int(absent.sum()), 'absent row')} of {intervals.step_name} ({first})"
        )
    counted = intervals.used & ~_skipped(skips, intervals.begins)
    count, i, label = _tally(unlisted, counted)
    if count:
        first = f"first {quote(label)} at {show(intervals.begins[i])}"
        found.append(f"{plural(count, 'absent row')} for single labels ({first})")
    count, row, name = _tally(blanks, counted[intervals.of_row])
    if count:
        first = f"first on {cells.place(row)}, column {cells.heading(name, row)}"
        found.append(f"{plural(count, 'blank cell')} ({first})")
    summary = f"the horizon has {' and '.join(found)}"
    if found and gaps == "error":
        raise InputError(
            f"{cells.source}: {summary}; set {setting(gaps='zero')} if nobody came then, or "
            f"{setting(gaps='interpolate')} if they went uncounted"
        )
    if found:
        rule = "taken as no arrivals" if gaps == "zero" else "filled from the rows on either side"
        cells.warn(f"{summary}, {rule} ({setting(gaps=gaps)}){clock_note}")


def _tally(marks: Mapping[str, Array], counted: Array) -> tuple[int, int, str]:
    """Return how many of the counted places are marked, and the first one's position and name."""
    found = np.array(list(marks.values())) & counted
    position = first_true(found.any(axis=0))
    return int(found.sum()), position, list(marks)[first_true(found[:, position])]
