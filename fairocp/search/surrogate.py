"""A rough, quick model of the plant that runs many feedback rules side by side. It only ever proposes starts."""

import math
from typing import Any

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.system import Case


class RoughPlant:
    """Each state has a row for each rule. `open` begins a window, and `hold` ends it."""

    def __init__(self, case: Case, ledger: Ledger, count: int) -> None:
        self.case = case
        self.system = system = case.system
        self.threshold = min(system.threshold, 1e12)
        self._grid, self._table = system.dropout_table(2 if system.linear else 41)
        self._past, self._members = ledger.remaining(), np.arange(count)
        self._spent = np.zeros((case.windows + 1, count, len(self._past)))
        self.waiting, self.queue = (
            np.tile(system.initial_waiting, (count, 1)),
            np.full(count, system.initial.queue),
        )
        self.price: Any = system.initial.price
        self.admission: Any = system.initial.admission
        self.cost = self._spent[0]
        """What the last window added to each fairness index."""
        self.revenue, self.breach = np.zeros((2, count))

    def open(self, k: int) -> None:
        system, spent, back = self.system, self._spent, math.ceil(self.system.lag)
        self.window, self.arrivals, self.rate = (
            k,
            self.case.arrivals[k],
            float(self.case.service_rates[k]),
        )
        self.weights = self.case.weights[k] / system.fairness_window
        self.pool = self.waiting + self.arrivals * (system.step / 2)
        self.room = self.threshold - spent[k]
        for ago, share in (
            (k + 1 - back, 1 - back + system.lag),
            (k + 2 - back, back - system.lag),
        ):
            self.room = self.room + share * (
                spent[min(ago, k)] if ago >= 0 else -self._past[:, ago + back]
            )

    def rates_at(self, price: Array) -> Array:
        grid, table = self._grid, self._table
        at = (price - grid[0]) / (grid[1] - grid[0] or 1.0)
        below = np.minimum(at.astype(int), len(grid) - 2)
        return table[below] + (at - below)[:, None] * (table[below + 1] - table[below])

    def costs(self, exposure: Array) -> Array:
        """What this exposure would add to each index (rule, index, price on a grid)."""
        return (exposure[:, None] * self.weights) @ self._table.T

    def affordable(self, costs: Array, budget: Array) -> Array:
        """The highest price whose cost is within every index's budget."""
        grid, excess = self._grid, (costs - budget[..., None]).max(1)
        below = np.clip((excess <= 0).sum(1) - 1, 0, len(grid) - 2)
        low, high = excess[self._members, below], excess[self._members, below + 1]
        return grid[below] + (grid[1] - grid[0]) * np.clip(
            -low / np.maximum(high - low, 1e-200), 0, 1
        )

    def hold(self, price: Array, admission: Array) -> None:
        """Run the window under these controls, as far as the rate limits allow."""
        system, step, k = self.system, self.system.step, self.window
        self.price = _within(price, self.price, system.largest_moves[0])
        self.admission = _within(admission, self.admission, system.largest_moves[1])
        dropout = self.rates_at(self.price)
        drain = (dropout + self.admission[:, None]) * step
        kept = exprel(-drain)
        exposure = step * (
            self.waiting * kept + self.arrivals * (step / 2) * exprel(-drain * (2 / 3))
        )
        self.waiting = self.waiting * (1 - drain * kept) + self.arrivals * step * kept
        admitted, self.cost = (
            self.admission * exposure.sum(1),
            (exposure * dropout) @ self.weights.T,
        )
        fade = self.rate / system.critical_queue * step
        slow = self.queue * math.exp(-fade) + admitted * exprel(-fade)
        queue = np.maximum(self.queue + admitted - self.rate * step, slow)
        self._spent[k + 1] = self._spent[k] + self.cost
        self.breach += (queue / system.capacity - 1.01).clip(0)
        self.breach += (self.cost - self.room - 0.003 * self.threshold).max(1).clip(0)
        self.queue = np.minimum(queue, system.capacity)
        self.revenue += self.price * admitted


def _within(wanted: Array, before: Array | float | None, move: float) -> Array:
    return (
        wanted if before is None or move == math.inf else wanted.clip(before - move, before + move)
    )
