"""The most users that fairness lets drop out, in one T_I and over a longer stretch."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.scenario.system import TOLERANCE, Case

MEMORY, MOST_PERIODS = 4000, 200
"""A floor looks back at most so many windows, and so many T_I, to keep its cost in step with the
horizon. Before them it goes on from an earlier floor."""


def memory(lag: float) -> int:
    return min(MEMORY, MOST_PERIODS * math.floor(lag))


def dropout_allowance(case: Case, weights: Array) -> Array:
    """The most that one T_I's dropouts can take from each sum (window, sum), were all in there."""
    system = case.system
    leaves = system.dropout_rates(system.control.price_max) > 0
    # The mean of the fairness indices is within the limit if each of them is.
    counted = case.weights.mean(1)[:, None, leaves]
    taken = weights[None, :, leaves].clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_unit = np.where(taken > 0, taken / counted, 0.0).max(2, initial=0.0)
        budget = (system.threshold + TOLERANCE) * system.fairness_window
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
