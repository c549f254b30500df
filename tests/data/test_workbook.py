import datetime as dt
import sys

import pytest

from fairocp import limits
from fairocp.errors import InputError

openpyxl = pytest.importorskip("openpyxl")

ROWS = [["time", "n"], [dt.datetime(2024, 3, 4), 1.234], [dt.datetime(2024, 3, 4, 1), 20]]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "demand.xlsx")
        return tmp_path / "demand.xlsx"

    return book


def test_the_table_is_found_on_any_sheet_and_anywhere_on_it(read, book):
    shifted = [["Arrivals"], [], *([None, *row] for row in ROWS)]
    assert read(book(notes=[["Read me"]], blank=[], data=shifted), 2) == [1.234, 20]


def test_dates_times_and_numbers_as_text(read, book):
    rows = [
        ["day", "at", "n"],
        [dt.date(2024, 3, 4), dt.time(8), 1.234],
        ["2024-03-04", "9:00", " 2,5"],
    ]
    assert read(book(data=rows), 2, time=["day", "at"]) == [1.234, 2.5]


def test_two_likely_sheets_need_the_key(read, book):
    path = book(north=ROWS, south=[["time", "n"], [0, 5], [1, 6]])
    assert read(path, 2, sheet="South") == [5, 6]
    with pytest.raises(InputError, match="'north', 'south'.*data.sheet"):
        read(path, 2)
    with pytest.raises(InputError, match="data.sheet = 'east' is not among"):
        read(path, 2, sheet="east")


def test_an_error_names_the_sheet_and_row(read, book):
    with pytest.raises(InputError, match="sheet 'data', row 5: '#DIV/0!'"):
        read(book(data=[*ROWS, [], [dt.datetime(2024, 3, 4, 2), "#DIV/0!"]]), 3)


def test_a_formula_with_no_stored_value_is_not_a_blank(read, book):
    path = book(data=[*ROWS, [dt.datetime(2024, 3, 4, 2), "=B2+B3"], ["Total", "=SUM(B2:B4)"]])
    assert read(path, 2, warns="left out 1 row") == [1.234, 20]
    with pytest.raises(InputError, match="row 4.*'n' is a formula with no stored value"):
        read(path, 3)


def test_unpacked_size_limit(read, book, monkeypatch):
    path = book(data=ROWS)
    monkeypatch.setattr(limits, "MAX_DATA_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacks to"):
        read(path, 2)


def test_a_damaged_workbook(read, book):
    with pytest.raises(InputError, match="cannot be read as an xlsx workbook"):
        read(book(data=ROWS).read_bytes()[:500], 2)


def test_the_missing_extra_is_named(read, book, monkeypatch):
    path = book(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"fairocp\[xlsx\]"):
        read(path, 2)
