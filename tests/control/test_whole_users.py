"""The controllers that work from counts."""

import dataclasses
from pathlib import Path

import pytest
from cases import (
    BALKING,
    LOGISTIC,
    QUOTED,
    RATE_LIMITS,
    WORST_CLASS,
    observation,
    restated,
    whole,
)
from edges import draw_whole

import fairocp
from fairocp.scenario.case import system_of

CAUSAL = ["nominal", "robust", "lookahead", "tariff"]
ROOM = {"users.kind": "whole", "users.gate": "room"}
IMPATIENT = {"classes.inelastic.backlog_sensitivity": 2e-5}
MODELS = Path(__file__).parents[2] / "models"
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


@pytest.mark.parametrize("risk", [0.001, 0.1])
@pytest.mark.slow
def test_random_scenarios_keep_the_capacity_and_the_risk(risk):
    tables = []
    for seed in range(12):
        scenario = fairocp.load_scenario(draw_whole(seed, 80), {"users.risk": risk})
        tables.append(fairocp.compare(scenario, CAUSAL[:3]).table)
        assert (tables[-1]["max_queue"] <= scenario.service.capacity).all()
        assert not tables[-1]["fallback_steps"].any()
    assert (sum(table["share_over_threshold"] for table in tables) / 12 <= risk).all()


@pytest.mark.slow
def test_a_higher_risk_is_used_and_paid_for():
    careful, bold = (
        fairocp.compare(whole({"users.risk": risk}), ["nominal"], seeds=30, jobs=1).table.iloc[0]
        for risk in (0.001, 0.1)
    )
    assert careful["share_over_threshold"] <= 0.002 < bold["share_over_threshold"] <= 0.1
    assert bold["revenue"] > 1.2 * careful["revenue"]


def test_lookahead_pulses_past_the_simple_rule_at_ten_times_the_scale():
    sizes = {"max_rate": 60, "critical_queue": 50, "capacity": 150}
    demands = {"classes.elastic.demand": 70, "classes.inelastic.demand": 40}
    scenario = fairocp.load_scenario("heavy", {"users.kind": "whole", "service": sizes, **demands})
    summary = fairocp.run(scenario, "lookahead").summary
    assert summary["revenue"] >= 53_280 and summary["limits_held"]


@pytest.mark.parametrize(
    "settings",
    [
        {"control.price_hold": 1, "control.price_levels": [0, 0.5, 2, 10]},
        {**RATE_LIMITS, "classes.inelastic.base_dropout": 0.002},
        {**LOGISTIC, "costs.waiting": 0.1, "robust.dropout_error": 0.1, "lookahead.period": 2},
        {"fairness.threshold": float("inf"), "service.capacity": 150.5},
    ],
    ids=str,
)
def test_whole_users_go_with_the_other_features(settings):
    scenario = whole({"horizon": 6, **settings}, scale=10)
    comparison = fairocp.compare(scenario, CAUSAL)
    assert (comparison.table["max_queue"] <= 150).all() and (comparison.table["revenue"] > 0).all()
    assert (comparison.table["share_over_threshold"] <= 0.05).all()
    for rows in (result.trajectory[:-1] for result in comparison.results.values()):
        if scenario.control.price_hold:
            moves = rows["price"].diff()[rows.index % 5 > 0]
            assert (moves <= 0).all() and (
                rows["status"][moves[moves < 0].index] == "price_cut"
            ).all()
            assert set(rows["price"]) <= {0, 0.5, 2, 10}
        if scenario.control.price_rate_limit:
            assert (rows["price"].diff().abs()[1:][rows["status"][1:] == "ok"] <= 0.2001).all()
            assert rows["admission"].diff().abs().max() <= 0.1001


def test_nominal_holds_each_class_to_the_limit():
    table = fairocp.compare(whole(WORST_CLASS, 10), ["nominal"], seeds=10, jobs=1).table
    assert table["limits_held"].all() and table["max_unfairness"].max() > 0.25


def test_other_units_change_nothing():
    scenario = whole({"horizon": 6}, scale=10)
    ours, theirs = (
        fairocp.compare(one, CAUSAL[:3]).table for one in (scenario, restated(scenario, 64, 128))
    )
    assert theirs["revenue"].tolist() == pytest.approx((128 * ours["revenue"]).tolist(), rel=1e-6)


def test_one_unlucky_window_is_no_reason_to_fall_back():
    controller = fairocp.make_controller(whole(), "robust")
    steps = [
        controller.step(observation(time=0.2 * k, dropped=30 * (k == 1), dropout_rate=None))
        for k in range(13)
    ]
    assert [step.status for step in steps] == ["ok", *["over_limit"] * 10, *["unexplained"] * 2]
    assert steps[1].price == 0 < steps[-1].price and steps[0].quota == 12


@pytest.mark.parametrize("field", [{"queue": 2.5}, {"dropped": 0.1}, {"arrived": 1.5}])
def test_a_fractional_count_is_named(field):
    with pytest.raises(fairocp.InputError, match=f"{next(iter(field))} must be a whole number"):
        fairocp.make_controller(whole(), "robust").step(observation(**field))


def test_a_negative_count_and_a_missing_rate_are_named():
    with pytest.raises(fairocp.InputError, match="waiting must be"):
        observation(waiting=-1)
    with pytest.raises(fairocp.InputError, match="quota must be"):
        fairocp.Decision(1, 1, quota=-1)
    with pytest.raises(fairocp.InputError, match="dropout_rate"):
        fairocp.make_controller("heavy", "robust").step(observation(dropout_rate=None))


def test_the_fluid_optimum_is_labelled_and_stays_on_the_fluid(tmp_path, undrawn):
    comparison = fairocp.compare(whole({"horizon": 4}), ["robust", "offline"])
    fluid = fairocp.run(whole({"horizon": 4, "users.kind": "fluid"}), "offline")
    assert comparison["offline"].trajectory.equals(fluid.trajectory)
    assert "prove nothing" in comparison["offline"].summary["reference"]
    page = (comparison.save(tmp_path, []) / "report.html").read_text(encoding="utf-8")
    assert "offline (fluid reference)" in page and "of the optimum" not in page


def test_an_extension_is_refused():
    for call in (fairocp.run, fairocp.make_controller):
        with pytest.raises(fairocp.InputError, match="extend .* users.kind"):
            call(whole(), "lookahead", extend=lambda model: None)


def test_a_long_window_is_warned_of():
    with pytest.warns(fairocp.FairocpWarning, match="shorten control.decision_window"):
        fairocp.run(whole({"control.decision_window": 2}), "robust")


def test_the_arrivals_need_not_be_counted():
    class Uncounted:
        controller = fairocp.make_controller(whole(scale=10), "robust")

        def step(self, seen):
            return self.controller.step(dataclasses.replace(seen, arrived=None))

    told, untold = (fairocp.run(whole(scale=10), one).summary for one in ("robust", Uncounted()))
    assert untold["limits_held"] and untold["revenue"] > 0.8 * told["revenue"]


@pytest.mark.slow
def test_users_who_see_the_price_keep_the_capacity_and_the_risk():
    tables = []
    for seed in range(8):
        scenario = draw_whole(seed, 60, seeing=True)
        tables.append(fairocp.compare(scenario, CAUSAL[:3], jobs=1).table)
        assert (tables[-1]["max_queue"] <= scenario.service.capacity).all()
        # One lost user, or the first level under the worst split, may be more than θ allows.
        allowed = (
            scenario.fairness.threshold
            * scenario.fairness.window
            * system_of(scenario).service_scale
        )
        assert allowed < 1 or scenario.control.price_levels or (tables[-1]["revenue"] > 0).all()
    assert (sum(table["share_over_threshold"] for table in tables) / 8 <= 0.01).all()


@pytest.mark.parametrize("gate", ["quota", "room"])
def test_a_quoted_price_under_overload_beats_the_best_safe_flat_one(gate):
    """A flat 3.5 earns about 1,530, and a higher one is over θ too often."""
    scenario = fairocp.load_scenario(MODELS / "quoted-steady.toml", {**ROOM, "users.gate": gate})
    row = fairocp.compare(scenario, ["robust"], seeds=2, jobs=1).table.iloc[0]
    assert row["revenue"] > 1550 and row["share_over_threshold"] <= 0.01


def test_a_room_gate_earns_most_of_the_fluids_revenue_without_a_quota():
    settings = {**ROOM, "control.admission_max": 240}
    scenario = fairocp.load_scenario(MODELS / "charging-site.toml", settings)
    comparison = fairocp.compare(scenario, ["robust"], seeds=6, jobs=1)
    # Nobody can earn more than the top price from everyone.
    assert comparison.table["revenue"].item() > 0.85 * 2000 * 467
    assert comparison.table["max_queue"].item() == 18
    assert comparison["robust"].trajectory["quota"].isna().all()


@pytest.mark.parametrize("told", [{}, {"balked": None}, {"balked": None, "arrived": None}], ids=str)
def test_the_guess_learns_the_split_from_those_who_balk(told):
    settings = {**ROOM, **QUOTED, "service.max_rate": 1000, "classes.elastic.initial_waiting": 0}
    scenario = whole(settings, scale=50)
    controller = fairocp.make_controller(scenario, "robust")

    class Told:
        def step(self, seen):
            return controller.step(dataclasses.replace(seen, **told))

    assert fairocp.run(scenario, Told()).summary["limits_held"]
    assert controller._estimator.mix.split[0] == pytest.approx(7 / 11, abs=0.06)


def test_the_charges_cover_a_sudden_flip_to_those_who_balk_most():
    flips = {
        "classes.elastic.demand": [[6, 0], [6, 110]],
        "classes.inelastic.demand": [[6, 110], [6, 0]],
        "service.max_rate": 150,
        "fairness.threshold": 0.1,
    }
    result = fairocp.run(whole({**ROOM, **QUOTED, **flips}, scale=10), "robust")
    assert result.summary["limits_held"] and result.trajectory["price"][:30].median() > 4


@pytest.mark.parametrize(
    "settings",
    [
        {**QUOTED, "control.price_hold": 1, "control.price_levels": [0, 0.5, 2, 4, 10]},
        {**ROOM, **QUOTED, **RATE_LIMITS, "robust.dropout_error": 0.1},
        {**ROOM, **BALKING, **IMPATIENT, "control.price_hold": 1, "costs.dropout": 1},
        {**ROOM, **BALKING, "fairness.threshold": float("inf"), "service.capacity": 150.5},
    ],
    ids=range(4),
)
def test_users_who_see_the_price_go_with_the_other_features(settings):
    table = fairocp.compare(whole({"horizon": 4, **settings}, scale=10), CAUSAL, jobs=1).table
    assert (table["max_queue"] <= 150).all() and (table["revenue"] > 0).all()
    assert (table["share_over_threshold"] <= 0.05).all()


def test_more_balkers_than_users_lost_are_refused():
    with pytest.raises(fairocp.InputError, match="balked is above dropped"):
        fairocp.make_controller(whole(BALKING), "robust").step(observation(dropped=1, balked=2))
