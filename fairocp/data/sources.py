"""Takes the columns that were asked for from a file or a DataFrame."""

import stat
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import fairocp.limits as limits
from fairocp.data.cells import Cells, locate, names_found
from fairocp.data.table import DataTable
from fairocp.data.text import read_text
from fairocp.data.workbook import read_workbook
from fairocp.errors import InputError

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook or an encrypted one",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}


def read_cells(table: DataTable, columns: Sequence[str], frame: pd.DataFrame | None) -> Cells:
    """Return the time columns and `columns`, from `frame` if there is one, else from the table's file."""
    names = list(dict.fromkeys([*table.time_columns, *columns]))
    if frame is not None:
        cells = _read_frame(frame, names)
    elif table.file is not None:
        cells = _read_file(Path(table.file), names, table)
    else:
        raise InputError("there is no demand data: set data.file, or pass a DataFrame")
    if cells.rows.empty:
        raise InputError(f"{cells.source} has a header but no rows of data")
    return cells.without_notes(table.time_columns[0])


def _read_file(path: Path, names: Sequence[str], table: DataTable) -> Cells:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"data.file: {str(path)!r} is not a regular file")
        if status.st_size > limits.MAX_DATA_BYTES:
            raise InputError(
                f"{path.name} has {status.st_size:,} bytes; the limit is {limits.MAX_DATA_BYTES:,}"
            )
        with path.open("rb") as stream:
            if stream.read(4) == b"PK\x03\x04":
                return read_workbook(path, names, table.sheet)
            stream.seek(0)
            content = stream.read(status.st_size)
    except OSError as error:
        raise InputError(f"data.file: cannot read {str(path)!r}: {error.strerror}") from None
    for mark, kind in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise InputError(f"{path.name} is {kind}; save it as CSV or xlsx, or pass a DataFrame")
    return read_text(content, path.name, names, table.encoding)


def _read_frame(frame: pd.DataFrame, names: Sequence[str]) -> Cells:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"demand data must be a pandas DataFrame, not {type(frame).__name__}")
    header = list(frame.columns)
    columns = [frame.iloc[:, i] for i in range(len(header))]
    for level, level_name in enumerate(frame.index.names):
        name = "index" if level_name is None else str(level_name)
        if not names_found(header, [name]):
            header.append(name)
            columns.append(pd.Series(frame.index.get_level_values(level)))
    source = "the DataFrame"
    positions = locate(header, names, source)
    chosen = {
        name: _tidy(columns[position]) for name, position in zip(names, positions, strict=True)
    }
    return Cells(source, chosen, frame.index)


def _tidy(column: pd.Series) -> pd.Series:
    """Leave typed numbers and dates as they are, and make any other column look like a workbook's."""
    column = column.reset_index(drop=True)
    if column.dtype.kind in "iufM":
        return column
    values = column.astype(object).where(column.notna(), "")
    return pd.Series(
        [str(v).strip() if isinstance(v, str | bool) else v for v in values], dtype=object
    )
