import pandas as pd
import pytest

from fairocp.data.rates import read_demand
from fairocp.data.table import DataTable
from fairocp.errors import InputError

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
