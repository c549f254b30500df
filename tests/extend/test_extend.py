"""A user's own model, in every policy."""

import itertools
import pickle
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import RATE_LIMITS, overloaded, tiny
from pyomo.dae import DerivativeVar, Integral

import fairocp
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of

MODELS = Path(__file__).parents[2] / "models"
SHORT = {"horizon": 6, "lookahead.horizon": 2, "lookahead.replan": 1}


def example(name):
    return runpy.run_path(MODELS / f"{name}.py")["extend"]


def capped(model):
    cap = model.scenario.parameters.get("cap", 4)
    model.cap = pyo.Constraint(model.windows, rule=lambda m, k: m.price[k] <= cap)


def waited(result):
    """∫z, from the balance of each class over each window."""
    rows, step = result.trajectory, result.scenario.control.decision_window
    total = 0
    for user in result.scenario.classes:
        left = rows[f"arrivals_{user.name}"] * step - rows[f"waiting_{user.name}"].diff().shift(-1)
        drain = user.price_sensitivity * rows["price"] + rows["admission"]
        trapezoid = rows[f"waiting_{user.name}"].rolling(2).mean().shift(-1) * step
        total += (left / drain).where(drain > 1e-4, trapezoid).sum()
    return total


def test_those_who_plan_with_a_cap_hold_it_and_the_others_are_shown_to_break_it():
    with pytest.warns(fairocp.FairocpWarning, match="surge breaks cap"):
        comparison = fairocp.compare(
            overloaded(SHORT), ["surge", "lookahead", "offline"], extend=capped
        )
    assert comparison.table["constraints_held"].tolist() == [False, True, True]
    assert comparison["surge"].summary["constraints_broken"] == ["cap"]
    offline = comparison["offline"]
    assert offline.trajectory["price"].max() == pytest.approx(4) and offline.summary["gap"] < 0.02
    assert comparison.table["share_of_offline"]["lookahead"] > 0.8


def test_a_mean_over_any_hour_holds_across_the_seams_between_plans():
    comparison = fairocp.compare(
        overloaded(SHORT), ["lookahead", "offline"], extend=example("mean_price_cap")
    )
    for result in comparison.results.values():
        assert result.trajectory["price"].rolling(5).mean().max() == pytest.approx(1.5, abs=1e-5)
        assert result.summary["constraints_held"] and result.summary["steps"] == {"ok": 30}


def test_a_budget_on_waiting_binds_as_a_state():
    free = waited(fairocp.run(overloaded(SHORT), "offline"))
    scenario = overloaded({**SHORT, "parameters.waiting_budget": 0.9 * free})
    result = fairocp.run(scenario, "offline", extend=example("waiting_budget"))
    assert waited(result) == pytest.approx(0.9 * free, rel=1e-3)
    assert result.summary["constraints_held"] and result.summary["limits_held"]


def test_every_run_is_scored_by_a_penalty_and_offline_does_best():
    scenario = overloaded({**SHORT, "parameters.change_penalty": 0.5})
    comparison = fairocp.compare(
        scenario, ["robust", "lookahead", "offline"], extend=example("price_change_penalty")
    )
    for result in comparison.results.values():
        penalty = 0.5 * (result.trajectory["price"].diff() ** 2).sum()
        assert result.summary["objective"] == pytest.approx(result.summary["revenue"] - penalty)
    table = comparison.table
    assert table["objective"].idxmax() == "offline" and (table["share_of_bound"] < 1).all()
    assert table["share_of_offline"].equals(table["objective"] / table["objective"]["offline"])


def with_slack_variables(model):
    later = list(model.windows)[1:]
    model.change = pyo.Var(later, within=pyo.NonNegativeReals)
    model.at_least = pyo.Constraint(
        later, [-1, 1], rule=lambda m, k, sign: m.change[k] >= sign * (m.price[k] - m.price[k - 1])
    )
    model.objective.expr = model.revenue - 2 * sum(model.change.values())


def with_an_integral(model):
    model.waits = Integral(
        model.demand.classes,
        model.time,
        wrt=model.time,
        rule=lambda m, i, t: m.demand.waiting[i, t],
    )
    model.objective.expr = model.revenue - 0.5 * (model.waits[0] + model.waits[1])


def with_a_state_to_minimise(model):
    model.waited = pyo.Var(model.time)
    model.slope = DerivativeVar(model.waited)
    model.grows = pyo.Constraint(
        model.time, rule=lambda m, t: m.slope[t] == sum(m.demand.waiting[:, t])
    )
    model.begins = pyo.Constraint(expr=model.waited[0] == 0)
    model.objective.deactivate()
    model.least = pyo.Objective(expr=model.waited[model.time.last()])


@pytest.mark.parametrize(
    ("extend", "objective", "bounded"),
    [
        (with_slack_variables, lambda r: -2 * r.trajectory["price"].diff().abs().sum(), True),
        (with_an_integral, lambda r: -0.5 * waited(r), True),
        (with_a_state_to_minimise, lambda r: waited(r) - r.summary["revenue"], False),
    ],
)
def test_an_objective_in_the_users_own_variables(extend, objective, bounded):
    comparison = fairocp.compare(overloaded({"horizon": 3}), ["robust", "offline"], extend=extend)
    for result in comparison.results.values():
        expected = result.summary["revenue"] + objective(result)
        assert result.summary["objective"] == pytest.approx(expected, rel=2e-3)
    robust, offline = (result.summary for result in comparison.results.values())
    assert (offline["objective"] > robust["objective"]) == bounded
    assert offline["upper_bound"] >= offline["objective"] if bounded else offline["no_bound"]


def test_a_reward_that_nothing_limits_leaves_no_bound():
    def rewarded(model):
        model.objective.expr += model.demand.waiting[0, model.time.last()]

    summary = fairocp.run(overloaded({"horizon": 1}), "offline", extend=rewarded).summary
    assert (summary["upper_bound"], summary["gap"]) == (None, None) and summary["no_bound"]


def test_a_floor_on_the_queue_is_not_met_by_serving_slowly():
    def busy(model):
        model.busy = pyo.Constraint(model.time, rule=lambda m, t: m.service.queue[t] >= 11)

    result = fairocp.run(overloaded({"horizon": 3}), "offline", extend=busy)
    assert result.summary["constraints_held"] and result.trajectory["queue"].min() > 10.9999


@pytest.mark.parametrize("name", ["mean_price_cap", "price_change_penalty"])
def test_the_search_is_never_worse_than_one_local_solve(name):
    scenario = overloaded({"horizon": 4, "noise": 0.2})
    model = fairocp.build_offline_model(scenario, extend=example(name))
    local = fairocp.solve_offline_model(model).summary["objective"]
    assert fairocp.run(scenario, "offline", extend=example(name)).summary["objective"] >= local


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_brute_force_does_not_beat_the_extended_search(seed):
    scenario = tiny(seed)
    step = scenario.control.decision_window
    scenario = fairocp.load_scenario(scenario, {"horizon": 2 * step, "offline.effort": 0.1})
    penalty = 0.02 * scenario.service.max_rate * step

    def extend(model):
        model.total = pyo.Constraint(expr=model.price[0] + model.price[1] <= 8)
        model.objective.expr -= penalty * (model.price[1] - model.price[0]) ** 2

    case, best = case_of(scenario), 0
    prices = [pair for pair in itertools.product(range(9), repeat=2) if sum(pair) <= 8]
    for pair, rates in itertools.product(prices, itertools.product(np.linspace(0, 1, 6), repeat=2)):
        plant = Plant.replay(case, np.array(pair, float), np.array(rates))
        objective = plant.revenue[-1] - penalty * (pair[1] - pair[0]) ** 2
        if objective > best and peaks.queue_peaks(plant).max() <= scenario.service.capacity:
            fair = peaks.unfairness_peaks(plant).max() <= scenario.fairness.threshold
            best = objective if fair else best
    summary = fairocp.run(scenario, "offline", extend=extend).summary
    assert 0 < 0.999 * best <= summary["objective"] <= summary["upper_bound"]


def test_lookahead_carries_a_state_from_plan_to_plan():
    models = []

    def extend(model):
        with_a_state_to_minimise(model)
        model.least.deactivate()
        model.objective.activate()
        models.append(model)

    scenario = overloaded(SHORT)
    result = fairocp.run(scenario, fairocp.make_controller(scenario, "lookahead", extend=extend))
    assert [model.now for model in models] == [0, 0, 0, 1, 2, 3]
    rows = result.trajectory[result.trajectory["t"] <= 3]
    so_far = rows.filter(regex="^waiting_").sum(axis=1).rolling(2).mean().sum() * 0.2
    assert models[-1].waited[0].value == pytest.approx(so_far, rel=5e-3)


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
@pytest.mark.parametrize("settings", [{"noise": 0.2}, RATE_LIMITS], ids=str)
def test_lookahead_holds_rules_on_the_queue_on_admission_and_on_the_clock(settings):
    def extend(model):
        model.service.queue.setub(9)
        model.admission.setub(0.3)
        step = model.scenario.control.decision_window
        for k in model.windows:
            if model.now + k * step > 2.9:
                model.price[k].setub(1)

    scenario = overloaded({**SHORT, "initial.queue": 0, "lookahead.horizon": 4, **settings})
    result = fairocp.run(scenario, "lookahead", extend=extend)
    assert result.summary["constraints_held"] and result.summary["max_queue"] <= 9.00001
    assert result.trajectory["price"][15:].max() <= 1 < result.trajectory["price"].max()


def flood(model):
    model.flood = pyo.Constraint(model.windows, rule=lambda m, k: m.admission[k] >= 0.9)


def test_constraints_that_cannot_hold_are_named_and_the_limits_outrank_them():
    with pytest.warns(fairocp.FairocpWarning) as caught:
        comparison = fairocp.compare(
            overloaded({"horizon": 2}), ["lookahead", "offline"], extend=flood
        )
    summary = comparison["lookahead"].summary
    assert summary["limits_held"] and not summary["constraints_held"]
    assert summary["steps"] == {"no_plan": 10} and "no_plan" in str(caught[0].message)
    assert "flood" in comparison.failures["offline"]


@pytest.mark.parametrize(
    ("extend", "words"),
    [
        (lambda m: m.demand.arrivals[0, 0].set_value(1), "set classes.NAME.demand"),
        (lambda m: m.service.capacity.set_value(99), "set service.capacity"),
        (lambda m: m.price.setub(12), "control.price_max"),
        (lambda m: m.demand.balance.deactivate(), "classes.NAME.demand"),
        (lambda m: m.objective.deactivate(), "one active objective"),
        (lambda m: m.scenario.parameters["cap"], r"test_extend.py, line \d+: .*set parameters.cap"),
        ("file.py", "must be a function"),
    ],
)
def test_a_faulty_extension_is_refused_by_every_policy(extend, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.run(overloaded({"horizon": 1}), "surge", extend=extend)


def test_an_error_at_a_collocation_point_has_its_line_too(capfd):
    def extend(model):
        known = dict.fromkeys(model.time, 15)
        model.cap = pyo.Constraint(model.time, rule=lambda m, t: m.service.queue[t] <= known[t])

    line = extend.__code__.co_firstlineno + 2
    with pytest.raises(fairocp.InputError, match=f"test_extend.py, line {line}: KeyError"):
        fairocp.build_offline_model(overloaded({"horizon": 1}), extend=extend)
    assert capfd.readouterr() == ("", "")


def test_a_folder_records_the_extension_and_a_repeat_without_it_says_so(tmp_path):
    scenario = overloaded({"horizon": 1, "parameters.cap": 10})
    folder = fairocp.run(scenario, "surge", extend=capped).save(tmp_path, [])
    assert fairocp.load_result(folder).summary["extension"] == "capped in test_extend.py"
    with pytest.warns(fairocp.FairocpWarning, match="capped in test_extend.py.*not applied"):
        repeat = fairocp.run(folder, "surge")
    assert repeat.scenario.extension is None and "constraints_held" not in repeat.summary
    assert repeat.scenario.parameters == {"cap": 10}


def test_parameters_are_frozen_numbers():
    scenario = overloaded({"parameters.count": 3, "parameters.share": 0.5})
    assert range(scenario.parameters["count"]) and hash(scenario)
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    with pytest.raises(TypeError, match="frozen"):
        scenario.parameters["count"] = 4
    assert fairocp.load_scenario(scenario, {"parameters.count": None}).parameters == {"share": 0.5}
    for bad in ("three", True, float("nan")):
        with pytest.raises(fairocp.InputError, match="parameters.count: must be"):
            overloaded({"parameters.count": bad})


@pytest.mark.slow
def test_a_sweep_varies_parameters_in_workers_and_reuses_nothing(tmp_path):
    def sweep(extend, jobs):
        grid, options = {"parameters.cap": [2, 4]}, {"out": tmp_path, "formats": [], "jobs": jobs}
        return fairocp.sweep(overloaded({"horizon": 1}), grid, "offline", extend=extend, **options)

    plain = sweep(None, 1)
    extended = sweep(lambda model: model.price.setub(model.scenario.parameters["cap"]), 2)
    assert extended.reused == 0 and extended.table["constraints_held"].all()
    assert extended.table["paid_price"].tolist() == pytest.approx([2, 4], rel=1e-3)
    again = sweep(None, 1)
    assert again.reused == 2 and again.table["revenue"].equals(plain.table["revenue"])
