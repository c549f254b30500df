"""A quick surrogate of the plant that runs many feedback rules side by side.

It takes one coarse step a window, and only ever proposes starts: no reported figure comes from it.
"""

import math

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.system import Case

GRID_POINTS = 41
"""Prices at which a nonlinear dropout curve is tabulated: steps of 2.5% of the range."""
NO_LIMIT = 1e12
"""Stands for an infinite θ, which would make differences of budgets undefined."""
CAPACITY_GRACE = 1.01
FAIRNESS_GRACE = 0.003
"""Breaches within the surrogate's own error are not counted; repair removes them cheaply."""
TINY = 1e-200
"""Keeps a divisor above zero."""


class Surrogate:
    """Each state has a row for each rule. `open` begins a window, and `hold` ends it."""

    def __init__(self, case: Case, ledger: Ledger, rules: int) -> None:
        self.case = case
        self.system = system = case.system
        self.threshold = min(system.threshold, NO_LIMIT)
        self._grid, self._dropouts = system.dropout_table(2 if system.linear else GRID_POINTS)
        self._past = ledger.remaining()
        self._rules = np.arange(rules)
        self._spent = np.zeros((case.windows + 1, rules, len(self._past)))
        self.waiting = np.tile(system.initial_waiting, (rules, 1))
        self.queue = np.full(rules, system.initial.queue)
        self.price: Array | float | None = system.initial.price
        self.admission: Array | float | None = system.initial.admission
        self.cost = self._spent[0]
        """What the last window added to each fairness index."""
        self.revenue = np.zeros(rules)
        self.breach = np.zeros(rules)
        """The sum over the windows of the excess over each limit."""

    def open(self, k: int) -> None:
        system = self.system
        self.window = k
        self.arrivals = self.case.arrivals[k]
        self.service = system.service(float(self.case.service_rates[k]))
        self.weights = self.case.weights[k] / system.fairness_window
        self.mean_waiting = self.waiting + self.arrivals * (system.step / 2)
        """Over the window, were nobody to leave."""
        self.room = self._room(k)
        """What the window may add to each fairness index."""

    def _room(self, k: int) -> Array:
        lag, depth = self.system.lag, math.ceil(self.system.lag)
        room = self.threshold - self._spent[k]
        # T_I before the window's end lies between two decision times, so interpolate.
        for then, share in ((k + 1 - depth, 1 - depth + lag), (k + 2 - depth, depth - lag)):
            forgotten = self._spent[min(then, k)] if then >= 0 else -self._past[:, then + depth]
            room = room + share * forgotten
        return room

    def dropouts_at(self, price: Array) -> Array:
        """Each class's dropout rate (rule, class) at each rule's price."""
        grid, table = self._grid, self._dropouts
        position = (price - grid[0]) / (grid[1] - grid[0] or 1.0)
        below = np.minimum(position.astype(int), len(grid) - 2)
        return table[below] + (position - below)[:, None] * (table[below + 1] - table[below])

    def costs(self, exposure: Array) -> Array:
        """What this ∫x would add to each fairness index (rule, index, price on the grid)."""
        return (exposure[:, None] * self.weights) @ self._dropouts.T

    def affordable(self, costs: Array, budget: Array) -> Array:
        """The highest price whose cost is within every index's budget."""
        grid = self._grid
        excess = (costs - budget[..., None]).max(1)
        below = np.clip((excess <= 0).sum(1) - 1, 0, len(grid) - 2)
        at_below, at_above = excess[self._rules, below], excess[self._rules, below + 1]
        share = np.clip(-at_below / np.maximum(at_above - at_below, TINY), 0, 1)
        return grid[below] + (grid[1] - grid[0]) * share

    def hold(self, price: Array, admission: Array) -> tuple[Array, Array]:
        """Run the window, and return the controls as the rate limits have left them."""
        system, step, k = self.system, self.system.step, self.window
        self.price = price = _within(price, self.price, system.largest_moves.price)
        self.admission = admission = _within(
            admission, self.admission, system.largest_moves.admission
        )
        dropout = self.dropouts_at(price)
        turnover = (dropout + admission[:, None]) * step
        kept = exprel(-turnover)
        # To first order in the turnover, those who arrive decay as if it were two thirds as large.
        newcomers = self.arrivals * (step / 2) * exprel(-turnover * (2 / 3))
        exposure = step * (self.waiting * kept + newcomers)
        self.waiting = self.waiting * (1 - turnover * kept) + self.arrivals * step * kept

        admitted = admission * exposure.sum(1)
        queue = self.service.roughly_left(self.queue, admitted, step)
        self.queue = np.minimum(queue, system.capacity)
        self.cost = (exposure * dropout) @ self.weights.T
        self._spent[k + 1] = self._spent[k] + self.cost
        self.breach += (queue / system.capacity - CAPACITY_GRACE).clip(0)
        self.breach += (self.cost - self.room - FAIRNESS_GRACE * self.threshold).max(1).clip(0)
        self.revenue += price * admitted
        return price, admission


def _within(wanted: Array, before: Array | float | None, move: float) -> Array:
    if before is None or move == math.inf:
        return wanted
    return wanted.clip(before - move, before + move)
