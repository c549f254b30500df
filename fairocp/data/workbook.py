"""Reads xlsx workbooks: finds the sheet and its header."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING

from fairocp.data.cells import UNSTORED, Cells, Question, fold, listing, quote, setting
from fairocp.data.containers import Content
from fairocp.data.headers import HEADER_ROWS, Header, find_header
from fairocp.data.records import Wanted, gather
from fairocp.errors import InputError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(content: Content, wanted: Wanted, title: str | None) -> Cells:
    """Return the wanted columns of the one sheet that has them."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{content.source} is a workbook, which needs: pip install 'fairocp[xlsx]'"
        ) from None
    try:
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it would not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
            book = load(io.BytesIO(content.data), data_only=True)
            sheet = _choose_sheet(book, content.source, wanted.names, title)
            formulas = cache(lambda: _formulas(load(io.BytesIO(content.data))[sheet.title]))
            source = f"{content.source}, sheet {quote(sheet.title)}"
            return _read_sheet(sheet, source, wanted, formulas)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged workbook raises whatever the zip or XML layer happens to meet.
        raise InputError(
            f"{content.source} cannot be read as an xlsx workbook ({quote(error)}); "
            "save it as xlsx or CSV"
        ) from error


def _choose_sheet(
    book: "Workbook", source: str, names: Sequence[str], title: str | None
) -> "Worksheet":
    sheets = [
        sheet for sheet in book.worksheets if title is None or fold(sheet.title) == fold(title)
    ]
    if not sheets:
        raise InputError(
            f"{source}: data.sheet = {title!r} is not among {listing(book.sheetnames)}"
        )
    ranks = [_header(sheet, names).likeness for sheet in sheets]
    whole = [
        sheet.title
        for sheet, rank in zip(sheets, ranks, strict=True)
        if names and rank.names_found == len(names)
    ]
    if len(whole) > 1:
        raise Question(
            f"{source}: sheets {listing(whole)} each have the columns; "
            f"choose one, as in {setting(sheet=whole[0])}",
            sheet=whole[0],
        )
    return sheets[ranks.index(max(ranks))]


def _header(sheet: "Worksheet", names: Sequence[str]) -> Header:
    sheet.reset_dimensions()  # Many programs declare a wrong extent.
    head = list(islice(sheet.iter_rows(values_only=True), HEADER_ROWS))
    width = max(map(len, head), default=0)
    return find_header([[*row, *[None] * (width - len(row))] for row in head], names)


def _formulas(sheet: "Worksheet") -> set[str]:
    sheet.reset_dimensions()
    return {cell.coordinate for row in sheet.iter_rows() for cell in row if cell.data_type == "f"}


def _read_sheet(
    sheet: "Worksheet", source: str, wanted: Wanted, formulas: Callable[[], set[str]]
) -> Cells:
    """`formulas` reads the sheet again, so it is called only for a cell that is there but empty."""

    def value(cell: "Cell") -> object:
        empty = cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        return UNSTORED if empty and cell.coordinate in formulas() else cell.value

    header = _header(sheet, wanted.names)
    if not header.names:
        raise InputError(f"{source} is empty")
    header_row = header.last_row + 1
    positions = header.locate(wanted.names, f"{source}, row {header_row}")
    below = sheet.iter_rows(min_row=header_row + 1, max_col=len(header.names))
    rows = (list(map(value, row)) for row in below)
    # Sheets often have notes beside the table, so only the wanted columns make a row count.
    telling = positions or range(len(header.names))
    records = (
        (number, row)
        for number, row in enumerate(rows, start=header_row + 1)
        if any(row[i] is not None and str(row[i]).strip() for i in telling)
    )
    return gather(source, records, header, positions, wanted)
