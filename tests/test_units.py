"""Restating a scenario in another unit of time or money changes only the unit of the answer."""

from pathlib import Path

import pytest
from cases import LOGISTIC, OUTAGE, RATE_LIMITS, overloaded, restated

import fairocp

MODELS = Path(__file__).parents[1] / "models"
TOLERANCES = {"surge": 1e-6, "nominal": 2e-3, "robust": 2e-3, "lookahead": 3e-2, "offline": 1e-2}
FLOORS = {"control.price_min": 0.5, "classes.inelastic.base_dropout": 0.002}


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
@pytest.mark.parametrize(
    ("settings", "time", "money"),
    [
        ({"noise": 0.1}, 3600, 1 / 3600),
        ({**OUTAGE, **FLOORS}, 1 / 3600, 3600),
        (LOGISTIC, 1 / 60, 100),
        (RATE_LIMITS, 60, 100),
        ({"control.price_hold": 1, "costs.waiting": 0.01, "costs.dropout": 0.5}, 1 / 60, 100),
    ],
)
@pytest.mark.slow
def test_every_policy_earns_the_same_in_other_units(settings, time, money):
    scenario = overloaded({"horizon": 8, **settings})
    ours = fairocp.compare(scenario)
    theirs = fairocp.compare(restated(scenario, time, money))
    for policy, tolerance in TOLERANCES.items():
        one, other = ours[policy].summary, theirs[policy].summary
        assert other["revenue"] == pytest.approx(money * one["revenue"], rel=tolerance), policy
        assert (other["limits_held"], other["steps"]) == (one["limits_held"], one["steps"])
    bounds = [comparison["offline"].summary["upper_bound"] for comparison in (ours, theirs)]
    assert bounds[1] == pytest.approx(money * bounds[0], rel=1e-3)


def test_the_steady_state_is_the_same_in_other_units():
    scenario = fairocp.load_scenario("light", {"fairness.threshold": 0.1})
    one, other = map(fairocp.steady_state, (scenario, restated(scenario, 3600, 1e-6)))
    assert (other.price, other.admission) == pytest.approx((1e-6 * one.price, 1 / 3600), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "nominal", "robust"),
    [
        ("call-centre", 4437.70, 4437.70),
        ("charging-site", 552_198, 539_658),
        ("toll-lane", 42_371, 38_473),
    ],
)
def test_a_service_in_its_natural_units(name, nominal, robust):
    table = fairocp.compare(MODELS / f"{name}.toml", ["nominal", "robust"]).table
    assert table["revenue"].tolist() == pytest.approx([nominal, robust], rel=1e-4)
    assert table["limits_held"].all()


def test_the_gains_follow_the_admission_rate_unless_given():
    scenario = fairocp.load_scenario("heavy", {"barrier.lambda2": 3})
    barrier = fairocp.load_scenario(scenario, {"control.admission_max": 6}).barrier
    assert (barrier.lambda1, barrier.lambda2) == (6, 3)


def test_format_1_keeps_its_gains_and_its_surge(tmp_path):
    raw = overloaded().model_dump(exclude={"barrier", "surge"})
    raw["control"] |= {"price_max": 20, "admission_max": 2}
    old = fairocp.run({**raw, "format_version": 1}, "surge")
    assert old.scenario.barrier.lambda1 == 1
    assert old.trajectory.equals(fairocp.run(overloaded(), "surge").trajectory)
    assert fairocp.run(old.save(tmp_path, []), "surge").trajectory.equals(old.trajectory)
    assert fairocp.run(raw, "surge").trajectory["price"].max() > 15
