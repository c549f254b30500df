"""Problems 2 and 4 in a user's hands: `build_window_model` and `extend_window`."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import BALKING, QUOTED, WORST_USER, observation, overloaded, whole
from scipy.special import expit

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")

SHORT = {"horizon": 2}


def capped(model):
    model.cap = pyo.Constraint(expr=model.price[0] <= 2.5)


def controls_of(result):
    return result.trajectory[["price", "admission"]].to_numpy()[:-1]


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("nominal", {}),
        ("robust", {"control.price_levels": [0, 2, 5, 10]}),
        pytest.param("robust", QUOTED, marks=pytest.mark.slow),
        pytest.param("robust", {"service.critical_queue": 0.3}, marks=pytest.mark.slow),
        ("nominal", {"plant.service.max_rate": 0.1, "robust.learning": False}),
    ],
)
def test_another_solver_gets_the_controllers_decision(policy, settings):
    scenario = overloaded({"horizon": 1.6, **settings})
    controller, told = fairocp.make_controller(scenario, policy), []

    class Recording:
        observes_classes = True

        def step(self, seen):
            told.append(seen)
            return controller.step(seen)

    decisions = controls_of(fairocp.run(scenario, Recording()))
    fairocp.register_solver()
    for seen, decision in ((told[0], decisions[0]), (told, decisions[-1])):
        model = fairocp.build_window_model(scenario, seen, policy)
        pyo.assert_optimal_termination(pyo.SolverFactory("fairocp_ipopt").solve(model))
        assert (model.price[0](), model.admission[0]()) == pytest.approx(decision, abs=1e-3)


@pytest.mark.parametrize("steady_demand", [2, 3.4, 6])
def test_the_highest_of_two_peaks_is_taken_and_any_solver_keeps_it(steady_demand):
    classes = [
        {"name": name, "balking": {"kind": "logistic", "midpoint": midpoint, "steepness": 2}}
        | {"demand": demand}
        for name, midpoint, demand in (("thrifty", 6, 9), ("steady", 17, steady_demand))
    ]
    slack = {"classes": classes, "fairness.threshold": math.inf, "service.max_rate": 100}
    scenario = fairocp.load_scenario("quoted", {**slack, "control.price_max": 20})
    demands, prices = [9, steady_demand], np.linspace(0, 20, 2001)
    joining = expit(2 * (np.array([6, 17]) - prices[:, None])) @ demands
    by_class = {"waiting_by_class": [0, 0], "dropped_by_class": [0, 0]}
    totals = {"time": 0, "queue": 0, "waiting": 0, "dropped": 0, "arrival_rate": sum(demands)}
    seen = fairocp.ClassObservation(**totals, **by_class, arrival_rate_by_class=demands)
    model = fairocp.build_window_model(scenario, seen, "nominal")
    fairocp.register_solver()
    pyo.SolverFactory("fairocp_ipopt").solve(model)
    decided = fairocp.make_controller(scenario, "nominal").step(seen).price
    best = prices[(prices * joining).argmax()]
    assert (decided, model.price[0]()) == pytest.approx((best, best), abs=0.05)


@pytest.mark.parametrize(
    ("policy", "solver"),
    [
        *((policy, "auto") for policy in ("nominal", "robust", "guarded-surge")),
        *(pytest.param(one, "auto", marks=pytest.mark.slow) for one in ("lookahead", "tariff")),
        *((policy, "casadi") for policy in ("robust", "guarded-surge")),
    ],
)
def test_every_step_honours_a_constraint(policy, solver):
    result = fairocp.run(overloaded(SHORT), policy, extend_window=capped, solver=solver)
    assert result.trajectory["price"].max() == pytest.approx(2.5, abs=1e-6)
    assert result.summary["limits_held"] and "unmet" not in result.summary["steps"]


def bounded(model):
    model.price[0].setub(2.5)


def fixed(model):
    model.price[0].fix(2.5)


def equal(model):
    model.same = pyo.Constraint(expr=2 * model.price[0] == 5)


def by_own_variable(model):
    model.spare = pyo.Var(bounds=(0, None))
    model.split = pyo.Constraint(expr=model.price[0] + model.spare == 2.5)


def by_objective(model):
    model.objective.expr -= 1e4 * (model.price[0] - 2.5) ** 2


@pytest.mark.parametrize("way", [capped, bounded, fixed, equal, by_own_variable, by_objective])
def test_each_way_to_cap_the_price_is_like_the_scenarios_own(way):
    expected = fairocp.run(overloaded({"horizon": 1, "control.price_max": 2.5}), "robust")
    result = fairocp.run(overloaded({"horizon": 1}), "robust", extend_window=way)
    assert controls_of(result) == pytest.approx(controls_of(expected), abs=1e-3)


@pytest.mark.parametrize("settings", [{}, {**BALKING, **WORST_USER}, QUOTED])
@pytest.mark.slow
def test_an_empty_extension_changes_nothing(settings):
    scenario = overloaded({**SHORT, **settings})
    plain, extended = (fairocp.run(scenario, "robust", extend_window=one) for one in (None, id))
    assert controls_of(extended) == pytest.approx(controls_of(plain), abs=1e-3)


def test_a_constraint_can_use_the_states_the_time_and_the_last_price():
    def extend_window(model):
        model.short = pyo.Constraint(model.time, rule=lambda m, t: m.service.queue[t] <= 12.02)
        model.gentle = pyo.Constraint(expr=model.price[0] <= model.price_before + model.now)

    rows = fairocp.run(overloaded(SHORT), "nominal", extend_window=extend_window).trajectory
    assert rows["queue"].max() == pytest.approx(12.02, abs=0.005)
    assert rows["price"][:5].tolist() == pytest.approx([0, 0.2, 0.6, 1.2, 2.0])


@pytest.mark.slow
def test_the_barrier_can_be_taken_out():
    def no_barrier(model):
        model.barrier.deactivate()

    summary = fairocp.run(overloaded({"horizon": 1}), "robust", extend_window=no_barrier).summary
    assert summary["max_queue"] == pytest.approx(15, abs=1e-3) and summary["limits_held"]


@pytest.mark.parametrize("policy", ["robust", "guarded-surge"])
def test_the_limits_outrank_it_and_the_rest_of_it_still_holds(policy):
    def greedy(model):
        model.price[0].setub(2.5)
        model.wide_open = pyo.Constraint(expr=model.admission[0] >= 0.3)

    with pytest.warns(fairocp.FairocpWarning, match="extend_window cannot be met"):
        result = fairocp.run(overloaded({"horizon": 1}), policy, extend_window=greedy)
    rows = result.trajectory[:-1]
    assert ((rows["status"] == "unmet") == (rows["admission"] < 0.3 - 1e-6)).all()
    assert rows["price"].max() < 2.5 + 1e-6 and result.summary["steps"]["unmet"] > 2
    assert result.summary["limits_held"] and result.summary["max_queue"] > 14.99


def test_a_constraint_that_cannot_be_evaluated_is_left_out():
    def undefined(model):
        model.never = pyo.Constraint(expr=pyo.log(-1 - model.price[0]) <= 1)

    scenario = overloaded({"horizon": 0.4})
    result = fairocp.run(scenario, "robust", extend_window=undefined)
    assert controls_of(result) == pytest.approx(controls_of(fairocp.run(scenario, "robust")))
    assert result.summary["steps"] == {"unmet": 2}


@pytest.mark.slow
def test_it_can_ask_for_a_higher_level():
    def between(model):
        model.between = pyo.Constraint(expr=(3, model.price[0], 7))

    scenario = overloaded({"horizon": 0.6, "control.price_levels": [0, 2, 5, 10]})
    prices = controls_of(fairocp.run(scenario, "robust", extend_window=between))[:, 0]
    assert set(prices) == {5}


@pytest.mark.slow
def test_it_reaches_comparisons_sweeps_and_a_loop():
    scenario = overloaded({"horizon": 0.6})
    with pytest.warns(fairocp.FairocpWarning, match="extend_window is not for surge"):
        both = fairocp.compare(scenario, ["surge", "robust"], seeds=2, jobs=1, extend_window=capped)
    table = fairocp.sweep(scenario, {"noise": [0]}, ["robust"], jobs=1, extend_window=capped).table
    assert both["robust"].trajectory["price"].max() == pytest.approx(2.5)
    assert table["revenue"][0] == pytest.approx(both.table["revenue"]["robust"])
    controller = fairocp.make_controller(scenario, "robust", extend_window=capped)
    assert pickle.loads(pickle.dumps(controller)).step(observation()).price == pytest.approx(2.5)
    with pytest.warns(fairocp.FairocpWarning, match="was run with the extension.*capped"):
        fairocp.run(both.scenario, "surge")


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        ("cap", "must be a function"),
        (lambda model: model.prize, r"extend_window, .*test_window_model.py, line \d+"),
        (lambda model: model.fairness.limit.deactivate(), "changed fairness.limit"),
        (lambda model: model.service.capacity.set_value(99), "changed service.capacity"),
        (lambda model: setattr(model.price[0], "domain", pyo.Integers), "not a continuous"),
    ],
)
def test_a_faulty_extension_is_refused(function, reason):
    with pytest.raises(fairocp.InputError, match=reason):
        fairocp.run(overloaded(SHORT), "robust", extend_window=function)


def test_where_there_is_no_such_model_it_is_refused():
    for policy in ("surge", "offline"):
        with pytest.raises(fairocp.InputError, match=f"extend_window is not for {policy}"):
            fairocp.run(overloaded(), policy, extend_window=capped)
    with pytest.raises(fairocp.InputError, match="extend_window adds to the fluid model"):
        fairocp.make_controller(whole(), "robust", extend_window=capped)
    for arguments, reason in (
        ((whole(), observation()), "fluid models"),
        ((overloaded(), observation(), "lookahead"), "must be nominal"),
        ((overloaded(), observation(), "nominal"), "ClassObservation"),
        ((overloaded(), {"queue": 1}), "must be a fairocp.Observation"),
    ):
        with pytest.raises(fairocp.InputError, match=reason):
            fairocp.build_window_model(*arguments)
