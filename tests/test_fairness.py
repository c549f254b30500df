"""The worst-off user, the weight of waiting, and the end of the horizon."""

import re

import guarantee
import numpy as np
import pytest
from cases import (
    BACKLOG,
    BALKING,
    QUOTED,
    WORST_CLASS,
    WORST_USER,
    observation,
    overloaded,
    restated,
    whole,
)
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fairocp
from fairocp.bound.ratios import counting
from fairocp.bound.upper import UpperBound
from fairocp.plant.fluid import Plant
from fairocp.plant.whole import WholePlant
from fairocp.report import notes
from fairocp.results.comparison import as_tables
from fairocp.scenario.case import case_of

EMPTY = {f"classes.{name}.initial_waiting": 0 for name in ("elastic", "inelastic")}
MOVING = {
    "classes.elastic.demand": [[0, 3], [4, 3], [4, 9], [8, 9], [8, 3]],
    "classes.inelastic.demand": [[0, 6], [12, 1]],
    "classes.inelastic.price_sensitivity": 0.02,
}
WAITING = {"fairness.waiting_weight": 0.1}


def schedule(windows=60):
    return np.random.default_rng(0).uniform(0, 1, (2, windows)) * [[10], [0.6]]


def unfairness(settings):
    return fairocp.replay(overloaded(settings), *schedule()).trajectory["unfairness"].to_numpy()


@pytest.mark.parametrize("users", [{}, WAITING, BALKING | BACKLOG | WAITING, QUOTED])
def test_on_steady_demand_the_worst_user_is_the_worst_class(users):
    by_class = unfairness(EMPTY | users | WORST_CLASS)
    assert by_class.max() > 0.2
    assert_allclose(unfairness(EMPTY | users | WORST_USER), by_class, rtol=1e-10)


def test_the_worst_user_does_not_depend_on_the_mix():
    steady = {"classes.inelastic.price_sensitivity": 0.02}
    assert_allclose(unfairness(MOVING | WORST_USER), unfairness(steady | WORST_USER))


def test_when_the_mix_moves_each_class_follows_its_trickle_within_its_swing():
    case = case_of(overloaded(EMPTY | MOVING | WORST_USER))
    run = Plant.replay(case, *schedule())
    of_trickles = np.diff(run.spent, axis=0) * case.system.fairness.window
    least, most = np.minimum.accumulate(case.arrivals), np.maximum.accumulate(case.arrivals)
    assert (least * of_trickles <= run.dropped + 1e-12).all()
    assert (run.dropped <= most * of_trickles + 1e-12).all()
    shares = run.dropped.sum(0) / run.arrived.sum(0)
    assert_allclose(shares, of_trickles.sum(0) / 12, rtol=0.15)


@pytest.mark.parametrize("users", [EMPTY, EMPTY | BALKING | BACKLOG, {}])
@pytest.mark.parametrize("gate", [0.0, 1.0])
def test_the_bound_never_counts_more_than_the_trickles(users, gate):
    case = case_of(overloaded(MOVING | users | WORST_USER | {"noise": 0.3}))
    prices, admissions = schedule()
    run, counted = Plant.replay(case, prices, gate * admissions), counting(case)
    ratios = counted.queued * counted.weights.sum(1)
    assert (ratios * run.waiting[1:] <= run.trickle[1:]).all()
    assert (ratios * run.waiting[1:])[-1, 0] > 0.25 * run.trickle[-1, 0]


def test_on_steady_demand_the_bound_is_that_of_the_worst_class():
    by_user, by_class = (
        UpperBound(case_of(overloaded(EMPTY | measure | {"fairness.threshold": 0.05}))).objective
        for measure in (WORST_USER, WORST_CLASS)
    )
    assert by_user == pytest.approx(by_class, rel=1e-3)


@pytest.mark.parametrize("measure", ["aggregate", "worst_class", "worst_user"])
def test_settled_unfairness_is_the_share_lost_plus_the_weighted_wait(measure):
    """At price 4 and α = 0.8, the elastic wait 1 and lose 20%, and the others wait 1.25."""
    settings = {"fairness.measure": measure, "fairness.waiting_weight": 0.1, "horizon": 30}
    run = fairocp.replay(overloaded(settings), np.full(150, 4.0), np.full(150, 0.8))
    expected = (7 * 0.3 + 4 * 0.125) / 11 if measure == "aggregate" else 0.3
    assert run.trajectory["unfairness"].iloc[-1] == pytest.approx(expected)


def test_whole_users_trickles_meet_the_admissions_over_the_time_waited():
    case = case_of(whole(WORST_USER | WAITING | {"horizon": 2}))
    plant, state = WholePlant(case, seed=0), np.zeros(4)
    for k in range(case.windows):
        plant.hold(6.0, 1.0, quota=k % 3)
        met, dropout = plant.admitted[k].sum() / plant.exposure[k].sum(), np.array([0.3, 0.0])

        def change(_, y, met=met, dropout=dropout):
            return [*(1 - (dropout + met) * y[:2]), *((dropout + 0.1) * y[:2] / 2)]

        state = solve_ivp(change, (0, 0.2), state, rtol=1e-10, atol=1e-12).y[:, -1]
    assert plant.unfairness()[-1] == pytest.approx(state[2:].max())


@pytest.mark.parametrize("seeing", [False, True])
@pytest.mark.parametrize("seed", [1, 2, 3, 6, 7, 8])
def test_the_guarantee_holds_at_the_edges(seed, seeing):
    run = guarantee.check("robust", seed, seeing, counting=True)
    assert not (run["broken"] or run["fallback_steps"] or run["unexplained_steps"])


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("nominal", WORST_CLASS | WAITING),
        ("nominal", WORST_USER),
        ("robust", WORST_USER | WAITING | QUOTED),
        ("robust", WORST_USER | {"control.price_hold": 1}),
        ("flat", WORST_USER | WAITING),
        ("tariff", WORST_USER),
        ("tariff", WAITING),
    ],
)
def test_a_policy_holds_the_limit_and_uses_it(policy, settings):
    limit = {"fairness.threshold": 0.2, "horizon": 6, "service.max_rate": 14}
    summary = fairocp.run(overloaded(EMPTY | settings | limit), policy).summary
    assert summary["limits_held"] and summary["max_unfairness"] > 0.17
    assert not summary["fallback_steps"]


@pytest.mark.parametrize("settings", [WORST_USER, WAITING])
def test_a_policy_that_admits_nobody_is_made_to(settings):
    class Closed:
        def step(self, _):
            return fairocp.Decision(price=0, admission=0)

    scenario = overloaded(EMPTY | WAITING | settings | {"service.max_rate": 14})
    assert not fairocp.run(scenario, Closed()).summary["limits_held"]
    summary = fairocp.run(scenario, fairocp.guarded(Closed())).summary
    assert summary["limits_held"] and not summary["fallback_steps"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [WORST_USER, WAITING | {"service.max_rate": 12, "fairness.threshold": 0.2}]
)
def test_lookahead_earns_nine_tenths_of_offline(settings):
    small = {"horizon": 20, "fairness.window": 4, "control.decision_window": 0.2}
    scenario = fairocp.load_scenario("heavy", small | settings | {"offline.effort": 0.2})
    table = fairocp.compare(scenario, ["lookahead", "offline"]).table
    assert table["limits_held"].all() and table.loc["lookahead", "share_of_offline"] >= 0.9


def test_problem_3_takes_the_worst_trickle():
    seen, held = observation(price=0, admission=0.5), fairocp.Decision(price=4, admission=0.8)
    scenario = overloaded(WORST_USER | WAITING)
    # Both trickles are settled, and the elastic one adds (0.2 + 0.1) T_d / T_I.
    margins = fairocp.worst_case_margins(scenario, seen, held, trickle=[1.0, 1.25])
    assert margins.fairness.value == pytest.approx(0.3 - 0.03)
    with pytest.raises(fairocp.InputError, match="needs a trickle for each class"):
        fairocp.worst_case_margins(scenario, seen, held)


@pytest.mark.slow
def test_a_lasting_overload_is_proved_impossible_and_the_service_named_is_enough():
    settings = EMPTY | WAITING | {"horizon": 20}
    with pytest.raises(fairocp.NoSolutionError, match="no schedule can hold") as error:
        fairocp.run(overloaded(settings), "offline")
    rate = float(re.search(r"max_rate = ([\d.]+) would be enough", str(error.value))[1])
    enough = fairocp.run(overloaded(settings | {"service.max_rate": rate}), "offline")
    assert enough.summary["limits_held"]
    assert (
        UpperBound(case_of(overloaded(settings | {"service.max_rate": 0.8 * rate}))).objective
        is None
    )


def test_no_service_is_named_where_the_gate_is_too_slow():
    slow = {"fairness.waiting_weight": 0.5, "horizon": 4}
    with pytest.raises(fairocp.NoSolutionError, match="raise control.admission_max"):
        fairocp.run(overloaded(EMPTY | slow), "offline")


@pytest.mark.parametrize("users", [{}, pytest.param(QUOTED, marks=pytest.mark.slow)])
def test_the_unserved_are_priced_in_the_objective_and_the_bound(users):
    settings = users | {"horizon": 3, "fairness.threshold": 0.6}
    free, priced = (
        fairocp.run(overloaded(settings | {"costs.unserved": cost}), "offline").summary
        for cost in (0, 30)
    )
    assert priced["objective"] == pytest.approx(priced["revenue"] - 30 * priced["left_waiting"])
    assert priced["left_waiting"] < free["left_waiting"]
    assert priced["objective"] <= priced["upper_bound"] < 0 and priced["gap"] < 0.1


def test_the_bound_has_no_units():
    scenario = overloaded(WORST_USER | {"fairness.waiting_weight": 0.01, "costs.unserved": 2.0})
    bounds = [UpperBound(case_of(one)).objective for one in (scenario, restated(scenario, 60, 100))]
    assert bounds[1] == pytest.approx(100 * bounds[0], rel=1e-3)


def test_the_answer_names_the_worst_off_and_those_who_are_left():
    comparison = fairocp.compare(overloaded({"fairness.threshold": 0.1}), ["surge", "robust"])
    words = " ".join(notes.answer_of_a_comparison(as_tables(comparison)))
    for name, result in comparison.results.items():
        fate = result.summary["classes"]["elastic"]
        loss, wait = fate["dropped_share"], fate["mean_wait"]
        assert f"under {name}, “elastic” loses {loss:.1%} and waits {wait:.2f}" in words
    left = comparison["robust"].trajectory.filter(regex="^waiting").iloc[-1].sum()
    assert comparison["robust"].summary["left_waiting"] == pytest.approx(left)
    assert re.search(
        rf"depends on the horizon. Users left waiting: {left:.1f} \S+ under robust", words
    )


@pytest.mark.parametrize("kind", ["fluid", "whole"])
@pytest.mark.parametrize(("admission", "grows"), [(0.0, True), (1.0, False)])
def test_only_a_growing_backlog_depends_on_the_horizon(kind, admission, grows):
    scenario = overloaded({"users.kind": kind, "noise": 0.1, "service.max_rate": 30})
    run = fairocp.replay(scenario, np.zeros(60), np.full(60, admission))
    assert run.summary["depends_on_horizon"] is grows
