"""Tables and notes on standard output."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def show(rows: list[list[str]], labels: int, notes: Iterable[str] = ()) -> None:
    """The first `labels` columns are words, and the rest numbers. No cell is read as markup, and none is cut."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for at, heading in enumerate(rows[0]):
        table.add_column(Text(heading), justify="left" if at < labels else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000
    console.print(table)
    print("", *notes, sep="\n")
