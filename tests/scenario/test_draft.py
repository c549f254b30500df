import gzip
import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairocp.errors import FairocpWarning, InputError
from fairocp.scenario.draft import draft
from fairocp.scenario.load import load_scenario

CASES = Path(__file__).parents[1] / "data" / "cases"
HOURS = pd.date_range("2024-03-13", periods=48, freq="h")
RANDOM = np.random.default_rng(0)
FIRST, SECOND = RANDOM.poisson(40, 48), RANDOM.poisson(20, 48)


def totals(file, **settings):
    """Each class's arrivals in the draft for a file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        text = draft(file, {f"data.{key}": value for key, value in settings.items()})
        assert text.isascii()
        scenario = load_scenario(tomllib.loads(text))
    return {user.name: sum(user.demand.rates) * user.demand.interval for user in scenario.classes}


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="demand.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


@pytest.mark.parametrize(
    ("case", "total"),
    {
        "01": 335, "02": 239, "03": 200, "04": 335, "05": 420, "07": 8515, "08": 110, "10": 335,
        "11": 131, "12": 420, "14": 5305, "15": 335, "16-zip": 335, "17": 335, "18": 335,
    }.items(),
)  # fmt: skip
def test_the_sample_files(case, total):
    (file,) = (path for path in CASES.glob(f"{case}*/*") if path.suffix != ".toml")
    assert sum(totals(file).values()) == pytest.approx(total)


def test_a_total_gives_way_to_its_parts(saved):
    frame = pd.DataFrame({"instant": range(48), "day": HOURS.date, "hr": HOURS.hour, "temp": 0.3})
    frame = frame.assign(code=RANDOM.integers(1, 4, 48), a=FIRST, b=SECOND, cnt=FIRST + SECOND)
    assert totals(saved(frame)) == pytest.approx({"a": FIRST.sum(), "b": SECOND.sum()})


def test_one_count_among_measurements_is_split_in_two(saved):
    frame = pd.DataFrame({"Date": HOURS.strftime("%d/%m/%Y"), "Bike Count": FIRST})
    frame = frame.assign(Hour=HOURS.hour, Feuchte=SECOND, Sonne=SECOND / 7, Holiday="No")
    expected = {"elastic": 0.6 * FIRST.sum(), "inelastic": 0.4 * FIRST.sum()}
    assert totals(saved(frame)) == pytest.approx(expected)


def test_a_log_with_labels(saved):
    times = HOURS[0] + pd.to_timedelta(np.sort(RANDOM.uniform(0, 20, 300)), unit="h").round("s")
    kinds = ["gold"] * 100 + ["basic"] * 200
    frame = pd.DataFrame({"id": range(300), "opened": times, "tier": kinds, "bags": 2})
    assert totals(saved(frame)) == pytest.approx({"basic": 200, "gold": 100})
    assert sum(totals(saved(frame[["opened"]])).values()) == pytest.approx(300)


def test_a_long_table_without_its_totals(tmp_path):
    frame = pd.DataFrame({"when": HOURS, "car": FIRST, "bus": SECOND, "Total": FIRST + SECOND})
    long = frame.melt("when", var_name="mode", value_name="vehicles")
    (file := tmp_path / "counts.csv.gz").write_bytes(gzip.compress(long.to_csv().encode()))
    assert totals(file) == pytest.approx({"car": FIRST.sum(), "bus": SECOND.sum()})


@pytest.mark.parametrize(
    "time",
    [
        range(48),
        np.arange(48) / 4,
        HOURS.as_unit("s").astype("int64"),
        HOURS.strftime("%Y%m%d%H"),
        pd.date_range("2024-03-13", periods=48, freq="10s"),
        pd.date_range("2024-03-13", periods=48, freq="D").strftime("%d.%m.%Y"),
    ],
)
def test_any_kind_of_time_and_any_name(saved, time):
    names = ['Entrées "A"', "入口 🚲"]
    file = saved(pd.DataFrame({"time": time, names[0]: FIRST, names[1]: SECOND}), "zählung.csv")
    assert totals(file) == pytest.approx({names[0]: FIRST.sum(), names[1]: SECOND.sum()})


def test_a_long_idle_beginning_is_skipped(saved):
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=200, freq="h")})
    frame["n"] = [0] * 100 + [10] * 100
    assert sum(totals(saved(frame)).values()) == pytest.approx(480)
    assert sum(totals(saved(frame), start="2024-01-09").values()) == pytest.approx(80)


def test_every_number_that_is_not_the_users_is_marked(saved):
    text = draft(saved(pd.DataFrame({"time": HOURS, "n": FIRST})), {})
    lines = [line for line in text.splitlines() if re.match(r"\w.* = \d", line)]
    assert len(lines) == 12
    assert all("assumed" in line.partition("#")[2] for line in lines)
    assert 0.8 < tomllib.loads(text)["service"]["max_rate"] / FIRST.mean() < 1


def test_an_open_question_is_answered_aloud_or_by_the_user(saved):
    file = saved("time,n\n03/04/2024,1\n04/04/2024,2\n05/04/2024,3\n")
    with pytest.warns(FairocpWarning, match="assumed data.day_first = true"):
        assert re.search(r"day_first = true +# assumed", draft(file, {}))
    assert "\nday_first = false\n" in draft(file, {"data.day_first": False})


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("name,n\nx,1\ny,2\n", {}, "no column of time.*--set data.time"),
        ("", {}, "is empty"),
        ("2024-03-04 08:00,1\n2024-03-04 09:00,2\n", {}, "has no header"),
        ("time,n\n0,1\n1,2\n", {"horizon": 3}, "only the keys of"),
        ("time,n\n0,1\n1,2\n", {"data.gaps": "skip"}, "data.gaps"),
        ("time,n\n0,0\n1,0\n2,0\n", {}, "no arrivals"),
    ],
)
def test_refusals(saved, content, settings, message):
    with pytest.raises(InputError, match=message):
        draft(saved(content), settings)
