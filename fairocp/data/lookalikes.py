"""Refuses a supposed log that looks like a table of counts, whose rows would each count as one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import Answer, Cells, Question, as_text, listing, quote, setting
from fairocp.data.labels import Labels
from fairocp.data.moments import MINUTE, usual_step
from fairocp.data.numbers import rough_numbers
from fairocp.data.records import SAMPLE_ROWS
from fairocp.data.table import DataTable
from fairocp.data.timeline import Spans
from fairocp.data.wide import time_headings

_FAULTS = 0.1
"""The share of cells or rows that need not fit, which leaves room for typos and clock changes."""
_EVEN = 0.1
"""How far a step may be from the usual one and count as equal, as February does to March."""
_ROUND = 5 * MINUTE
"""Arrivals that are stamped as they come do not all fall on multiples of this."""
_FEWEST_HEADINGS = 3
_IF_LOG = f"or {setting(layout='log')} if each row is one arrival"


@dataclass(frozen=True)
class _Shape:
    """How the first rows lie in time."""

    even: bool
    """Most steps are alike."""
    round: bool
    """Every stamp is a round time."""
    once: bool
    """A label comes at most once at a stamp."""
    shared: bool
    """Stamps usually have several rows."""


def count_columns(cells: Cells) -> list[str]:
    """Return the unused columns that could hold counts, the likeliest first."""
    found = [
        name
        for name, column in cells.others.items()
        if not names.says_property(name) and _like_counts(column, named=names.hints_at_count(name))
    ]

    def rank(name: str) -> tuple[bool, bool, int]:
        """By the name, and then by variety, which a code for a site or a lane lacks."""
        variety = 0 if _running(cells.others[name]) else cells.others[name].nunique()
        return names.says_count(name), names.hints_at_count(name), variety

    return sorted(found, key=rank, reverse=True)


def _like_counts(column: pd.Series, *, named: bool) -> bool:
    if column.dtype.kind in "Mm":
        return False
    numbers = rough_numbers(column)
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or not _few(numbers < 0) or (numbers == 1).all():
        return False
    return named or not (_running(column) and numbers[0] <= 1)


def _running(column: pd.Series) -> bool:
    """Whether a column numbers the rows."""
    steps = np.diff(np.maximum(rough_numbers(column), -1))
    return len(steps) > 1 and bool((steps == 1).all())


def refuse_wide_table(cells: Cells, table: DataTable) -> None:
    """Refuse a log that has a date or a year for its time, and a column for each hour or month."""
    stamps = cells.columns[table.time_columns[0]].iloc[:9]
    timed = any(
        ":" in as_text(stamp).replace("00:00:00", "").replace("00:00", "") for stamp in stamps
    )
    if timed or len(table.time_columns) > 1 or len(cells.others) < _FEWEST_HEADINGS:
        return
    headings = list(time_headings(cells, table))
    if len(headings) >= _FEWEST_HEADINGS:
        raise Question(
            f"{cells.source} looks like a table of counts, not a log: it has the columns "
            f"{listing(headings, 3)}; set {setting(layout='wide')}, {_IF_LOG}",
            layout="wide",
        )


def refuse_long_table(cells: Cells, table: DataTable, rows: Spans, labels: Labels) -> None:
    """Refuse a log with regular stamps and a column of numbers, or warn if it is less clear."""
    keys = pd.DataFrame({"time": rows.times, "label": labels.of_row})
    keys = keys.iloc[: min(map(len, cells.others.values()), default=SAMPLE_ROWS)]
    shape = _shape(keys, rows)
    confirm = f"each row was taken for one arrival; set {setting(layout='log')} to confirm that"
    if not (candidates := count_columns(cells)):
        if shape.even and cells.others and _fill_a_grid(keys):
            cells.warn(
                "rows come once at each of evenly spaced stamps, as in a table of counts, but "
                f"{confirm}, or else data.count_column"
            )
        return
    name = candidates[0]
    answer: dict[str, Answer] = {"count_column": name}
    if _surely_counts(cells, name, keys, shape):
        if not shape.once:
            answer["repeats"] = "sum"
        advice = f"set {setting(**answer)}"
        if table.class_column is None and len(candidates) > 1 and shape.once:
            advice = f"give each class a column, as in demand = {{ column = {quote(name)} }}"
        raise Question(
            f"{cells.source} looks like a table of counts, not a log: its stamps are regular, and "
            f"it has numbers in {listing(candidates, 5)}; {advice}, {_IF_LOG}",
            **answer,
        )
    if names.says_count(name) or (shape.round and shape.once):
        cells.warn(f"{confirm}, and also {setting(**answer)} if that column says how many came")


def once_each(keys: pd.DataFrame) -> bool:
    """Whether all but a few rows differ in their keys."""
    return _few(keys.duplicated().to_numpy())


def _few(faults: Array) -> bool:
    """Even a short table may have one fault."""
    return bool(faults.sum() <= max(_FAULTS * len(faults), len(faults) > 3))


def round_times(times: Array, rows: Spans) -> bool:
    """Whether every stamp is a round time. Plain numbers must be whole, and close on their grid."""
    if rows.stamps is not None:
        return not (times % _ROUND).any()
    steps = np.diff(np.unique(times))
    return not (times % 1).any() and (not len(steps) or np.median(steps) <= 2 * steps.min())


def _surely_counts(cells: Cells, name: str, keys: pd.DataFrame, shape: _Shape) -> bool:
    """The more a column's name says, the less the stamps have to."""
    if shape.round and names.says_count(name):
        return True
    if shape.even and shape.once and names.hints_at_count(name):
        return True
    if shape.round and shape.once and shape.shared:
        return True
    return shape.even and (_fill_a_grid(keys) or _fill_a_grid(_with_other_keys(keys, cells, name)))


def _shape(keys: pd.DataFrame, rows: Spans) -> _Shape:
    times: Array = np.unique(keys["time"])
    steps = np.diff(times)
    equal = np.abs(steps / usual_step(times) - 1) <= _EVEN
    return _Shape(
        even=bool(equal.sum() >= 2 and equal.mean() > 0.5),
        round=round_times(times, rows),
        once=once_each(keys),
        shared=len(keys) >= 1.5 * len(times),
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
