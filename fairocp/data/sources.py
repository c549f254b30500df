"""Opens demand data, unpacks it within the size limit, and hands it to the reader of its format."""

import bz2
import gzip
import io
import lzma
import stat
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import pandas as pd

import fairocp.limits as limits
from fairocp.data import formats
from fairocp.data.cells import Cells, Question, fold, listing, quote, setting
from fairocp.data.formats import Wanted
from fairocp.data.table import DataTable
from fairocp.errors import InputError
from fairocp.textfiles import find_file, readable

_OTHER_FORMATS = {
    (0, b"\xd0\xcf\x11\xe0"): "an xls workbook or an encrypted one",
    (0, b"%PDF"): "a PDF file",
    (0, b"7z\xbc\xaf"): "a 7-Zip archive",
    (0, b"\x28\xb5\x2f\xfd"): "compressed with Zstandard",
    (0, b"PK\x05\x06"): "an empty zip archive",
    (257, b"ustar"): "a tar archive",
}
"""By the position and the bytes of their marks."""

_ZIP_MARK = b"PK\x03\x04"

_COMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".parquet", ".gz"}
_MOST_LAYERS = 3
"""A gzipped file in a zip archive has two. Without a limit, an archive could hold itself."""
_CHUNK_BYTES = 2**20
"""How much is unpacked between checks of the size."""


def read_cells(table: DataTable, wanted: Wanted, frame: pd.DataFrame | None) -> Cells:
    """Return the wanted columns, from `frame` if there is one, else from the table's file."""
    wanted = replace(wanted, names=list(dict.fromkeys(wanted.names)))
    if frame is not None:
        cells = formats.read_frame(frame, "the DataFrame", wanted)
    elif table.file is not None:
        cells = _read_file(table.file, wanted, table)
    else:
        raise InputError("there is no demand data: set data.file, or pass a DataFrame")
    if cells.rows.empty:
        raise InputError(f"{cells.source} has a header but no rows of data")
    return cells.without_notes(wanted.names[0]) if wanted.names else cells


def _read_file(file: str, wanted: Wanted, table: DataTable) -> Cells:
    source, content = _open(file)
    for _ in range(_MOST_LAYERS + 1):
        if not (inner := _unpack(source, content, table.member)):
            break
        source, content = inner
    else:
        raise InputError(f"{source} is packed too many times; unpack it, and set data.file")
    if content.startswith(_ZIP_MARK):
        return formats.read_workbook(content, source, wanted, table.sheet)
    if content.startswith(b"PAR1"):
        return formats.read_frame(formats.read_parquet(content, source), source, wanted)
    for (position, mark), kind in _OTHER_FORMATS.items():
        if content.startswith(mark, position):
            raise InputError(f"{source} is {kind}; set data.file to a CSV, xlsx or Parquet file")
    return formats.read_text(content, source, wanted, table.encoding)


def _open(file: str) -> tuple[str, bytes]:
    """Return a file's name in messages, and its bytes."""
    if "\0" in file:
        raise InputError(f"data.file: {file!r} is not a file name")
    path, shown = find_file(file), readable(file)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"data.file: {shown!r} is not a regular file")
        if status.st_size > limits.MAX_DATA_BYTES:
            size = f"{status.st_size:,} bytes; the limit is {limits.MAX_DATA_BYTES:,}"
            raise InputError(f"data.file: {shown!r} has {size}")
        with path.open("rb") as stream:
            return readable(path.name), stream.read(status.st_size)
    except OSError as error:
        cause = f"{error.strerror}{_other_case(path)}"
        raise InputError(f"data.file: cannot read {shown!r}: {cause}") from None


def _other_case(path: Path) -> str:
    """Point to a file whose name differs in case, which would have been found on Windows."""
    try:
        names = [other.name for other in path.parent.iterdir() if other.name != path.name]
    except OSError:
        return ""
    alike = [name for name in names if name.casefold() == path.name.casefold()]
    return f"; did you mean {readable(alike[0])!r}?" if alike else ""


def _unpack(source: str, content: bytes, member: str | None) -> tuple[str, bytes] | None:
    """Take off one layer of packing, if there is one. A workbook stays as it is."""
    for mark, opener in _COMPRESSORS.items():
        if content.startswith(mark):
            with formats.reading_as(source, "a compressed file"):
                return _drain(source, opener(io.BytesIO(content)))
    if not content.startswith(_ZIP_MARK):
        return None
    with formats.reading_as(source, "an xlsx workbook or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in archive.namelist():
            # zipfile gives no more of a member than its declared size, so this is a true bound.
            formats.check_size(source, sum(entry.file_size for entry in archive.infolist()))
            return None
        name = _choose_member(archive.namelist(), source, member)
        return _drain(f"{source}, file {quote(name)}", archive.open(name))


def _drain(source: str, stream: IO[bytes]) -> tuple[str, bytes]:
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        formats.check_size(source, unpacked.tell() + len(chunk))
        unpacked.write(chunk)
    return source, unpacked.getvalue()


def _choose_member(names: list[str], source: str, member: str | None) -> str:
    if {"mimetype", "content.xml"} <= set(names):
        raise InputError(f"{source} is an OpenDocument file; save data.file as CSV or xlsx")
    # macOS adds a hidden twin of each file.
    paths = {name: PurePosixPath(name) for name in names if not name.endswith("/")}
    files = [name for name, path in paths.items() if not path.name.startswith(".")]
    if member is None:
        fitting = [name for name in files if paths[name].suffix.lower() in _TABLE_SUFFIXES] or files
    else:
        fitting = [name for name in files if name == member]
        fitting = fitting or [name for name in files if fold(paths[name].name) == fold(member)]
    if len(fitting) == 1:
        return fitting[0]
    if not fitting:
        raise InputError(f"{source} holds {listing(files) or 'no file'}; check data.member")
    advice = f"choose one, as in {setting(member=fitting[0])}"
    raise Question(f"{source} holds {listing(fitting)}; {advice}", member=fitting[0])
