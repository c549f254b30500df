"""How our objects show themselves in a notebook."""

import html
import sys
from collections.abc import Iterable, Sequence

MOST_ROWS = 30
"""A longer table is cut, since the whole of it is at hand as a DataFrame."""


def in_a_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython is never imported to find out."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def as_text(words: str) -> str:
    """Notebooks typeset what lies between dollar signs, unless each is in an element of its own."""
    return html.escape(words).replace("$", "<span>$</span>")


def html_table(title: str, rows: Sequence[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """`rows` begin with the header."""
    header, *body = rows
    lines = [_row("th", header), *(_row("td", row) for row in body[:MOST_ROWS])]
    more = [f"{len(body) - MOST_ROWS:,} more rows are left out."] * (len(body) > MOST_ROWS)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{as_text(title)}</strong></p>'
        f"<table>{''.join(lines)}</table>"
        f"{''.join(f'<p>{as_text(note)}</p>' for note in (*more, *notes))}</div>"
    )


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"
