"""Arrival rates from a log with a row for each arrival."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fairocp.data.cells import Cells, as_text, first_true, fold, listing, plural, quote
from fairocp.data.resample import Pieces
from fairocp.data.table import UNTIL_NEXT_ROW, DataTable
from fairocp.data.timeline import Timeline
from fairocp.errors import InputError

EVERY_ROW = "*"
"""The label that counts all the rows of a log."""


def log_rates(
    cells: Cells, table: DataTable, timeline: Timeline, labels: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return each label's mean rate in each decision window."""
    if table.values == "rates" or table.interval == UNTIL_NEXT_ROW:
        key = 'data.values = "rates"' if table.values == "rates" else 'data.interval = "next"'
        raise InputError(f"{key} does not apply to a log, in which each row is one arrival")
    distinct = np.unique(timeline.times)
    _check_cover(cells, timeline, distinct)
    begins = timeline.positions(timeline.times)
    ends = timeline.positions(timeline.times + (timeline.interval or 0.0))
    used = ((begins >= 0) | (ends > 0)) & (begins < timeline.windows)
    if not used.any():
        raise timeline.no_rows(cells.source)
    _check_stamps(cells, table, timeline, distinct)

    rates = {}
    for label, rows in _rows_by_label(cells, table, labels, used).items():
        if timeline.interval is None:
            counts = np.bincount(begins[rows].astype(np.intp), minlength=timeline.windows)
            rates[label] = counts / timeline.window
        else:
            opened, closed = np.sort(begins[rows]), np.sort(ends[rows])
            pieces = Pieces(np.concatenate([opened, closed]), timeline.windows)
            active = opened.searchsorted(pieces.begins, "right") - closed.searchsorted(
                pieces.begins, "right"
            )
            rates[label] = pieces.window_means(active * timeline.unit / timeline.interval)
    return rates


def _check_cover(cells: Cells, timeline: Timeline, distinct: np.ndarray) -> None:
    """A log does not say when it was switched on and off, so allow a silence like its own at either end."""
    first, last = distinct[0], distinct[-1] + (timeline.interval or 0.0)
    silences = np.diff(distinct) if len(distinct) > 1 else np.zeros(1)
    timeline.require_cover(cells.source, first, last, timeline.width + silences.max())
    # The median, unlike the mean, is not inflated by nights or by a stray stamp.
    usual = timeline.width + 5 * np.median(silences)
    inside = distinct[(distinct >= timeline.start) & (distinct < timeline.end)]
    if not len(inside):
        return
    if first - timeline.start > usual:
        cells.warn(
            f"the log begins at {timeline.show(first)}; from data.start until then nobody arrives"
        )
    # A last row that stands alone, far beyond the horizon, is no sign that the log went on.
    stray_end = len(distinct) > 3 and silences[-1] > max(
        distinct[-2] - first, timeline.end - timeline.start
    )
    last = distinct[-2] + (timeline.interval or 0.0) if stray_end else last
    if timeline.end - last > usual:
        cells.warn(
            f"the log ends at {timeline.show(last)}; from then until the horizon nobody arrives"
        )


def _check_stamps(cells: Cells, table: DataTable, timeline: Timeline, distinct: np.ndarray) -> None:
    """Warn of rows that look like counts, and of stamps so coarse that they would make false bursts."""
    steps = np.diff(distinct)
    if len(steps) < 2 or len(distinct) == len(timeline.times):
        return
    if table.class_column is not None and np.allclose(steps, steps[0], atol=0):
        pairs = pd.DataFrame({"time": timeline.times, "label": cells.columns[table.class_column]})
        if len(pairs) == len(distinct) * pairs["label"].nunique() and not pairs.duplicated().any():
            cells.warn(
                "every label comes once at every stamp, as in a table of counts, but with data.class_column "
                "each row is one arrival; for counts, give each class a column of its own"
            )
    if timeline.interval is None and steps.min() > 1.001 * timeline.width:
        length = timeline.show_length(steps.min())
        cells.warn(
            f"stamps are shared and at least {length} apart, which is more than a decision window, so "
            f"arrivals come in bursts; if the stamps were rounded down, set data.interval to {length}"
        )


def _rows_by_label(
    cells: Cells, table: DataTable, labels: Sequence[str], used: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the rows of each label within the horizon, and warn of rows that no class takes."""
    name = table.class_column
    if name is None:
        return {EVERY_ROW: np.flatnonzero(used)}
    codes, values = pd.factorize(cells.columns[name], use_na_sentinel=False)
    texts = np.array([as_text(value) for value in values], dtype=object)
    folded = np.array([fold(text) for text in texts], dtype=object)
    wanted = [fold(label) for label in labels]
    rows, left = {}, used.copy()
    for label, loose in zip(labels, wanted, strict=True):
        # Spelling is loose, unless it is all that tells two classes apart.
        matches = texts == label if wanted.count(loose) > 1 else folded == loose
        if label == EVERY_ROW:
            matches[:] = True
        if not matches.any():
            raise InputError(
                f"{cells.source}: no label {quote(label)} among {listing(list(texts))} in column "
                f"{quote(name)}; check data.class_column and each class's demand column{cells.encoding_hint}"
            )
        rows[label] = np.flatnonzero(matches[codes] & used)
        left[rows[label]] = False
    if left.any():
        cells.warn(
            f"left out {plural(int(left.sum()), 'row')} within the horizon whose label no class names: "
            f"{listing(list(texts[np.unique(codes[left])]), 5)} (first on {cells.place(first_true(left))})"
        )
    return rows
