"""Which runs `offline` and its bound cover, and how every table and note says so."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from cases import overloaded, whole

import fairocp
from fairocp.cli.commands import app

COVERAGE = ["covered_by_offline", "covered_by_bound", "assumptions_broken"]
SHORT = {"horizon": 1.2, "fairness.threshold": 0.1}

# Demand stops halfway through the one hold, so a price that is held to the end must be tiny.
STOPS_WITHIN_THE_HOLD = """
horizon = 10
service = { max_rate = 6, critical_queue = 5, capacity = 15 }
fairness = { threshold = 0.3, window = 10 }
control = { decision_window = 1, price_max = 10, price_hold = 10 }
offline = { effort = 0.01 }
classes = [
  { name = "elastic", price_sensitivity = 0.05, initial_waiting = 20, demand = [[5, 7], [5, 0]] },
  { name = "inelastic", price_sensitivity = 0, demand = [[5, 4], [5, 0]] },
]
"""


class Posts:
    """A user's policy, which calls every step `ok`."""

    def __init__(self, prices, admission=0.05):
        self.prices, self.admission = iter(prices), admission

    def step(self, observation):
        return fairocp.Decision(next(self.prices), self.admission)


def together(**results):
    return fairocp.Comparison(results["offline"].scenario, results)


def coverage(comparison, policy):
    return comparison.table.loc[policy, COVERAGE].tolist()


def test_a_price_that_is_cut_within_the_hold_is_marked_everywhere(tmp_path, capsys, undrawn):
    (scenario := tmp_path / "held.toml").write_text(STOPS_WITHIN_THE_HOLD)
    out = tmp_path / "out"
    command = ["compare", str(scenario), "--policies=nominal,offline", f"--out={out}", "--jobs=1"]
    app(command, standalone_mode=False)

    table = pd.read_csv(out / "comparison.csv", index_col="policy")
    assert list(table.columns[-4:]) == ["price_changes", *COVERAGE]
    assert table["limits_held"].all() and table.loc["nominal", "share_of_bound"] > 1.1
    assert table[COVERAGE].values.tolist() == [[False, False, "price_hold"], [True, True, "none"]]

    loaded = {name: fairocp.load_result(out / name) for name in table.index}
    assert loaded["nominal"].summary["rules_broken"] == ["price_hold"]
    assumed = loaded["offline"].summary["bound_assumes"]
    assert assumed == ["fluid", "capacity", "fairness", "price_hold"]

    page = (out / "report.html").read_text(encoding="utf-8")
    claim = "no policy that holds the limits and the price hold earns over"
    for shown in (capsys.readouterr().out, page, together(**loaded)._repr_html_()):
        assert "* Not covered by offline or its bound: nominal broke the price hold." in shown
        assert claim in shown and shown.count("%*") == 2
        for share in table.loc["nominal", ["share_of_offline", "share_of_bound"]]:
            assert f"{share:.1%}*" in shown
    assert "%, but it broke the price hold)" in page
    assert claim in loaded["offline"]._repr_html_()
    assert "no: price hold" in loaded["nominal"]._repr_html_()


@pytest.fixture(scope="module")
def ruled():
    """`offline` on three holds of two windows, between which the price may move by 0.4."""
    rules = {"price_hold": 0.4, "price_levels": [0, 0.3, 0.6], "price_rate_limit": 1.0}
    settings = {f"control.{key}": value for key, value in rules.items()}
    return fairocp.run(overloaded({**SHORT, **settings}), "offline")


@pytest.mark.filterwarnings("ignore:replay. the schedule leaves")
@pytest.mark.parametrize(
    ("prices", "expected"),
    [
        ([0, 0, 0.3, 0.3, 0, 0], [True, True, "none"]),
        ([0, 0, 0.3, 0.1 * 3, 0, 0], [True, True, "none"]),
        ([0.3, 0, 0, 0, 0, 0], [False, False, "price_hold"]),
        ([0, 0, 0, 0, 0, 0.3], [False, False, "price_hold"]),
        ([0, 0, 0.2, 0.2, 0, 0], [False, False, "price_levels"]),
        ([0, 0.1, 0, 0, 0, 0], [False, False, "price_hold price_levels"]),
        # The plain bound ignores the rate limits, so it still covers this one.
        ([0, 0, 0.6, 0.6, 0, 0], [False, True, "rate_limits"]),
        ([9, 9, 9, 9, 9, 9], [False, False, "fairness price_levels"]),
    ],
    ids=str,
)
def test_a_run_is_judged_by_its_controls(ruled, prices, expected):
    own = fairocp.run(ruled.scenario, Posts(prices))
    assert own.summary["steps"] == {"ok": 6}
    replayed = fairocp.replay(ruled.scenario, prices, np.full(6, 0.05))
    comparison = together(own=own, replayed=replayed, offline=ruled)
    assert coverage(comparison, "own") == coverage(comparison, "replayed") == expected
    assert comparison._repr_html_().count("%*") == 2 * expected.count(False)
    rules = [name for name in expected[2].split() if name not in ("none", "fairness")]
    assert own.summary["rules_broken"] == replayed.summary["rules_broken"] == rules


def test_a_folder_without_the_key_is_judged_all_the_same(ruled, tmp_path):
    folder = fairocp.run(ruled.scenario, "surge").save(tmp_path, [])
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.pop("rules_broken")[:2] == ["price_hold", "price_levels"]
    (folder / "summary.json").write_text(json.dumps(summary))
    (folder / ".fairocp.json").unlink()
    *covered, broken = coverage(together(surge=fairocp.load_result(folder), offline=ruled), "surge")
    assert covered == [False, False] and "price_hold price_levels" in broken


@pytest.mark.slow
def test_the_tighter_bound_covers_only_runs_that_keep_the_rate_limits():
    settings = {"control.admission_rate_limit": 0.1, "initial.admission": 0, "offline.effort": 2}
    few_schedules = {"horizon": 0.6, "control.price_levels": [0, 1], "offline.gap_tolerance": 0}
    scenario = overloaded({**settings, **few_schedules})
    comparison = fairocp.compare(scenario, {"leaps": Posts([1] * 3, 0.1), "offline": "offline"})
    summary = comparison["offline"].summary
    assert summary["tight_bound"] and summary["bound_assumes"][-1] == "rate_limits"
    assert coverage(comparison, "leaps") == [False, False, "rate_limits"]
    shown = comparison._repr_html_()
    assert "holds the limits, the price levels and the rate limits" in shown
    assert "ignores the rate limits" not in shown


def test_a_mean_is_not_covered_if_a_later_seed_is_not():
    scenario = overloaded({**SHORT, "horizon": 0.4, "noise": 0.3, "control.price_hold": 0.4})

    def cuts(seeded):
        return Posts([0.1, 0.1 if seeded.seed == scenario.seed else 0.0])

    policies = {"cuts": cuts, "offline": "offline"}
    comparison = fairocp.compare(scenario, policies, seeds=2, jobs=1)
    assert comparison["cuts"].summary["rules_broken"] == []
    assert coverage(comparison, "cuts") == [False, False, "price_hold"]
    assert list(comparison.table.columns[-4:]) == ["mean_wait_ci95", *COVERAGE]
    assert "cuts broke the price hold on some seed." in comparison._repr_html_()


def test_whole_users_are_never_covered():
    comparison = fairocp.compare(whole(SHORT), ["robust", "offline"])
    assert coverage(comparison, "robust") == [False, False, "fluid"]
    assert coverage(comparison, "offline") == [True, True, "none"]
    assert "robust met whole users." in comparison._repr_html_()


def test_a_run_that_breaks_a_users_constraint_is_not_covered():
    def extend(model):
        model.price.setub(0.1)

    policies = {"dear": Posts([0.5] * 6), "cheap": Posts([0.05] * 6), "offline": "offline"}
    comparison = fairocp.compare(overloaded(SHORT), policies, extend=extend)
    assert comparison.table.loc["dear", "share_of_bound"] > 1
    assert coverage(comparison, "dear") == [False, False, "constraints"]
    assert coverage(comparison, "cheap") == [True, True, "none"]


def test_separate_runs_that_pass_offline_say_why():
    scenario = overloaded(SHORT)
    best = fairocp.run(scenario, "offline")
    poor = fairocp.replay(scenario, np.full(6, 0.1), np.full(6, 0.05))
    bound = {key: best.summary[key] for key in ("upper_bound", "gap")}
    cut_short = dataclasses.replace(poor, summary={**poor.summary, **bound})
    comparison = together(better=best, offline=cut_short)
    assert coverage(comparison, "better") == [False, True, "known_to_offline"]
    assert "better found a schedule that offline" in comparison._repr_html_()

    lenient = overloaded({**SHORT, "fairness.threshold": 9, "service.capacity": 99})
    comparison = together(lenient=fairocp.run(lenient, "nominal"), offline=best)
    assert comparison.table.loc["lenient", "share_of_bound"] > 1
    assert coverage(comparison, "lenient") == [False, False, "same_scenario"]
