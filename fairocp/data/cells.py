"""The columns that were asked for, whatever they were read from, and how to find them under a header."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fairocp.errors import FairocpWarning, InputError

HEADER_ROWS = 200
"""How far down a header is looked for."""
_NOTE_ROWS = 5
"""How many rows of units, totals or notes may lie at either end of the data."""


@dataclass(frozen=True)
class Cells:
    """Columns by the names they were asked for, and what a message needs to point at one cell."""

    source: str
    """The data's name in messages."""
    columns: Mapping[str, pd.Series]
    """Indexed by position. Text is stripped; workbooks and DataFrames also give numbers and dates."""
    rows: pd.Index
    """Each row's line number, row number or index label."""
    row_word: str = "row"
    separator: str | None = None
    encoding_hint: str = ""
    """Ends a message about a name that was not found, when the encoding may be the cause."""

    def place(self, position: int) -> str:
        """Name a row as the user sees it."""
        return f"{self.row_word} {self.rows[position]}"

    def error(self, name: str, position: int, problem: str) -> InputError:
        """Make an error that names a cell and its value, followed by `problem`."""
        value = quote(self.columns[name].iloc[position])
        return InputError(
            f"{self.source}, {self.place(position)}: {value} in column {quote(name)} {problem}"
        )

    def warn(self, message: str) -> None:
        """Warn about this data."""
        warnings.warn(f"{self.source}: {message}", FairocpWarning, stacklevel=2)

    def without_notes(self, time_column: str) -> "Cells":
        """Leave out the units below the header and the totals below the data: rows with no digit for time."""
        stamps = self.columns[time_column]

        def leading_notes(values: Iterable[Any]) -> int:
            return next((i for i, value in enumerate(values) if re.search(r"\d", str(value))), 0)

        first = leading_notes(stamps.iloc[: _NOTE_ROWS + 1])
        last = len(stamps) - leading_notes(stamps.iloc[::-1].iloc[: _NOTE_ROWS + 1])
        notes = [*range(first), *range(last, len(stamps))]
        if not notes:
            return self
        listed = ", ".join(f"{self.place(i)} ({quote(stamps.iloc[i])})" for i in notes)
        self.warn(f"left out {plural(len(notes), 'row')} with no time: {listed}")
        kept = {
            name: cells.iloc[first:last].reset_index(drop=True)
            for name, cells in self.columns.items()
        }
        return replace(self, columns=kept, rows=self.rows[first:last])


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


def first_true(mask: Any) -> int:
    """Return the position of the first true element."""
    return int(np.argmax(np.asarray(mask)))


def as_text(value: object) -> str:
    """Return a name or a label as text; a whole number has no decimals, however it was stored."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)


def fold(name: str) -> str:
    """Return what is left of a name without its case, its spacing and the way its accents are stored."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+|(?<=\w)-(?=\w)", " ", text).strip()


def names_found(row: Sequence[object], names: Sequence[str]) -> int:
    """Count the names that a row holds: the header holds them all."""
    present = {fold(as_text(cell)) for cell in row}
    return sum(fold(name) in present for name in names)


def likeness(row: Sequence[object], names: Sequence[str]) -> tuple[int, int]:
    """Rank rows by how much they look like the header, to show the best when none has every name."""
    return names_found(row, names), sum(bool(as_text(cell)) for cell in row)


def locate(header: Sequence[object], names: Sequence[str], where: str, hint: str = "") -> list[int]:
    """Return each name's position in the header. An exact spelling wins over a loose one."""
    texts = [as_text(cell) for cell in header]
    folded = [fold(text) for text in texts]
    positions = []
    for name in names:
        loose = fold(name)
        matches = [i for i, text in enumerate(texts) if text == name.strip()]
        matches = matches or [i for i, text in enumerate(folded) if text == loose]
        if not matches:
            raise InputError(
                f"{where}: no column {quote(name)} among {listing([text for text in texts if text])}; "
                f"check data.time, data.class_column and each class's demand column{hint}"
            )
        if len(matches) > 1:
            raise InputError(
                f"{where}: columns {matches[0] + 1} and {matches[1] + 1} are both named {quote(name)}; rename one"
            )
        positions.append(matches[0])
    return positions
