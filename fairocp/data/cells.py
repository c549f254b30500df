"""The columns that were asked for, the numbers in them, and the messages about them."""

import datetime as dt
import json
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.table import LARGEST
from fairocp.errors import FairocpWarning, InputError

HEADING, CELL = "\0heading", "\0cell"
"""The two columns into which a wide table is unrolled. No file has a column of either name."""

UNSTORED = "=..."
"""Stands for a formula whose value the workbook does not hold."""

_NOTE_ROWS = 5
"""How many rows of units, totals or notes may lie at either end of the data."""

Fail = Callable[..., InputError]
"""Makes the error for one of many texts, from its position, what is wrong and any likely answer."""

_UNREADABLE = -np.inf
"""Stands for a cell that is neither a number nor blank. A blank is NaN."""

_BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}


class Question(InputError):
    """A refusal. `answer` holds the `[data]` keys that most likely settle it, if any do."""

    def __init__(self, message: str, **answer: str | bool) -> None:
        super().__init__(message)
        self.answer = answer
        self.cells: Iterable[tuple[str, int]] = ()
        """The column and the position of each cell that is known to have this fault."""


@dataclass(frozen=True)
class Cells:
    """Columns by the names they were asked for, and what a message needs to point at one cell."""

    source: str
    """The data's name in messages."""
    columns: Mapping[str, pd.Series]
    """Indexed by position. Text is stripped; other sources also give numbers and dates."""
    rows: pd.Index
    """Each row's line number, row number or index label."""
    others: Mapping[str, pd.Series] = field(default_factory=dict)
    """The first rows of the columns that were not asked for, which show the kind of table."""
    row_word: str = "row"
    separator: str | None = None
    encoding_hint: str = ""
    """Ends a message about a name that was not found, when the encoding may be the cause."""

    def place(self, position: int) -> str:
        """Name a row as the user sees it."""
        return f"{self.row_word} {self.rows[position]}"

    def heading(self, name: str, position: int) -> str:
        """Name a cell's column as the user sees it."""
        return quote(self.columns[HEADING].iloc[position] if name in (HEADING, CELL) else name)

    def error(self, name: str, position: int, problem: str, /, **answer: str | bool) -> Question:
        """Make an error that names a cell and its value, followed by `problem`."""
        value = quote(self.columns[name].iloc[position])
        if value == quote(UNSTORED):
            problem = "is a formula with no stored value; save the file again from a spreadsheet"
        cell = f"{self.place(position)}: {value} in column {self.heading(name, position)}"
        question = Question(f"{self.source}, {cell} {problem}", **answer)
        question.cells = [(name, position)]
        return question

    def fail(self, name: str) -> Fail:
        """Return what makes the errors for one column."""
        return partial(self.error, name)

    def warn(self, message: str) -> None:
        """Warn about this data."""
        warnings.warn(f"{self.source}: {message}", FairocpWarning, stacklevel=2)

    def take(self, positions: Array) -> "Cells":
        """Keep the rows at these positions."""

        def taken(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
            return {
                name: cells.iloc[positions[positions < len(cells)]].reset_index(drop=True)
                for name, cells in columns.items()
            }

        rows = self.rows[positions]
        return replace(self, columns=taken(self.columns), rows=rows, others=taken(self.others))

    def without_notes(self, time_column: str) -> "Cells":
        """Leave out units below the header and totals below the data: their time has no digit."""
        stamps = self.columns[time_column]

        def leading_notes(values: Iterable[object]) -> int:
            return next((i for i, value in enumerate(values) if has_digit(value)), 0)

        first = leading_notes(stamps.iloc[: _NOTE_ROWS + 1])
        last = len(stamps) - leading_notes(stamps.iloc[::-1].iloc[: _NOTE_ROWS + 1])
        notes = [*range(first), *range(last, len(stamps))]
        if not notes:
            return self
        listed = ", ".join(f"{self.place(i)} ({quote(stamps.iloc[i])})" for i in notes)
        self.warn(f"left out {plural(len(notes), 'row')} with no time: {listed}")
        return self.take(np.arange(first, last))


def setting(**keys: str | bool) -> str:
    """Write `[data]` keys as a user would type them."""
    return " and ".join(
        f"data.{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()
    )


def quote(value: object) -> str:
    """Show a value from the data on one short line."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Sequence[object], most: int = 20) -> str:
    """Show the first few of many values."""
    more = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(quote(value) for value in values[:most]) + more


def plural(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_true(mask: Array | Sequence[bool]) -> int:
    """Return the position of the first true element."""
    return int(np.argmax(np.asarray(mask)))


def refuse(bad: Array, fail: Fail, problem: str) -> None:
    """Raise an error for the first bad position, if there is one."""
    if bad.any():
        error = fail(first_true(bad), problem)
        if isinstance(error, Question):
            others = (fail(position, problem) for position in np.flatnonzero(bad))
            error.cells = (cell for one in others for cell in getattr(one, "cells", ()))
        raise error


def each_once(texts: Sequence[str], fail: Fail) -> tuple[Array, list[str], Fail]:
    """Number the distinct texts. Return each row's number, the texts, and a `Fail` for them."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return codes, list(distinct), lambda i, why, **keys: fail(first_true(codes == i), why, **keys)


def has_digit(value: object) -> bool:
    """Whether a cell could be a time or a number."""
    return re.search(r"\d", str(value)) is not None


def as_text(value: object) -> str:
    """Return a cell as text; a whole number has no decimals, however it was stored."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, dt.timedelta):  # How a spreadsheet holds 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if pd.isna(value) is True else str(value)


def column_texts(column: pd.Series) -> list[str]:
    """Return every cell as text."""
    return [cell if type(cell) is str else as_text(cell) for cell in column.to_numpy(dtype=object)]


def vocabulary(text: str) -> tuple[str, ...]:
    """Return the words of a list that is written with spaces."""
    return tuple(text.split())


def fold(name: str) -> str:
    """Return a name without its case, its spacing and the way its accents are stored."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+|(?<=\w)-(?=\w)", " ", text).strip()


def unaccented(text: str) -> str:
    """Return text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two are Indian lakhs, as in 12,34,567.
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def read_numbers(cells: Cells, name: str, decimal: str | None) -> Array:
    """Return a column as floats, with NaN for a blank and minus infinity for other text."""
    column = cells.columns[name]
    typed = column.dtype.kind in "iuf"
    return _to_numbers(column, "." if typed else decimal or _decimal_mark(cells, name))


def rough_numbers(column: pd.Series) -> Array:
    """Return a column under the decimal mark that it shows, if any: enough to tell what it is."""
    numbers = _to_numbers(column, _evident_mark(column) or ".")
    return np.where(numbers > LARGEST, _UNREADABLE, numbers)


def _to_numbers(column: pd.Series, mark: str) -> Array:
    """Read each distinct cell once."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    return np.array([to_number(value, mark) for value in distinct.to_numpy()], dtype=float)[codes]


def to_number(value: Any, mark: str) -> float:
    """Read one cell."""
    if not isinstance(value, str):
        try:
            return _UNREADABLE if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            return _UNREADABLE
    if value.isdecimal():
        return float(value)
    text = plain(value)
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return np.nan if is_blank(text) else _UNREADABLE


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or one of the usual marks for nothing."""
    return text.casefold() in _BLANKS


def is_number(value: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(np.isfinite(to_number(value, mark)) for mark in _PATTERNS)


def plain(text: str) -> str:
    """Replace full-width digits and no-break spaces with their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")


def _decimal_mark(cells: Cells, name: str) -> str:
    """Settle the decimal mark from the column, else from the others, else from the separator."""
    column = cells.columns[name]
    if mark := _evident_mark(column):
        return mark
    doubtful = [_has_mark(value) and is_number(value) for value in column]
    if not any(doubtful):
        return "."
    texts = [other for other in cells.columns.values() if other.dtype == object]
    others = set(map(_evident_mark, texts)) - {None}
    if len(others) == 1:
        return str(others.pop())
    position = first_true(doubtful)
    value = column.iloc[position]
    if cells.separator != ",":
        readings = " or ".join(f"{to_number(value, mark):g}" for mark in _PATTERNS)
        problem = f'may be {readings}; set data.decimal to "." or ","'
        # Counts are whole, so the mark more likely stands between thousands.
        raise cells.error(name, position, problem, decimal="." if "," in plain(value) else ",")
    if "," in plain(value):
        cells.warn(
            f"read {quote(value)} on {cells.place(position)} as {to_number(value, '.'):g}, since "
            'commas separate the columns; set data.decimal to "." to confirm that, or to ","'
        )
    return "."


def _evident_mark(values: Iterable[object]) -> str | None:
    """Return the mark of the first value that is a number under only one of them."""
    for value in filter(_has_mark, values):
        marks = [mark for mark in _PATTERNS if _PATTERNS[mark].fullmatch(plain(str(value)))]
        if len(marks) == 1:
            return marks[0]
    return None


def _has_mark(value: object) -> bool:
    return isinstance(value, str) and ("." in (text := plain(value)) or "," in text)
