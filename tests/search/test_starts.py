import fairocp
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of
from fairocp.search import starts


def rush_hours():
    day = [3, 3, 16, 3, 9, 9, 3, 0]
    demand = {
        "classes.elastic.demand": {"rates": day * 2, "interval": 4},
        "classes.inelastic.demand": 1,
    }
    settings = {"noise": 0, "horizon": 64, "control.decision_window": 0.25, "fairness.window": 4}
    return case_of(
        fairocp.load_scenario("heavy", {**settings, **demand, "fairness.threshold": 0.15})
    )


def test_rules_tuned_in_stages_follow_a_changing_demand():
    found = dict(starts.tuned_rules(rush_hours(), 1.0))
    assert not any(faults(plant) for plant in found.values())
    whole, *staged = (plant.revenue[-1] for plant in found.values())
    assert max(staged) > 1.01 * whole


def test_stages_are_left_out_where_one_rule_does_as_well():
    case = case_of(
        fairocp.load_scenario(
            "heavy", {"horizon": 12, "fairness.window": 2, "fairness.threshold": 0.6}
        )
    )
    assert [name for name, _ in starts.tuned_rules(case, 1.0)] == ["pulse rule"]


def test_tuning_in_stages_gives_up_when_stopped():
    assert [name for name, _ in starts.tuned_rules(rush_hours(), 1.0, lambda: True)] == [
        "pulse rule"
    ]
