"""The most users that fairness lets drop out, in one T_I and over a longer stretch."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.bound.class_ratios import surplus_factors
from fairocp.model.system import TOLERANCE, Case

MEMORY, MOST_PERIODS = 4000, 200
"""A floor looks back at most so many windows, and so many T_I, to keep its cost in step with the
horizon. Before them it goes on from an earlier floor."""


def memory(lag: float) -> int:
    return min(MEMORY, MOST_PERIODS * math.floor(lag))


def dropout_mixes(case: Case) -> Array:
    """By window, mix and class. A window's dropouts are a sum of multiples ≥ 0 of its mixes.

    Steady users wait beside the fickle ones, so a price cannot drive off only the fickle.
    """
    system, classes = case.system, len(case.system.classes)
    _, rates = system.dropout_table(2)
    if not system.linear:
        return np.broadcast_to(np.diag(rates[-1]), (case.windows, classes, classes))
    backlogs = np.zeros((case.windows, classes, classes))
    for i, factors in enumerate(surplus_factors(case)):
        for j, factor in factors.items():
            backlogs[:, j, i] = factor
    return np.hstack([backlogs * at_one_price for at_one_price in rates])


def most_taken(mixes: Array, weights: Array, counted: Array) -> Array:
    """The most that dropouts take from each weighted sum (window, sum), for each unit that they
    add to the sum with the weights `counted` (window, class)."""
    taken, added = mixes @ weights.T, mixes @ counted[:, :, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.where(taken > 0, taken / added, 0.0).max(1))


def dropout_allowance(case: Case, weights: Array) -> Array:
    """The most that one T_I's dropouts can take from each sum (window, sum), were all in there."""
    # The mean of the fairness indices is within the limit if each of them is.
    per_unit = most_taken(dropout_mixes(case), weights, case.weights.mean(1))
    budget = (case.system.threshold + TOLERANCE) * case.system.fairness_window
    with np.errstate(invalid="ignore"):
        return np.where(per_unit > 0, per_unit * budget, 0.0)


def user_allowance(case: Case) -> Array:
    """The same for the number of users, by window."""
    return dropout_allowance(case, np.ones((1, len(case.system.classes))))[:, 0]


def most_dropped(allowance: Array, lag: float) -> Array:
    """In the first 1, 2, … windows of `allowance` (window, sum), which may run backwards in time.

    The most are lost if whole budgets are spent in single windows, T_I or more apart.
    """
    windows, sums = allowance.shape
    span = min(math.floor(lag), windows)
    periods = np.pad(allowance, ((0, -windows % span), (0, 0))).reshape(-1, span, sums)
    totals = [np.zeros((span, sums))]
    for period in periods:
        with_one_more = np.maximum.accumulate(totals[-1] + period)
        totals.append(np.maximum(with_one_more, totals[-1][-1]))
    return np.concatenate(totals[1:])[:windows]
