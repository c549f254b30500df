"""Reads delimited text: finds its encoding, its separator and its header."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import pandas as pd

from fairocp.data.cells import HEADER_ROWS, Cells, likeness, locate, quote
from fairocp.errors import InputError

_SEPARATORS = ",;\t|"
# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def read_text(content: bytes, source: str, names: Sequence[str], encoding: str | None) -> Cells:
    """Return the named columns of a CSV or TSV file."""
    text, hint = _decode(content, source, encoding)
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    stream = io.StringIO(text.replace("\0", ""), newline=None)
    header_line, separator, header = _find_header(stream, names)
    positions = locate(header, names, f"{source}, line {header_line}", hint)

    stream.seek(0)
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in names]
    targets = list(zip(positions, columns, strict=True))
    for line, row in _records(stream, source, separator, header_line, header):
        lines.append(line)
        for position, column in targets:
            column.append(row[position].strip())
    series = {
        name: pd.Series(column, dtype=object) for name, column in zip(names, columns, strict=True)
    }
    return Cells(source, series, pd.Index(lines), "line", separator, hint)


def _decode(content: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    """Return the text, and a hint for messages if its encoding was guessed."""
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content.removeprefix(codecs.BOM_UTF8), None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(content[:4096])
    try:
        return content.decode(encoding or "utf-8"), ""
    except UnicodeError as error:
        if encoding:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{source}, line {line}: not valid {encoding}; check data.encoding"
            ) from None
    # Digits and separators are the same in every code page, so a wrong guess can only spoil a name,
    # and a name that is not found is an error.
    escaped = content.decode("utf-8", "surrogateescape")
    text = re.sub("[\udc80-\udcff]+", lambda match: match[0].translate(_STRAY_BYTES), escaped)
    return text, ", and set data.encoding if the file is in neither UTF-8 nor cp1252"


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark by the zero that goes with each ASCII character."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _find_header(stream: io.StringIO, names: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the line, the separator and the cells of the first row with every name, or the likeliest."""
    head = list(islice(stream, HEADER_ROWS))
    candidates = []
    for separator in _SEPARATORS:
        reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                found, width = likeness(row, names)
                # Words rather than numbers mark a header in which no name was found.
                wordy = found > 0 or (
                    width > 1 and not any(re.match(r"[-+]?\d", cell) for cell in row)
                )
                candidates.append(((found, wordy, width, -reader.line_num), separator, row))
                if found == len(names):
                    break
        except csv.Error:
            continue  # A field of absurd length: this is not the separator.
    if not candidates:
        return 1, ",", head[:1]
    rank, separator, row = max(candidates, key=lambda candidate: candidate[0])
    return -rank[-1], separator, row


def _records(
    stream: io.StringIO, source: str, separator: str, header_line: int, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of data, as wide as the header, with the number of its first line.

    The standard library's reader is used because pandas gives no line numbers, and drops the surplus
    cells of a row in silence when it reads only some columns.
    """
    reader = csv.reader(
        islice(stream, header_line, None), delimiter=separator, skipinitialspace=True
    )
    width, end = len(header), header_line
    try:
        for row in reader:
            line, end = end + 1, header_line + reader.line_num
            if end > line and _swallows_rows(row, separator, width):
                raise InputError(
                    f"{source}, line {line}: a quotation mark is not closed on its row"
                )
            if len(row) < width:
                row += [""] * (width - len(row))
            elif len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"{source}, line {line}: {quote(separator.join(row))} has {len(row)} cells but the "
                    f"header has {width}; put quotation marks around any value that holds {separator!r}"
                )
            # A header comes again where exports were joined end to end.
            if row != header and "".join(row).strip():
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
