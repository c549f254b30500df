"""Tables and notes on standard output."""

import sys
import textwrap
from collections.abc import Iterable

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

_GAP = 2


def _longest_word(cells: Iterable[str]) -> int:
    return max((cell_len(word) for cell in cells for word in cell.split()), default=0)


def _widths(columns: list[tuple[str, ...]], room: int) -> list[int]:
    """The first that fits: one line, headings wrapped, or all wrapped, which may overflow."""
    whole = [max(map(cell_len, column)) for column in columns]
    words = [_longest_word(column) for column in columns]
    bodies = [
        max(least, *map(cell_len, column[1:]), 0)
        for least, column in zip(words, columns, strict=True)
    ]
    return next(
        (widths for widths in (whole, bodies) if sum(widths) + _GAP * (len(widths) - 1) <= room),
        words,
    )


def show(rows: list[list[str]], labels: int, notes: Iterable[str] = ()) -> None:
    """The first `labels` columns are words, and the rest numbers. No cell is markup, or is cut."""
    console = Console()
    room, columns = (
        console.width if console.is_terminal else sys.maxsize,
        list(zip(*rows, strict=True)),
    )
    if sum(_widths(columns, room)) + _GAP * (len(columns) - 1) > room:
        columns = [(heading.replace(".", ".\n"), *cells) for heading, *cells in columns]
    widths = _widths(columns, room)
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for at, (column, width) in enumerate(zip(columns, widths, strict=True)):
        table.add_column(
            Text(column[0]),
            justify="left" if at < labels else "right",
            width=width,
            overflow="fold",
        )
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    console.width = sum(widths) + 2 * _GAP * len(widths)
    console.print(table)
    for note in ("", *notes):
        print(textwrap.fill(note, room))
