"""`bounded=True`: the bounds against points of the unbounded model, and the model against SCIP."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import BACKLOG, BALKING, QUOTED, RATE_LIMITS, WORST_CLASS, WORST_USER, overloaded
from pyomo.contrib.solver.common.factory import SolverFactory

import fairocp

SHORT = {"horizon": 1.5, "control.decision_window": 0.5}
NO_LIMIT = {"fairness.threshold": 1e3, "service.capacity": 200}
FAST_GATE = {"control.admission_max": 60, "classes.elastic.balking.backlog_cost": 0.05}
KINDS = {
    "one point": {"offline.points": 1, "costs.waiting": 1},
    "rate limits and a hold": {**RATE_LIMITS, **WORST_CLASS, "control.price_hold": 1},
    "a gate that overshoots": {**BALKING, **BACKLOG, **FAST_GATE},
    "a quote": {**QUOTED, **WORST_USER, "fairness.waiting_weight": 0.1, "offline.points": 3},
}


def built(scenario, **options):
    windows = round(scenario.horizon / scenario.control.decision_window)
    idle = fairocp.replay(scenario, [0] * windows, [0] * windows)
    return fairocp.build_offline_model(scenario, start=idle, **options)


def far_points(model, count):
    """Leaves the model at feasible points that lie far out in random directions."""
    variables, random = list(model.component_data_objects(pyo.Var)), np.random.default_rng(0)
    model.objective.deactivate()
    model.pull = pyo.Param(range(len(variables)), mutable=True, initialize=0.0)
    model.far = pyo.Objective(expr=sum(model.pull[at] * one for at, one in enumerate(variables)))
    solver = fairocp.bind_solver(model)
    for _ in range(count):
        pulls = random.normal(size=len(variables)) * (random.random(len(variables)) < 0.1)
        model.pull.store_values(dict(enumerate(pulls)))
        if solver.solve().converged:
            yield variables


def outside(variables, bounded):
    ends = (bounded.find_component(one.name).bounds for one in variables)
    return [
        one.name
        for one, (low, high) in zip(variables, ends, strict=True)
        if not low - 1e-5 <= one.value <= high + 1e-5
    ]


def by_scip(model):
    return SolverFactory("scip_direct").solve(model, rel_gap=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bounds_are_finite_and_cut_off_no_feasible_point(kind):
    scenario = overloaded({**SHORT, **NO_LIMIT, **KINDS[kind]})
    bounded = built(scenario, bounded=True)
    ends = [one.bounds for one in bounded.component_data_objects(pyo.Var)]
    assert np.isfinite(np.array(ends, dtype=float)).all()
    found = [outside(point, bounded) for point in far_points(built(scenario), 6)]
    assert len(found) > 3 and not any(found)


def test_the_bounds_allow_for_a_polynomial_that_falls_under_zero():
    scenario = overloaded({**SHORT, **NO_LIMIT, **BALKING, "control.admission_max": 60})
    model, bounded = built(scenario), built(scenario, bounded=True)
    model.price.fix(10)
    model.admission.fix(50)
    assert fairocp.bind_solver(model).solve().converged
    waiting = list(model.demand.waiting.values())
    assert min(one.value for one in waiting) < -1 and not outside(waiting, bounded)


def test_a_function_of_a_backlog_that_can_be_negative_is_refused():
    own = {"classes.elastic.balking": lambda price, backlog: backlog**0.5 / (9 + backlog**0.5)}
    settings = {**SHORT, **own, "control.admission_max": 60, "classes.elastic.demand": 0}
    settings |= {"classes.inelastic.demand": 1e-3}
    with pytest.raises(fairocp.InputError, match="offline.points to an odd number"):
        built(overloaded(settings), bounded=True)
    assert (
        built(overloaded({**settings, "offline.points": 3}), bounded=True).demand.waiting[0, 0].ub
    )


def test_scip_picks_the_levels_that_trying_them_all_does():
    levels = [0, 1, 3]
    settings = {**SHORT, "horizon": 1, "fairness.threshold": 0.05}
    model = built(overloaded({**settings, "control.price_levels": levels}), bounded=True)
    proof = by_scip(model)
    tried = []
    free = built(overloaded(settings))
    solver = fairocp.bind_solver(free)
    for free.price[0].value, free.price[1].value in itertools.product(levels, levels):
        free.price.fix()
        tried += [pyo.value(free.revenue)] if solver.solve().converged else []
    assert proof.objective_bound == pytest.approx(max(tried), rel=2e-3) and len(tried) < 9
    result = fairocp.solve_offline_model(model)
    assert result.summary["objective"] == pytest.approx(max(tried), rel=2e-3)
    assert result.summary["limits_held"] and set(result.trajectory["price"].dropna()) <= set(levels)


def test_scip_takes_users_who_balk():
    settings = {**SHORT, **BALKING, "horizon": 0.5, "costs.dropout": 1, "fairness.threshold": 0.1}
    model = built(overloaded(settings), bounded=True)
    # SCIP's own reader of this format knows no tanh.
    assert "tanh" not in str(model.demand.balance[0, 0.5].expr) + str(model.demand.costs.expr)
    unbounded = fairocp.solve_offline_model(built(overloaded(settings))).summary
    assert by_scip(model).objective_bound == pytest.approx(unbounded["objective"], rel=5e-3)


def test_our_solve_follows_edits_past_the_bounds_and_keeps_a_users_own():
    def short_queue(model):
        model.service.queue.setub(13)

    results = []
    for bounded in (False, True):
        model = built(overloaded(SHORT), extend=short_queue, bounded=bounded)
        model = model.clone()
        model.demand.initial[1] = 80
        results.append(fairocp.solve_offline_model(model).summary)
    assert results[1]["objective"] == pytest.approx(results[0]["objective"], rel=1e-5)
    assert results[1]["max_queue"] == pytest.approx(13, abs=1e-3)
    assert model.demand.waiting[1, 0].bounds == pytest.approx((80, 80), rel=1e-5)
    assert model.service.queue[1.5].ub == 13 and model.dual
