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

    windows: int
    """How many of the oldest it reaches into."""
    matrix: Array
    """From those windows' three entries in a ledger, to what each row still counts."""

    @classmethod
    def of(cls, window: Array, forgotten: Array, bowed: Array) -> "LookBack":
        """From each row's window, and its Bernstein coefficients of u and of u (1 − u)."""
        rows, windows = np.arange(len(window)), int(window.max()) + 1
        matrix = np.zeros((windows, 3, len(rows)))
        matrix[window, :, rows] = np.column_stack([-forgotten, bowed, np.ones(len(rows))])
        return cls(windows, matrix.reshape(-1, len(rows)))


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
        self._entries = np.zeros((len(system.support), self._depth + 1, 3))
        """G, B, and the sum of G from that window on."""
        self._entries[:, :-1, 0] = system.initial.unfairness / system.lag
        self._entries[:, ::-1, 2] = self._entries[:, ::-1, 0].cumsum(1)
        self.booked: Array | float = 0.0
        """The sum of all that `record` has added to each index."""

    def record(self, integral: Array | float, slope: Array | float) -> None:
        """Close a window, given bounds on the integral of each integrand and on its slope."""
        system, entries = self._system, self._entries
        total = integral / system.fairness.window
        bow = slope * (system.step**2 / 2 / system.fairness.window)
        entries[:, :-1] = entries[:, 1:]
        if isinstance(total, float) and isinstance(bow, float):  # NumPy is slow on single numbers.
            entries[:, -2] = total, min(bow, total), 0.0
        else:
            entries[:, -2, 0], entries[:, -2, 1] = total, np.minimum(bow, total)
        np.add.accumulate(entries[:, ::-1, 0], 1, out=entries[:, ::-1, 2])
        self.booked = self.booked + total

    def unfairness(self) -> float:
        """An upper bound on I now."""
        u, oldest = self._depth - self._system.lag, self._entries[:, 0].tolist()
        return float(max([since - total * u + bow * (u * (1 - u)) for total, bow, since in oldest]))

    def remaining(self) -> Array:
        """The most that the past still counts in each index at each coming decision time."""
        return self._entries[..., 2].copy()

    def newest(self) -> Array:
        """What the last window added to each index."""
        return self._entries[:, -2, 0]

    def first_forgotten(self) -> Array:
        """G − B: the least rate at which I begins to forget each window after the oldest."""
        return self._entries[:, 1:, 0] - self._entries[:, 1:, 1]

    def allowance(self, look_back: LookBack) -> Array:
        """The right-hand sides (index, row) of the fairness limit."""
        reached = self._entries[:, : look_back.windows].reshape(len(self._entries), -1)
        return np.asarray(self._system.threshold - reached.dot(look_back.matrix))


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
