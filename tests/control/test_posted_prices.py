"""Held prices and price levels."""

import itertools

import numpy as np
import pytest
from cases import LOGISTIC, RATE_LIMITS, midpoint_plant, overloaded, tiny

import fairocp

OPTIMISING = ["nominal", "robust", "lookahead", "offline"]
LEVELS = [0, 0.5, 1, 2, 3, 5, 10]
HELD = {"control.price_hold": 1}
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


def moves_within_holds(result):
    """The change of price, and the status, of each step at which no hold begins."""
    rows, control = result.trajectory.iloc[:-1], result.scenario.control
    within = rows.index % round((control.price_hold or 0.2) / control.decision_window) > 0
    return rows["price"].diff()[within], rows["status"][within]


@pytest.mark.parametrize(
    "settings",
    [
        HELD,
        {"control.price_levels": LEVELS},
        {**HELD, "control.price_levels": LEVELS, "noise": 0.2},
        {**HELD, **RATE_LIMITS, "classes.inelastic.base_dropout": 0.002},
        {**HELD, **LOGISTIC, "robust.dropout_error": 0.1},
    ],
    ids=str,
)
def test_every_optimising_policy_keeps_the_hold_the_levels_and_the_limits(settings):
    scenario = overloaded({"horizon": 6, **settings})
    comparison = fairocp.compare(scenario, [*OPTIMISING, "tariff"])
    table = comparison.table
    assert table["limits_held"].all() and not table["fallback_steps"].any()
    assert (table["revenue"] > 0).all() and (table["share_of_bound"] <= 1).all()
    for result in comparison.results.values():
        moves, statuses = moves_within_holds(result)
        assert (moves <= 0).all()
        assert (statuses[moves < 0] == "price_cut").all()
        if scenario.control.price_levels:
            assert set(result.trajectory["price"].dropna()) <= set(LEVELS)
    assert not moves_within_holds(comparison["offline"])[0].any()


def test_a_held_price_is_cut_when_demand_jumps_and_only_then():
    steady = {"horizon": 4, "control.price_hold": 2}
    jump = {**steady, "classes.inelastic.demand": [[1, 4], [1, 0]], "classes.elastic.demand": 1}
    assert "price_cut" not in fairocp.run(overloaded(steady), "robust").summary["steps"]
    result = fairocp.run(overloaded(jump), "robust")
    cuts = result.trajectory.query("status == 'price_cut'")
    assert result.summary["limits_held"] and 1 <= cuts["t"].min() < 2


@pytest.mark.slow
def test_what_a_hold_earns_on_heavy():
    settings = {"noise": 0, "control.decision_window": 0.5, "control.price_hold": 5}
    scenario = fairocp.load_scenario("heavy", {**settings, "offline.effort": 0.15})
    table = fairocp.compare(scenario, OPTIMISING[1:]).table
    assert table["revenue"]["offline"] >= 2060 and table["limits_held"].all()
    assert table["share_of_offline"]["lookahead"] >= 0.9
    assert table["share_of_offline"]["robust"] >= 0.7
    assert (table["price_changes"] < 20).all()


def enumerated(scenario, hold):
    """The best revenue over every choice of levels, each with a grid of admission rates."""
    windows, best = scenario.windows, 0.0
    grid = np.linspace(0, 1, {3: 12, 4: 7, 5: 5, 6: 4}[windows])
    admissions = np.array(list(itertools.product(grid, repeat=windows))).T
    controls = np.repeat(admissions, 2, axis=0)
    for levels in itertools.product(scenario.control.price_levels, repeat=-(-windows // hold)):
        controls[::2] = np.repeat(levels, hold)[:windows, None] / 10
        revenue, excess = midpoint_plant(scenario, controls)
        best = max(best, revenue[excess == 0].max(initial=0.0))
    return best


def on_levels(seed, levels):
    scenario = tiny(seed)
    hold = 1 + (scenario.windows > 3)
    settings = {
        "control.price_hold": hold * scenario.control.decision_window,
        "control.price_levels": levels,
        "offline.effort": 0.3,
    }
    return fairocp.load_scenario(scenario, settings), hold


@pytest.mark.parametrize(
    ("seed", "levels"), [(16, [0, 3, 10]), (29, [0, 3, 10]), (40, [0, 0.7, 2])]
)
@pytest.mark.slow
def test_enumeration_does_not_beat_the_search_over_levels(seed, levels):
    scenario, hold = on_levels(seed, levels)
    summary, best = fairocp.run(scenario, "offline").summary, enumerated(scenario, hold)
    assert 0 < 0.7 * summary["revenue"] <= best <= 1.002 * summary["revenue"]
    assert summary["revenue"] <= summary["upper_bound"]


def test_the_bound_uses_the_hold_and_the_levels():
    def bound(settings):
        scenario = overloaded({"horizon": 4, **settings})
        return fairocp.run(scenario, "offline").summary["upper_bound"]

    free = bound({})
    assert bound({"control.price_hold": 2}) < 0.96 * free
    assert bound({"control.price_levels": [0, 2]}) < 0.3 * free


def test_a_hold_goes_with_an_extension():
    def cap(model):
        for price in model.price.values():
            price.setub(0.7)

    comparison = fairocp.compare(overloaded({"horizon": 4, **HELD}), OPTIMISING[2:], extend=cap)
    assert comparison.table["constraints_held"].all() and comparison.table["limits_held"].all()
    assert (comparison.table["price_changes"] <= 3).all()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("control.price_hold", 0.25),
        ("control.price_hold", 0.01),
        ("control.price_levels", []),
        ("control.price_levels", [1, 11]),
        ("control.price_levels", [-1, 1]),
        ("costs.waiting", -1),
        ("costs.dropout", -1),
        ("lookahead.period", 0.01),
    ],
)
def test_a_bad_value_is_named_in_one_line(key, value):
    with pytest.raises(fairocp.InputError, match=rf"^[^\n]*{key}[^\n]*$"):
        fairocp.load_scenario("heavy", {key: value})


def test_replay_marks_the_steps_that_leave_the_hold_or_the_levels():
    rules = {"horizon": 1.2, "control.price_hold": 0.6, "control.price_levels": [0, 1, 2]}
    with pytest.warns(fairocp.FairocpWarning):
        result = fairocp.replay(overloaded(rules), [1, 1, 2, 0.5, 0.5, 0.5], [0] * 6)
    assert result.trajectory["status"][:-1].tolist() == ["ok"] * 2 + ["off_hold"] + 3 * [
        "off_levels"
    ]
    first, second = result.summary["warnings"]
    assert "control.price_hold, first at t = 0.4" in first
    assert "control.price_levels, first at t = 0.6" in second
    assert fairocp.replay(overloaded(rules), [1, 1, 1, 0, 0, 0], [0] * 6).summary["steps"] == {
        "ok": 6
    }


def test_a_certificate_names_the_levels_and_the_hold_that_it_covers():
    rules = {**HELD, "control.price_levels": [5, 10], "fairness.threshold": 0.05}
    with pytest.raises(
        fairocp.NoSolutionError, match=r"no schedule can.*for 1 on these levels \(5"
    ):
        fairocp.run(overloaded(rules), "offline")


@pytest.mark.parametrize("users", ["fluid", "whole"])
@pytest.mark.parametrize("policy", OPTIMISING[:3])
def test_a_hold_beyond_the_horizon_is_chosen_as_one_of_the_horizon(policy, users):
    def prices(hold):
        settings = {"horizon": 2, "control.price_hold": hold, "users.kind": users}
        return fairocp.run(overloaded(settings), policy).trajectory["price"][:-1]

    assert prices(1e15)[0] == pytest.approx(prices(2)[0], rel=0.02)
