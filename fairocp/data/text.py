"""Reads delimited text: finds its encoding, its separator and its header."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import pandas as pd

from fairocp.data.cells import Cells, quote
from fairocp.data.headers import HEADER_ROWS, Header, find_header
from fairocp.data.records import Record, Wanted, gather
from fairocp.errors import InputError
from fairocp.textfiles import marked_encoding

_SEPARATORS = ",;\t|"
_NOT_TABLES = {
    r'\s*\{\s*".*\}\s*\n\s*\{': "JSON Lines",
    r'\s*(?:\[\s*)?(?:\{\s*"|\[\s*["\d])': "JSON",
    r"\s*<(?:\?xml|!doctype|html|table)": "XML or HTML",
}
"""By how their text begins."""
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def read_text(content: bytes, source: str, wanted: Wanted, encoding: str | None) -> Cells:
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
    regular = None
    if positions and wanted.other_rows is not None:
        regular = _read_regular(stream, separator, header_line, header, positions)
    stream.seek(0)
    records = _records(stream, source, separator, header_line, header)
    if regular is None:
        cells = gather(source, records, header, positions, wanted)
    else:
        head = gather(source, islice(records, wanted.other_rows), header, positions, wanted)
        lines = pd.RangeIndex(len(regular[0])) + header_line + 1
        cells = replace(head, columns=dict(zip(wanted.names, regular, strict=True)), rows=lines)
    return replace(cells, row_word="line", separator=separator, encoding_hint=hint)


def _decode(content: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    """Return the text, and a hint for messages if its encoding was guessed."""
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content.removeprefix(codecs.BOM_UTF8), None
    encoding = marked_encoding(content) or encoding or _unmarked_utf16(content[:4096])
    try:
        return content.decode(encoding or "utf-8"), ""
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line}: not valid {encoding}; check data.encoding"
            ) from None
    # Digits and separators are the same in every code page, so a wrong guess can only spoil a
    # name, and a name that is not found is an error.
    escaped = content.decode("utf-8", "surrogateescape")
    text = re.sub("[\udc80-\udcff]+", lambda match: match[0].translate(_STRAY_BYTES), escaped)
    return text, ", and set data.encoding if the file is in neither UTF-8 nor cp1252"


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark by the zero that goes with each ASCII character."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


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
    return max(candidates, key=lambda candidate: candidate[1].likeness)


def _read_regular(
    stream: io.StringIO, separator: str, header_line: int, header: Header, positions: list[int]
) -> list[pd.Series] | None:
    """The fast path: let pandas read the columns if each line is one whole row of data."""
    stream.seek(0)
    for _ in range(header_line):
        stream.readline()
    body, mark = stream.read().rstrip("\n").encode(errors="replace"), separator.encode()
    if not body or body.startswith(codecs.BOM_UTF8):
        return None
    separators = len(header.names) - 1
    # Lazily, so that an untidy file is given up at its first such line.
    if any(line.count(mark) != separators for line in io.BytesIO(body)):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            header=None,
            usecols=positions,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except ValueError:
        return None
    if len(frame) != body.count(b"\n") + 1:  # A quoted cell runs over several lines.
        return None
    columns = [list(map(str.strip, frame[position].to_numpy())) for position in positions]
    # An empty row, or the header again, shows in the column of time.
    marks = {"", *(str(cell).strip() for row in header.rows for cell in row)}
    if not marks.isdisjoint(columns[0]):
        return None
    return [pd.Series(column, dtype=object) for column in columns]


def _records(
    stream: io.StringIO, source: str, separator: str, header_line: int, header: Header
) -> Iterator[Record]:
    """Yield each row of data, as wide as the header, with the number of its first line.

    The standard library reads untidy files because pandas gives no line numbers, and drops the
    surplus cells of a row in silence when it reads only some columns.
    """
    reader = csv.reader(
        islice(stream, header_line, None), delimiter=separator, skipinitialspace=True
    )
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
