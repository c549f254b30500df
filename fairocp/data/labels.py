"""Matches the labels that classes name to the rows of a log, or of a long or wide table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import Cells, as_text, first_true, fold, listing, plural, quote
from fairocp.data.table import EVERY_ROW
from fairocp.errors import InputError


@dataclass(frozen=True)
class Labels:
    """Whose each row is."""

    of_row: Array
    """Numbers each row's label. Spellings that count as one label share a number."""
    texts: Array
    """A spelling for each number."""
    taken: Mapping[str, Array]
    """For each name that a class gave, which numbers it takes."""

    def rows(self, name: str) -> Array:
        """Which rows a name takes."""
        return self.taken[name][self.of_row]

    @property
    def claimed(self) -> Array:
        """Which rows some name takes."""
        return np.logical_or.reduce(list(self.taken.values()))[self.of_row]

    def warn_of_unclaimed(self, cells: Cells, used: Array) -> None:
        """Warn of the rows within the horizon that no class takes."""
        if (left := used & ~self.claimed).any():
            labels = listing(list(self.texts[np.unique(self.of_row[left])]), 5)
            cells.warn(
                f"left out {plural(int(left.sum()), 'row')} within the horizon whose label no "
                f"class names: {labels} (first on {cells.place(first_true(left))})"
            )


def match_labels(cells: Cells, column: str | None, names: Sequence[str]) -> Labels:
    """Match `names` to the labels in `column`. Without a column, each name takes every row."""
    if column is None:
        everything = dict.fromkeys(names, np.ones(1, dtype=bool))
        return Labels(np.zeros(len(cells.rows), dtype=np.intp), np.array([""]), everything)
    codes, values = pd.factorize(cells.columns[column], use_na_sentinel=False)
    texts = np.array([as_text(value) for value in values], dtype=object)
    folded = [fold(name) for name in names]

    def identity(text: str) -> str:
        """Spelling is loose, unless it is all that tells two classes apart."""
        return text if folded.count(fold(text)) > 1 else fold(text)

    numbers, identities = pd.factorize(np.array([identity(text) for text in texts], dtype=object))
    taken = {}
    for name in names:
        taken[name] = (identities == identity(name)) | (name == EVERY_ROW)
        if not taken[name].any():
            raise InputError(
                f"{cells.source}: no label {quote(name)} among {listing(list(texts))} in column "
                f"{quote(column)}; check data.class_column and each class's demand column"
                f"{cells.encoding_hint}"
            )
    return Labels(numbers[codes], texts[np.unique(numbers, return_index=True)[1]], taken)
