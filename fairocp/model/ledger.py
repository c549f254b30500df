"""The fairness budget: what the past still counts in I, and so what coming windows may spend."""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.system import System

HEADROOM_SHARE = 0.2
"""A window must be safe if all its arrivals are of the class that loses most. So the reserve
leaves room for one window in which everyone is lost, but at most this share of the budget."""
OPEN_GATE_MARGIN = 1.25
"""That room gives way to what an open gate loses at the lowest price, and this much for noise."""


class LookBack(NamedTuple):
    """Each row of a fairness limit reaches back to the fraction u of a ledger's window."""

    window: Array
    forgotten: Array
    """The row's Bernstein coefficient of u."""
    bowed: Array
    """That of u (1 − u)."""


class Ledger:
    """Upper bounds on what each of the last ⌈T_I / T_d⌉ windows added to each fairness index.

    Only a window's total G is measured, yet I forgets it gradually. If the integrand's slope was at
    most L, then at most G (1 − u) + B u (1 − u) of it came after the fraction u of the window,
    where the bow B is min(L T_d² / 2 T_I, G).

    Arrays have a row for each index, and a column for each window from the oldest on. One more
    column, always zero, stands for all that lies after now.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._depth = math.ceil(system.lag)
        self._totals = np.zeros((len(system.support), self._depth + 1))
        self._totals[:, :-1] = system.initial.unfairness / system.lag
        self._bows = np.zeros_like(self._totals)
        self.booked: Array | float = 0.0
        """The sum of all that `record` has added to each index."""
        self._sum_up()

    def _sum_up(self) -> None:
        self._since = self._totals[:, ::-1].cumsum(1)[:, ::-1]

    def record(self, integral: Array | float, slope: Array | float) -> None:
        """Close a window, given bounds on the integral of each integrand and on its slope."""
        system = self._system
        total = integral / system.fairness.window
        bow = np.minimum(slope * (system.step**2 / 2 / system.fairness.window), total)
        for history, newest in ((self._totals, total), (self._bows, bow)):
            history[:, :-2] = history[:, 1:-1]
            history[:, -2] = newest
        self.booked = self.booked + total
        self._sum_up()

    def unfairness(self) -> float:
        """An upper bound on I now."""
        u = self._depth - self._system.lag
        if not u:
            return max(self._since[:, 0].tolist())
        forgotten = self._totals[:, 0] * u - self._bows[:, 0] * (u * (1 - u))
        return float((self._since[:, 0] - forgotten).max())

    def remaining(self) -> Array:
        """The most that the past still counts in each index at each coming decision time."""
        return self._since

    def newest(self) -> Array:
        """What the last window added to each index."""
        return self._totals[:, -2]

    def first_forgotten(self) -> Array:
        """G − B: the least rate at which I begins to forget each window after the oldest."""
        return self._totals[:, 1:] - self._bows[:, 1:]

    def allowance(self, look_back: LookBack) -> Array:
        """The right-hand sides (index, row) of the fairness limit."""
        at = look_back.window
        counted = self._since.take(at, 1) - self._totals.take(at, 1) * look_back.forgotten
        return self._system.threshold - counted - self._bows.take(at, 1) * look_back.bowed


def reserve_cap(
    system: System, remaining: Array, ratios: Array, first_forgotten: Array | float = 0.0
) -> Array:
    """The most that this window may add to each index, if the lowest price is to stay possible.

    `remaining` and `first_forgotten` are as a ledger's. `ratios` (..., index, window) bound the
    integrand at the lowest price in each of the ⌈T_I / T_d⌉ windows after this one.
    docs/guarantee.md has the argument.
    """
    lag, threshold = system.lag, system.threshold
    if lag < 1:
        # Of a total G, at most G lag (2 − lag) counts when the next window begins.
        return np.asarray((threshold - ratios[..., 0]) / (lag * (2 - lag)))
    added = ratios / lag
    # The first two Bernstein coefficients of I in each window. The third is the next one's first.
    rise = np.maximum(added - first_forgotten, 0.0) / 2
    peak = (remaining[..., 1:] + added.cumsum(-1) - added + rise).max(-1)
    if short := math.ceil(lag) - lag:
        peak -= short * added.min(-1)
    return np.asarray(threshold - peak)


def ratio_ceiling(system: System) -> float:
    """The highest loss ratio that is assumed at the lowest price. It could go on for ever."""
    behaviour, lowest = system.behaviour, system.control_range.low.price
    budget, windows = system.threshold * system.lag, math.ceil(system.lag) + 1
    dropout, balking = behaviour.dropout(lowest).max(), behaviour.balking(lowest).max()
    dropout += (of_waiting := system.fairness.waiting_weight)
    # Patient users need no headroom: their reserve takes much of T_I to grow to the ceiling.
    if not (behaviour.balks or of_waiting) and dropout * system.fairness.window <= system.threshold:
        return budget / windows
    usual = OPEN_GATE_MARGIN * (balking + dropout / system.control.admission_max)
    # Where waiting or the trickles count, one pulse can cost more than a window's arrivals.
    most = math.inf if of_waiting or system.fairness.by_trickle else 1.0
    headroom = min(HEADROOM_SHARE * budget, most, max(budget - usual * windows, 0.0))
    return float(budget - headroom) / windows
