"""Reads DataFrames, and Parquet files by way of them."""

import io

import pandas as pd

from fairocp.data.cells import Cells, as_text, fold, quote
from fairocp.data.containers import Content, check_size
from fairocp.data.headers import INDEX, Header, Likeness, flatten
from fairocp.data.records import Wanted, tidy_cells
from fairocp.errors import InputError

_BATCH_ROWS = 2**14
"""How many rows of a Parquet file are unpacked between checks of the size."""


def read_frame(frame: pd.DataFrame, source: str, wanted: Wanted) -> Cells:
    """Return the wanted columns. Each level of the index counts as a column."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"demand data must be a pandas DataFrame, not {type(frame).__name__}")
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    names = flatten([[as_text(name) for name in level] for level in levels], wanted.names)
    columns = [frame.iloc[:, i] for i in range(len(names))]
    for level, level_name in enumerate(frame.index.names):
        name = INDEX if level_name is None else str(level_name)
        if fold(name) not in map(fold, names):
            names.append(name)
            columns.append(pd.Series(frame.index.get_level_values(level)))
    header = Header(names, [], 0, [], Likeness(0, True, len(names)))
    positions = header.locate(wanted.names, source)
    chosen = {name: _tidy(columns[i]) for name, i in zip(wanted.names, positions, strict=True)}
    others = {
        name: _tidy(columns[i].iloc[: wanted.other_rows])
        for name, i in header.others(positions).items()
    }
    return Cells(source, chosen, frame.index, others)


def _tidy(column: pd.Series) -> pd.Series:
    """Leave typed numbers and dates as they are, and make any other column like a workbook's."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "iufm" or pd.api.types.is_datetime64_any_dtype(column.dtype):
        return column
    return tidy_cells(column.astype(object).where(column.notna(), "").to_numpy())


def read_parquet(content: Content) -> pd.DataFrame:
    """Return the whole table of a Parquet file."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{content.source} is a Parquet file, which needs: pip install 'fairocp[parquet]'"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content.data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        check_size(content.source, sum(group.total_byte_size for group in groups))
        # The declared sizes count a repeated value once, so the rows are measured as well.
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH_ROWS):
            size += batch.nbytes
            check_size(content.source, size)
            batches.append(batch)
        return pyarrow.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except (InputError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{content.source} cannot be read as a Parquet file ({quote(error)}); "
            "set data.file to a whole copy"
        ) from None
