"""A change to a built model is honoured by the replay and the bound, or refused by name."""

import pyomo.environ as pyo
import pytest
from cases import overloaded

import fairocp

SHORT = {"horizon": 2}


def set_all(parameter, value):
    for entry in parameter.values():
        entry.set_value(value)


def set_elastic_demand(rate):
    def edit(model):
        for k in model.windows:
            model.demand.arrivals[k, 0] = rate

    return edit


def solved(scenario, edit):
    model = fairocp.build_offline_model(scenario)
    edit(model)
    return fairocp.solve_offline_model(model)


@pytest.mark.parametrize(
    ("edit", "revenue"),
    [
        (set_elastic_demand(14), 1308),
        (set_elastic_demand(3), 1147),
        (lambda m: set_all(m.service.max_rate, 12), 1662),
        (lambda m: m.price.setub(12), 1545),
    ],
)
def test_edits_to_heavy(edit, revenue, tmp_path):
    result = solved(fairocp.load_scenario("heavy", {"horizon": 20, "noise": 0}), edit)
    assert result.summary["revenue"] == pytest.approx(revenue, rel=2e-3)
    assert result.summary["limits_held"] and 0 <= result.summary["gap"] < 0.01
    held = result.trajectory.iloc[:-1]
    again = fairocp.replay(result.save(tmp_path, []), held["price"], held["admission"])
    assert again.trajectory.equals(result.trajectory)


@pytest.mark.parametrize(
    ("edit", "settings"),
    [
        (lambda m: m.demand.initial[1].set_value(3), {"classes.inelastic.initial_waiting": 3}),
        (lambda m: m.service.initial.set_value(2), {"initial.queue": 2}),
        (lambda m: m.service.capacity.set_value(30), {"service.capacity": 30}),
        (lambda m: set_all(m.fairness.allowance, 0.05), {"fairness.threshold": 0.05}),
        (lambda m: m.admission.setub(1.5), {"control.admission_max": 1.5}),
    ],
)
def test_an_edit_is_the_same_as_its_scenario_key(edit, settings):
    edited = solved(overloaded(SHORT), edit).summary
    direct = solved(overloaded({**SHORT, **settings}), lambda _: None).summary
    assert edited["limits_held"]
    assert edited["upper_bound"] == pytest.approx(direct["upper_bound"], rel=1e-6)
    assert 0.995 * direct["revenue"] <= edited["revenue"] <= edited["upper_bound"]


def test_a_model_may_be_edited_and_solved_again_and_again():
    model, earned = fairocp.build_offline_model(overloaded({**SHORT, "noise": 0.1})), []
    original = model.demand.arrivals.extract_values()
    for factor in (1, 0.1, 1):
        model.demand.arrivals.store_values({at: factor * rate for at, rate in original.items()})
        earned.append(fairocp.solve_offline_model(model).summary["revenue"])
    assert earned[1] < 0.9 * earned[0] and earned[2] == pytest.approx(earned[0], rel=0.01)


def test_fixed_values_stay_whether_or_not_there_is_a_solution():
    model = fairocp.build_offline_model(overloaded(SHORT))
    model.price.fix(10)
    with pytest.raises(fairocp.NoSolutionError):
        fairocp.solve_offline_model(model)
    assert set(model.price.extract_values().values()) == {10}
    model.price.fix(1)
    summary = fairocp.solve_offline_model(model).summary
    assert summary["mean_price"] == 1 and summary["gap"] < 0.01


def test_a_bound_on_a_state_holds_on_the_plant_and_is_left_as_it_was():
    model = fairocp.build_offline_model(overloaded({"horizon": 4, "initial.queue": 0}))
    model.service.queue.setub(7)
    result = fairocp.solve_offline_model(model)
    assert result.summary["constraints_held"] and 6.9 < result.trajectory["queue"].max() < 7.00001
    assert {entry.ub for entry in model.service.queue.values()} == {7}


@pytest.mark.parametrize(
    ("edit", "key"),
    [
        (lambda m: m.demand.balance[0, 0.2].deactivate(), "classes.NAME.demand"),
        (lambda m: m.demand.start.deactivate(), "initial_waiting"),
        (lambda m: m.demand.change_disc_eq.deactivate(), "offline.points"),
        (lambda m: m.service.del_component("unsaturated"), "service.critical_queue"),
        (lambda m: m.service.start.set_value(m.service.queue[0] == 1), "initial.queue"),
        (lambda m: m.service.rate.setub(12), "service.max_rate"),
        (lambda m: m.service.rate[0.2].fix(1), "service.max_rate"),
        (lambda m: m.service.initial.set_value(99), "initial.queue 99 is above"),
        (lambda m: m.fairness.deactivate(), "fairness.measure"),
        (lambda m: set_all(m.fairness.weight, 0), "fairness.measure"),
        (lambda m: m.price.setub(None), "control.price_max"),
        (lambda m: m.price.setlb(-1), "control.price_min"),
        (lambda m: m.admission.setlb(-1), "control.admission_max"),
        (lambda m: m.time.add(0.123), "offline.points"),
        (set_elastic_demand(-1), "classes.elastic.demand"),
    ],
)
def test_an_edit_that_the_plant_cannot_follow_names_its_key(edit, key):
    with pytest.raises(fairocp.InputError, match=key):
        solved(overloaded({"horizon": 0.6}), edit)


def test_a_partly_lifted_limit_leaves_no_bound():
    summary = solved(overloaded(SHORT), lambda m: m.fairness.allowance[0, 19].set_value(9)).summary
    assert summary["upper_bound"] is None and "fairness limit was lifted" in summary["no_bound"]


def test_a_model_that_differs_from_the_plant_in_a_way_we_cannot_see_does_not_pass_silently():
    model = fairocp.build_offline_model(overloaded(SHORT))
    model.demand.revenue.expr = 2 * model.demand.revenue.expr
    with pytest.warns(fairocp.FairocpWarning, match="disagree on the revenue"):
        summary = fairocp.solve_offline_model(model).summary
    assert summary["objective"] == summary["revenue"] and "disagree" in summary["warnings"][0]


def test_an_objective_may_be_changed_in_place():
    model = fairocp.build_offline_model(overloaded(SHORT))
    model.objective.expr -= 5 * sum(model.price.values())
    summary = fairocp.solve_offline_model(model).summary
    assert summary["objective"] == pytest.approx(summary["revenue"] - 50 * summary["mean_price"])
    assert summary["objective"] == pytest.approx(pyo.value(model.objective), rel=1e-3)
