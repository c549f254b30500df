"""Refuses a supposed log that looks like a table of counts, whose rows would each count as one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import Cells, as_text, listing, quote, setting
from fairocp.data.labels import Labels
from fairocp.data.moments import MINUTE, usual_step
from fairocp.data.numbers import rough_numbers
from fairocp.data.records import SAMPLE_ROWS
from fairocp.data.table import DataTable
from fairocp.data.timeline import Spans
from fairocp.data.wide import time_headings
from fairocp.errors import InputError

_FAULTS = 0.1
"""The share of cells or rows that need not fit, which leaves room for typos and clock changes."""
_EVEN = 0.1
"""How far a step may be from the usual one and count as equal, as February does to March."""
_ROUND = 5 * MINUTE
"""Arrivals that are stamped as they come do not all fall on multiples of this."""
_FEWEST_HEADINGS = 3
_IF_LOG = f"or {setting(layout='log')} if each row is one arrival"


@dataclass(frozen=True)
class Spacing:
    """How the first rows lie in time."""

    keys: pd.DataFrame
    """Each row's time and label."""
    even: bool
    """Most steps are alike."""
    round: bool
    """Every stamp is a round time."""
    once: bool
    """A label comes at most once at a stamp."""

    @classmethod
    def of(cls, cells: Cells, spans: Spans, labels: Labels) -> "Spacing":
        """Look at as many rows as `cells.others` has."""
        keys = pd.DataFrame({"time": spans.times, "label": labels.of_row})
        keys = keys.iloc[: min(map(len, cells.others.values()), default=SAMPLE_ROWS)]
        times: Array = np.unique(keys["time"])
        return cls(keys, evenly_spaced(times), _round_times(times, spans), once_each(keys))

    @property
    def regular(self) -> bool:
        """Whether the rows lie as a table's would."""
        return self.once and (self.even or self.round)


def wide_headings(cells: Cells, table: DataTable) -> list[str]:
    """Return the columns named for hours or months, if there are several and rows are dates."""
    stamps = cells.columns[table.time_columns[0]].iloc[:9]
    timed = any(
        ":" in as_text(stamp).replace("00:00:00", "").replace("00:00", "") for stamp in stamps
    )
    if timed or len(table.time_columns) > 1 or len(cells.others) < _FEWEST_HEADINGS:
        return []
    headings = list(time_headings(cells, table))
    return headings if len(headings) >= _FEWEST_HEADINGS else []


def refuse_wide_table(cells: Cells, table: DataTable) -> None:
    """Refuse a log that has a column for each hour or month."""
    if headings := wide_headings(cells, table):
        raise InputError(
            f"{cells.source} looks like a table of counts, not a log: it has the columns "
            f"{listing(headings, 3)}; set {setting(layout='wide')}, {_IF_LOG}"
        )


def refuse_long_table(cells: Cells, table: DataTable, spans: Spans, labels: Labels) -> None:
    """Refuse a log with regular stamps and a column of numbers, or warn if it is less clear."""
    spacing = Spacing.of(cells, spans, labels)
    confirm = f"each row was taken for one arrival; set {setting(layout='log')} to confirm that"
    if not (candidates := _count_columns(cells)):
        if spacing.even and cells.others and _fill_a_grid(spacing.keys):
            cells.warn(
                "rows come once at each of evenly spaced stamps, as in a table of counts, but "
                f"{confirm}, or else data.count_column"
            )
        return
    name = candidates[0]
    keys = setting(count_column=name)
    if surely_counts(cells, name, spacing):
        advice = f"set {keys}" if spacing.once else f"set {keys} and {setting(repeats='sum')}"
        if table.class_column is None and len(candidates) > 1 and spacing.once:
            advice = f"give each class a column, as in demand = {{ column = {quote(name)} }}"
        raise InputError(
            f"{cells.source} looks like a table of counts, not a log: its stamps are regular, and "
            f"it has numbers in {listing(candidates, 5)}; {advice}, {_IF_LOG}"
        )
    if names.says_count(name) or (spacing.round and spacing.once):
        cells.warn(f"{confirm}, and also {keys} if that column says how many came")


def _count_columns(cells: Cells) -> list[str]:
    """Return the unused columns that could hold counts, the likeliest first."""
    ranks = {}
    for name, column in cells.others.items():
        numbers = rough_numbers(column)
        numbers = numbers[~np.isnan(numbers)]
        running = numbers_the_rows(numbers)
        serial = running and numbers[0] <= 1 and not names.hints_at_count(name)
        valid = np.isfinite(numbers).any() and _few(numbers < 0) and (numbers != 1).any()
        if valid and not (serial or names.says_property(name)):
            # A code for a site or a lane lacks the variety of a count.
            ranks[name] = names.likeness_to_count(name), 0 if running else column.nunique()
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def numbers_the_rows(numbers: Array) -> bool:
    """Whether each number is one more than the last."""
    return len(numbers) > 2 and bool((np.diff(np.maximum(numbers, -1)) == 1).all())


def evenly_spaced(times: Array) -> bool:
    """Whether most steps between distinct times are alike."""
    equal = np.abs(np.diff(np.unique(times)) / usual_step(times) - 1) <= _EVEN
    return bool(equal.sum() >= 2 and equal.mean() > 0.5)


def once_each(keys: pd.DataFrame) -> bool:
    """Whether all but a few rows differ in their keys."""
    return _few(keys.duplicated().to_numpy())


def _few(faults: Array) -> bool:
    """Even a short table may have one fault."""
    return bool(faults.sum() <= max(_FAULTS * len(faults), len(faults) > 3))


def _round_times(times: Array, rows: Spans) -> bool:
    """Whether every stamp is a round time. Plain numbers must be whole, and close on their grid."""
    if rows.stamps is not None:
        return not (times % _ROUND).any()
    steps = np.diff(np.unique(times))
    return not (times % 1).any() and (not len(steps) or np.median(steps) <= 2 * steps.min())


def surely_counts(cells: Cells, name: str, spacing: Spacing) -> bool:
    """Whether a column makes a table of counts. The more its name says, the less stamps must."""
    keys = spacing.keys
    if spacing.round and names.says_count(name):
        return True
    if spacing.even and spacing.once and names.hints_at_count(name):
        return True
    if spacing.round and spacing.once and len(keys) >= 1.5 * keys["time"].nunique():
        return True
    return spacing.even and (
        _fill_a_grid(keys) or _fill_a_grid(_with_other_keys(keys, cells, name))
    )


def _with_other_keys(keys: pd.DataFrame, cells: Cells, counts: str) -> pd.DataFrame:
    """Add the columns that may divide the counts further, as a site or a direction does."""
    keys = keys.copy()
    stamps = keys["time"].nunique()
    for position, (name, column) in enumerate(cells.others.items()):
        codes, values = pd.factorize(column.map(as_text))
        # A key's values come again and again. A weekday's do too, but follow from the stamp.
        divides = pd.DataFrame({"time": keys["time"], "key": codes}).drop_duplicates()
        if name != counts and len(values) <= len(keys) / 2 and len(divides) > stamps:
            wider = keys.assign(**{str(position): codes})
            keys = wider if _fill(wider) > 0.5 else keys
    return keys


def _fill(keys: pd.DataFrame) -> float:
    """The share of all pairs of a stamp and a series that have a row."""
    series = len(keys.drop(columns="time").drop_duplicates())
    return len(keys.drop_duplicates()) / (series * keys["time"].nunique())


def _fill_a_grid(keys: pd.DataFrame) -> bool:
    """Whether most series have a row at most stamps, and hardly ever two."""
    return once_each(keys) and _fill(keys) > 0.5
