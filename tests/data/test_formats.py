import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import tarfile
import tracemalloc
import unicodedata
import zipfile

import pandas as pd
import pytest

from fairocp import limits
from fairocp.data.rates import read_demand
from fairocp.data.table import DataTable
from fairocp.errors import InputError

PLAIN = "time,n,note\n0,10,a\n1,20,b\n2,30,c\n"

LAYOUTS = {
    "commas": PLAIN,
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces after separators": PLAIN.replace(",", ", "),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "quotes": '"time","n"\n"0","10"\n"1","20"\n"2","30"',
    "title": "Arrivals, by time\nExported;today\n\n" + PLAIN,
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "header case and spaces": PLAIN.replace("time,n", " TIME ,N\u00a0"),
    "short and empty rows": "time,n,note\n0,10\n\n  \n1,20,b\n,,\n2,30\n\n",
    "trailing separators": "time,n\n0,10,\n1,20,,\n2,30,\n",
    "note of two lines": PLAIN.replace(",b", ',"b,\nand more"'),
    "joined exports": PLAIN.replace("2,30", "time,n,note\n2,30"),
    "padding of zero bytes": PLAIN.replace("20", "20\0\0"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    assert read(LAYOUTS[layout], 3) == [10, 20, 30]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_that_need_no_key(read, encoding):
    content = "time,Entrées\n0,10\n1,20\n".encode(encoding)
    assert read(content, 2, columns=["entre\u0301es"]) == {"entre\u0301es": [10, 20]}


def test_another_code_page_matters_only_for_names(read):
    content = "time,n,Вход\n0,1,10\n1,2,20\n".encode("cp1251")
    assert read(content, 2) == [1, 2]
    assert read(content, 2, columns=["Вход"], encoding="cp1251") == {"Вход": [10, 20]}
    with pytest.raises(InputError, match="no column 'Вход'.*data.encoding"):
        read(content, 2, columns=["Вход"])
    with pytest.raises(InputError, match="line 1: not valid utf-8; check data.encoding"):
        read(content, 2, encoding="utf-8")


def test_units_and_totals_are_left_out_aloud(read):
    text = "time,n\nh,people\n0,10\n1,20\nTotal,30\n"
    assert read(text, 2, warns="2 rows with no time: line 2 ('h'), line 5 ('Total')") == [10, 20]


def test_an_exact_name_wins(read):
    assert read("time,N,n\n0,1,10\n1,2,20\n", 2) == [10, 20]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,n\n", "no rows"),
        ("Title\ntime;count\n0;1\n", "line 2: no column 'n' among 'time', 'count'"),
        ("Title\nwhen;count\n0;1,5;2\n", "line 2: no column 'time' among 'when', 'count'"),
        ("time,n,n\n0,1,2\n", "columns 2 and 3 are both named 'n'"),
        ("time,n\n0,900\n1,1,200\n", "line 3: '1,1,200' has 3 cells"),
        ('time,n,note\n0,1,"a\n1,2,b\n2,3,c"\n3,4,d\n', "line 2: a quotation mark"),
        ('Title\n\ntime,n,note\n0,1,"a\nb"\n\n1,x,c\n', "line 7: 'x' in column 'n'"),
        (b"%PDF-1.7", "is a PDF file"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, 2)


def test_a_missing_file_or_a_folder(read, tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="data.file"):
            read(path, 1)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DATA_BYTES", 10)
    with pytest.raises(InputError, match="the limit is 10"):
        read(PLAIN, 1)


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


TEXT = b"time,n\n0,10\n1,20\n"
FRAME = pd.DataFrame({"time": pd.date_range("2024-03-04", periods=2, freq="h"), "n": [10, 20]})


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def zip_one(content):
    return zipped({"demand.csv": content})


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zip_one]


@pytest.mark.parametrize("pack", [*PACKERS, lambda content: bz2.compress(content, 1)])
def test_packed_text_is_known_by_its_content(read, pack):
    assert read(pack(TEXT), 2) == [10, 20]
    assert read(zip_one(pack(TEXT)), 2) == [10, 20]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_file_that_is_cut_short(read, pack):
    with pytest.raises(InputError, match="cannot be .*data.file"):
        read(pack(TEXT)[:-12], 2)


@pytest.mark.parametrize("pack", [gzip.compress, zip_one])
def test_unpacking_stops_at_the_limit(read, monkeypatch, pack):
    packed = pack(TEXT + b"\n" * 2**25)
    monkeypatch.setattr(limits, "MAX_DATA_BYTES", 2**20)
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to .* the limit is 1,048,576"):
        read(packed, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_packing_without_end(read):
    content = TEXT
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(InputError, match="packed too many times"):
        read(content, 2)


def test_the_one_table_in_an_archive(read):
    files = {"Readme.txt": "Hello", "data/": "", "data/a.CSV": TEXT, "__MACOSX/data/._a.CSV": "?"}
    assert read(zipped(files), 2) == [10, 20]


def test_several_tables_in_an_archive(read):
    archive = zipped({"x/day.csv": TEXT, "x/hour.csv": TEXT.replace(b"10", b"15")})
    assert read(archive, 2, asks="'x/day.csv', 'x/hour.csv'") == [10, 20]
    assert read(archive, 2, member="hour.csv") == [15, 20]
    with pytest.raises(InputError, match="check data.member"):
        read(archive, 2, member="week.csv")


def test_formats_that_are_not_read_are_named(read):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("demand.csv"))
    with pytest.raises(InputError, match="a tar archive"):
        read(buffer.getvalue(), 2)
    with pytest.raises(InputError, match="OpenDocument"):
        read(zipped({"mimetype": "", "content.xml": ""}), 2)


def test_parquet_with_time_in_a_column_or_the_index(demand):
    pytest.importorskip("pyarrow")
    aware = FRAME.assign(time=FRAME["time"].dt.tz_localize("Europe/Paris")).set_index("time")
    for content in (FRAME.to_parquet(), zip_one(FRAME.to_parquet()), aware.to_parquet()):
        found = demand(content, 2)
        assert found.rates["n"].tolist() == [10, 20]
    assert found.calendar["zone"] == "Europe/Paris"


def test_parquet_that_is_damaged_or_too_large(read, monkeypatch):
    pytest.importorskip("pyarrow")
    with pytest.raises(InputError, match="cannot be read as a Parquet file"):
        read(FRAME.to_parquet()[:-20], 2)
    content = pd.DataFrame({"time": 0, "n": ["x" * 100] * 50_000}).to_parquet()
    monkeypatch.setattr(limits, "MAX_DATA_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to"):
        read(content, 2)


def test_the_parquet_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"fairocp\[parquet\]"):
        read(b"PAR1", 2)


def test_accents_stored_another_way_and_another_case(read, tmp_path):
    (tmp_path / unicodedata.normalize("NFD", "Été.csv")).write_bytes(TEXT)
    assert read(tmp_path / "Été.csv", 2) == [10, 20]
    (tmp_path / "Counts.CSV").write_bytes(TEXT)
    if not (tmp_path / "counts.csv").exists():
        with pytest.raises(InputError, match="did you mean 'Counts.CSV'"):
            read(tmp_path / "counts.csv", 2)


HOURS = pd.date_range("2024-03-31", periods=3, freq="h")


@pytest.mark.parametrize(
    "time",
    [
        HOURS,
        HOURS.as_unit("s"),
        HOURS.as_unit("ns"),
        HOURS.tz_localize("UTC").tz_convert("Europe/Paris"),
        HOURS.astype(str),
        HOURS.to_period("h"),
        pd.Categorical(HOURS.astype(str)),
        [0, 1, 2],
    ],
)
def test_a_frame_with_time_in_a_column_or_the_index(read, time):
    frame = pd.DataFrame({"Time": time, "n": [1, 2, 3]})
    before = frame.copy()
    assert read(frame, 3) == [1, 2, 3]
    assert read(frame.set_index("Time"), 3) == [1, 2, 3]
    assert read(frame.set_index("Time").rename_axis(None), 3, time="index") == [1, 2, 3]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", ["Int64", "float32", "object", "string"])
def test_missing_values_of_any_type_are_blank(read, dtype):
    frame = pd.DataFrame({"time": HOURS, "n": pd.Series([1, None, 3], dtype=dtype)})
    assert read(frame, 3, warns="1 blank cell") == [1, 0, 3]


def test_an_error_names_the_index_label(read):
    frame = pd.DataFrame({"time": HOURS, "n": [1, float("inf"), 3]}, index=["a", "b", "c"])
    with pytest.raises(InputError, match="the DataFrame, row b: 'inf'"):
        read(frame, 3)
    with pytest.raises(InputError, match="row b: 'NaT'"):
        read(frame.assign(time=[HOURS[0], None, HOURS[2]]), 3)


@pytest.mark.parametrize(("frame", "message"), [(None, "set data.file"), ([1, 2], "not list")])
def test_no_frame_and_no_file(frame, message):
    with pytest.raises(InputError, match=message):
        read_demand(DataTable(time="time"), ["n"], window=1, windows=1, frame=frame)
