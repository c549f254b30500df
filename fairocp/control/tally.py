"""A controller's own count of I, from what it is told and with no model of the users.

The ledger bounds I from above, to keep the limit. This count is to say whether it was kept.
"""

import math
from collections import deque

import numpy as np

from fairocp.arrays import TINY
from fairocp.control.messages import ClassObservation, Observation, by_class
from fairocp.model.flows import survival
from fairocp.model.system import TOLERANCE, System


class _MovingSum:
    """Of one fairness index, over the windows that reach into the last T_I."""

    def __init__(self, system: System, oldest_share: float) -> None:
        depth, self._forgotten = math.ceil(system.lag), 1 - oldest_share
        self._windows = deque([system.initial.unfairness / system.lag] * depth)
        self._sum = sum(self._windows)

    def add(self, newest: float) -> float:
        """Close a window. Returns the index."""
        self._windows.append(newest)
        self._sum += newest - self._windows.popleft()
        return max(self._sum - self._forgotten * self._windows[0], 0.0)


class Tally:
    """`unfairness` takes the measurements at face value. It is None if they cannot show I."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.unfairness: float | None = system.initial.unfairness
        self.over = False
        """Whether it is over θ by more than it can err."""
        self._trickle = system.initial_trickle
        self._likely: list[_MovingSum] = []
        self._least: list[_MovingSum] = []
        # Only a window's total is told, and this share of the oldest window still counts.
        self._share = self._least_share = 1 - (math.ceil(system.lag) - system.lag)
        if self._share < 1 and not system.whole:
            # A fluid's losses can come early in a window, but fade no faster than its queues drain.
            turnover = system.fastest_drain * system.step
            late = survival(turnover * self._share)[1] / survival(turnover)[1]
            self._least_share *= late * math.exp(-turnover * (1 - self._share))

    def count(self, before: Observation, now: Observation, waited: float) -> None:
        """Take in the window between two observations, in which ∫ z was `waited`."""
        system, limit, robust = self._system, self._system.fairness, self._system.robust
        if limit.by_class:
            self._count_by_class(before, now, waited)
            return
        if now.arrived is None or system.whole:
            rate = before.arrival_rate
            highest_rate = rate * (1 + robust.arrivals_error) + robust.arrivals_margin
        else:
            rate = highest_rate = now.arrived / system.step
        harm = now.dropped + limit.waiting_weight * waited
        if now.waited is None:
            waited = min(before.waiting, now.waiting) * system.step
        least = now.dropped / (1 + robust.dropout_error) + limit.waiting_weight * waited
        self._add(
            [harm * limit.aggregate_weight(rate) / limit.window],
            [least * limit.aggregate_weight(highest_rate) / limit.window],
        )

    def _count_by_class(self, before: Observation, now: Observation, waited: float) -> None:
        """Only the total wait is told. A class's queue is taken to stay between its two ends."""
        system, limit = self._system, self._system.fairness
        if self.unfairness is None or not isinstance(before, ClassObservation):
            self.unfairness, self.over = None, False
            return
        classes = len(before.waiting_by_class)
        first, arrivals, _ = np.array(by_class(before, classes), dtype=float)
        last, _, dropped = np.array(by_class(now, classes), dtype=float)
        likely = waited * (first + last) / max((first + last).sum(), TINY)
        waits = np.array([likely, np.minimum(first, last) * system.step])
        added = limit.spending(limit.weights(arrivals), dropped + limit.waiting_weight * waits)
        self._add(*added.tolist())

    def count_trickles(self, price: float, admission: float, backlog: float) -> None:
        """Nobody can measure a trickle, so this count alone rests on the model of the users."""
        system = self._system
        trickle = system.behaviour.trickle(self._trickle, price, admission, backlog)
        self._trickle = trickle.waiting(system.step)
        added = (system.fairness.harm(trickle, system.step) / system.fairness.window).tolist()
        self._add(added, added)

    def _add(self, likely: list[float], least: list[float]) -> None:
        """What the window added to each index: as told, and at the least."""
        system = self._system
        if not self._likely:
            self._likely = [_MovingSum(system, self._share) for _ in likely]
            self._least = [_MovingSum(system, self._least_share) for _ in likely]
        self.unfairness = max(map(_MovingSum.add, self._likely, likely))
        self.over = max(map(_MovingSum.add, self._least, least)) > system.threshold + TOLERANCE
