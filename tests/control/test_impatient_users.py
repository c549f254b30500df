"""Whole users who give up at any price, and whose constants are not the model's."""

from pathlib import Path

import pytest
from cases import observation, whole

import fairocp

IMPATIENT, BOTH_REACT = (
    Path(__file__).parent / "scenarios" / f"{name}.toml" for name in ("impatient", "both-react")
)
COMMUTER = "classes.commuter.price_sensitivity"
SLOW_TARIFF = pytest.param("tariff", marks=pytest.mark.slow)
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


def means(scenario, policy, seeds=1, **overrides):
    scenario = fairocp.load_scenario(scenario, overrides)
    return fairocp.compare(scenario, [policy], seeds=seeds, jobs=1).table.iloc[0]


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead"])
def test_ordinary_impatience_leaves_room_for_a_price(policy):
    """A flat 4 earns 1,057."""
    row = means(IMPATIENT, policy, seeds=3)
    assert row["revenue"] > 1300 and row["share_over_threshold"] <= 0.01


def test_a_lowest_price_that_is_unsafe_is_named_as_the_cause():
    with pytest.warns(fairocp.FairocpWarning) as caught:
        means(IMPATIENT, "robust", **{"classes.commuter.base_dropout": 40})
    assert any("lowest price" in str(one.message) for one in caught)


@pytest.mark.slow
def test_lookahead_beats_a_plain_rule_where_every_class_reacts():
    """Pulses at the price that a Poisson tail allows earn 2,014."""
    row = means(BOTH_REACT, "lookahead", seeds=40)
    assert row["revenue"] > 2014 and row["share_over_threshold"] <= 0.01


def statuses(steps, **told):
    controller = fairocp.make_controller(IMPATIENT, "robust")
    fields = {"queue": 5, "waiting": 0, "arrival_rate": 24, "dropout_rate": None, **told}
    seen = (observation(time=k / 8, **fields) for k in range(steps))
    return [controller.step(one).status for one in seen]


def test_counts_that_no_class_could_cause_are_unexplained():
    assert set(statuses(64, dropped=0, arrived=3)) == {"ok"}
    assert statuses(6, dropped=3, arrived=3, waited=0.01)[-1] == "unexplained"
    assert statuses(64, dropped=3, arrived=3)[-1] == "over_limit"


def test_a_right_model_is_not_contradicted():
    steps = fairocp.run(fairocp.load_scenario(IMPATIENT, {"horizon": 40}), "robust").summary[
        "steps"
    ]
    assert "unexplained" not in steps


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1 / 3, 3])
def test_a_wrong_sensitivity_is_learnt(factor):
    right = means(IMPATIENT, "robust", 2, horizon=80, **{COMMUTER: 1.3 * factor})
    wrong = means(IMPATIENT, "robust", 2, horizon=80, **{f"plant.{COMMUTER}": 1.3 * factor})
    assert wrong["revenue"] > 0.85 * right["revenue"] and wrong["share_over_threshold"] <= 0.02


@pytest.mark.slow
def test_without_learning_users_who_balk_sooner_break_the_limit():
    sooner = {
        "users": {"kind": "whole", "gate": "room"},
        "horizon": 80,
        "classes.elastic.demand": 10,
        "classes.inelastic.demand": 5,
        "plant.classes.elastic.balking.midpoint": 11 / 3,
        "plant.classes.elastic.balking.steepness": 0.5 * 3,
        "plant.classes.inelastic.balking.midpoint": 24 / 3,
        "plant.classes.inelastic.balking.steepness": 0.3 * 3,
    }
    learning, fixed = (
        means("quoted", "robust", 4, **sooner, **{"robust.learning": on}) for on in (True, False)
    )
    assert learning["share_over_threshold"] <= 0.02 < fixed["share_over_threshold"]


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead", SLOW_TARIFF])
@pytest.mark.parametrize("limit", [{"measure": "worst_user"}, {"waiting_weight": 2}], ids=str)
def test_each_measure_keeps_the_risk_and_uses_its_budget(policy, limit):
    overrides = {f"fairness.{key}": value for key, value in limit.items()}
    row = means(IMPATIENT, policy, horizon=8, **{"offline.effort": 0.01}, **overrides)
    assert row["share_over_threshold"] <= 0.02 and row["max_unfairness"] > 0.1


@pytest.mark.slow
def test_a_printed_tariff_keeps_the_risk_on_its_own_and_rises_above_a_flat_price(tmp_path, undrawn):
    settings = {
        "users": {"kind": "whole", "gate": "room"},
        "horizon": 24,
        "noise": 0,
        "service": {"max_rate": 30, "critical_queue": 12, "capacity": 24},
        "control.admission_max": 40,
        "control.price_hold": 3,
        "control.price_levels": [4, 6, 8, 10],
        "tariff.price_error": 0.05,
    }
    comparison = fairocp.compare(fairocp.load_scenario("quoted", settings), ["tariff", "flat"])
    printed, rows = comparison["tariff"].summary["as_printed"], comparison["tariff"].tariff
    assert printed["share_over_threshold"] <= printed["highest_share"] <= 0.01
    assert printed["objective_range"][0] < printed["objective"] < printed["objective_range"][1]
    assert rows["price"].nunique() > 1 and not (rows["start"] % 3).any()
    assert rows["price"].max() > comparison["flat"].summary["late_price"]
    page = (comparison.save(tmp_path, []) / "report.html").read_text(encoding="utf-8")
    assert "the tariff is safe on its own" in page and "off by 5" in page


def test_the_papers_users_need_the_guard_behind_their_tariff():
    summary = fairocp.run(whole({"horizon": 4, "offline.effort": 0.01}), "tariff").summary
    assert summary["as_printed"]["share_over_threshold"] > 0.01


def test_a_service_that_is_slower_than_it_was_said_to_be_is_found_out():
    slower = {"plant.service.max_rate": 20, "users.gate": "room"}
    controller = fairocp.make_controller(
        scenario := fairocp.load_scenario(IMPATIENT, slower), "robust"
    )
    fairocp.run(scenario, controller)
    assert controller.safety._estimator.outlook.service_rate == pytest.approx(20, rel=0.2)


def test_a_margin_on_the_mix_needs_a_forecast_and_buys_a_higher_price():
    with pytest.raises(fairocp.InputError, match="lookahead.*mix_margin needs forecast"):
        fairocp.load_scenario("quoted", {"lookahead.mix_margin": 0.1})
    few_elastic = {"classes.elastic.demand": 1, "classes.inelastic.demand": 9, "horizon": 4}
    known = {"users.kind": "whole", "lookahead.forecast": "demand", **few_elastic}
    any_mix, this_mix = (
        means("quoted", "lookahead", **known, **{"lookahead.mix_margin": margin})
        for margin in (0.9, 0.05)
    )
    assert this_mix["revenue"] > 1.05 * any_mix["revenue"]


def test_worst_user_with_no_limit_leaves_the_price_free():
    unlimited = {"fairness.measure": "worst_user", "fairness.threshold": float("inf"), "horizon": 1}
    assert means(IMPATIENT, "robust", **unlimited)["revenue"] > 50
