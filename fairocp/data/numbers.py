"""Reads numbers, with either decimal mark and any thousands separator."""

import re
import unicodedata
from collections.abc import Iterable
from typing import SupportsFloat

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import Cells, first_true, quote

UNREADABLE = -np.inf
"""Stands for a cell that is neither a number nor blank. A blank is NaN."""

_BLANKS = {"", "-", "–", "—", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two are Indian lakhs, as in 12,34,567.
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def read_numbers(cells: Cells, name: str, decimal: str | None) -> Array:
    """Return a column as floats, with NaN for a blank and `UNREADABLE` for other text."""
    column = cells.columns[name]
    typed = column.dtype.kind in "iuf"
    return to_numbers(column, "." if typed else decimal or _decimal_mark(cells, name))


def rough_numbers(column: pd.Series) -> Array:
    """Return a column under the decimal mark that it shows, if any: enough to tell what it is."""
    return to_numbers(column, _evident_mark(column) or ".")


def to_numbers(column: pd.Series, mark: str) -> Array:
    """Read each distinct cell once."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    return np.array([to_number(value, mark) for value in distinct.to_numpy()], dtype=float)[codes]


def to_number(value: object, mark: str) -> float:
    """Read one cell."""
    if not isinstance(value, str):
        if isinstance(value, bool) or not isinstance(value, SupportsFloat):
            return UNREADABLE
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            return UNREADABLE
    if value.isdecimal():
        return float(value)
    text = plain(value)
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return np.nan if text.casefold() in _BLANKS else UNREADABLE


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
        marks = [
            mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(plain(str(value)))
        ]
        if len(marks) == 1:
            return marks[0]
    return None


def _has_mark(value: object) -> bool:
    return isinstance(value, str) and ("." in (text := plain(value)) or "," in text)
