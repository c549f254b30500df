import numpy as np
import pytest
from cases import LOGISTIC, OUTAGE, WORST_CLASS, overloaded, tiny

import fairocp
from fairocp.bound import reach
from fairocp.bound.floors import least_population
from fairocp.bound.upper import UpperBound
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of
from fairocp.search import starts
from fairocp.search.repair import repair


def posted_with_costs(seed):
    scenario = tiny(seed)
    settings = {
        "control.price_hold": scenario.control.decision_window * (1 + seed % 3),
        "control.price_levels": [0, 0.7, 3, 8] if seed % 2 else None,
        "costs.waiting": seed % 4,
        "costs.dropout": seed % 5,
    }
    return fairocp.load_scenario(scenario, settings)


SCENARIOS = [
    *map(tiny, range(20)),
    *map(posted_with_costs, range(20, 40)),
    *(overloaded({"noise": 0.3, **more}) for more in ({}, LOGISTIC, OUTAGE, WORST_CLASS)),
]


def schedules(case, count):
    """Admissible runs that press against the limits."""
    random = np.random.default_rng(0)
    greedy = repair(case, np.full(case.windows, 10.0), np.ones(case.windows))
    runs = [greedy, *(starts.perturbed(greedy, random, random.random()) for _ in range(count))]
    return [plant for plant in runs if not faults(plant)]


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.slow
def test_no_admissible_schedule_is_above_the_bound(scenario):
    case = case_of(scenario)
    runs = schedules(case, 120 // case.windows)
    assert len(runs) >= 2
    assert max(plant.objective for plant in runs) <= UpperBound(case).objective
    low, high, prices, admissions, backlog, population = reach.reach(case, least_population(case))
    for plant in runs:
        assert (low <= plant.waiting * (1 + 1e-12)).all()
        assert (backlog <= plant.waiting.sum(1) * (1 + 1e-12)).all()
        assert (population <= (plant.waiting.sum(1) + plant.queue) * (1 + 1e-12)).all()
        assert (plant.waiting <= high * (1 + 1e-12)).all()
        assert (plant.price <= prices).all() and (plant.admission <= admissions).all()


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_the_bound_is_exact_where_no_limit_binds(scale):
    sizes = {
        "service.max_rate": 60,
        "service.critical_queue": 50,
        "service.capacity": 1e3,
        "classes.elastic.demand": 7,
        "classes.inelastic.demand": 4,
    }
    empty = {
        "classes.elastic.initial_waiting": 0,
        "classes.inelastic.initial_waiting": 0,
        "initial.queue": 0,
    }
    scenario = overloaded(
        {
            **empty,
            **{key: size * scale for key, size in sizes.items()},
            "fairness.threshold": float("inf"),
        }
    )
    admitted = sum(
        rate / drain * (12 + np.expm1(-12 * drain) / drain) for rate, drain in ((7, 1.5), (4, 1))
    )
    assert 1 <= UpperBound(case_of(scenario)).objective / (10 * admitted * scale) <= 1.001
