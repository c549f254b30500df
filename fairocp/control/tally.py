"""A controller's own count of I, from what it is told and with no model of the users.

The ledger bounds I from above, to keep the limit. This count is to say whether it was kept.
"""

import math
from collections import deque

import numpy as np

from fairocp.control.messages import ClassObservation, Observation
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
        self._likely: list[_MovingSum] = []
        self._least: list[_MovingSum] = []
        # Only a window's total is told, and this share of the oldest window still counts.
        self._share = self._least_share = 1 - (math.ceil(system.lag) - system.lag)
        if self._share < 1 and not system.whole:
            # A fluid's losses can come early in a window, but fade no faster than its queues drain.
            turnover = system.fastest_drain * system.step
            late = survival(turnover * self._share)[1] / survival(turnover)[1]
            self._least_share *= late * math.exp(-turnover * (1 - self._share))

    def count(self, before: Observation, now: Observation) -> None:
        """Take in the window between two observations."""
        system = self._system
        if self.unfairness is None or not (added := self._added(before, now)):
            self.unfairness, self.over = None, False
            return
        likely, least = added
        if not self._likely:
            self._likely = [_MovingSum(system, self._share) for _ in likely]
            self._least = [_MovingSum(system, self._least_share) for _ in likely]
        self.unfairness = max(map(_MovingSum.add, self._likely, likely))
        self.over = max(map(_MovingSum.add, self._least, least)) > system.threshold + TOLERANCE

    def _added(self, before: Observation, now: Observation) -> tuple[list[float], ...]:
        """What the window added to each index: as told, and at the least."""
        system, limit, robust = self._system, self._system.fairness, self._system.robust
        if isinstance(before, ClassObservation) and isinstance(now, ClassObservation):
            weights = limit.weights(np.array(before.arrival_rate_by_class, dtype=float))
            exact = limit.spending(weights, np.array(now.dropped_by_class, dtype=float)).tolist()
            return exact, exact
        if limit.measure != "aggregate":
            return ()
        if now.arrived is None or system.whole:
            rate = before.arrival_rate
            highest_rate = rate * (1 + robust.arrivals_error) + robust.arrivals_margin
        else:
            rate = highest_rate = now.arrived / system.step
        lost = now.dropped / limit.window
        least = lost / (1 + robust.dropout_error) * limit.aggregate_weight(highest_rate)
        return [lost * limit.aggregate_weight(rate)], [least]
