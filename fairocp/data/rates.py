"""From demand data to the arrival rate in each decision window."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fairocp.data.arrivals import EVERY_ROW, log_rates
from fairocp.data.cells import fold
from fairocp.data.counts import count_rates
from fairocp.data.sources import read_cells
from fairocp.data.table import DataTable
from fairocp.data.timeline import read_timeline
from fairocp.errors import InputError


def window_rates(
    table: DataTable,
    columns: Sequence[str],
    *,
    window: float,
    windows: int,
    frame: pd.DataFrame | None = None,
) -> dict[str, np.ndarray]:
    """Return the mean arrival rate, per unit of model time, in each of `windows` windows from the start.

    `columns` are names of columns or, in a log, labels, where "*" counts every row. The data is `frame` if
    there is one, else the table's file. Rates times `window` add up to the arrivals within the horizon.

    Raises `InputError` for data that is bad, ambiguous or too short, and warns with `FairocpWarning` of
    whatever was filled in or left out.
    """
    columns = list(dict.fromkeys(columns))
    if not columns:
        return {}
    if table.class_column is not None:
        log, names = True, [table.class_column]
    elif EVERY_ROW in columns:
        if len(columns) > 1:
            raise InputError(
                'column = "*" makes the data a log, so other labels need data.class_column'
            )
        log, names = True, []
    else:
        log, names = False, columns
    for name in names:
        if fold(name) in map(fold, table.time_columns):
            raise InputError(
                f'column {name!r} is in data.time; to count rows as arrivals, use column = "*"'
            )
    cells = read_cells(table, names, frame)
    timeline = read_timeline(cells, table, window, windows, log=log)
    return (log_rates if log else count_rates)(cells, table, timeline, columns)
