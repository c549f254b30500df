"""The columns that were asked for, whatever they were read from, and the messages about them."""

import datetime as dt
import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.errors import FairocpWarning, InputError

HEADING, CELL = "\0heading", "\0cell"
"""The two columns into which a wide table is unrolled. No file has a column of either name."""

UNSTORED = "=..."
"""Stands for a formula whose value the workbook does not hold."""

_NOTE_ROWS = 5
"""How many rows of units, totals or notes may lie at either end of the data."""

Answer = str | bool


class Question(InputError):
    """A refusal. `answer` holds the `[data]` keys that most likely settle it, if any do."""

    def __init__(self, message: str, **answer: Answer) -> None:
        super().__init__(message)
        self.answer = answer


class Fail(Protocol):
    """Makes the error for the text at a position, from what is wrong with it."""

    def __call__(self, position: int, problem: str, /, **answer: Answer) -> InputError: ...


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

    def error(self, name: str, position: int, problem: str, /, **answer: Answer) -> Question:
        """Make an error that names a cell and its value, followed by `problem`."""
        value = quote(self.columns[name].iloc[position])
        if value == quote(UNSTORED):
            problem = (
                "is a formula with no stored value; open the file in a spreadsheet and save it"
            )
        cell = f"{self.place(position)}: {value} in column {self.heading(name, position)}"
        return Question(f"{self.source}, {cell} {problem}", **answer)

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


def setting(**keys: Answer) -> str:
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
