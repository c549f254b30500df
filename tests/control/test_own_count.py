"""A controller's own count of I, against the plant's; and its word on a long spell at price 0."""

import warnings

import numpy as np
import pytest
from cases import BALKING, WORST_CLASS, WORST_USER, observation, overloaded, whole

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
SHORT = {"horizon": 6, "noise": 0.2}


def counted(scenario, policy):
    """The controller's count at each decision, and the rows of its run."""
    controller, counts = fairocp.make_controller(scenario, policy), []

    class Listener:
        observes_classes = controller.observes_classes

        def step(self, seen):
            counts.append((decision := controller.step(seen)).unfairness)
            return decision

    rows = fairocp.run(scenario, Listener()).trajectory[:-1]
    return np.array(counts), rows


@pytest.mark.parametrize("users", [overloaded, whole])
@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("surge", {"initial.unfairness": 0.1}),
        ("surge", WORST_CLASS),
        ("nominal", WORST_CLASS),
        ("robust", BALKING),
        ("surge", {"fairness.waiting_weight": 0.03}),
        ("surge", {**WORST_USER, **BALKING, "fairness.waiting_weight": 0.03}),
    ],
)
def test_the_count_is_the_plants_and_marks_just_the_breaches(users, policy, settings):
    scenario = users({**SHORT, **settings})
    counts, rows = counted(scenario, policy)
    assert counts == pytest.approx(rows["unfairness"], abs=1e-12)
    over = rows["unfairness"] > scenario.fairness.threshold + 1e-6
    assert over.equals(rows["status"] == "over_limit") and (over.any() or policy != "surge")


@pytest.mark.parametrize("window", [0.13, 0.5, 1.3])
@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"robust": {"dropout_error": 0.2, "arrivals_error": 0.2}},
        {**WORST_CLASS, "fairness.waiting_weight": 0.05},
    ],
)
def test_a_count_that_can_err_marks_no_run_that_holds_the_limit(window, errors):
    loose = {**SHORT, "fairness.window": window, **errors, "fairness.threshold": 99}
    counts, rows = counted(overloaded(loose), "surge")
    peak = rows["unfairness"].max()
    assert counts == pytest.approx(rows["unfairness"], abs=peak * (0.25 if errors else 0.05))
    for share, marked in ((1, False), (0.6, True)):
        run = fairocp.run(overloaded({**loose, "fairness.threshold": share * peak}), "surge")
        assert ("over_limit" in run.summary["steps"]) == marked


@pytest.mark.parametrize("users", [overloaded, whole])
@pytest.mark.parametrize("policy", ["surge", "nominal", "robust", "flat"])
def test_a_controller_that_is_told_that_everyone_left_says_so(users, policy):
    scenario = users({"horizon": 1, "control.price_levels": [0, 0.1]})
    controller = fairocp.make_controller(scenario, policy)
    told = vars(observation(waiting=0, dropped=2, arrival_rate=10))
    told |= {"waiting_by_class": [0, 0], "dropped_by_class": [1, 1]}
    told |= {"arrival_rate_by_class": [5, 5]}
    with pytest.warns(fairocp.FairocpWarning) as caught:
        for k in range(11):
            decision = controller.step(fairocp.ClassObservation(**{**told, "time": k * 0.2}))
    assert (decision.status, decision.unfairness) == ("over_limit", pytest.approx(1))
    (said,) = [str(one.message) for one in caught if "over_limit" in str(one.message)]
    assert ("users.risk" in said) == (users is whole)


@pytest.mark.parametrize("users", [overloaded, whole])
def test_a_long_spell_at_the_lowest_price_is_explained(users):
    def spells(settings):
        summary = fairocp.run(users({"horizon": 4, **settings}), "robust").summary
        return [said for said in summary["warnings"] if "held at the lowest price" in said]

    (said,) = spells({"fairness.threshold": 0})
    assert "because" in said and "fairness" in said.partition("because")[2]
    assert not spells({"fairness.threshold": 0, "control.price_levels": [0]})
    assert not spells({"fairness.threshold": 0.5})


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_limit_of_zero_leaves_no_pace_to_keep():
    curve = {"kind": "logistic", "midpoint": 8, "steepness": 0.5, "backlog_cost": 0.05}
    strict = {"horizon": 1, "fairness.threshold": 0, "classes.elastic.balking": curve}
    scenario = fairocp.load_scenario("heavy", strict)
    assert fairocp.run(scenario, "robust").summary["late_price"] == 0


def test_a_lowest_price_that_pays_best_is_no_cause_to_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fairocp.run(overloaded({"horizon": 4, "costs.dropout": 1000}), "nominal")
    assert result.summary["mean_price"] == pytest.approx(0, abs=1e-8)
