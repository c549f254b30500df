"""A best guess at the mix, for planning. No guarantee rests on it."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.policies.messages import Observation
from fairocp.scenario.system import System


class MixEstimate:
    """Treats all users as a blend of two classes: the most fickle and the steadiest.

    The fickle backlog is what is left of the last one measured, plus `split` times what all arrivals since would
    have added to it. Each measurement at a price that tells the two apart corrects both.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        table = system.dropout_table(21)[1]
        order = np.argsort(table.mean(0), kind="stable")
        self.classes = list(dict.fromkeys([int(order[-1]), int(order[0])]))
        self._telling = 0.05 * float((table[:, order[-1]] - table[:, order[0]]).max())
        self._memory = math.exp(-1 / max(system.lag, 10))
        self._left = self._added = self._fickle_seen = self._all_seen = 0.0
        self._measured = False

    @property
    def split(self) -> Array:
        """The two classes' shares of the arrivals. Before any evidence, all are taken to be fickle."""
        share = (
            min(max(self._fickle_seen / self._all_seen, 0.0), 1.0) if self._all_seen > 0 else 1.0
        )
        return np.array([share, 1 - share] if len(self.classes) == 2 else [1.0])

    def waiting(self, total: float) -> Array:
        if not self._measured or len(self.classes) == 1:
            return total * self.split
        fickle = min(self._left + self.split[0] * self._added, total)
        return np.array([fickle, total - fickle])

    def update(
        self, observation: Observation, price: float, admission: float, arrival_rate: float
    ) -> None:
        """Take in the window that has just ended, with its controls and its total arrival rate."""
        step, rates = self._system.step, self._system.dropout_rates(price)
        fickle, steady = float(rates[self.classes[0]]), float(rates[self.classes[-1]])
        drain = (fickle + admission) * step
        self._left *= math.exp(-drain)
        self._added = self._added * math.exp(-drain) + arrival_rate * step * (
            -math.expm1(-drain) / drain if drain else 1
        )
        self._fickle_seen, self._all_seen = (
            self._fickle_seen * self._memory,
            self._all_seen * self._memory,
        )
        if fickle - steady > self._telling:
            measured = (observation.dropout_rate - steady * observation.waiting) / (fickle - steady)
            measured = min(max(measured, 0.0), observation.waiting)
            if self._measured:
                self._fickle_seen += measured - self._left
                self._all_seen += self._added
            else:
                self._fickle_seen, self._all_seen = 1e-3 * measured, 1e-3 * observation.waiting
            self._left, self._added, self._measured = measured, 0.0, True
