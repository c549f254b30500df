"""Tables and notes on standard output."""

import textwrap
from collections.abc import Iterable

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text


def show(rows: list[list[str]], labels: int, notes: Iterable[str] = ()) -> None:
    """The first `labels` columns are words, and the rest numbers. No cell is read as markup, and none is cut."""
    console = Console()
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for at, column in enumerate(zip(*rows, strict=True)):
        # Headings and phrases wrap between words, and a long key at its dots. A number is never broken.
        heading = column[0].replace(".", ".\n") if console.is_terminal else column[0]
        least = max(cell_len(word) for cell in (heading, *column[1:]) for word in cell.split() or [""])
        table.add_column(Text(heading), justify="left" if at < labels else "right", min_width=least, overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    narrowest = sum((column.min_width or 0) + 2 for column in table.columns)
    console.width = max(console.width, narrowest) if console.is_terminal else 100_000
    console.print(table)
    for note in ("", *notes):
        print(textwrap.fill(note, console.width))
