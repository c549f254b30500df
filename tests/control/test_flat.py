"""The flat price against a scan, its admission against the plant, and what a report says of it."""

import math
import re

import numpy as np
import pytest
from cases import BACKLOG, BALKING, LOGISTIC, QUOTED, WORST_CLASS, observation, overloaded, restated
from cases import random_scenario as drawn

import fairocp

SHORT = {"horizon": 6, "control.decision_window": 0.4}
LIGHT = {"horizon": 8, "noise": 0, "control.decision_window": 0.5, "fairness.window": 2}


def price_of(scenario):
    return fairocp.make_controller(scenario, "flat").price


def at_price(scenario, price):
    """A run of `flat` with no choice of price. Any that breaks the limit has no result."""
    only = fairocp.load_scenario(scenario, {"control.price_levels": [float(price)]})
    try:
        return fairocp.run(only, "flat").summary
    except fairocp.NoSolutionError:
        return {"objective": -math.inf}


def two_peaks(midpoint):
    """One class pays up to about 3, and a smaller one up to `midpoint`."""
    classes = [
        {
            "name": name,
            "demand": demand,
            "balking": {"kind": "logistic", "midpoint": most, "steepness": 8},
        }
        for name, demand, most in (("many", 3, 3), ("few", 1.5, midpoint))
    ]
    return fairocp.load_scenario("light", {**LIGHT, "classes": classes, "fairness.threshold": 1})


@pytest.mark.parametrize(
    "scenario",
    [
        overloaded(SHORT),
        overloaded({**SHORT, **QUOTED, "costs.dropout": 30, "costs.waiting": 0.5}),
        overloaded({**SHORT, **BALKING, **BACKLOG, **WORST_CLASS}),
        two_peaks(7.5),
        two_peaks(9),
    ],
)
def test_no_price_of_a_scan_does_better(scenario):
    result = fairocp.run(scenario, "flat")
    best = max(at_price(scenario, price)["objective"] for price in np.linspace(0, 10, 38))
    assert result.summary["limits_held"] and result.summary["price_changes"] == 0
    assert result.summary["objective"] >= best - 1e-6 * abs(best)


def test_with_room_for_all_it_is_the_best_constant_schedule():
    scenario = fairocp.load_scenario("light", {**LIGHT, **QUOTED, "service.capacity": 100})
    runs = [fairocp.replay(scenario, [p] * 16, [1] * 16).summary for p in np.linspace(0, 10, 101)]
    best = max(run["revenue"] for run in runs if run["limits_held"])
    assert best <= fairocp.run(scenario, "flat").summary["revenue"] <= 1.01 * best


def test_it_finds_a_narrow_stretch_of_prices_that_hold():
    """A low price lets a backlog grow that users flee, and a high one makes them balk."""
    user = {"name": "all", "demand": 20, "backlog_sensitivity": 0.05}
    user["balking"] = {"kind": "logistic", "midpoint": 5, "steepness": 1}
    patient = {"name": "deterred", "demand": 1, "price_sensitivity": 0, "backlog_sensitivity": 0.2}
    settings = {**LIGHT, "classes": [user, patient], "fairness.threshold": math.inf}
    settings["fairness.measure"] = "worst_class"
    free = fairocp.load_scenario("light", settings)
    peaks = [at_price(free, price)["max_unfairness"] for price in np.linspace(3, 7, 21)]
    assert min(peaks) < min(peaks[0], peaks[-1])
    tight = fairocp.load_scenario(free, {"fairness.threshold": min(peaks)})
    assert fairocp.run(tight, "flat").summary["limits_held"]


@pytest.mark.parametrize("seed", range(12))
def test_it_holds_the_capacity_whatever_comes(seed):
    settings = {"fairness.threshold": math.inf, "control.price_levels": None}
    scenario = fairocp.load_scenario(drawn(seed, windows=30), settings)
    level = {"control.price_levels": [scenario.control.price_max]}
    assert fairocp.run(fairocp.load_scenario(scenario, level), "flat").summary["limits_held"]


@pytest.mark.parametrize("highest", [1, 50])
def test_under_overload_it_keeps_the_queue_nearly_full(highest):
    settings = {**SHORT, **QUOTED, "control.admission_max": highest, "control.price_levels": [2]}
    assert fairocp.run(overloaded(settings), "flat").trajectory["queue"][3:].min() > 14.5


def test_the_price_knows_no_noise_no_seed_and_no_units():
    scenario = overloaded({**SHORT, **LOGISTIC})
    price = price_of(scenario)
    assert price_of(fairocp.load_scenario(scenario, {"noise": 0.3, "seed": 5})) == price
    assert price_of(restated(scenario, 60, 100)) == pytest.approx(100 * price, rel=1e-3)


def test_it_keeps_to_the_levels_the_hold_and_the_rate_limit():
    settings = {
        **LIGHT,
        "control.price_levels": [0, 2, 4, 6, 7],
        "control.price_hold": 1,
        "control.price_rate_limit": 2,
        "initial.price": 0,
    }
    result = fairocp.run(fairocp.load_scenario("light", settings), "flat")
    assert list(result.trajectory["price"][:10:2]) == [2, 4, 6, 7, 7]
    assert result.summary["rules_broken"] == []


def test_no_price_may_hold_the_limit():
    scenario = overloaded({**SHORT, "classes.elastic.base_dropout": 2})
    with pytest.raises(fairocp.NoSolutionError, match=r"found no single price .* the nearest, 0,"):
        fairocp.run(scenario, "flat")


@pytest.mark.parametrize(("gate", "quota"), [("quota", 5), ("room", None)])
def test_whole_users_get_the_room_that_is_left(gate, quota):
    settings = {**LIGHT, "horizon": 200, "control.price_levels": [0], "users.kind": "whole"}
    scenario = fairocp.load_scenario("light", {**settings, "users.gate": gate})
    decision = fairocp.make_controller(scenario, "flat").step(observation(queue=10))
    assert (decision.price, decision.admission, decision.quota) == (0, 1, quota)


@pytest.mark.slow
@pytest.mark.parametrize("gate", ["quota", "room"])
def test_whole_users_keep_the_risk_and_use_some_of_it(gate):
    settings = {"users.kind": "whole", "users.gate": gate, "users.risk": 0.05}
    row = fairocp.compare(fairocp.load_scenario("quoted", settings), ["flat"], seeds=200, jobs=1)
    assert row.table.loc["flat", "limits_held"]
    assert row.table.loc["flat", "share_over_threshold"] > 0.01


def test_where_only_chance_breaks_the_limit_it_warns_and_runs():
    rare = {"horizon": 100, "users.kind": "whole", "control.price_levels": [5]}
    with pytest.warns(fairocp.FairocpWarning, match="no single price that keeps users.risk"):
        result = fairocp.run(fairocp.load_scenario("light", {**LIGHT, **rare}), "flat")
    assert result.summary["share_over_threshold"] > 0.01


class Posted:
    def __init__(self, price):
        self.price = price

    def step(self, observation):
        return fairocp.Decision(self.price, 1)


def page_of(scenario, policies):
    return fairocp.compare(scenario, policies)._repr_html_()


def test_the_report_says_what_dynamic_pricing_gains():
    scenario = overloaded(SHORT)
    comparison = fairocp.compare(scenario, ["nominal", "flat"])
    dynamic, flat = comparison.table["revenue"]
    said = re.search(r"gains [\d.]+ \(([\d.]+)%\) over it", comparison._repr_html_())
    assert float(said[1]) == pytest.approx(100 * (dynamic / flat - 1), abs=0.05)


def test_the_report_says_when_that_is_nothing():
    scenario = fairocp.load_scenario("light", {**LIGHT, "fairness.threshold": 1})
    assert "gains nothing over it." in page_of(scenario, {"flat": "flat", "top": Posted(10)})
    assert "nothing over it, and loses" in page_of(scenario, {"flat": "flat", "low": Posted(5)})


def test_a_policy_that_breaks_a_limit_gains_nothing_that_counts():
    scenario = fairocp.load_scenario("light", {**LIGHT, "fairness.threshold": 0.05})
    assert "gains nothing here" in page_of(scenario, {"flat": "flat", "top": Posted(10)})


@pytest.mark.parametrize("settings", [{}, BALKING, QUOTED])
def test_it_is_compared_by_default_where_users_see_the_price(settings):
    small = {"horizon": 0.4, "offline.effort": 0.005, **WORST_CLASS, **settings}
    assert ("flat" in fairocp.compare(overloaded(small)).results) == bool(settings)
