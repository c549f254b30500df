"""Reads the rows of any layout: when each one is, whose it is, and what it counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import lookalikes, wide
from fairocp.data.cells import Cells, first_true, fold
from fairocp.data.labels import Labels, match_labels
from fairocp.data.moments import DAY
from fairocp.data.numbers import read_numbers
from fairocp.data.placing import Counted, place_rows
from fairocp.data.records import SAMPLE_ROWS, Wanted
from fairocp.data.sources import read_cells
from fairocp.data.table import EVERY_ROW, DataTable
from fairocp.data.timeline import Spans
from fairocp.errors import InputError

_COLUMNS = "columns"
"""The layout with a column for each class, which needs no key."""


@dataclass(frozen=True)
class Rows:
    """Demand data, before any horizon is laid over it."""

    cells: Cells
    table: DataTable
    """The keys that read `cells`, which differ from the user's once a wide table is unrolled."""
    layout: str
    count: int
    """How many rows the data has."""
    spans: Spans
    labels: Labels
    numbers: Mapping[str, Array]
    """The columns of counts."""

    @property
    def log(self) -> bool:
        """Whether rows are arrivals rather than intervals."""
        return self.layout == "log"

    @property
    def kind(self) -> str:
        """The layout in words."""
        if self.log:
            return "a log of groups" if self.numbers else "a log with one arrival a row"
        shape = "" if self.layout == _COLUMNS else f"{self.layout} "
        return f"a {shape}table of {self.table.values}"


def read_rows(
    table: DataTable, names: Sequence[str], horizon: float, frame: pd.DataFrame | None
) -> Rows:
    """Read the columns or labels `names`. `horizon` helps to tell what plain numbers count."""
    layout = _layout(table, names)
    columns = names if layout == _COLUMNS else [table.class_column, table.count_column]
    wanted = [*table.time_columns, *filter(None, columns)]
    for name in wanted[len(table.time_columns) :]:
        if fold(name) in map(fold, table.time_columns):
            raise InputError(
                f'column {name!r} is in data.time; to count rows as arrivals, use column = "*"'
            )
    supposed_log = layout == "log" and table.layout is None
    other_rows = None if layout == "wide" else SAMPLE_ROWS if supposed_log else 0
    cells = read_cells(table, Wanted(wanted, other_rows), frame)
    count = len(cells.rows)
    if layout == "wide":
        cells, table = wide.unroll(cells, table)
    elif supposed_log:
        lookalikes.refuse_wide_table(cells, table)

    counts = names if layout == _COLUMNS else filter(None, [table.count_column])
    numbers = {name: read_numbers(cells, name, table.decimal) for name in counts}
    labels = match_labels(cells, table.class_column, names)
    counted = None
    if layout != "log":
        empty = (np.nan_to_num(list(numbers.values())) == 0).all(axis=0)
        counted = Counted(labels.of_row, empty)
    spans = place_rows(cells, table, horizon, counted)
    if spans.kept is not None:
        cells = cells.take(spans.kept)
        labels = replace(labels, of_row=labels.of_row[spans.kept])
        numbers = {name: column[spans.kept] for name, column in numbers.items()}
    if spans.stamps and not spans.stamps.dated:
        _check_times_of_day(cells, table, spans.times, labels)
    if supposed_log:
        lookalikes.refuse_long_table(cells, table, spans, labels)
    return Rows(cells, table, layout, count, spans, labels, numbers)


def _layout(table: DataTable, names: Sequence[str]) -> str:
    """Return the layout that the keys and the classes' columns call for."""
    if table.layout == "long" and table.count_column is None:
        raise InputError('data.layout = "long" needs data.count_column, the column of counts')
    labelled = table.class_column is not None or EVERY_ROW in names
    layout = table.layout or ("long" if table.count_column else "log" if labelled else _COLUMNS)
    if layout != _COLUMNS and table.class_column is None and set(names) != {EVERY_ROW}:
        label = next(name for name in names if name != EVERY_ROW)
        raise InputError(
            f"the data is read as a {layout}{'' if layout == 'log' else ' table'}, so column = "
            f'{label!r} is a label and needs data.class_column; column = "*" takes every row'
        )
    return layout


def _check_times_of_day(cells: Cells, table: DataTable, times: Array, labels: Labels) -> None:
    """Refuse times with no date that go back, since they have most likely passed midnight."""
    steps = np.diff(times)
    changes = np.diff(labels.of_row) != 0
    if changes.sum() == len(labels.texts) - 1:  # The rows are sorted by label first.
        steps[changes] = 0
    newest_on_top = (steps <= 0).all()
    past_midnight = steps < -DAY / 2
    # Rows that a user has given a pattern for may come in any order, short of a leap back.
    if table.time_format:
        back = past_midnight if (steps < 0).sum() == 1 else np.zeros_like(past_midnight)
    else:
        back = past_midnight if newest_on_top else steps < 0
    if back.any():
        raise cells.error(
            table.time_columns[0],
            first_true(back) + 1,
            "is earlier than the row above and has no date; "
            'add one, as in data.time = ["date", "time"]',
        )
