"""Collects rows, from a text file or a sheet, into the columns that were asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import pandas as pd

from fairocp.data.cells import Cells
from fairocp.data.headers import Header

SAMPLE_ROWS = 5000
"""Enough rows to tell a log from a table of counts, and few enough to cost no time."""

Record = tuple[int, Sequence[object]]
"""A row's number, and its cells."""


@dataclass(frozen=True)
class Wanted:
    """What to take from a table."""

    names: Sequence[str]
    """These columns, whole. The first is a column of time."""
    other_rows: int | None = SAMPLE_ROWS
    """So many rows of every other column; None for all."""


def gather(
    source: str, records: Iterator[Record], header: Header, positions: list[int], wanted: Wanted
) -> Cells:
    """Return the columns at `positions` under their wanted names, and the head of the others."""
    head = list(islice(records, wanted.other_rows))
    others = {
        name: tidy_cells([row[position] for _, row in head])
        for name, position in header.others(positions).items()
    }
    numbers: list[int] = []
    columns: list[list[object]] = [[] for _ in positions]
    targets = list(zip(positions, columns, strict=True))
    for number, row in chain(head, records if positions else ()):
        numbers.append(number)
        for position, column in targets:
            column.append(row[position])
    named = dict(zip(wanted.names, map(tidy_cells, columns), strict=True))
    return Cells(source, named, pd.Index(numbers, dtype=int), others)


def tidy_cells(cells: Sequence[object]) -> pd.Series:
    """Return a column with its text stripped, an empty text for a blank, and booleans as text."""
    return pd.Series(
        [cell.strip() if type(cell) is str else _tidy(cell) for cell in cells], dtype=object
    )


def _tidy(cell: object) -> object:
    if isinstance(cell, str | bool):
        return str(cell).strip()
    return "" if cell is None else cell
