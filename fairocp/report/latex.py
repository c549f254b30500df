"""A table of text as LaTeX, in which a user's words stay words."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from fairocp.errors import InputError
from fairocp.report.text import MARK, Rows

_ESCAPES = str.maketrans(
    {
        **{letter: f"\\{letter}" for letter in "&%$#_{}"},
        # After the end of a row, these two would be read as its options.
        **{letter: f"{{{letter}}}" for letter in "[*"},
        **dict.fromkeys(map(chr, range(ord(" "))), " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)
_SYMBOL = re.compile(r"(?<![Ά-ώ])[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ](?![Ά-ώ])")
"""A Greek letter that is no part of a Greek word. pdfLaTeX has those in formulas only."""


def _in_a_formula(symbol: re.Match[str]) -> str:
    name = unicodedata.name(symbol[0]).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.title() if symbol[0].isupper() else name}$"


def _escaped(text: str) -> str:
    return _SYMBOL.sub(_in_a_formula, text.translate(_ESCAPES))


def tabular(
    rows: Rows, labels: int, columns: Sequence[str] | None, footnotes: Sequence[str] = ()
) -> str:
    """The first `labels` columns name each row, and are kept whichever `columns` are chosen."""
    known = rows[0][labels:]
    if columns is None:
        columns = [heading for heading in known if heading != "time"]  # It differs in each run.
    places = list(range(labels))
    for heading in [columns] if isinstance(columns, str) else columns:
        if heading not in known:
            raise InputError(f"no column is headed {heading!r}; choose from {', '.join(known)}")
        places.append(labels + known.index(heading))
    rows = [[row[at] for at in places] for row in rows]
    header, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    lines = [r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    if any(cell.endswith(MARK) for row in rows for cell in row[labels:]):
        width = sum(max(map(len, column)) + 2 for column in zip(*rows, strict=True))
        lines += [
            rf"\multicolumn{{{len(places)}}}{{l}}{{\footnotesize {_escaped(line)}}} \\"
            for note in footnotes
            for line in textwrap.wrap(note, width)
        ]
    alignment = "l" * labels + "r" * (len(places) - labels)
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}", ""])
