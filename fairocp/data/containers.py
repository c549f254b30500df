"""Opens a demand file and unpacks it, never beyond the size limit."""

import bz2
import gzip
import io
import lzma
import stat
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

import fairocp.limits as limits
from fairocp.data.cells import Question, fold, listing, quote, setting
from fairocp.errors import InputError
from fairocp.textfiles import find_file, readable

ZIP_MARK = b"PK\x03\x04"

_COMPRESSORS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
"""What the unpackers raise for a file that is cut short, spoilt, encrypted or packed oddly."""
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".parquet", ".gz"}
_MOST_LAYERS = 3
"""A gzipped file in a zip archive has two. Without a limit, an archive could hold itself."""
_CHUNK_BYTES = 2**20
"""How much is unpacked between checks of the size."""


@dataclass(frozen=True)
class Content:
    """The bytes of a file, and its name in messages."""

    source: str
    data: bytes


def unpack(file: str, member: str | None) -> Content:
    """Return the table inside a file. A workbook stays as it is."""
    content = _read(file)
    for _ in range(_MOST_LAYERS + 1):
        try:
            inner = _inner(content, member)
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile) as error:
            zipped = content.data.startswith(ZIP_MARK)
            fault = "read as an xlsx workbook or a zip archive" if zipped else "unpacked"
            raise InputError(
                f"{content.source} cannot be {fault} ({quote(error)}); "
                "set data.file to a whole copy that needs no password"
            ) from None
        if inner is None:
            return content
        content = inner
    raise InputError(f"{content.source} is packed too many times; unpack it, and set data.file")


def check_size(source: str, size: int) -> None:
    """Refuse data that has unpacked to more than the limit."""
    if size > limits.MAX_DATA_BYTES:
        raise InputError(
            f"{source} unpacks to {size:,} bytes or more; the limit is {limits.MAX_DATA_BYTES:,}, "
            "so set data.file to a file with fewer rows or columns"
        )


def _read(file: str) -> Content:
    if "\0" in file:
        raise InputError(f"data.file: {file!r} is not a file name")
    path, shown = find_file(file), readable(file)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"data.file: {shown!r} is not a regular file")
        if status.st_size > limits.MAX_DATA_BYTES:
            raise InputError(
                f"data.file: {shown!r} has {status.st_size:,} bytes; "
                f"the limit is {limits.MAX_DATA_BYTES:,}"
            )
        with path.open("rb") as stream:
            return Content(readable(path.name), stream.read(status.st_size))
    except OSError as error:
        raise InputError(
            f"data.file: cannot read {shown!r}: {error.strerror}{_other_case(path)}"
        ) from None


def _other_case(path: Path) -> str:
    """Point to a file whose name differs in case, which would have been found on Windows."""
    try:
        names = [other.name for other in path.parent.iterdir() if other.name != path.name]
    except OSError:
        return ""
    alike = [name for name in names if name.casefold() == path.name.casefold()]
    return f"; did you mean {readable(alike[0])!r}?" if alike else ""


def _inner(content: Content, member: str | None) -> Content | None:
    """Take off one layer of packing, if there is one."""
    for mark, opener in _COMPRESSORS.items():
        if content.data.startswith(mark):
            with opener(io.BytesIO(content.data)) as stream:
                return _drain(stream.read, content.source)
    if not content.data.startswith(ZIP_MARK):
        return None
    with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            # zipfile gives no more of a member than its declared size, so this is a true bound.
            check_size(content.source, sum(entry.file_size for entry in archive.infolist()))
            return None
        name = _choose_member(archive.namelist(), content.source, member)
        with archive.open(name) as entry:
            return _drain(entry.read, f"{content.source}, file {quote(name)}")


def _drain(read: Callable[[int], bytes], source: str) -> Content:
    unpacked = io.BytesIO()
    while chunk := read(_CHUNK_BYTES):
        check_size(source, unpacked.tell() + len(chunk))
        unpacked.write(chunk)
    return Content(source, unpacked.getvalue())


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
    raise Question(
        f"{source} holds {listing(fitting)}; choose one, as in {setting(member=fitting[0])}",
        member=fitting[0],
    )
