import numpy as np
import pytest
from cases import LOGISTIC, OUTAGE, RATE_LIMITS, WORST_CLASS, overloaded, restated

import fairocp
from fairocp.backends.names import Route
from fairocp.model.compiled import Numbers, queue_after
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of
from fairocp.search import ascent as kernel
from fairocp.search import polish as stretches
from fairocp.search.ascent import Ascent
from fairocp.search.patterns import new_pattern
from fairocp.search.polish import Polisher
from fairocp.search.repair import repair

COSTS = {"costs.waiting": 0.2, "costs.dropout": 1.5}
BASE_DROPOUT = {"classes.elastic.base_dropout": 0.02, "classes.inelastic.base_dropout": 0.01}


def never():
    return False


def greedy(case):
    return repair(case, np.full(case.windows, 10.0), np.ones(case.windows))


@pytest.mark.parametrize("settings", [COSTS, LOGISTIC], ids=str)
def test_the_gradient_matches_finite_differences_on_the_plant(settings):
    loose = {"horizon": 2, "fairness.threshold": float("inf"), "service.capacity": 500}
    case = case_of(overloaded({**loose, **settings}))
    controls = np.random.default_rng(0).uniform([[1], [0.1]], [[9], [0.9]], (2, case.windows))
    ascent, per_window = Ascent(Plant.replay(case, *controls)), np.array([[1], [case.system.step]])
    path, prices = ascent._blank(controls * per_window)
    no_step = np.array([[1.0, 0.0, 1.0]])
    kernel.climb(ascent.numbers, ascent.bounds, path, prices, np.zeros((2, 10, 2)), no_step)
    for at in np.ndindex(controls.shape):
        nudge = np.zeros(controls.shape)
        nudge[at] = 1e-3
        up, down = (Plant.replay(case, *(controls + sign * nudge)).objective for sign in (1, -1))
        found = (prices.gradient * per_window)[at]
        # A curve is tabulated, so its slope is that of a short chord.
        error = 1e-4 if case.system.behaviour.linear else 0.02
        assert found == pytest.approx((up - down) / 2e-3, rel=error, abs=error)


@pytest.mark.parametrize(("queue", "admitted"), [(1, 0.5), (1, 12), (5.4, 0.1), (9, 2), (0, 0)])
def test_the_service_queue_follows_its_equation(queue, admitted):
    numbers = Numbers.of(case_of(overloaded()), 2)
    expected = float(queue)
    for _ in range(20_000):
        expected += (admitted - 1.2 * min(expected / 5, 1)) / 20_000
    found, by_queue, by_admitted = queue_after(numbers, 0, float(queue), float(admitted))
    assert found == pytest.approx(expected, abs=1e-4)
    for slope, nudge in ((by_queue, (1e-6, 0)), (by_admitted, (0, 1e-6))):
        moved, *_ = queue_after(numbers, 0, queue + nudge[0] + 0.0, admitted + nudge[1] + 0.0)
        assert slope == pytest.approx((moved - found) / 1e-6, rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [{}, COSTS, LOGISTIC, OUTAGE, WORST_CLASS, RATE_LIMITS, {"fairness.window": 1.3}],
    ids=str,
)
def test_an_ascent_leaves_ipopt_little_to_gain(settings):
    case = case_of(overloaded({"noise": 0.2, "initial.unfairness": 0.1, **settings}))
    start = greedy(case)
    climbed = Ascent(start).climb((start.price, start.admission), 6000, 0.1, never)
    plant = repair(case, *climbed.schedule)
    assert not faults(plant) and plant.objective > start.objective
    assert climbed.estimate == pytest.approx(plant.objective, abs=0.02 * plant.revenue[-1])
    polished = Polisher(case, 2, Route()).improve(plant, 25, never).plant
    assert polished.objective - plant.objective <= 0.015 * plant.revenue[-1]


def test_a_new_pattern_pulses_where_the_start_does_not():
    case = case_of(overloaded({"horizon": 20, "fairness.window": 4}))
    start = greedy(case)
    ascent = Ascent(start)
    worth = ascent.climb((start.price, start.admission), 1500, 0.03, never).worth
    plant = repair(case, *new_pattern(ascent, worth, 0, never))
    assert plant.objective > 2 * start.objective and not faults(plant)
    assert new_pattern(ascent, worth, 0, lambda: True) is None


def test_the_search_repeats_itself_and_follows_the_units():
    scenario = overloaded({"fairness.threshold": 0.1, "offline.effort": 0.2})
    first, again = (fairocp.run(scenario, "offline") for _ in range(2))
    assert first.trajectory.equals(again.trajectory)
    other = fairocp.run(restated(scenario, 3600, 0.01), "offline").summary
    assert other["revenue"] == pytest.approx(0.01 * first.summary["revenue"], rel=0.01)


def test_repair_leaves_room_for_base_dropout():
    case = case_of(overloaded({**BASE_DROPOUT, "horizon": 4}))
    pulses = 1.0 * (np.arange(case.windows) % 10 == 0)
    plant = repair(case, 10 * pulses, 0.1 + 0.9 * pulses)
    assert not faults(plant) and plant.price[0] > 1


def test_stretches_improve_a_long_run_and_fit_together(monkeypatch):
    monkeypatch.setattr(stretches, "SIZE", 80)
    case = case_of(overloaded({"horizon": 20}))
    start = greedy(case)
    polished = stretches.StretchPolisher(case, 2, Route()).improve(start, None, never)
    assert polished.outcome.converged and not faults(polished.plant)
    assert polished.plant.objective >= 0.99 * polished.unrepaired.objective
    gains = np.diff((polished.plant.revenue - start.revenue)[[0, 30, 60, 100]])
    assert (gains > 0).all()


def test_a_polish_of_the_end_leaves_the_rest_alone(monkeypatch):
    monkeypatch.setattr(stretches, "SIZE", 80)
    case = case_of(overloaded({"horizon": 20}))
    start = greedy(case)
    polisher = stretches.StretchPolisher(case, 2, Route(), end_only=True)
    plant = polisher.improve(start, None, never).plant
    assert not faults(plant) and plant.objective > start.objective
    kept = case.windows - stretches.stretch_length(case) // stretches.END_SHARE
    assert plant.revenue[:kept] == pytest.approx(start.revenue[:kept], rel=1e-4)
