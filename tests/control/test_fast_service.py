"""Caution that no limit needs is a fault."""

from pathlib import Path

import pytest

import fairocp

IDLE = Path(__file__).with_name("scenarios") / "idle.toml"


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"initial.admission": None, "service.max_rate": 60_000},
        {"initial.admission": 0, "control.decision_window": 0.02, "horizon": 2},
        {"service.max_rate": [[1, 0], [1, 2000]], "classes.elastic.demand": [[1, 0], [1, 350]]},
    ],
    ids=["as it is", "faster", "short windows", "opens late"],
)
@pytest.mark.slow
def test_a_fast_service_is_used(policy, settings):
    scenario = fairocp.load_scenario(IDLE, settings)
    opens = 2 if "classes.elastic.demand" in settings else 0
    admissions = [0] * opens + [1] * (scenario.windows - opens)
    constant = fairocp.replay(scenario, [10] * scenario.windows, admissions).summary
    summary = fairocp.run(scenario, policy).summary
    assert constant["limits_held"] and summary["limits_held"] and not summary["fallback_steps"]
    assert summary["revenue"] >= 0.95 * constant["revenue"]


@pytest.mark.parametrize("policy", ["nominal", "robust"])
def test_an_overloaded_fast_service_is_kept_busy_and_within_its_capacity(policy):
    settings = {"classes.inelastic.demand": 900, "fairness.threshold": float("inf"), "noise": 0.1}
    summary = fairocp.run(fairocp.load_scenario(IDLE, settings), policy).summary
    assert summary["limits_held"] and summary["revenue"] > 0.85 * 10 * 600 * 20
