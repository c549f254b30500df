"""Finds a table's header, which may lie under titles, span several rows or lack its first name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from fairocp.data.cells import as_text, fold, has_digit, listing, quote, setting
from fairocp.errors import InputError

HEADER_ROWS = 200
"""How far down a header is looked for."""

INDEX = "index"
"""The name of a first column that has none, as pandas writes its index."""

_MOST_ROWS = 3
"""The tallest header: two levels of columns, and the row in which pandas names its index."""
_ROWS_BELOW = 50
"""How many rows under a header are kept, to tell a missing column from a label."""

Texts = list[list[str]]


@dataclass(frozen=True)
class Header:
    """A name for each column."""

    names: list[str]
    rows: Sequence[Sequence[object]] = ()
    """The header's own rows, as they were read."""
    last_row: int = 0
    """The position of the last of them."""
    below: Sequence[list[str]] = ()
    rank: tuple[int, bool, int] = (0, False, 0)
    """Among those of other separators or sheets: the names found, words or numbers, the width."""

    def locate(self, names: Sequence[str], where: str, hint: str = "") -> list[int]:
        """Return each name's position. An exact spelling wins over a loose one."""
        positions = []
        for name in names:
            matches = [i for i, text in enumerate(self.names) if text == name.strip()]
            matches = matches or [i for i, text in enumerate(self.names) if _same(text, name)]
            if not matches:
                present = listing([text for text in self.names if text])
                advice = self._advice(name, time=name == names[0]) + hint
                raise InputError(f"{where}: no column {quote(name)} among {present}; {advice}")
            if len(matches) > 1:
                raise InputError(
                    f"{where}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                    f"{quote(name)}; rename one"
                )
            positions.append(matches[0])
        return positions

    def others(self, positions: Sequence[int]) -> dict[str, int]:
        """Return the position of every other column that has a name, by that name."""
        return {name: i for i, name in enumerate(self.names) if name and i not in positions}

    def _advice(self, name: str, *, time: bool) -> str:
        for row in [] if time else self.below:
            for column, cell in zip(self.names, row, strict=False):
                if column and _same(cell, name):
                    key = setting(class_column=column)
                    return f"it is a label in column {quote(column)}, so set {key}"
        advice = "check data.time, data.class_column and each class's demand column"
        if sum(text[:1].isdigit() for text in self.names) > 2:
            advice += '; a column for each hour needs data.layout = "wide" and column = "*"'
        return advice


def find_header(rows: Sequence[Sequence[object]], names: Sequence[str]) -> Header:
    """Return the first header with every name, or else the likeliest.

    The first name is that of a column of time. With no names, the header is what precedes the data.
    """
    every = [[as_text(cell) for cell in row] for row in rows]
    positions = [i for i, row in enumerate(every) if any(row)]
    if not positions:
        return Header([])
    texts = [every[i] for i in positions]
    span = _named_rows(texts, names) or _likeliest_rows(texts, names)
    flat = flatten(texts[span.start : span.stop], names)
    found = _count_found(flat, names)
    wordy = found > 0 or not any(re.match(r"[-+]?\d", name) for name in flat[:1])
    return Header(
        names=flat,
        rows=[rows[positions[i]] for i in span],
        last_row=positions[span.stop - 1],
        below=texts[span.stop : span.stop + _ROWS_BELOW],
        rank=(found, wordy, _filled(flat)),
    )


def flatten(rows: Texts, names: Sequence[str]) -> list[str]:
    """Give each column under several rows one name: a wanted one, or one that tells it apart."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    main = max(rows, key=lambda row: (_count_found(row, names), len(set(row) - {""})))
    # A merged cell holds its text in its first column only.
    spread = [list(accumulate(row, _or_left)) for row in rows[:-1]]
    copies = Counter(main)
    wanted = {fold(name): name for name in names}
    taken = {fold(name) for name in main}
    flat = []
    for i, name in enumerate(main):
        stack = [row[i] for row in reversed(rows) if row[i]]
        joined = " ".join(filter(None, [row[i] for row in [*spread, rows[-1]]]))
        aliases = [*stack, joined]
        if i == 0 and not all(row[0] for row in rows):
            aliases += [INDEX, "Unnamed: 0"]
        asked = [alias for alias in aliases if fold(alias) in wanted and fold(alias) not in taken]
        if asked and fold(name) not in wanted:
            name = asked[0]
        elif name and copies[name] > 1:
            name = joined
        elif not name or (i == 0 and fold(name) not in wanted and _filled(rows[-1]) == 1):
            name = stack[0] if stack else INDEX if i == 0 and fold(INDEX) not in taken else ""
        flat.append(name)
    return flat


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _same(text: str, name: str) -> bool:
    return fold(text) == fold(name)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _count_found(row: Sequence[str], names: Sequence[str]) -> int:
    present = set(map(fold, row))
    return sum(fold(name) in present for name in names)


def _named_rows(texts: Texts, names: Sequence[str]) -> range | None:
    """Return the first rows, as few as possible, that hold every name and no data."""
    if not names:
        return None
    for i, row in enumerate(texts):
        if _count_found(row, names) == len(names):
            return _with_neighbours(texts, range(i, i + 1), names)
    for height in range(1, _MOST_ROWS + 1):
        for top in range(_first_data_row(texts) - height + 1):
            if _count_found(flatten(texts[top : top + height], names), names) == len(names):
                return _with_neighbours(texts, range(top, top + height), names)
    return None


def _with_neighbours(texts: Texts, span: range, names: Sequence[str]) -> range:
    """Add the row above or below, if it names the columns that the header leaves blank or alike."""
    flat = flatten(texts[span.start : span.stop], names)
    time = [_same(text, names[0]) for text in flat].index(True)

    def names_blanks(row: list[str]) -> bool:
        return sum(bool(cell) and not own for own, cell in zip(flat, row, strict=False)) > 1

    above = texts[span.start - 1] if span.start else []
    below = texts[span.stop] if span.stop < len(texts) else []
    if names_blanks(below) and not any(below[time : time + 1]):
        return range(span.start, span.stop + 1)
    alike = any(flat.count(name) > 1 for name in names)
    if names_blanks(above) or (alike and _filled(above[1:]) > 1):
        return range(span.start - 1, span.stop)
    return span


def _first_data_row(texts: Texts) -> int:
    """Return the first row that has digits where most rows do."""
    shapes = [tuple(i for i, cell in enumerate(row) if has_digit(cell)) for row in texts]
    counts = Counter(shape for shape in reversed(shapes) if shape)
    if not counts:
        return len(texts)
    usual = max(counts, key=lambda shape: counts[shape] * len(shape))
    filled = _filled(texts[len(shapes) - 1 - shapes[::-1].index(usual)])
    return next(
        i for i, shape in enumerate(shapes) if usual[0] in shape and 2 * _filled(texts[i]) > filled
    )


def _likeliest_rows(texts: Texts, names: Sequence[str]) -> range:
    """Return the row with the most names, or else the rows just above the data."""
    found = [_count_found(row, names) for row in texts]
    stop = max(_first_data_row(texts), 1)
    if any(found[:stop]):
        best = found.index(max(found[:stop]))
        return range(best, best + 1)
    top = stop - 1
    while top > 0 and stop - top < _MOST_ROWS and _is_upper_row(texts[top - 1], texts[top]):
        top -= 1
    return range(top, stop)


def _is_upper_row(row: list[str], below: list[str]) -> bool:
    """Tell a row of a header from a title, which is narrower or fills its first cell alone."""
    return len(row) == len(below) and _filled(row[1:]) > 0
