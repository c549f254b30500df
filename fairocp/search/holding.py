"""The price that a controller can expect to keep for the rest of a hold."""

import math
from collections.abc import Callable

import numpy as np

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.system import Case
from fairocp.search.surrogate import Surrogate

MARGIN = 0.04
"""Of θ. It covers the guard's worst case for each window's newcomers, and noise of 10% or so."""
PRICES_TRIED, NARROWINGS = 24, 3
"""Without levels, each grid spans two steps of the last. Three come within 0.03% of the range."""


def keepable_price(
    case: Case,
    ledger: Ledger,
    prices: tuple[float, float],
    reserve: Callable[[Array], Array],
) -> float:
    """The best price within a range that holds I through all of `case`; or else the lowest.

    `reserve` maps each schedule's backlog to what it must leave of the budget (schedule, index).
    """
    low, high = prices
    if levels := case.system.posting.levels:
        allowed = np.array([level for level in levels if low <= level <= high] or [low])
        return float(allowed[_best(case, ledger, allowed, reserve)])
    for _ in range(NARROWINGS):
        grid = np.linspace(low, high, PRICES_TRIED)
        best = _best(case, ledger, grid, reserve)
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, PRICES_TRIED - 1)]
    return float(grid[best])


def _best(case: Case, ledger: Ledger, prices: Array, reserve: Callable[[Array], Array]) -> int:
    system = case.system
    plant = Surrogate(case, ledger, len(prices))
    fleet = plant.fleet
    # The barrier fills the queue only slowly, so count on no more than a busy service.
    target = max(system.initial.queue, min(system.critical_queue, system.capacity))
    keepable = np.ones(len(prices), dtype=bool)
    for k in range(case.windows):
        plant.open(k)
        plant.steer(prices, np.full(len(prices), target))
        left = fleet.room - fleet.cost - reserve(fleet.waiting.sum(1))
        keepable &= left.min(1) >= MARGIN * plant.numbers.threshold
    # Where they earn alike, as when nobody can be admitted, the higher price sheds more users.
    merits = np.where(keepable, fleet.revenue - fleet.costs_so_far, -math.inf)
    return int(np.flatnonzero(merits == merits.max())[-1]) if keepable.any() else 0
