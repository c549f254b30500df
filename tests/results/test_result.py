import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fairocp
from fairocp.report.pulses import leaps

FORMAT_1 = Path(__file__).parent / "format_1"
pytestmark = pytest.mark.filterwarnings("error::fairocp.FairocpWarning")


@pytest.fixture(scope="module")
def result():
    return fairocp.run(fairocp.load_scenario("heavy", {"horizon": 3}), "nominal")


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FORMAT_1 / "robust", tmp_path / "run"))


def edit(path, change):
    path.write_bytes(change(path.read_bytes().decode()).encode())


def test_the_trajectory_has_a_row_at_each_decision_and_one_at_the_horizon(result, tmp_path):
    header, *rows = (result.save(tmp_path, []) / "trajectory.csv").read_text().splitlines()
    assert header == (
        "t,price,admission,arrivals_elastic,arrivals_inelastic,waiting_elastic,waiting_inelastic,"
        "queue,unfairness,revenue,status"
    )
    assert [row.partition(",")[0] for row in rows] == [str(k / 10) for k in range(31)]
    assert rows[-1].startswith("3.0,,,,,")
    assert rows[0].endswith(",0.0,ok")


def test_the_summary_follows_from_the_schedule():
    scenario = fairocp.load_scenario("heavy", {"horizon": 1.2, "noise": 0})
    prices = np.arange(12) / 2
    result = fairocp.replay(scenario, prices, np.ones(12))
    summary, classes = result.summary, result.classes
    assert summary["format_version"] == 2
    assert summary["mean_price"] == pytest.approx(2.75)
    assert summary["late_price"] == pytest.approx((0.4 * 4.5 + 5 + 5.5) / 2.4)
    assert summary["revenue"] == result.trajectory["revenue"].iloc[-1]
    assert summary["paid_price"] == pytest.approx(
        summary["revenue"] / (classes["users"] @ classes["served_share"])
    )
    assert summary["max_queue"] >= result.trajectory["queue"].max()
    assert summary["max_unfairness"] >= result.trajectory["unfairness"].max()
    assert (summary["limits_held"], summary["fallback_steps"]) == (True, 0)
    assert classes["users"].tolist() == pytest.approx([7 * 1.2, 4 * 1.2])
    assert classes.filter(like="share").sum(axis=1).tolist() == pytest.approx([1, 1])
    assert summary["versions"]["fairocp"] == fairocp.__version__


def test_a_pulse_is_a_leap_after_a_fall(result):
    prices = np.array([10, 0, 0, 10, 0, 1, 9, 9.0])
    assert leaps(result.scenario.control, prices, np.ones(8)).tolist() == [3, 6]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fairness.threshold": float("inf")},
        {"classes.elastic.demand": 0, "classes.inelastic.demand": 0},
        {"classes.elastic.name": 'a,"b" #é', "classes.inelastic.name": "=1+1"},
        {"classes.elastic.name": "a", "classes.inelastic.name": "a.1"},
    ],
)
def test_a_saved_result_loads_to_the_last_bit(changes, tmp_path):
    saved = fairocp.run(fairocp.load_scenario("heavy", {"horizon": 2, **changes}), "robust")
    loaded = fairocp.load_result(saved.save(tmp_path, []))
    pd.testing.assert_frame_equal(loaded.trajectory, saved.trajectory, check_exact=True)
    assert (loaded.summary, loaded.scenario, loaded.policy) == (
        saved.summary,
        saved.scenario,
        "robust",
    )


@pytest.mark.parametrize("name", ["tariff", "whole"])
def test_folders_of_format_2_load_whole(name):
    """Every later release must open these too."""
    folder = FORMAT_1.with_name("format_2") / name
    result = fairocp.load_result(folder)
    assert result.summary == json.loads((folder / "summary.json").read_bytes())
    written = result.trajectory.to_csv(index=False, lineterminator="\n").encode()
    assert written == (folder / "trajectory.csv").read_bytes()
    scenario = result.scenario
    assert (scenario.control.price_hold, scenario.costs.waiting) == (1, 0.1)
    assert scenario.parameters["cap"] == 4 and str(result.trajectory["timestamp"].dt.tz) == "UTC"
    assert (result.tariff is not None, "quota" in result.trajectory) == (
        name == "tariff",
        name == "whole",
    )


@pytest.mark.parametrize("policy", ["robust", "offline"])
def test_folders_of_format_1_load_whole(policy):
    """Every later release must open these. Never write them again."""
    result = fairocp.load_result(FORMAT_1 / policy)
    assert result.policy == policy
    assert result.summary == json.loads((FORMAT_1 / policy / "summary.json").read_bytes())
    assert result.trajectory.to_csv(index=False, lineterminator="\n").encode() == (
        (FORMAT_1 / policy / "trajectory.csv").read_bytes()
    )
    assert result.classes.index.tolist() == ["café", "steady"]
    controls = result.trajectory.iloc[:-1]
    for scenario in (result.scenario, FORMAT_1 / "scenario.toml"):
        again = fairocp.replay(scenario, controls["price"], controls["admission"])
        assert again.summary["revenue"] == pytest.approx(result.summary["revenue"], rel=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_encoding_and_line_ending_change_nothing(folder, encoding):
    before = fairocp.load_result(folder)
    for name in ("trajectory.csv", "summary.json", "scenario.toml"):
        (folder / name).write_bytes(
            (folder / name).read_bytes().decode().replace("\n", "\r\n").encode(encoding)
        )
    after = fairocp.load_result(folder)
    assert after.trajectory.equals(before.trajectory)
    assert after.summary == before.summary


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("\n", ",\n") + ",,,\n",
    ],
)
def test_other_separators_and_padding_give_the_same_table(folder, change):
    before = fairocp.load_result(folder)
    edit(folder / "trajectory.csv", change)
    with pytest.warns(fairocp.FairocpWarning, match="trajectory.csv has been edited"):
        pd.testing.assert_frame_equal(
            fairocp.load_result(folder).trajectory, before.trajectory, check_exact=True
        )


def swap_rows(text):
    header, first, second, *rest = text.splitlines()
    return "\n".join([header, second, first, *rest])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("trajectory.csv", lambda text: "", "not the CSV"),
        ("trajectory.csv", lambda text: text.replace(",", ";").replace(".", ","), "t is no number"),
        (
            "trajectory.csv",
            lambda text: text.replace("most_waiting_steady", "x"),
            "no column 'most_waiting_steady'",
        ),
        (
            "trajectory.csv",
            lambda text: text.replace("\n", ",price\n", 1),
            "two columns named 'price'",
        ),
        ("trajectory.csv", lambda text: text.replace(".", ","), "not the CSV"),
        (
            "trajectory.csv",
            lambda text: text.rstrip().rpartition("\n")[0],
            "has 6 rows, but its scenario needs 7",
        ),
        ("trajectory.csv", lambda text: text[:-30], "row 7: .* is no number"),
        ("trajectory.csv", lambda text: text.replace("\n0.25,", "\ninf,"), "row 2: t is no number"),
        ("trajectory.csv", lambda text: text.replace("\n1.5,,", "\n1.5,3,"), "price must be empty"),
        ("trajectory.csv", swap_rows, "row 1: t does not rise"),
        ("trajectory.csv", lambda text: text.replace(",ok", ",", 1), "status is empty"),
        (
            "trajectory.csv",
            lambda text: text.replace(",ok", ",fallback", 1),
            "disagree on the statuses",
        ),
        ("trajectory.csv", lambda text: re.sub(r"(\.\d{6})\d+", r"\1", text), "edited or rounded"),
        ("summary.json", lambda text: text[:100], "not valid JSON"),
        ("summary.json", lambda text: "[]", "not a fairocp summary"),
        (
            "summary.json",
            lambda text: text.replace('version": 1', 'version": 99'),
            "upgrade fairocp",
        ),
        (
            "summary.json",
            lambda text: text.replace("max_queue", "peak"),
            "'max_queue': field required",
        ),
        (
            "summary.json",
            lambda text: text.replace("true", '"false"'),
            "'limits_held': input should be",
        ),
        (
            "summary.json",
            lambda text: re.sub(r'(late_price": )[^,]+', r"\1NaN", text),
            "finite number",
        ),
        (
            "summary.json",
            lambda text: text.replace("{", '{"revenue": 1,', 1),
            "'revenue' is given twice",
        ),
        (
            "summary.json",
            lambda text: (FORMAT_1 / "offline/summary.json").read_text(),
            "from another run",
        ),
    ],
)
def test_damage_is_refused_in_one_line(folder, name, change, message):
    edit(folder / name, change)
    with pytest.raises(fairocp.InputError, match=message) as caught:
        fairocp.load_result(folder)
    assert name in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["scenario.toml", "trajectory.csv", "summary.json"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(fairocp.InputError, match=name):
        fairocp.load_result(folder)


def test_an_edit_that_leaves_the_files_consistent_is_warned_of(folder):
    edit(folder / "scenario.toml", lambda text: text.replace("seed = 3", "seed = 4"))
    with pytest.warns(fairocp.FairocpWarning, match="scenario.toml has been edited"):
        assert fairocp.load_result(folder).scenario.seed == 4


def test_a_folder_of_results_lists_them():
    with pytest.raises(fairocp.InputError, match="give one of its folders: offline, robust"):
        fairocp.load_result(FORMAT_1)
