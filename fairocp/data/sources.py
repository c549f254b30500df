"""Takes the columns that were asked for from a file or a DataFrame."""

from dataclasses import replace

import pandas as pd

from fairocp.data.cells import Cells
from fairocp.data.containers import ZIP_MARK, Content, unpack
from fairocp.data.frames import read_frame, read_parquet
from fairocp.data.records import Wanted
from fairocp.data.table import DataTable
from fairocp.data.text import read_text
from fairocp.data.workbook import read_workbook
from fairocp.errors import InputError

_OTHER_FORMATS = {
    (0, b"\xd0\xcf\x11\xe0"): "an xls workbook or an encrypted one",
    (0, b"%PDF"): "a PDF file",
    (0, b"7z\xbc\xaf"): "a 7-Zip archive",
    (0, b"\x28\xb5\x2f\xfd"): "compressed with Zstandard",
    (0, b"PK\x05\x06"): "an empty zip archive",
    (257, b"ustar"): "a tar archive",
}
"""By the position and the bytes of their marks."""


def read_cells(table: DataTable, wanted: Wanted, frame: pd.DataFrame | None) -> Cells:
    """Return the wanted columns, from `frame` if there is one, else from the table's file."""
    wanted = replace(wanted, names=list(dict.fromkeys(wanted.names)))
    if frame is not None:
        cells = read_frame(frame, "the DataFrame", wanted)
    elif table.file is not None:
        cells = _read_content(unpack(table.file, table.member), wanted, table)
    else:
        raise InputError("there is no demand data: set data.file, or pass a DataFrame")
    if cells.rows.empty:
        raise InputError(f"{cells.source} has a header but no rows of data")
    return cells.without_notes(wanted.names[0]) if wanted.names else cells


def _read_content(content: Content, wanted: Wanted, table: DataTable) -> Cells:
    if content.data.startswith(ZIP_MARK):
        return read_workbook(content, wanted, table.sheet)
    if content.data.startswith(b"PAR1"):
        return read_frame(read_parquet(content), content.source, wanted)
    for (position, mark), kind in _OTHER_FORMATS.items():
        if content.data.startswith(mark, position):
            raise InputError(
                f"{content.source} is {kind}; set data.file to a CSV, xlsx or Parquet file"
            )
    return read_text(content.data, content.source, wanted, table.encoding)
