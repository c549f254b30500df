"""The mean wait, and the costs of waiting and of dropouts."""

import math

import numpy as np
import pytest
from cases import overloaded

import fairocp

OPTIMISING = ["nominal", "robust", "lookahead", "offline"]


def test_the_mean_wait_and_the_objective_in_closed_form():
    scenario = overloaded({"horizon": 4, "costs.waiting": 0.3, "costs.dropout": 2})
    summary = fairocp.replay(scenario, np.full(20, 4.0), np.full(20, 0.1)).summary

    def exposure(arrivals, drain):
        return arrivals / drain * 4 + (25 - arrivals / drain) * -math.expm1(-4 * drain) / drain

    elastic, inelastic = exposure(7, 0.3), exposure(4, 0.1)
    waits = [fate["mean_wait"] for fate in summary["classes"].values()]
    assert waits == pytest.approx([elastic / 53, inelastic / 41])
    assert summary["mean_wait"] == pytest.approx((elastic + inelastic) / 94)
    revenue, costs = 0.4 * (elastic + inelastic), 0.3 * (elastic + inelastic) + 2 * 0.2 * elastic
    assert summary["objective"] == pytest.approx(revenue - costs)
    assert summary["price_changes"] == 0


def test_a_cost_of_dropouts_makes_every_policy_lose_fewer_users():
    def dropped(cost):
        light = {"horizon": 4, "costs.dropout": cost, "offline.effort": 0.02, "noise": 0}
        comparison = fairocp.compare(fairocp.load_scenario("light", light), OPTIMISING)
        return np.array([one.classes["dropped_share"].sum() for one in comparison.results.values()])

    assert (dropped(100) < 0.5 * dropped(0)).all()


@pytest.mark.parametrize("policy", ["lookahead", "offline"])
def test_a_cost_of_waiting_shortens_the_wait(policy):
    free, costly = (
        fairocp.run(overloaded({"horizon": 8, "costs.waiting": cost}), policy).summary
        for cost in (0, 5)
    )
    assert costly["mean_wait"] < free["mean_wait"] and costly["revenue"] < free["revenue"]


def test_shares_and_the_gap_refer_to_the_objective():
    comparison = fairocp.compare(overloaded({"horizon": 4, "costs.waiting": 0.1}), OPTIMISING)
    table, summary = comparison.table, comparison["offline"].summary
    assert summary["objective"] <= summary["upper_bound"] < summary["revenue"] + 50
    assert summary["gap"] == pytest.approx(1 - summary["objective"] / summary["upper_bound"])
    shares = table["objective"] / summary["objective"]
    assert table["share_of_offline"].tolist() == pytest.approx(shares.tolist())


def test_a_negative_objective_has_a_gap_and_no_shares(tmp_path, undrawn):
    comparison = fairocp.compare(overloaded({"horizon": 2, "costs.waiting": 50}), OPTIMISING[2:])
    summary = comparison["offline"].summary
    assert summary["objective"] <= summary["upper_bound"] < 0 <= summary["gap"] < 0.1
    assert comparison.table[["share_of_offline", "share_of_bound"]].isna().all(axis=None)
    page = (comparison.save(tmp_path, []) / "report.html").read_text(encoding="utf-8")
    assert "has an objective over -" in page and "nan" not in page.split("<h2>")[0]


def test_an_objective_of_zero_has_no_gap():
    nobody = {f"classes.{name}.demand": 0 for name in ("elastic", "inelastic")}
    scenario = fairocp.load_scenario("heavy", {"horizon": 1, "costs.waiting": 1, **nobody})
    summary = fairocp.run(scenario, "offline").summary
    assert (summary["objective"], summary["gap"], summary["mean_wait"]) == (0, 0, None)
