"""Opens demand data, and takes columns from its text, workbook, Parquet file or DataFrame."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import lzma
import re
import stat
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

import fairocp.limits as limits
from fairocp.data.cells import UNSTORED, Cells, Question, as_text, fold, listing, quote, setting
from fairocp.data.headers import HEADER_ROWS, INDEX, Header, find_header, flatten
from fairocp.data.table import DataTable
from fairocp.errors import InputError
from fairocp.textfiles import find_file, marked_encoding, readable, unmarked_utf16

SAMPLE_ROWS = 5000
"""Enough rows to tell a log from a table of counts, and few enough to cost no time."""

_Row = tuple[int, Sequence[object]]
"""A row's number, and its cells."""

_SEPARATORS = ",;\t|"
_NOT_TABLES = {
    r'\s*\{\s*".*\}\s*\n\s*\{': "JSON Lines",
    r'\s*(?:\[\s*)?\{\s*"|\s*\[\s*\[': "JSON",
    r"\s*<(?:\?xml|!doctype|html|table)": "XML or HTML",
}
"""By how their text begins."""
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_BATCH_ROWS = 2**14
"""How many rows of a Parquet file are unpacked between checks of the size."""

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


@dataclass(frozen=True)
class Wanted:
    """What to take from a table."""

    names: Sequence[str]
    """These columns, whole. The first is a column of time."""
    other_rows: int | None = SAMPLE_ROWS
    """So many rows of every other column; None for all."""


def read_cells(table: DataTable, wanted: Wanted, frame: pd.DataFrame | None) -> Cells:
    """Return the wanted columns, from `frame` if there is one, else from the table's file."""
    wanted = replace(wanted, names=list(dict.fromkeys(wanted.names)))
    if frame is not None:
        cells = _read_frame(frame, "the DataFrame", wanted)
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
        return _read_workbook(content, source, wanted, table.sheet)
    if content.startswith(b"PAR1"):
        return _read_frame(_read_parquet(content, source), source, wanted)
    for (position, mark), kind in _OTHER_FORMATS.items():
        if content.startswith(mark, position):
            raise InputError(f"{source} is {kind}; set data.file to a CSV, xlsx or Parquet file")
    return _read_text(content, source, wanted, table.encoding)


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
            with _reading_as(source, "a compressed file"):
                return _drain(source, opener(io.BytesIO(content)))
    if not content.startswith(_ZIP_MARK):
        return None
    with _reading_as(source, "an xlsx workbook or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in archive.namelist():
            # zipfile gives no more of a member than its declared size, so this is a true bound.
            _check_size(source, sum(entry.file_size for entry in archive.infolist()))
            return None
        name = _choose_member(archive.namelist(), source, member)
        return _drain(f"{source}, file {quote(name)}", archive.open(name))


def _drain(source: str, stream: IO[bytes]) -> tuple[str, bytes]:
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        _check_size(source, unpacked.tell() + len(chunk))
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


def _check_size(source: str, size: int) -> None:
    """Refuse data that has unpacked to more than the limit."""
    if size > limits.MAX_DATA_BYTES:
        raise InputError(
            f"{source} unpacks to {size:,} bytes or more; the limit is {limits.MAX_DATA_BYTES:,}, "
            "so set data.file to a file with fewer rows or columns"
        )


@contextlib.contextmanager
def _reading_as(source: str, kind: str, extra: str = "") -> Iterator[None]:
    """Name a missing library, or a damaged file, which raises whatever its reader meets."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError:
        advice = f"pip install 'fairocp[{extra}]'"
        raise InputError(f"{source} is {kind}, which needs: {advice}") from None
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind} ({quote(error)}); "
            "set data.file to a whole copy that needs no password"
        ) from None


def _gather(
    source: str, records: Iterator[_Row], header: Header, positions: list[int], wanted: Wanted
) -> Cells:
    """Return the columns at `positions` under their wanted names, and the head of the others."""
    head = list(islice(records, wanted.other_rows))
    others = {
        name: _tidy(row[i] for _, row in head) for name, i in header.others(positions).items()
    }
    numbers: list[int] = []
    columns: list[list[object]] = [[] for _ in positions]
    targets = list(zip(positions, columns, strict=True))
    for number, row in chain(head, records if positions else ()):
        numbers.append(number)
        for position, column in targets:
            column.append(row[position])
    named = dict(zip(wanted.names, map(_tidy, columns), strict=True))
    return Cells(source, named, pd.Index(numbers, dtype=int), others)


def _tidy(cells: Iterable[object]) -> pd.Series:
    """Return a column with its text stripped, an empty text for a blank, and booleans as text."""
    filled = ("" if cell is None else cell for cell in cells)
    tidy = [str(cell).strip() if isinstance(cell, (str, bool)) else cell for cell in filled]
    return pd.Series(tidy, dtype=object)


def _read_text(content: bytes, source: str, wanted: Wanted, encoding: str | None) -> Cells:
    """Return the wanted columns of a CSV or TSV file."""
    text, hint = _decode(content, source, encoding)
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    for opening, kind in _NOT_TABLES.items():
        if re.match(opening, text, re.IGNORECASE):
            raise InputError(f"{source} is {kind}; set data.file to a CSV, xlsx or Parquet file")
    stream = io.StringIO(text.replace("\0", ""), newline=None)
    del text
    separator, header, header_line = _find_layout(stream, wanted.names)
    positions = header.locate(wanted.names, f"{source}, line {header_line}", hint)
    records = _records(stream, source, separator, header_line, header)
    cells = _gather(source, records, header, positions, wanted)
    return replace(cells, row_word="line", separator=separator, encoding_hint=hint)


def _decode(content: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    """Return the text, and a hint for messages if its encoding was guessed."""
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content.removeprefix(codecs.BOM_UTF8), None
    encoding = marked_encoding(content) or encoding or unmarked_utf16(content)
    try:
        return content.decode(encoding or "utf-8"), ""
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            problem = f"not valid {encoding}; check data.encoding"
            raise InputError(f"{source}, line {line}: {problem}") from None
    # Digits and separators are the same in every code page, so a wrong guess can only spoil a
    # name, and a name that is not found is an error.
    escaped = content.decode("utf-8", "surrogateescape")
    text = re.sub("[\udc80-\udcff]+", lambda match: match[0].translate(_STRAY_BYTES), escaped)
    return text, ", and set data.encoding if the file is in neither UTF-8 nor cp1252"


def _find_layout(stream: io.StringIO, names: Sequence[str]) -> tuple[str, Header, int]:
    """Return the separator that gives the likeliest header, that header, and its last line."""
    head = list(islice(stream, HEADER_ROWS))
    candidates: list[tuple[str, Header, int]] = []
    for separator in _SEPARATORS:
        if candidates and not any(separator in line for line in head):
            continue
        reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
        rows, lines = [], []
        # A field of absurd length means that this is not the separator, or is met again below.
        with contextlib.suppress(csv.Error):
            for row in reader:
                rows.append(row)
                lines.append(reader.line_num)
        header = find_header(rows, names)
        candidates.append((separator, header, lines[header.last_row] if rows else 1))
    return max(candidates, key=lambda candidate: candidate[1].rank)


def _records(
    stream: io.StringIO, source: str, separator: str, header_line: int, header: Header
) -> Iterator[_Row]:
    """Yield each row of data, as wide as the header, with the number of its first line.

    The standard library reads the rows because pandas gives no line numbers, and drops the
    surplus cells of a row in silence when it reads only some columns.
    """
    stream.seek(0)
    body = islice(stream, header_line, None)
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    width, end, header_rows = len(header.names), header_line, header.rows
    try:
        for row in reader:
            line, end = end + 1, header_line + reader.line_num
            if end > line and _swallows_rows(row, separator, width):
                raise InputError(
                    f"{source}, line {line}: a quotation mark is not closed on its row"
                )
            # A header comes again where exports were joined end to end.
            if row in header_rows or not (row and row[0].strip() or "".join(row).strip()):
                continue
            if len(row) < width:
                row += [""] * (width - len(row))
            elif len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"{source}, line {line}: {quote(separator.join(row))} has {len(row)} cells but "
                    f"the header has {width}; put quotation marks around any value that holds "
                    f"{separator!r}"
                )
            yield line, row
    except csv.Error as error:
        raise InputError(
            f"{source}, line {end + 1}: {error}; is a quotation mark left open?"
        ) from None


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Tell a quoted cell that ran on over rows of data from a note of several lines."""
    return any(
        part.count(separator) >= width - 1 and re.search(r"\d", part)
        for cell in row
        for part in cell.split("\n")[1:]
    )


def _read_workbook(content: bytes, source: str, wanted: Wanted, title: str | None) -> Cells:
    """Return the wanted columns of the one sheet that has them."""
    with _reading_as(source, "an xlsx workbook", "xlsx"), warnings.catch_warnings():
        import openpyxl

        # openpyxl warns of the styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        book = load(io.BytesIO(content), data_only=True)
        title, header = _choose_sheet(book, source, wanted.names, title)

        @cache
        def formulas() -> set[str]:
            """This reads the sheet again, so it waits for a cell that is there but empty."""
            sheet = load(io.BytesIO(content))[title]
            sheet.reset_dimensions()
            return {cell.coordinate for cell in chain(*sheet.rows) if cell.data_type == "f"}

        def value(cell: Any) -> object:
            empty = cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
            return UNSTORED if empty and cell.coordinate in formulas() else cell.value

        source, first = f"{source}, sheet {quote(title)}", header.last_row + 2
        if not header.names:
            raise InputError(f"{source} is empty")
        positions = header.locate(wanted.names, f"{source}, row {first - 1}")
        below = book[title].iter_rows(min_row=first, max_col=len(header.names))
        # Sheets often have notes beside the table, so only the wanted columns make a row count.
        telling = positions or range(len(header.names))
        rows = enumerate((list(map(value, row)) for row in below), start=first)
        records = ((number, row) for number, row in rows if any(as_text(row[i]) for i in telling))
        return _gather(source, records, header, positions, wanted)


def _choose_sheet(
    book: Any, source: str, names: Sequence[str], title: str | None
) -> tuple[str, Header]:
    headers = {}
    for sheet in book.worksheets:
        if title is None or fold(sheet.title) == fold(title):
            sheet.reset_dimensions()  # Many programs declare a wrong extent.
            head = list(islice(sheet.iter_rows(values_only=True), HEADER_ROWS))
            width = max(map(len, head), default=0)
            padded = [[*row, *[None] * (width - len(row))] for row in head]
            headers[sheet.title] = find_header(padded, names)
    if not headers:
        raise InputError(
            f"{source}: data.sheet = {title!r} is not among {listing(book.sheetnames)}"
        )
    whole = [title for title, header in headers.items() if 0 < len(names) == header.rank[0]]
    if len(whole) > 1:
        advice = f"choose one, as in {setting(sheet=whole[0])}"
        raise Question(
            f"{source}: sheets {listing(whole)} each have the columns; {advice}", sheet=whole[0]
        )
    return max(headers.items(), key=lambda sheet: sheet[1].rank)


def _read_frame(frame: pd.DataFrame, source: str, wanted: Wanted) -> Cells:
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
    header = Header(names)
    positions = header.locate(wanted.names, source)
    chosen = dict(zip(wanted.names, (_from_frame(columns[i]) for i in positions), strict=True))
    rest = header.others(positions)
    others = {name: _from_frame(columns[i].iloc[: wanted.other_rows]) for name, i in rest.items()}
    return Cells(source, chosen, frame.index, others)


def _from_frame(column: pd.Series) -> pd.Series:
    """Leave typed numbers and dates as they are, and make any other column like a workbook's."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "iufm" or pd.api.types.is_datetime64_any_dtype(column.dtype):
        return column
    return _tidy(column.astype(object).where(column.notna(), "").to_numpy())


def _read_parquet(content: bytes, source: str) -> pd.DataFrame:
    """Return the whole table of a Parquet file."""
    with _reading_as(source, "a Parquet file", "parquet"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        _check_size(source, sum(group.total_byte_size for group in groups))
        # The declared sizes count a repeated value once, so the rows are measured as well.
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH_ROWS):
            size += batch.nbytes
            _check_size(source, size)
            batches.append(batch)
        return pyarrow.Table.from_batches(batches, file.schema_arrow).to_pandas()
