"""The same users, written down in other ways, give the same constants."""

import os
from pathlib import Path

import pandas as pd
import pytest

import fairocp

TIMES = ["arrived", "left", "finished"]
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


def each_time(log, convert):
    return log.assign(**{name: convert(log[name]) for name in TIMES})


@pytest.fixture(scope="module")
def log():
    """It runs over midnight."""
    log = fairocp.example_log(days=1)
    return each_time(log, lambda times: times.dt.floor("s") + pd.Timedelta("12h"))


@pytest.fixture(scope="module")
def estimates(log):
    return fairocp.fit(log).table["estimate"]


def with_durations(log):
    seconds = log[TIMES].diff(axis=1) / pd.Timedelta("1s")
    table = log.drop(columns=TIMES[1:]).assign(wait=seconds["left"], talk=seconds["finished"])
    return table, {"log.wait": "wait", "log.duration": "talk", "log.duration_unit": "1s"}


def with_a_date_apart(log):
    table = each_time(log, lambda times: times.dt.strftime("%H:%M:%S"))
    return table.assign(day=log["arrived"].dt.strftime("%d %b %Y")), {"log.date": "day"}


def in_other_words(log):
    words = {"admitted": "OK", "balked": 0, "abandoned": "weg"}
    table = log.assign(outcome=log["outcome"].map(lambda word: words.get(word, word)))
    table["price"] = [f"{price:.2f} €".replace(".", ",") for price in log["price"]]
    keys = {f"log.{outcome}": word for outcome, word in words.items()}
    return table.rename(columns={"class": "Art"}), keys | {"log.class": "art"}


def in_utc(log):
    table = each_time(log, lambda times: times.dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC"))
    return table, {"log.time_zone": "Asia/Tokyo"}


def in_seconds(log):
    table = each_time(log, lambda times: (times - pd.Timestamp("2024-01-01")).dt.total_seconds())
    return table, {"log.time_format": "seconds"}


@pytest.mark.parametrize(
    "layout", [with_durations, with_a_date_apart, in_other_words, in_utc, in_seconds]
)
def test_another_layout(layout, log, estimates, tmp_path):
    table, keys = layout(log)
    table.to_csv(tmp_path / "log.csv", sep=";", index=False)
    fit = fairocp.fit(tmp_path / "log.csv", keys)
    assert fit.table["estimate"].to_dict() == pytest.approx(estimates.to_dict(), rel=1e-3)


def test_rows_that_come_twice_count_once(log, estimates):
    fit = fairocp.fit(pd.concat([log, log[:200]])[::-1])
    assert "rows with the same times as an earlier row" in fit.warnings[0]
    assert fit.table["estimate"].to_dict() == pytest.approx(estimates.to_dict(), rel=0.02)


def test_prices_may_be_known_only_for_those_who_paid(log, estimates):
    fit = fairocp.fit(log.assign(price=log["price"].where(log["outcome"] == "admitted")))
    assert "that of the nearest arrival" in fit.warnings[0]
    key = "classes.private.balking.midpoint"
    assert fit.table["estimate"][key] == pytest.approx(estimates[key], rel=0.03)


def test_another_unit_of_time_scales_the_rates(log, estimates):
    fit = fairocp.fit(log, {"log.time_unit": "1min"})
    keys = ["classes.taxi.demand", "classes.private.base_dropout", "service.max_rate"]
    assert (60 * fit.table["estimate"][keys]).tolist() == pytest.approx(estimates[keys].tolist())
    assert fit.scenario.horizon == 7 * 24 * 60


def test_impossible_rows_are_counted_and_named(log, tmp_path):
    table = log.astype(dict.fromkeys(TIMES, object))
    a, b, c, d, e, f = table.index[table["outcome"] == "admitted"][10:16]
    table.loc[[a, b], "arrived"] = ["soon", "2024-01-01 25:61:00"]
    table.loc[c, "left"] = pd.Timestamp("2024-01-01")
    table.loc[d, TIMES] = pd.Timestamp("2042-01-01 12:00")
    table.loc[e, "finished"] += pd.Timedelta("30D")
    table.loc[f, "price"] = -4
    table.to_csv(tmp_path / "log.csv", index=False)
    fit = fairocp.fit(tmp_path / "log.csv")
    assert [line.removeprefix("log.csv: left out ") for line in fit.warnings[:5]] == [
        f"2 rows with no readable time in column 'arrived' (line {a + 2}, line {b + 2})",
        f"1 row with an arrival far from all the others (line {d + 2})",
        f"1 row with a user who left the queue before arriving (line {c + 2})",
        f"1 row with a wait or a stay far beyond all others (line {e + 2})",
        f"1 row with no price of 0 or more (line {f + 2})",
    ]
    assert f"{len(log) - 6:,} users" in repr(fit)


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        (lambda log: log.drop(columns="left"), {}, "set log.left or log.wait"),
        (lambda log: log.assign(outcome="AGENT"), {}, "has 'AGENT'; say what each means"),
        (lambda log: log[:10], {}, "a fit needs at least 20"),
        (lambda log: log.assign(arrived="01/02/2024 10:00"), {}, "set log.day_first"),
        (lambda log: log.assign(w=1), {"log.wait": "w"}, "set log.duration_unit"),
        (lambda log: log, {"log.price": "fee"}, "log.price: the DataFrame has no column 'fee'"),
        (lambda log: log, {"log.arived": "x"}, "did you mean arrived"),
        (lambda log: log, {"log.time_zone": "Mars"}, "log.time_zone: 'Mars'"),
        (lambda log: log, {"control.price_max": "high"}, "control.price_max: must be"),
    ],
)
def test_a_refusal_names_the_key(log, change, keys, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.fit(change(log), keys)


@pytest.mark.slow
def test_a_banks_call_centre():
    path = Path(os.environ.get("FAIROCP_DATA", ""), "bank-1999-02.tsv")
    if not path.is_file():
        pytest.skip(f"{path.name} is not in the folder named by FAIROCP_DATA")
    keys = {"date": "date", "arrived": "vru_exit", "time_format": "%y%m%d", "class": "priority"}
    keys |= {"wait": "q_time", "duration": "ser_time", "duration_unit": "1s", "time_unit": "1min"}
    keys |= {"admitted": "AGENT", "abandoned": "HANG", "ignored": "PHANTOM"}
    fit = fairocp.fit(path, {"log": keys})
    service = fit.scenario.service
    assert "31,094 users" in repr(fit)
    assert service.critical_queue / service.max_rate == pytest.approx(2.94, rel=0.01)
    rates = [user.base_dropout for user in fit.scenario.classes]
    assert rates == pytest.approx([0.276, 0.167, 0.0935], rel=0.01)
