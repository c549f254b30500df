"""Long and wide tables, and how they are told from logs."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from fairocp.errors import InputError

AB = {"class_column": "kind", "columns": ["a", "b"]}
NOT_A_LOG = "looks like a table of counts"


def long_table(heading="count", hours=range(8, 11), form="2024-03-04 {:02}:00"):
    rows = [
        f"{form.format(hour)},{kind},{hour * size}\n"
        for hour in hours
        for kind, size in [("a", 1), ("b", 10)]
    ]
    return f"time,kind,{heading}\n" + "".join(rows)


def wide_table(headings, days=("2024-03-04", "2024-03-05")):
    rows = [
        ",".join([day, *(str(100 * i + j) for j in range(len(headings)))])
        for i, day in enumerate(days)
    ]
    return "\n".join([",".join(["time", *headings]), *rows])


@pytest.mark.parametrize(
    "heading", ["count", "Anzahl", "value", "Zählstand", "No. of people", "calls_per_hour"]
)
@pytest.mark.parametrize(
    "form", ["2024-03-04 {:02}:00", "{}", "{:02}:00", "2024-03-04 {:02}:07:11"]
)
def test_a_long_table_is_refused_as_a_log(read, heading, form):
    rates = read(long_table(heading, form=form), 3, asks=NOT_A_LOG, **AB)
    assert rates == {"a": [8, 9, 10], "b": [80, 90, 100]}


def test_a_long_table_sorted_by_label_with_times_of_day(read):
    header, *rows = long_table(form="{:02}:00").splitlines()
    text = "\n".join([header, *rows[::2], *rows[1::2]])
    assert read(text, 3, asks=NOT_A_LOG, **AB) == {"a": [8, 9, 10], "b": [80, 90, 100]}


@pytest.mark.parametrize("sites", [("north", "south"), (101, 205)])
@pytest.mark.parametrize("heading", ["count", "vehicles"])
def test_a_long_table_with_a_further_key_is_added_up(read, sites, heading):
    rows = [
        (f"2024-03-04 {hour:02}:00", site, kind, hour + 3 * i)
        for hour in range(4)
        for i, site in enumerate(sites)
        for kind in "ab"
    ]
    frame = pd.DataFrame(rows, columns=["time", "site", "kind", heading])
    assert read(frame, 2, asks='data.repeats = "sum"', **AB) == {"a": [3, 5], "b": [3, 5]}


def test_a_label_with_no_row_is_a_gap(read):
    text = long_table().replace("2024-03-04 09:00,b,90\n", "")
    keys = {"count_column": "count", "warns": "1 absent row for single labels (first 'b' at", **AB}
    assert read(text, 3, **keys)["b"] == [80, 0, 100]
    assert read(text, 3, gaps="interpolate", **keys)["b"] == [80, 90, 100]
    assert read(text, 1, start="2024-03-04 09:00", **keys) == {"a": [9], "b": [0]}


def test_every_row_of_a_long_table_and_rows_of_no_class(read):
    keys = {"class_column": "kind", "count_column": "count"}
    assert read(long_table(), 2, columns=["*"], **keys) == {"*": [88, 99]}
    text = long_table().replace("b,80", "b,oops")
    assert read(text, 2, columns=["a"], warns="left out 2 rows", **keys) == {"a": [8, 9]}


def test_a_column_of_counts_is_not_counted_by_its_rows(read):
    text = "time,guests\n2024-03-04,40\n2024-03-05,95\n2024-03-06,70\n"
    assert read(text, 3, time_unit="1d", columns=["*"], asks=NOT_A_LOG) == {"*": [40, 95, 70]}
    with pytest.raises(InputError, match="demand = { column = 'a' }"):
        read("time,a,b\n0,4,7\n1,9,2\n2,7,5\n", 3, columns=["*"])


def test_a_label_asked_for_as_a_column_leads_to_the_keys(read):
    with pytest.raises(
        InputError, match='a label in column .kind., so set data.class_column = "kind"'
    ):
        read(long_table(), 3, columns=["a", "b"])


@pytest.mark.parametrize("resolution", ["s", "min", "h", "D"])
@pytest.mark.parametrize("size", [40, 4000])
def test_a_true_log_with_columns_of_numbers_stays_a_log(demand, resolution, size):
    random = np.random.default_rng(0)
    seconds = np.sort(random.uniform(0, 3 * 86400, size))
    times = (pd.Timestamp("2024-03-04") + pd.to_timedelta(seconds, unit="s")).floor(resolution)
    frame = pd.DataFrame({"time": times, "kind": random.choice(["a", "b"], size)}).assign(
        ticket=np.arange(size), fare=random.integers(1, 99, size), duration=random.random(size)
    )
    if resolution != "h" or size > 40:
        frame["passenger_count"] = random.integers(1, 5, size)
    found = demand(frame, 1, window=72, start="2024-03-04", **AB)
    assert 72 * (found.rates["a"] + found.rates["b"]) == pytest.approx([size])


def test_the_key_keeps_a_regular_log_a_log(read):
    assert read(long_table(), 3, layout="log", **AB) == {"a": [1, 1, 1], "b": [1, 1, 1]}


def test_a_log_of_groups(read):
    text = "time,count\n2024-03-04 08:03:11,4\n2024-03-04 08:41:50,2\n2024-03-04 09:52:07,5\n"
    keys = {"columns": ["*"], "start": "2024-03-04 08:00"}
    assert read(text, 2, warns='data.count_column = "count"', **keys) == {"*": [2, 1]}
    assert read(text, 2, layout="log", count_column="count", **keys) == {"*": [6, 5]}
    with pytest.raises(InputError, match='data.layout = "log"'):
        read(text, 2, count_column="count", **keys)


@pytest.mark.parametrize(
    "form",
    ["{:02}:00", "{}", "H{:02}", "{}h", "{:02}00", "hr_{}", "{0:02}:00-{1:02}:00", "{0}-{1}"],
)
def test_a_column_for_each_hour(read, form):
    text = wide_table([form.format(hour, hour + 1) for hour in range(24)] + ["Total"])
    rates = read(text, 3, columns=["*"], start="2024-03-04 23:00", asks=NOT_A_LOG)
    assert rates == {"*": [23, 100, 101]}


@pytest.mark.parametrize(
    "headings",
    [
        [str(hour) for hour in range(1, 25)],
        [f"HE{hour}" for hour in range(1, 25)],
        [f"{hour:02}:00" for hour in range(1, 25)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
    ],
)
def test_columns_named_for_the_ends_of_hours(read, headings):
    keys = {"columns": ["*"], "layout": "wide", "start": "2024-03-04 23:00"}
    assert read(wide_table(headings), 2, warns="data.stamps", **keys) == {"*": [23, 100]}


def test_columns_that_run_past_midnight(read):
    text = wide_table([f"{hour % 24:02}:00" for hour in range(5, 29)])
    rates = read(text, 2, columns=["*"], layout="wide", start="2024-03-05 04:00")
    assert rates == {"*": [23, 100]}


@pytest.mark.parametrize(
    "months",
    [
        "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Year",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc. Total",
        "1 2 3 4 5 6 7 8 9 10 11 12",
    ],
)
def test_a_column_for_each_month(read, months):
    text = wide_table(months.split(), days=("2023", "2024"))
    keys = {"columns": ["*"], "time_unit": "1d", "start": "2024-01-31", "asks": NOT_A_LOG}
    assert read(text, 2, **keys) == {"*": [100 / 31, 101 / 29]}


def test_a_financial_year_is_not_taken_for_a_calendar_year(read):
    text = wide_table(["Nov", "Dec", "Jan", "Feb"], days=("2023", "2024"))
    with pytest.raises(InputError, match="past December"):
        read(text, 2, columns=["*"], layout="wide")


def test_a_wide_table_with_labels_from_a_pivot(read, tmp_path):
    long = pd.DataFrame(
        [
            ("2024-03-04", kind, hour, hour * size)
            for hour in range(24)
            for kind, size in [("a", 1), ("b", 2)]
        ],
        columns=["time", "kind", "hour", "n"],
    )
    pivot = long.pivot(index=["time", "kind"], columns="hour", values="n")
    sources = [pivot, pivot.to_csv()]
    if pytest.importorskip("openpyxl"):
        pivot.to_excel(book := io.BytesIO(), merge_cells=False)
        sources.append(book.getvalue())
    for source in sources:
        assert read(source, 3, asks=NOT_A_LOG, **AB) == {"a": [0, 1, 2], "b": [0, 2, 4]}


def test_a_bad_cell_of_a_wide_table_is_named(read):
    text = wide_table(["08:00", "09:00", "10:00"]).replace(",1,", ",x,")
    with pytest.raises(InputError, match="line 2: 'x' in column '09:00'"):
        read(text, 3, columns=["*"], layout="wide")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"layout": "long"}, "data.count_column"),
        ({"layout": "wide", "columns": ["*"]}, "columns named for hours or months"),
        ({"count_column": "count", "columns": ["a"]}, "needs data.class_column"),
    ],
)
def test_keys_that_do_not_fit(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(long_table(), 1, **keys)


def test_a_gzipped_long_table_with_stamps_that_end_their_hours(read):
    packed = gzip.compress(long_table(hours=range(1, 25)).replace(",", ";").encode("utf-16"))
    rates = read(packed, 2, start="2024-03-04 08:00", asks=NOT_A_LOG, warns="data.stamps", **AB)
    assert rates == {"a": [9, 10], "b": [90, 100]}


def test_one_bad_cell_does_not_make_a_table_a_log(read):
    with pytest.raises(InputError, match=NOT_A_LOG):
        read(long_table().replace("b,90", "b,#DIV/0!"), 3, **AB)


def test_even_rows_with_a_number_that_is_named_as_no_count_get_a_warning(read):
    assert read(long_table("size"), 1, warns="data.count_column", **AB) == {"a": [1], "b": [1]}
