import io

import pandas as pd
import pytest

from fairocp.errors import InputError

LONG = pd.DataFrame(
    {"time": [0, 0, 1, 1], "kind": ["a", "b", "a", "b"], "count": [1, 10, 2, 20], "wait": 5}
)
EXPECTED = {"a": [1, 2], "b": [10, 20]}


@pytest.mark.parametrize("name", ["index", "Unnamed: 0"])
def test_a_first_column_with_no_name(read, name):
    assert read("Exported today\n,n\n0,1\n1,2\n", 2, time=name) == [1, 2]


@pytest.mark.parametrize(
    "header",
    [
        ",count,count\nkind,a,b\ntime,,",
        ",count,count\nkind,a,b\n,,\ntime,,",
        "time,Arrivals,\n,a,b",
        ",a,b\ntime,people,people",
        "Report\n\n,Arrivals,\ntime,a,b",
    ],
)
def test_headers_of_several_rows(read, header):
    assert read(f"{header}\n0,1,10\n1,2,20\n", 2, columns=["a", "b"]) == EXPECTED


def test_a_pivot_as_a_frame_a_csv_and_a_workbook(read):
    pytest.importorskip("openpyxl")
    pivot = LONG.pivot(index="time", columns="kind", values=["count"])
    pivot.to_excel(book := io.BytesIO())
    for source in (pivot, pivot.to_csv(), book.getvalue()):
        assert read(source, 2, columns=["a", "b"]) == EXPECTED
    assert read(pivot.rename_axis(None).to_csv(), 2, time="index", columns=["a", "b"]) == EXPECTED


def test_a_name_that_comes_twice_takes_the_heading_above(read):
    pivot = LONG.pivot(index="time", columns="kind", values=["wait", "count"])
    merged = ",wait,,count,\ntime,a,b,a,b\n0,5,5,1,10\n1,5,5,2,20\n"
    for source in (pivot, pivot.to_csv(), merged):
        assert read(source, 2, columns=["count a"]) == {"count a": [1, 2]}
        with pytest.raises(InputError, match="no column 'a' among .*'wait a', .*'count a'"):
            read(source, 2, columns=["a"])
