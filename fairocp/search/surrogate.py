"""A quick surrogate of the plant that runs many feedback rules side by side.

It takes one coarse step a window, and only ever proposes starts: no reported figure comes from it.
"""

import math

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.laws import utilisation
from fairocp.scenario.system import Case

GRID_POINTS = 41
"""Prices at which a nonlinear dropout curve is tabulated: steps of 2.5% of the range."""
NO_LIMIT = 1e12
"""Stands for an infinite θ, which would make differences of budgets undefined."""
CAPACITY_GRACE = 1.01
FAIRNESS_GRACE = 0.003
"""Breaches within the surrogate's own error are not counted; repair removes them cheaply."""
BRAKING_SHARE = 0.9
"""Of the fastest admission that can still stop in time, to allow for the surrogate's error."""
TINY = 1e-200
"""Keeps a divisor above zero."""


class Surrogate:
    """Each state has a row for each rule. `open` begins a window, and `hold` ends it."""

    def __init__(
        self,
        case: Case,
        ledger: Ledger,
        rules: int,
        *,
        fairness_grace: float = FAIRNESS_GRACE,
    ) -> None:
        self._grace = fairness_grace
        self.case = case
        self.system = system = case.system
        self.threshold = min(system.threshold, NO_LIMIT)
        self._grid, self._dropouts = system.dropout_table(2 if system.linear else GRID_POINTS)
        self._past = ledger.remaining()
        self._rules = np.arange(rules)
        self._spent = {0: np.zeros((rules, len(self._past)))}
        """What each rule has added to each index, by decision time, for as long as that matters."""
        self.waiting = np.tile(system.initial_waiting, (rules, 1))
        self.queue = np.full(rules, system.initial.queue)
        self.price: Array | float | None = system.initial.price
        self.admission: Array | float | None = system.initial.admission
        self.cost = self._spent[0]
        """What the last window added to each fairness index."""
        self.revenue = np.zeros(rules)
        self.costs_so_far = np.zeros(rules)
        """Of waiting and dropouts, in money."""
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
        self.room = self._whole_room = self._room(k)
        """What the window may add to each fairness index."""
        if self.case.caution is not None:
            self.room = self.case.caution.spendable(self.room, self.weights.max(1) + TINY)

    def correct(self, waiting: Array, queue: float, cost: Array) -> None:
        """Put what was measured in place of a single rule's last window."""
        k = self.window + 1
        self._spent[k] = self._spent[k] + (cost - self.cost)
        self.waiting, self.queue, self.cost = waiting[None], np.array([queue]), cost[None]

    def _room(self, k: int) -> Array:
        lag, depth = self.system.lag, math.ceil(self.system.lag)
        room = self.threshold - self._spent[k]
        # T_I before the window's end lies between two decision times, so interpolate.
        for then, share in ((k + 1 - depth, 1 - depth + lag), (k + 2 - depth, depth - lag)):
            forgotten = self._spent[min(then, k)] if then >= 0 else -self._past[:, then + depth]
            room = room + share * forgotten
        return room

    def select(self, rules: Array) -> None:
        """Go on with these rules alone, each as often as it is named."""
        self._rules = np.arange(len(rules))
        self._spent = {then: spent[rules] for then, spent in self._spent.items()}
        for name in (
            "waiting",
            "queue",
            "price",
            "admission",
            "cost",
            "revenue",
            "costs_so_far",
            "breach",
        ):
            if isinstance(state := getattr(self, name), np.ndarray):
                setattr(self, name, state[rules])

    def still_counted(self) -> Array:
        """The mean over the coming T_I of what each rule's spending so far will count in I."""
        *earlier, now = self._spent.values()
        return np.asarray((now - np.mean(earlier or [now], axis=0)).max(1))

    def admission_towards(self, queue: Array, price: Array) -> Array:
        """The admission rate that brings q to a target in this window, if it can brake in time."""
        system, step = self.system, self.system.step
        available = (self.mean_waiting * exprel(-self.dropouts_at(price) * step)).sum(1) + TINY
        busy = utilisation((self.queue + queue) / 2, system.critical_queue) * (queue > 0)
        served = self.service.max_rate * step * busy
        space = queue - self.queue
        admission = -np.log1p(-np.minimum((space + served).clip(0) / available, 1 - 1e-9)) / step
        if (move := system.largest_moves.admission) < math.inf:
            admission = np.minimum(admission, stoppable(served, space, available * step, move))
        return np.minimum(admission, system.control.admission_max)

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
        return self.system.posting.round_down(grid[below] + (grid[1] - grid[0]) * share)

    def hold(self, price: Array, admission: Array) -> tuple[Array, Array]:
        """Run the window, and return the controls as the rate limits have left them."""
        system, step, k = self.system, self.system.step, self.window
        price = _within(price, self.price, system.largest_moves.price)
        self.price = price = system.posting.round_down(price)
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
        self._spent.pop(k - math.ceil(system.lag), None)
        self.breach += (queue / system.capacity - CAPACITY_GRACE).clip(0)
        room = self.room
        if self.case.caution is not None:
            # The guard never refuses the lowest price.
            room = np.where(
                price[:, None] <= system.control_range.low.price, self._whole_room, room
            )
        self.breach += (self.cost - room - self._grace * self.threshold).max(1).clip(0)
        self.revenue += price * admitted
        if system.costs.waiting or system.costs.dropout:
            per_user = system.costs.waiting + system.costs.dropout * dropout
            self.costs_so_far += (per_user * exposure).sum(1)
        return price, admission


def stoppable(served: Array | float, space: Array, available: Array, move: float) -> Array:
    """The highest admission rate that can still fall to the service's before `space` is used up."""
    return np.asarray(
        served / available + np.sqrt(2 * move * space.clip(0) / available) * BRAKING_SHARE
    )


def _within(wanted: Array, before: Array | float | None, move: float) -> Array:
    if before is None or move == math.inf:
        return wanted
    return wanted.clip(before - move, before + move)
