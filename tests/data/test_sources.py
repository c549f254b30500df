import bz2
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
