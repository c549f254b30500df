"""Problem 3 against an LP solver, whose coefficients come from SciPy's integrator."""

import numpy as np
import pytest
from cases import observation
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import fairocp


def scenario_of(slopes, bases, error=0.0):
    users = [
        {"name": str(i), "price_sensitivity": slope, "base_dropout": base, "demand": 1}
        for i, (slope, base) in enumerate(zip(slopes, bases, strict=True))
    ]
    return fairocp.load_scenario("heavy", {"classes": users, "robust.dropout_error": error})


def integrated(rates, seen, alpha, mix, split):
    """η1 and η2 at the end of the window."""

    def change(_, y):
        x, queue = y[:-2], y[-2]
        return np.r_[
            seen.arrival_rate * split - (rates + alpha) * x,
            alpha * x.sum() - 6 * min(queue / 5, 1),
            rates @ x,
        ]

    end = solve_ivp(
        change, (0, 0.1), [*(seen.waiting * mix), seen.queue, 0], rtol=1e-12, atol=1e-13
    ).y[:, -1]
    slopes, nu = change(0, end), (alpha - seen.admission) / 0.1
    second = nu * end[:-2].sum() + alpha * slopes[:-2].sum() - 1.2 * (end[-2] < 5) * slopes[-2]
    return np.array(
        [-second - 2 * slopes[-2] + 15 - end[-2], 0.3 - 0.1 - end[-1] / seen.arrival_rate / 10]
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_worst_case_is_the_lp_s(seed):
    random = np.random.default_rng(seed)
    count, error = int(random.integers(2, 9)), 0.1 * (seed % 2)
    slopes, bases = random.uniform(0, 0.08, count), random.uniform(0, 0.2, count)
    then, now, alpha = random.uniform(0, 10), random.uniform(0, 10), random.random()
    measured = slopes * then + bases
    dropout = 10 * measured @ random.dirichlet(np.ones(count))
    seen = observation(
        queue=random.choice([2, 10]), dropout_rate=dropout, price=then, admission=0.4
    )
    found = fairocp.worst_case_margins(
        scenario_of(slopes, bases, error), seen, fairocp.Decision(now, alpha), carried=0.1
    )

    def margins(mix, split):
        return integrated(slopes * now + bases, seen, alpha, np.array(mix), np.array(split))

    unit, none = np.eye(count), np.zeros(count)
    first = margins(unit[0], unit[0])
    costs = np.array(
        [margins(e, unit[0]) for e in unit] + [margins(unit[0], e) - first for e in unit]
    )
    fits = {
        "A_ub": [np.r_[10 * measured, none], np.r_[-10 * measured, none]],
        "b_ub": [dropout / (1 - error), -dropout / (1 + error)],
    }
    for at, margin in enumerate((found.capacity, found.fairness)):
        best = linprog(costs[:, at], A_eq=np.kron(np.eye(2), np.ones(count)), b_eq=[1, 1], **fits)
        assert margin.value == pytest.approx(best.fun, abs=1e-7)
        assert margins(margin.mix, margin.split)[at] == pytest.approx(margin.value, abs=1e-8)
    assert found.explained


@pytest.mark.parametrize(
    ("slopes", "fields", "explained"),
    [
        ([0.05, 0.0], {"waiting": 0, "price": 5}, True),
        ([0.05, 0.0], {"price": 0}, True),
        ([0.05, 0.05], {"price": 4, "dropout_rate": 2}, True),
        ([0.05, 0.0], {"price": 4, "dropout_rate": 3}, False),
    ],
)
def test_where_a_measurement_says_nothing_everyone_counts_as_elastic(slopes, fields, explained):
    seen = observation(admission=0.4, **fields)
    found = fairocp.worst_case_margins(
        scenario_of(slopes, [0, 0]), seen, fairocp.Decision(10, 0.5), carried=0.1
    )
    elastic = np.array([1.0, 0.0])
    assert found.fairness.value == pytest.approx(
        integrated(np.array(slopes) * 10, seen, 0.5, elastic, elastic)[1]
    )
    assert found.explained == explained
