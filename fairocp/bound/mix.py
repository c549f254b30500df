"""The mixes of classes that can wait and drop out, and how many fairness lets go.

All classes meet the same controls, so no policy can push an inelastic class's queue below some
multiple ρ of an elastic one's. These are claims 4 and 7 of docs/bound.md.
"""

import math
from itertools import pairwise

import numpy as np

from fairocp.arrays import Array
from fairocp.bound.ratios import candidates, counting, everyone, least_ratios
from fairocp.bound.reach import drains
from fairocp.model.system import TOLERANCE, Case

CURVE_SAMPLES = 2001
"""A nonlinear dropout curve is known to within one gap between samples: 0.05% of the prices."""
LONGEST_CHAIN = 6
"""The most classes that are chained together; the relaxation grows with its square."""
SMALLEST_FACTOR = 1e-4
"""A smaller one would spoil the scaling of the program, and add little to it."""

Factors = dict[int, Array]
"""For each class j that contributes, its factor in each window."""


def _least_ratios(case: Case, inelastic: int, elastic: int) -> Array:
    """Claim 4: for each window, a ρ with x_inelastic ≥ ρ x_elastic throughout."""
    system, behaviour, control = case.system, case.system.behaviour, case.system.control
    fewest = case.arrivals * (1 - behaviour.balking(control.price_max, everyone(case)))
    most = case.arrivals * (1 - behaviour.balking(control.price_min))
    ratios = candidates(fewest[:, inelastic], most[:, elastic])
    slow, fast = (drain[inelastic] * system.step for drain in drains(system))
    lead = system.initial_waiting[inelastic] - ratios * system.initial_waiting[elastic]
    arrivals = zip(fewest[:, inelastic], most[:, elastic], strict=True)
    gains = ((own - ratios * other) * system.step for own, other in arrivals)
    return least_ratios(ratios, lead, gains, slow, fast)


def surplus_factors(case: Case) -> list[Factors]:
    """For each class i, the factors c_j in x_i = Σ_j c_j s_j, where every surplus s_j is ≥ 0.

    The classes are chained from the most elastic on, with s_inelastic = x_inelastic − ρ x_elastic.
    """
    system = case.system
    factors = [{i: np.ones(case.windows)} for i in range(len(system.classes))]
    if system.behaviour.impatient_of_backlog:
        return factors
    if system.behaviour.linear:
        _, rates = system.dropout_table(2)
        most = least = rates
    else:
        # A curve that never falls lies between neighbouring samples, so staggered ones are safe.
        _, rates = system.dropout_table(CURVE_SAMPLES)
        most, least = rates[1:], rates[:-1]

    elastic_first = np.argsort(-rates.mean(0), kind="stable").tolist()
    for link, (elastic, inelastic) in enumerate(pairwise(elastic_first), 1):
        starts_a_chain = link % LONGEST_CHAIN == 0
        if starts_a_chain or (most[:, inelastic] > least[:, elastic]).any():
            continue
        ratios = _least_ratios(case, inelastic, elastic)
        for j, inherited in factors[elastic].items():
            factor = inherited * ratios
            factors[inelastic][j] = np.where(factor > SMALLEST_FACTOR, factor, 0.0)
    return factors


def dropout_mixes(case: Case) -> Array:
    """By window, mix and class. A window's dropouts are a sum of multiples ≥ 0 of its mixes.

    Inelastic users wait beside the elastic ones, so a price cannot drive off only the elastic.
    """
    system, classes = case.system, len(case.system.classes)
    _, rates = system.dropout_table(2)
    if not system.behaviour.linear:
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
    """B of claim 7 (window, sum): what a window takes from a sum if it spends the whole budget."""
    per_unit = most_taken(dropout_mixes(case), weights, counting(case).pooled)
    budget = (case.system.threshold + TOLERANCE) * case.system.fairness.window
    with np.errstate(invalid="ignore"):
        return np.where(per_unit > 0, per_unit * budget, 0.0)


def user_allowance(case: Case) -> Array:
    """The same for the number of users, by window."""
    return dropout_allowance(case, np.ones((1, len(case.system.classes))))[:, 0]


def most_dropped(allowance: Array, lag: float) -> Array:
    """C of claim 7, for the first 1, 2, … windows of `allowance`, which may run backwards in time.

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
