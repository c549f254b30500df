"""The policies on users who see the price."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import fairocp

MODELS = Path(__file__).parents[2] / "models"
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


@pytest.mark.parametrize(("name", "optimum"), [("quoted-steady", 1945), ("quoted-peak", 2106)])
def test_offline_reaches_the_reference_and_lookahead_comes_close(name, optimum):
    results = fairocp.compare(MODELS / f"{name}.toml", ["robust", "lookahead", "offline"])
    revenue = results.table["revenue"]
    assert results.table["limits_held"].all() and revenue["offline"] >= optimum
    assert revenue["lookahead"] >= 0.97 * revenue["offline"]
    assert revenue["robust"] >= 0.92 * revenue["offline"]


@pytest.mark.parametrize("solver", ["auto", "casadi"])
@pytest.mark.parametrize("policy", ["nominal", "robust"])
def test_with_no_limit_in_the_way_one_window_finds_the_monopolists_price(policy, solver):
    users = {
        "name": "all",
        "demand": 2,
        "balking": {"kind": "logistic", "midpoint": 5, "steepness": 1},
    }
    settings = {"horizon": 2, "fairness.threshold": 1, "classes": [users]}
    scenario = fairocp.load_scenario(MODELS / "quoted-steady.toml", settings)
    prices = np.linspace(0, 10, 10_001)
    best = prices[(prices * expit(5 - prices)).argmax()]
    found = fairocp.run(scenario, policy, solver=solver).trajectory["price"][:-1]
    assert found.to_numpy() == pytest.approx(best, abs=0.01)


def test_a_held_price_is_seldom_cut():
    scenario = fairocp.load_scenario(MODELS / "quoted-steady.toml", {"control.price_hold": 3})
    summary = fairocp.run(scenario, "robust").summary
    assert summary["revenue"] >= 0.98 * 1946 and summary["steps"].get("price_cut", 0) <= 2


def test_the_guard_keeps_up_with_a_backlog_far_beyond_its_first_mesh():
    flood = {"classes.elastic.demand": 3000, "classes.elastic.backlog_sensitivity": 0.02}
    settings = {**flood, "horizon": 5, "fairness.threshold": np.inf}
    summary = fairocp.run(
        fairocp.load_scenario(MODELS / "quoted-steady.toml", settings), "nominal"
    ).summary
    assert summary["limits_held"] and summary["fallback_steps"] == 0 and summary["max_queue"] > 5


def test_without_a_quote_offline_is_no_worse_than_even_pulses():
    settings = {"horizon": 20, "control.charge": "at_admission", "offline.effort": 0.02}
    scenario = fairocp.load_scenario(MODELS / "quoted-steady.toml", settings)
    on = np.arange(1, 41) % 5 == 0
    by_hand = fairocp.replay(scenario, 10.0 * on, 1.0 * on).summary
    assert by_hand["limits_held"]
    assert fairocp.run(scenario, "offline").summary["revenue"] >= 0.9999 * by_hand["revenue"]
