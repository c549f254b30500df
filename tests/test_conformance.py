"""Every engine that holds the model's equations, on the same random schedules.

The fluid plant is the reference, and is itself tested against SciPy's integrator. A new feature of
the model joins `FEATURES`, and a new engine joins `ENGINES`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import (
    BACKLOG,
    BALKING,
    LOGISTIC,
    OUTAGE,
    QUOTED,
    RATE_LIMITS,
    WORST_CLASS,
    WORST_USER,
    fits_its_program,
    overloaded,
    whole,
)

import fairocp
from fairocp.backends.names import Route
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case
from fairocp.ocp.bounds import define_bounds
from fairocp.ocp.problem1 import HorizonProblem, read
from fairocp.ocp.problem2 import CUSHION, NominalProblem
from fairocp.plant.peaks import faults
from fairocp.plant.whole import WholePlant
from fairocp.scenario.case import case_of
from fairocp.search import ascent as kernel
from fairocp.search.ascent import Ascent
from fairocp.search.repair import repair
from fairocp.search.surrogate import Surrogate

SHORT = {"horizon": 2.4, "noise": 0.3, "fairness.threshold": 0.6}
FEATURES = {
    "plain": {},
    "every class reacts": {"classes.inelastic.price_sensitivity": 0.02},
    "base dropout": {"classes.elastic.base_dropout": 0.03, "classes.inelastic.base_dropout": 0.01},
    "logistic dropout": LOGISTIC,
    "outage": {**OUTAGE, "horizon": 6.4, "control.decision_window": 0.4},
    "worst class": WORST_CLASS,
    "costs": {"costs.waiting": 0.2, "costs.dropout": 1.5},
    "uneven fairness window": {"fairness.window": 1.3, "initial.unfairness": 0.1},
    "lowest price": {"control.price_min": 1},
    "rate limits": RATE_LIMITS,
    "hold and levels": {"control.price_hold": 0.6, "control.price_levels": [0, 2, 5, 10]},
    "balking": {**BALKING, "costs.dropout": 1.5},
    "backlog": {**BALKING, **BACKLOG, "classes.elastic.balking.backlog_cost": 0.02},
    "quote": {**QUOTED, "initial.price": 3},
    "own functions": {
        "classes.elastic.balking": lambda price, backlog: price / 20 + backlog / (500 + backlog),
        "classes.inelastic.price_sensitivity": None,
        "classes.inelastic.dropout": lambda price, backlog: 1e-5 * (1 + price) * backlog,
    },
    "fast admission": {"control.admission_max": 100},
    "waiting weight": {"fairness.waiting_weight": 0.03, "costs.unserved": 2},
    "worst user": {**WORST_USER, "fairness.waiting_weight": 0.03, "fairness.window": 1.3},
    "worst user, balking": {**WORST_USER, **BALKING, **BACKLOG, "costs.unserved": 2},
    "worst user, quote": {**WORST_USER, **QUOTED, "fairness.waiting_weight": 0.03},
    "waiting weight, quote": {**QUOTED, "fairness.waiting_weight": 0.03, "costs.unserved": 2},
    "wrong model": {"plant.classes.inelastic.price_sensitivity": 0.01, "plant.costs.waiting": 0.2},
}
CROWD = 1000
"""Whole users come this many times as thick, so that their luck is under 1%."""


class States(NamedTuple):
    """At each decision time after the first, and the objective of the whole run."""

    waiting: np.ndarray
    queue: np.ndarray
    spent: np.ndarray
    objective: float


def states_of(plant, scale=1):
    return States(
        plant.waiting[1:] / scale, plant.queue[1:] / scale, plant.spent[1:], plant.objective / scale
    )


@cache
def reference(feature):
    """A random schedule that holds the limits, on the fluid plant."""
    case = case_of(overloaded({**SHORT, **FEATURES[feature]}))
    random = np.random.default_rng(list(FEATURES).index(feature))
    prices = random.uniform(case.system.control.price_min, 10, case.windows)
    # Pauses let the service queue fall through q_c.
    admissions = random.uniform(0, 0.3, case.windows) * (np.arange(case.windows) % 12 > 7)
    run = repair(case, prices, admissions)
    assert not faults(run) and run.queue.min() < case.system.critical_queue < run.queue.max()
    return run


def among_a_crowd(system):
    """Settings under which users see a crowd's backlog as they saw the fluid's."""

    def thinned(curve):
        return lambda price, backlog: curve(price, backlog / CROWD)

    settings = {}
    for name, law in zip(system.names, system.behaviour.laws, strict=True):
        keys = {"price_sensitivity": None, "base_dropout": 0, "backlog_sensitivity": 0}
        keys |= {"dropout": thinned(law.dropout), "balking": thinned(law.balking)}
        settings |= {f"classes.{name}.{key}": value for key, value in keys.items()}
    return settings


def whole_plant(run, feature):
    settings = FEATURES[feature]
    if run.system.behaviour.sees_backlog:
        others = {key: one for key, one in settings.items() if not key.startswith("classes")}
        settings = others | among_a_crowd(run.system)
    system = case_of(whole({**SHORT, **settings}, CROWD)).system
    case = Case(system, CROWD * run.case.arrivals, CROWD * run.case.service_rates)
    return states_of(WholePlant.replay(case, 0, run.price, run.admission), CROWD)


def collocation_model(run, _):
    problem = HorizonProblem(run.case, points=3)
    model, ends = problem.model, problem.mesh.at_decisions
    for control, values in ((model.price, run.price), (model.admission, run.admission)):
        for entry, value in zip(control.values(), values, strict=True):
            entry.fix(value)
    for limit in (model.service.limit, model.fairness.limit, model.objective):
        limit.deactivate()
    model.full_speed = pyo.Objective(expr=sum(model.service.queue.values()))
    assert fairocp.bind_solver(model).solve().converged
    waiting, spent = (
        read(state).reshape(-1, len(model.time)).T[ends][1:]
        for state in (model.demand.waiting, model.fairness.spent)
    )
    return States(waiting, read(model.service.queue)[ends][1:], spent, pyo.value(model.objective))


def window_model(run, _):
    """Each window starts from the plant's q, since its line under μ errs on the safe side."""
    case, problem = run.case, NominalProblem(run.system, Route("casadi"))
    model, end = problem.model, problem.mesh.end
    if case.system.fairness.by_trickle:
        problem.condensed.values(model.trickle.arrivals)[:] = 1.0  # Without the guard's cushion.
    problem.allowance[:] = problem.capacity[:] = problem.barrier_slack[:] = np.inf
    waiting, found = run.waiting[0], []
    for k, controls in enumerate(map(Controls, run.price, run.admission)):
        problem.waiting[:], problem.arrivals[:] = waiting, case.arrivals[k]
        problem.weights[:] = [case.weights[k, m, i] for m, i in model.fairness.terms]
        problem.backlog[0], problem.chooses_price[0] = waiting.sum(), case.system.as_in_paper
        problem.set_trickle(run.trickle[k] / CUSHION)
        most_waiting = waiting.sum() + case.arrivals[k].sum() * end
        problem.set_queue(run.queue[k], case.service_rates[k], most_waiting)
        assert problem.solve(ControlRange(controls, controls))
        waiting, spent = (
            np.array([entry.value for entry in state[:, end]])
            for state in (model.demand.waiting, model.fairness.spent)
        )
        found.append((waiting, model.service.queue[end].value, spent, model.objective()))
    waiting, queue, spent, objective = map(np.array, zip(*found, strict=True))
    assert (queue >= run.queue[1:] - 1e-5).all()
    # With balking or a quote it values bookings, which no run has to compare with.
    left = case.system.costs.unserved * waiting[-1].sum()
    earned = objective.sum() - left if case.system.as_in_paper else None
    return States(waiting, queue, spent.cumsum(0), earned)


def surrogate(run, _):
    plant, found = Surrogate(run.case, Ledger(run.system), 1), []
    batch = plant.batch
    for k, (price, admission) in enumerate(zip(run.price, run.admission, strict=True)):
        plant.open(k)
        batch.wanted_price[:], batch.wanted_admission[:] = price, admission * run.system.step
        plant.hold()
        found.append((batch.waiting[0, :2].copy(), batch.queue[0], batch.cost[0].copy()))
    waiting, queue, spent = map(np.array, zip(*found, strict=True))
    return States(waiting, queue, spent.cumsum(0), plant.merits(final=True)[0])


def ascent(run, _):
    """It keeps the demand queues of the last window alone."""
    climber = Ascent(run)
    path, prices = climber._blank(np.array([run.price, run.admission * run.system.step]))
    moments, no_step = np.zeros((2, run.window, 2)), np.array([[1.0, 0.0, 1.0]])
    kernel.climb(climber.numbers, climber.bounds, path, prices, moments, no_step)
    return States(path.waiting[None, :2], path.queue[:, 0], path.spent[1:], climber._estimate(path))


ENGINES = {
    # Each tolerance is a share of the largest value that the plant has of that state.
    whole_plant: States(waiting=0.02, queue=0.04, spent=0.04, objective=0.04),
    collocation_model: States(waiting=1e-6, queue=1e-3, spent=1e-6, objective=1e-6),
    # Its objective has the bonus that breaks ties.
    window_model: States(waiting=1e-6, queue=0.06, spent=1e-6, objective=1e-3),
    surrogate: States(waiting=1e-3, queue=3e-3, spent=2e-3, objective=1e-3),
    ascent: States(waiting=1e-4, queue=3e-3, spent=1e-4, objective=1e-3),
}


@pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine.__name__)
@pytest.mark.parametrize("feature", FEATURES)
def test_an_engine_agrees_with_the_plant(feature, engine):
    run = reference(feature)
    if engine is ascent and not run.system.as_in_paper:
        pytest.skip("only the paper's users reach this engine")
    found, expected = engine(run, feature), states_of(run)
    compared = zip(States._fields, found, expected, ENGINES[engine], strict=True)
    for state, ours, true, share in compared:
        if ours is None:
            continue
        size = run.revenue[-1] + run.costs if state == "objective" else true.max()
        latest = true if state == "objective" else true[-len(ours) :]
        assert np.max(abs(ours - latest)) <= share * size, state


@pytest.mark.parametrize("feature", FEATURES)
def test_the_log_of_whole_users_has_their_run(feature):
    run = reference(feature)
    result = fairocp.replay(whole({**SHORT, **FEATURES[feature]}, 5), run.price, run.admission)
    outcomes, counts = result.log()["outcome"], result.trajectory[["admitted", "dropped"]].sum()
    assert (outcomes == "admitted").sum() == counts["admitted"]
    assert outcomes.isin(["balked", "abandoned"]).sum() == counts["dropped"]


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_the_run_satisfies_every_row_of_a_relaxation(feature, tight):
    assert fits_its_program(reference(feature), tight)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_run_is_within_the_bounds_for_a_global_solver(feature):
    run = reference(feature)
    problem = HorizonProblem(run.case, points=2)
    problem.start_from(run)
    define_bounds(problem)
    variables = problem.model.component_data_objects(pyo.Var)
    assert all(one.lb <= one.value <= one.ub for one in variables)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
@pytest.mark.parametrize("feature", sorted(FEATURES.keys() - {"worst class", "wrong model"}))
def test_the_guard_keeps_a_greedy_policy_within_every_rule(feature):
    scenario = overloaded({**SHORT, **FEATURES[feature]})

    class Greedy:
        def step(self, seen):
            return fairocp.Decision(price=10, admission=100)

    summary = fairocp.run(scenario, fairocp.guarded(Greedy())).summary
    assert summary["limits_held"] and summary["max_queue"] > 14.5
