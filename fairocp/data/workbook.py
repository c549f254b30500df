"""Reads xlsx workbooks: finds the sheet and its header."""

import warnings
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

import fairocp.limits as limits
from fairocp.data.cells import (
    HEADER_ROWS,
    Cells,
    fold,
    likeness,
    listing,
    locate,
    names_found,
    quote,
)
from fairocp.errors import InputError


def read_workbook(path: Path, names: Sequence[str], sheet: str | None) -> Cells:
    """Return the named columns of the one sheet that has them."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path.name} is a workbook, which needs: pip install 'fairocp[xlsx]'"
        ) from None
    try:
        _check_unpacked_size(path)
        with path.open("rb") as stream, warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it would not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            return _read_sheet(_choose_sheet(book, path.name, names, sheet), path.name, names)
    except (InputError, MemoryError):
        raise
    except (
        Exception
    ) as error:  # A damaged workbook raises whatever the zip or XML layer happens to meet.
        raise InputError(
            f"{path.name} cannot be read as an xlsx workbook ({quote(error)}); save it as xlsx or CSV"
        ) from error


def _check_unpacked_size(path: Path) -> None:
    # zipfile never gives more of a member than its declared size, so the declared sizes are a true bound.
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limits.MAX_DATA_BYTES:
        raise InputError(
            f"{path.name} unpacks to {size:,} bytes; the limit is {limits.MAX_DATA_BYTES:,}"
        )


def _choose_sheet(book: Any, source: str, names: Sequence[str], wanted: str | None) -> Any:
    sheets = [
        sheet for sheet in book.worksheets if wanted is None or fold(sheet.title) == fold(wanted)
    ]
    if not sheets:
        raise InputError(
            f"{source}: data.sheet = {wanted!r} is not among {listing(book.sheetnames)}"
        )
    found = [names_found(_find_header(sheet, names)[1], names) for sheet in sheets]
    whole = [sheet.title for sheet, count in zip(sheets, found, strict=True) if count == len(names)]
    if len(whole) > 1:
        raise InputError(
            f"{source}: sheets {listing(whole)} each have the columns; set data.sheet to one"
        )
    return sheets[found.index(max(found))]


def _find_header(sheet: Any, names: Sequence[str]) -> tuple[int, Sequence[object]]:
    """Return the number and the cells of the first row with every name, or of the likeliest."""
    sheet.reset_dimensions()  # Many programs declare a wrong extent.
    head = list(enumerate(islice(sheet.iter_rows(values_only=True), HEADER_ROWS), start=1))
    whole = next((item for item in head if names_found(item[1], names) == len(names)), None)
    return whole or max(head, key=lambda item: likeness(item[1], names), default=(1, ()))


def _read_sheet(sheet: Any, file_name: str, names: Sequence[str]) -> Cells:
    source = f"{file_name}, sheet {quote(sheet.title)}"
    header_row, header = _find_header(sheet, names)
    if not header:
        raise InputError(f"{source} is empty")
    positions = locate(header, names, f"{source}, row {header_row}")
    numbers, records = [], []
    rows = sheet.iter_rows(min_row=header_row + 1, max_col=max(positions) + 1, values_only=True)
    for number, row in enumerate(rows, start=header_row + 1):
        record = [_tidy(row[position]) for position in positions]
        if any(cell != "" for cell in record):
            numbers.append(number)
            records.append(record)
    columns = {
        name: pd.Series([row[i] for row in records], dtype=object) for i, name in enumerate(names)
    }
    return Cells(source, columns, pd.Index(numbers))


def _tidy(cell: object) -> object:
    if isinstance(cell, str | bool):
        return str(cell).strip()
    return "" if cell is None else cell
