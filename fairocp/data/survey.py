"""Guesses how to read a demand file that has no scenario yet."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from fairocp.arrays import Array
from fairocp.data import lookalikes, names
from fairocp.data.cells import Cells, Question, as_text, fold, listing
from fairocp.data.moments import DAY
from fairocp.data.numbers import is_number, rough_numbers
from fairocp.data.records import Wanted
from fairocp.data.rows import Rows, read_rows
from fairocp.data.sources import read_cells
from fairocp.data.stamps import holds_years, read_calendar
from fairocp.data.table import EVERY_ROW, DataTable
from fairocp.errors import FairocpWarning, InputError

MOST_CLASSES = 6
"""More would make a first comparison slow, and its plots hard to read."""

_MOST_LABELS = 50
"""A column with more distinct values holds names or notes, not classes."""
_MOSTLY = 0.9
"""Hours of the day rise in 23 steps of 24, and counts in about half."""
_MOST_PARTS = 12
"""Among how many columns a total's parts are looked for. Every subset of them is tried."""
_LAYOUT_KEYS = ("class_column", "count_column", "layout")
_TOTALS = ("total", "all", "sum", "gesamt", "summe")

Result = TypeVar("Result")


@dataclass
class Keys:
    """A `[data]` table in the making."""

    values: dict[str, object]
    given: Mapping[str, object]
    """The user's own keys, which no guess replaces."""
    doubts: dict[str, str] = field(default_factory=dict)
    """For each key that answers a question by the likelier reading, the question."""

    @property
    def settings(self) -> dict[str, object]:
        """The guesses and the user's keys together."""
        merged = {**self.values, **self.given}
        return {key: value for key, value in merged.items() if value is not None}

    def table(self) -> DataTable:
        """Validate the keys."""
        try:
            return DataTable.model_validate(self.settings)
        except ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"data.{problem['loc'][0]}: {message}") from None

    def answering(self, read: Callable[[DataTable], Result]) -> Result:
        """Read the data quietly, and answer each question with its likelier reading."""
        while True:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FairocpWarning)
                    return read(self.table())
            except Question as question:
                if not (new := question.answer.keys() - self.settings.keys() - self.given.keys()):
                    raise
                self.values |= {key: question.answer[key] for key in new}
                self.doubts |= dict.fromkeys(new, str(question))


@dataclass(frozen=True)
class Survey:
    """A file's likeliest reading."""

    keys: Keys
    columns: list[str]
    """What the classes' demands name: columns, labels or "*"."""
    unused: list[str]
    """The columns of numbers, or the labels, that no class takes."""
    rows: Rows


def survey(file: str, given: Mapping[str, object]) -> Survey:
    """Find a file's columns of time and of demand. `given` holds any known `[data]` keys."""
    # The columns of time are not known yet, and the unit only has to be some duration.
    keys = Keys({"file": file, "time": "?", "time_unit": "1h"}, given)
    cells = keys.answering(lambda table: read_cells(table, Wanted([]), None))
    if "time" not in given:
        keys.values["time"] = _time_columns(cells, keys.table())
    time = keys.table().time_columns
    if time[0][:1].isdigit() and not names.words(time[0].replace("T", "")):
        raise InputError(f"{cells.source} has no header; add a first row that names its columns")
    cells = keys.answering(lambda table: read_cells(table, Wanted(time), None))
    label = keys.table().class_column or _label_column(cells)
    counts = [name for name in lookalikes.count_columns(cells) if name != label]

    # Reading the file as a log raises the questions whose answers make it a long or wide table.
    keys.values["class_column"] = label
    rows = keys.answering(lambda table: read_rows(table, [EVERY_ROW], 0.0, None))
    for key in (*_LAYOUT_KEYS, "repeats"):
        keys.doubts.pop(key, None)
    if given.keys().isdisjoint(_LAYOUT_KEYS) and _has_a_column_a_class(cells, rows, label, counts):
        columns = _demand_columns(cells, counts)
        keys.values |= dict.fromkeys([*_LAYOUT_KEYS, "repeats"])
        rows = keys.answering(lambda table: read_rows(table, columns, 0.0, None))
        return Survey(keys, columns, [name for name in counts if name not in columns], rows)
    return _by_label(keys, rows) if label else Survey(keys, [EVERY_ROW], [], rows)


def _has_a_column_a_class(cells: Cells, rows: Rows, label: str | None, counts: list[str]) -> bool:
    """Whether rows that were read as a log or a long table are better read column by column."""
    if not counts:
        return False
    times = rows.spans.times[: len(cells.others[counts[0]])]
    shared = not lookalikes.once_each(pd.DataFrame({"time": times}))
    if rows.log:
        return not shared and lookalikes.round_times(times, rows.spans)
    one_count = len(counts) == 1 or names.says_count(counts[0])
    return rows.layout == "long" and not (label and shared and one_count)


def _by_label(keys: Keys, rows: Rows) -> Survey:
    """Make a class of each label, the largest first. Too many labels are taken together."""
    sizes = np.bincount(rows.labels.of_row, weights=_weights(rows))
    labels = [str(rows.labels.texts[i]) for i in np.argsort(-sizes, kind="stable")]
    totals = [text for text in labels if fold(text) in _TOTALS]
    parts = [text for text in labels if text and text not in totals]
    columns = parts if 0 < len(parts) <= MOST_CLASSES else totals[:1] or [EVERY_ROW]
    unused = [] if columns == [EVERY_ROW] else [text for text in labels if text not in columns]
    return Survey(keys, columns, unused, rows)


def _weights(rows: Rows) -> Array | None:
    return next((np.nan_to_num(column, neginf=0) for column in rows.numbers.values()), None)


def _time_columns(cells: Cells, table: DataTable) -> str | list[str]:
    """Return the first column of dates, with one of hours if it needs it, or else of times."""
    kinds = {name: _kind_of_time(cells, name, table) for name in cells.others}

    def first(*wanted: str) -> str | None:
        return next((name for kind in wanted for name in kinds if kinds[name] == kind), None)

    if stamp := first("stamp"):
        return stamp
    if date := first("date"):
        hour = first("clock", "hour")
        return [date, hour] if hour and cells.others[date].duplicated().any() else date
    if (year := first("year")) and (month := first("month")):
        return [year, month]
    if time := first("clock", "year", "hour", "elapsed"):
        return time
    if (name := next(iter(cells.others), None)) and _ascending(cells.others[name]):
        return name
    raise InputError(
        f"{cells.source}: found no column of time among {listing(list(cells.others))}; "
        "name it with --set data.time=NAME, and give data.time_format if its form is unusual"
    )


def _kind_of_time(cells: Cells, name: str, table: DataTable) -> str | None:
    column = cells.others[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        alone = replace(cells, columns={name: column}, rows=column.index, others={})
        alone = alone.without_notes(name)
    column = alone.columns[name]
    words = set(names.words(name))
    has_years = column.map(as_text).str.contains(r"\d{4}|\D\d\d").any()
    if words & {"month", "mnth", "monat", "mois", "mes"} and not has_years:
        return "month"
    if column.dtype.kind == "m":
        return "clock"
    if column.dtype.kind != "M" and all(map(is_number, column.iloc[:9])):
        return _kind_of_numbers(name, column)
    try:
        stamps = read_calendar(alone, table.model_copy(update={"time": name}))
    except Question as question:
        if not question.answer:
            return None
        return "stamp" if column.map(as_text).str.contains(r":[0-5]\d").any() else "date"
    if not stamps.dated:
        return "clock"
    return "stamp" if (stamps.wall % DAY).any() else "date"


def _kind_of_numbers(name: str, column: pd.Series) -> str | None:
    words = set(names.words(name))
    if holds_years(column) and words & {"year", "yr", "jahr", "annee", "ano", "anno", "index"}:
        return "year"
    if words & {"date", "datum", "fecha"} and rough_numbers(column).min() > 10_000:
        return "date"
    numbers = rough_numbers(column)
    if not names.says_time(name):
        every_hour = np.unique(numbers).tolist() in (list(range(24)), list(range(1, 25)))
        return "hour" if every_hour and _ascending(column) else None
    of_day = names.unit_of(name) in ("hours", None) and numbers.max() <= 2400
    return "hour" if of_day else "elapsed"


def _ascending(column: pd.Series) -> bool:
    """Whether a column of numbers seldom falls, as hours do once a day."""
    numbers = rough_numbers(column)
    rises = np.diff(numbers[np.isfinite(numbers)]) >= 0
    return len(rises) > 0 and bool(rises.mean() > _MOSTLY)


def _label_column(cells: Cells) -> str | None:
    """Return a column with a few words that come again and again, the best named first."""
    found = []
    for name, column in cells.others.items():
        texts = set(map(as_text, column))
        repeated = len(texts) <= min(len(column) - 1, _MOST_LABELS)
        worded = not any(map(is_number, texts)) and column.dtype.kind not in "Mm" and any(texts)
        coded = names.says_class(name) and len(texts) <= min(MOST_CLASSES, len(column) / 2)
        fitting = names.says_class(name) or not names.says_property(name)
        if coded or (repeated and worded and fitting):
            found.append((not names.says_class(name), len(texts) == 1, len(texts), name))
    return min(found)[-1] if found else None


def _demand_columns(cells: Cells, counts: list[str]) -> list[str]:
    """Choose among columns of numbers: a total's parts, or those that look most like counts."""
    numbers = {name: rough_numbers(cells.others[name]) for name in cells.others if name in counts}
    numbers = {name: np.nan_to_num(column, neginf=0) for name, column in numbers.items()}
    whole = [
        name for name, column in numbers.items() if np.median(column % 1) == 0 and column.any()
    ]
    for total in counts[:_MOST_PARTS]:
        rest = [name for name in (whole or numbers) if name != total][:_MOST_PARTS]
        for size in range(2, MOST_CLASSES + 1):
            for parts in itertools.combinations(rest, size):
                if np.allclose(sum(numbers[name] for name in parts), numbers[total]):
                    return list(parts)
    # Among measurements of other things, only a name marks out the demand.
    named = [name for name in whole if names.hints_at_count(name)]
    chosen = named if named and len(whole) < len(numbers) else whole or list(numbers)
    if len(chosen) > MOST_CLASSES:
        chosen = named or chosen
    return chosen[:MOST_CLASSES]
