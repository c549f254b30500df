import numpy as np
import pytest
from cases import LOGISTIC, WORST_CLASS, overloaded
from scipy.optimize import linprog

from fairocp.bound.mix import dropout_allowance, most_dropped
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of

BOTH_REACT = {"classes.inelastic.price_sensitivity": 0.02}


@pytest.mark.parametrize("lag", [1, 2.5, 7, 23, 40])
def test_the_most_dropped_is_the_maximum_of_a_linear_program(lag):
    allowance = np.random.default_rng(0).uniform(0, 5, (23, 2))
    found = most_dropped(allowance, lag)
    for windows in (1, 8, 23):
        ages = np.subtract.outer(np.arange(windows), np.arange(windows))
        budgets = 1.0 * ((ages >= 0) & (ages < int(lag)))
        best = [-linprog(-gain, budgets, np.ones(windows)).fun for gain in allowance[:windows].T]
        assert found[windows - 1] == pytest.approx(best)


def test_inelastic_users_who_leave_too_use_up_part_of_the_budget():
    scenario = overloaded({**BOTH_REACT, "classes.inelastic.initial_waiting": 100})
    elastic, inelastic = case_of(scenario).arrivals[0]
    budget = scenario.fairness.threshold * scenario.fairness.window * (elastic + inelastic)
    found = dropout_allowance(case_of(scenario), np.array([[1.0, 0.0], [1.0, 1.0]]))[0]
    elastic_share = 0.05 * elastic / (0.05 * elastic + 0.02 * inelastic)
    assert found == pytest.approx([elastic_share * budget, budget], rel=1e-4)


@pytest.mark.parametrize(
    "settings", [{}, LOGISTIC, WORST_CLASS, {"classes.elastic.base_dropout": 0.05}], ids=str
)
def test_no_window_takes_more_than_its_share_of_the_allowance(settings):
    case = case_of(overloaded({**BOTH_REACT, "noise": 0.2, **settings}))
    random = np.random.default_rng(0)
    weights = random.uniform(-1, 1, (20, 2))
    prices = 10 * random.random(case.windows) ** 8
    run = Plant.replay(case, prices, random.random(case.windows))
    dropped = case.system.behaviour.dropout_at(prices) * run.exposure
    budget = case.system.threshold * case.system.fairness.window
    spent = (case.weights.mean(1) * dropped).sum(1, keepdims=True) / budget
    assert (dropped @ weights.T <= spent * dropout_allowance(case, weights)).all()
