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

DRAFTS = Path(__file__).parent / "drafts"
CASES = Path(__file__).parents[1] / "data" / "cases"
HOURS = pd.date_range("2024-03-13", periods=48, freq="h")
RANDOM = np.random.default_rng(0)
FIRST, SECOND = RANDOM.poisson(40, 48), RANDOM.poisson(20, 48)


def drafted(file, **settings):
    """Each class's arrivals in the draft for a file, its scenario, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        text = draft(file, {f"data.{key}": value for key, value in settings.items()})
        warned = "\n".join(str(warning.message) for warning in caught)
        scenario = load_scenario(tomllib.loads(text))
    assert text.isascii()
    assert all(warning.category is FairocpWarning for warning in caught)
    found = {user.name: sum(user.demand.rates) * user.demand.interval for user in scenario.classes}
    return found, scenario, warned


def totals(file, **settings):
    return drafted(file, **settings)[0]


def split(total):
    return {"elastic": 0.6 * total, "inelastic": 0.4 * total}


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
    file = saved("time,n\n03/04/2024,10\n04/04/2024,20\n05/04/2024,30\n")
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
        ('{"time": "2024-03-04", "n": 1}\n{"time": "2024-03-05", "n": 2}\n', {}, "is JSON Lines"),
        ('[\n  {"time": "2024-03-04", "n": 1}\n]', {}, "is JSON;"),
        ("<html><table><tr><td>2024-03-04</td></tr></table>", {}, "HTML"),
        ("id,time,n\n7,2024-03-04,5\n8,,6\n9,2024-03-06,7\n", {}, "line 3.*is blank"),
        ("id,at,n\n7,2024-03-04,5\n8,2024-03-05,6\n9,2024-13-36,7\n", {}, "line 4.*not a date"),
        ("time,n\n0,0\n1,0\n2,0\n", {}, "no arrivals"),
    ],
)
def test_refusals(saved, content, settings, message):
    with pytest.raises(InputError, match=message):
        draft(saved(content), settings)


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "first-time": {"first_time": 5366, "returning": 932},
        "full-time": {"full_time": 5879, "part_time": 1024},
        "serial-stamps": {"member": 17, "visitor": 7},
        "export-stamp": split(40),
        "exits": split(1989),
    }.items(),
)
def test_files_whose_names_mislead(name, expected):
    assert totals(DRAFTS / f"{name}.csv") == pytest.approx(expected)


@pytest.mark.parametrize(("name", "hours"), [("serial-stamps", 3.25), ("export-stamp", 39.75)])
def test_the_time_is_that_of_the_arrivals(name, hours):
    _, scenario, _ = drafted(DRAFTS / f"{name}.csv")
    assert scenario.calendar.start.startswith("2024-05-14")
    assert scenario.horizon * scenario.calendar.unit_seconds == hours * 3600


def test_many_columns_are_all_taken_or_the_share_left_is_told(saved):
    assert sum(totals(DRAFTS / "many-columns.csv").values()) == pytest.approx(140_485)
    gates = pd.DataFrame(np.random.default_rng(1).poisson(np.arange(1, 21) * 30, (48, 20)))
    found, _, warned = drafted(saved(gates.add_prefix("gate ").assign(time=HOURS)))
    assert list(found.values()) == pytest.approx(gates.sum().iloc[8:].tolist())
    assert f"{gates.sum().iloc[:8].sum() / gates.sum().sum():.0%} of their sum" in warned


def test_a_sparse_log_gets_a_typical_stretch():
    found, scenario, _ = drafted(DRAFTS / "sparse-log.csv")
    assert 50 < sum(found.values()) < 85  # 400 of its rows lie in 12 days, and a draft takes two.
    assert scenario.service.capacity >= 3


def test_a_thin_log_is_drafted_by_the_day_with_room_for_whole_users(saved):
    days = np.sort(np.random.default_rng(1).uniform(0, 400, 300))
    times = HOURS[0] + pd.to_timedelta(days, unit="D").round("s")
    found, scenario, _ = drafted(saved(pd.DataFrame({"at": times})))
    assert sum(found.values()) == pytest.approx((days < days[0] + 48).sum())
    assert load_scenario(scenario, {"users.kind": "whole"}).service.capacity >= 3


NOISE = np.random.default_rng(2)
THIRD = NOISE.poisson(9, 48)
WAVE = np.round(15 + 6 * np.sin(np.arange(48) / 4))
BOTH = {"a": FIRST, "b": SECOND}
BESIDE_COUNTS = {
    "a serial number": ({"Lfd": range(7001, 7049)}, ""),
    "an identifier": ({"record_id": NOISE.integers(10**5, 10**6, 48)}, ""),
    "a total": ({"Kaikki": FIRST + SECOND}, ""),
    "a mistyped total": ({"z": FIRST + SECOND + (np.arange(48) == 5)}, ""),
    "a copy": ({"a again": FIRST}, ""),
    "a price and the weather": ({"Preis": THIRD, "rain_mm": THIRD + 1, "load (%)": THIRD + 2}, ""),
    "a mean wait": ({"avg_queue_time": THIRD, "wait_s": THIRD * 9}, ""),
    "parts of the date": ({"year": 2024, "day": HOURS.day, "hour": HOURS.hour}, ""),
    "a weekday": ({"päivä": HOURS.day_name()}, ""),
    "a constant stamp": ({"Stand": "2024-06-20 15:15"}, ""),
    "a stamp of loading": ({"updated_at": HOURS + pd.Timedelta("3h")}, ""),
    "an unknown measure": ({"lämpötila": WAVE}, "lämpötila"),
    "unknown fractions": ({"tuuli": THIRD / 7}, "tuuli"),
    "an unknown flag": ({"pyhä": NOISE.integers(0, 2, 48)}, "pyhä"),
    "an unknown constant": ({"asema": 412}, "asema"),
    "a running total": ({"so far": FIRST.cumsum()}, "so far"),
    "outflows": ({"Ausgänge": THIRD, "checked_out": THIRD + 3}, "Ausgänge"),
    "unknown identifiers": ({"viite": NOISE.integers(10**4, 10**5, 48)}, "viite"),
    "identifiers named like counts": ({"Call Number": NOISE.integers(10**5, 10**6, 48)}, "Call"),
    "a total that is reset daily": ({"tänään": FIRST.reshape(2, 24).cumsum(1).ravel()}, "tänään"),
    "a balance": ({"saldo": SECOND - THIRD - 11}, "saldo"),
}


@pytest.mark.parametrize("kind", BESIDE_COUNTS)
@pytest.mark.parametrize("first", [True, False])
def test_other_columns_beside_the_counts_are_left(saved, kind, first):
    others, named = BESIDE_COUNTS[kind]
    own = {"when": HOURS, **BOTH}
    found, _, warned = drafted(saved(pd.DataFrame(others | own if first else own | others)))
    assert sorted(found.values()) == pytest.approx([SECOND.sum(), FIRST.sum()])
    assert named in warned and bool(named) == bool(warned)


TABLES = {
    "nested totals": ({**BOTH, "ab": FIRST + SECOND, "c": THIRD, "abc": FIRST + SECOND + THIRD}, 3),
    "entries, exits and their sum": ({"in": FIRST, "out": SECOND, "both": FIRST + SECOND}, 1),
    "outcomes": ({"offered": FIRST + SECOND, "answered": FIRST, "abandoned": SECOND}, 2),
    "a total with an unlisted part": ({**BOTH, "Total": FIRST + SECOND + THIRD}, 3),
    "two ways to split a total": (
        {**BOTH, "young": THIRD, "old": FIRST + SECOND - THIRD, "n": FIRST + SECOND},
        2,
    ),
    "two ways to split, and no total": ({**BOTH, "young": THIRD, "old": FIRST + SECOND - THIRD}, 2),
    "names with words of time": ({"day_pass": FIRST, "season_ticket": SECOND, "2nd": THIRD}, 3),
    "names of places": ({"station_a": FIRST, "sensor 2": SECOND}, 2),
    "names of measures": ({"phone": FIRST, "long_distance": SECOND, "West End": THIRD}, 3),
    "one count with the name of a measure": ({"paid": FIRST}, 1),
}


@pytest.mark.parametrize("kind", TABLES)
def test_nobody_is_counted_twice_or_lost(saved, kind):
    columns, parts = TABLES[kind]
    found = totals(saved(pd.DataFrame({"when": HOURS, **columns})))
    assert sum(found.values()) == pytest.approx(np.sum([FIRST, SECOND, THIRD][:parts]))


@pytest.mark.parametrize("total", ["Kaikki", "All sites"])
@pytest.mark.parametrize("others", [{}, {"exits": 7}, {"lämpötila": np.tile(WAVE, 3)}])
def test_a_label_that_adds_up_the_others_is_left(saved, total, others):
    frame = pd.DataFrame({"when": HOURS, **BOTH, total: FIRST + SECOND})
    long = frame.melt("when", var_name="site", value_name="kävijät").assign(**others)
    assert totals(saved(long)) == pytest.approx({"a": FIRST.sum(), "b": SECOND.sum()})


def test_a_second_total_is_not_left_in_silence(saved):
    cars = {**BOTH, "cars": FIRST + SECOND}
    bikes = {"c": THIRD, "d": THIRD[::-1], "bikes": THIRD + THIRD[::-1]}
    assert (
        "left out 'c', 'd', 'bikes'"
        in drafted(saved(pd.DataFrame({"at": HOURS} | cars | bikes)))[2]
    )


def test_an_unknown_measure_among_known_ones_does_not_move_with_the_demand(saved):
    visitors = FIRST + 20 * WAVE
    frame = pd.DataFrame({"at": HOURS, "visitors": visitors, "temp": WAVE, "suunta": THIRD * 9})
    assert totals(saved(frame)) == pytest.approx(split(visitors.sum()))


@pytest.mark.parametrize(
    ("others", "lost"),
    [
        ({"out": THIRD}, True),
        ({"north exit": FIRST[::-1], "south exit": SECOND[::-1]}, True),
        ({"temperature": THIRD}, True),
        ({"take out": THIRD}, False),
        ({"All Saints": THIRD}, False),
        ({"c": SECOND}, False),
    ],
)
def test_only_the_labels_of_arrivals_are_taken(saved, others, lost):
    long = pd.DataFrame({"when": HOURS, **BOTH, **others}).melt("when", var_name="what")
    taken = BOTH if lost else BOTH | others
    assert totals(saved(long)) == pytest.approx({name: taken[name].sum() for name in taken})


def test_sites_are_added_up_under_each_column(saved):
    sites = [pd.DataFrame({"when": HOURS, "asema": code, **BOTH}) for code in (101, 205)]
    found, _, warned = drafted(saved(pd.concat(sites).assign(a=[*FIRST, *THIRD])))
    assert found == pytest.approx({"a": FIRST.sum() + THIRD.sum(), "b": 2 * SECOND.sum()})
    assert "data.repeats" in warned


SECONDS = np.sort(NOISE.integers(0, 40 * 3600, 200))
CAME = HOURS[0] + pd.to_timedelta(SECONDS, unit="s")
WENT = CAME + pd.to_timedelta(NOISE.integers(60, 900, 200), unit="s")
UNIX = CAME.as_unit("s").astype("int64")
CLOCK = "%H:%M:%S"
LOGS = {
    "the end comes first": {"t2": WENT, "t1": CAME},
    "a date apart from clocks": {
        "pvm": CAME.strftime("%d.%m.%Y"),
        "kesto": (HOURS[0] + (WENT - CAME)).strftime(CLOCK),
        "loppu": WENT.strftime(CLOCK),
        "alku": CAME.strftime(CLOCK),
    },
    "a clock with zeros for none": {
        "day": CAME.strftime("%y%m%d"),
        "served": np.where(SECONDS % 7, WENT.strftime(CLOCK), "0:00:00"),
        "rang": CAME.strftime(CLOCK),
    },
    "an export's date": {"Stand": "2024-06-20", "Tag": CAME.date, "Um": CAME.strftime(CLOCK)},
    "a date of birth": {"born": HOURS[0] - pd.to_timedelta(SECONDS[::-1] // 9, "D"), "at": CAME},
    "numbers like Excel's": {"Nummer": 45000 + np.arange(200) * 2, "Eingang": CAME},
    "numbers like Unix times": {"Beleg": 1_700_000_000 + np.arange(200) * 3, "Eingang": CAME},
    "Unix times with no name": {"Lfd": range(200), "aika": UNIX},
    "Excel's stamps": {"Lfd": range(45000, 45200), "aika": UNIX / 86400 + 25569},
    "durations in milliseconds": {"ring_ms": SECONDS % 250, "aika": UNIX * 1000},
    "a constant stamp": {"Stand": "2024-06-20 15:15", "aika": UNIX},
    "the stamps of an export": {"Stand": HOURS[47] + pd.to_timedelta(range(200), "ms"), "at": CAME},
    "a clock with no colons": {"pvm": CAME.date, "klo": CAME.strftime("%H%M%S").astype(int)},
    "a clock with an empty date": {"pvm": CAME.date, "klo": CAME.strftime(f"12/30/1899 {CLOCK}")},
    "numbers about each arrival": {"at": CAME, "bags": SECONDS % 4, "kg": SECONDS % 90},
    "a weekday for a label": {"at": CAME, "päivä": CAME.day_name()},
}


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_log_is_timed_by_its_arrivals(saved, kind, order):
    found, scenario, _ = drafted(saved(pd.DataFrame(LOGS[kind])[::order]))
    assert found == pytest.approx(split(200))
    assert pd.Timestamp(scenario.calendar.start).tz_localize(None) == CAME[0]
    assert scenario.horizon == pytest.approx(np.ptp(SECONDS) / 3600, abs=0.25)


def test_the_exits_in_a_log_are_left(saved):
    events = [
        pd.DataFrame({"at": CAME, "event": "entry"}),
        pd.DataFrame({"at": WENT, "event": "exit"}),
    ]
    found, _, warned = drafted(saved(pd.concat(events).sort_values("at")))
    assert found == pytest.approx(split(200)) and "left out 'exit'" in warned


@pytest.mark.parametrize("stamps", [UNIX, UNIX / 86400 + 25569])
def test_coded_stamps_need_neither_a_name_nor_an_order(saved, stamps):
    frame = pd.DataFrame({"aika": stamps}).sample(frac=1, random_state=0).assign(Lfd=range(200))
    assert drafted(saved(frame))[1].calendar.start.startswith(CAME[0].isoformat())


def test_a_log_of_dates_alone_is_spread_over_each_day(saved):
    found, scenario, warned = drafted(saved(pd.DataFrame({"Lfd": range(200), "day": CAME.date})))
    assert (found, warned) == (pytest.approx(split(200)), "")
    assert min(scenario.classes[0].demand.rates) > 0


def test_a_log_of_groups_is_added_up(saved):
    frame = pd.DataFrame({"at": CAME, "count": SECONDS % 4 + 1})
    assert totals(saved(frame)) == pytest.approx(split(frame["count"].sum()))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"at": CAME, "joined": CAME - pd.to_timedelta(SECONDS % 99 + 2, "D")}, "than 'joined'"),
        ({"at": CAME, "passengers": SECONDS % 4 + 1}, "'passengers' says how many"),
        ({"ring_ms": SECONDS % 250, "note": "x"}, "fall within 0.2"),
        ({"Lfd": range(501, 701), "note": "x"}, "clearly holds the times"),
        ({"at": HOURS, "note": "x"}, "no column surely holds counts"),
        ({"at": HOURS, "meter": FIRST.cumsum()}, "running total"),
        ({"at": HOURS, "calls": FIRST, "kosteus": THIRD * 9}, "added up 'calls', 'kosteus'"),
        ({"at": HOURS, "入場": FIRST, "退場": np.roll(FIRST, 1)}, "added up '入場', '退場'"),
        ({"at": HOURS, "x": FIRST, "y": NOISE.binomial(FIRST, 0.7)}, "added up 'x', 'y'"),
        ({"at": HOURS, "2024": FIRST, "2023": SECOND}, "added up '2024', '2023'"),
        ({"at": HOURS, "viite": NOISE.integers(10**11, 10**12, 48)}, "columns are counts"),
        ({"at": HOURS, "n": FIRST / 1e4}, "few arrivals (0.19"),
    ],
)
def test_a_doubtful_or_absurd_draft_warns(saved, columns, message):
    assert message in drafted(saved(pd.DataFrame(columns)))[2]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"count_column": "b"}, SECOND.sum()),
        ({"layout": "log"}, 48),
        ({"layout": "log", "count_column": "a", "interval": "1h"}, FIRST.sum()),
    ],
)
def test_the_users_keys_outrank_the_guesses(saved, settings, expected):
    file = saved(pd.DataFrame({"at": HOURS, **BOTH}))
    assert totals(file, **settings) == pytest.approx(split(expected))


def test_a_formula_with_no_stored_value_is_named(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame({"when": HOURS, "z": "=C2+D2"})
    frame.to_excel(file := tmp_path / "demand.xlsx", index=False)
    with pytest.raises(InputError, match="row 2.*'z' is a formula with no stored value"):
        draft(file, {})
    frame.assign(**BOTH).to_excel(file, index=False)
    assert totals(file) == pytest.approx({"a": FIRST.sum(), "b": SECOND.sum()})
    with pytest.warns(FairocpWarning, match="left out 'z'"):
        assert "(formulas with no stored value)" in draft(file, {})
