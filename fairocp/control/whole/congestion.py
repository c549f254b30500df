"""The backlog behind a full service, by luck and by overload: Erlang-A, with μ(q) for its servers.

Users join at a constant rate, enter at once if there is room, and drop out at the rate f.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fairocp.arrays import Array
from fairocp.model.flows import Real
from fairocp.model.service import ServiceLaw
from fairocp.model.system import System

REACH, WIDEST_SPREAD = 200, 25
"""The states that are counted on each side of a full queue. A backlog that spreads over more users
than this is counted in batches, which is exact in the diffusion limit."""
LOADS_UNDER, LOADS_OVER = 22, 12
"""The rates of joining that are tabulated. They crowd near μ, where luck matters most."""
HORIZON = 2
"""In fairness windows. Patient users are taken to leave after it, as no forecast looks further."""
ROUNDING = 1.15
"""Tables are kept for dropout rates that differ by this factor."""


class Luck(NamedTuple):
    """In the steady state."""

    backlog: float
    """Beyond a fluid's."""
    variance: float
    """Of ∫ z, for each unit of time."""
    memory: float
    """The time in which the queue forgets its state."""


class Congestion:
    def __init__(self, service: ServiceLaw, places: float, dropout: float) -> None:
        self.places, self.dropout, self.served = places, dropout, service.rate(places)
        spread = math.sqrt(self.served / dropout)
        self._batch = batch = max(spread / WIDEST_SPREAD, 1.0)
        step = max(spread / batch, 1e-3)
        under = 1 - np.geomspace(0.98, min(0.1 / step, 0.1), LOADS_UNDER)
        loads = np.concatenate([under, [1.0], 1 + np.geomspace(0.1, 5, LOADS_OVER) / step])
        fastest = max(self.served / batch**2, 1e-6 * dropout)
        joining = (fastest * loads)[:, None]
        self._joining = self.served + batch * (joining[:, 0] - fastest)

        self._first = -min(math.floor(places / batch), REACH)
        excess = np.arange(self._first, REACH)
        idle = self.served - service.slope * (places + batch * np.minimum(excess, 0))
        served, lost = (fastest - idle.clip(0) / batch).clip(0), dropout * excess.clip(0)
        ratios = np.log(joining / np.maximum(served + lost, 1e-9 * fastest)[1:]).cumsum(1)
        chances = softmax(np.hstack([np.zeros_like(joining), ratios]), axis=1)
        loss = chances @ lost
        # Poisson's equation gives the losses that one more user adds, in each state.
        flux = (chances * (loss[:, None] - lost)).cumsum(1)
        known = chances > 1e-10
        added = np.where(known, flux / np.where(known, joining * chances, 1.0), excess > 0)
        self._added = added = np.maximum.accumulate(added.clip(0, 1), axis=1)
        jumps = served[1:] * added[:, :-1] ** 2 + lost[1:] * (1 - added[:, :-1]) ** 2
        variance = (chances * joining * added**2).sum(1) + (chances[:, 1:] * jumps).sum(1)

        self._luck = (loss - (joining[:, 0] - fastest).clip(0)).clip(0) * batch / dropout
        self._variance = (variance - loss).clip(0) * (batch / dropout) ** 2
        self._memory = (chances @ excess**2 - (chances @ excess) ** 2) / joining[:, 0]

    def luck(self, joining: float) -> Luck:
        columns = self._luck, self._variance, self._memory
        return Luck(*(float(np.interp(joining, self._joining, column)) for column in columns))

    def backlog(self, joining: Real) -> Array:
        """The mean in the steady state, by luck and by overload."""
        by_luck = np.interp(joining, self._joining, self._luck) * (joining > self._joining[0])
        return np.asarray(by_luck + np.maximum(joining - self.served, 0.0) / self.dropout)

    def variance(self, joining: Array) -> Array:
        """As `luck` has it."""
        return np.asarray(np.interp(joining, self._joining, self._variance))

    def crowding(self, joining: float, users: float) -> float:
        """The losses that one more user adds, with so many in q and z."""
        row = int(abs(self._joining - joining).argmin())
        state = round((users - self.places) / self._batch) - self._first
        column = min(max(state, 0), self._added.shape[1] - 1)
        return float(self._added[row, column])


_tabulated = lru_cache(maxsize=256)(Congestion)


def congestion(system: System, service_rate: float, dropout: float) -> Congestion:
    """A quota leaves the places empty that a window's services free."""
    service = system.service(service_rate)
    places = float(system.places)
    if not system.room_gate:
        freed = service_rate * system.step
        places = max(places - freed, places / (1 + service.slope * system.step))
    slowest = 1 / (HORIZON * system.fairness.window)
    steps = round(math.log(max(dropout / slowest, 1.0), ROUNDING))
    return _tabulated(service, places, slowest * ROUNDING**steps)
