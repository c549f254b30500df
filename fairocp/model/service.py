"""The service law μ(q). Only the plants have their own copy of it."""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array


class ServiceLaw(NamedTuple):
    """μ(q) = μ* min(q / q_c, 1): a sloping piece up to `critical_queue`, and then a flat one."""

    max_rate: float
    critical_queue: float

    @property
    def slope(self) -> float:
        """dμ/dq on the sloping piece, which is also the rate at which a short queue decays."""
        return self.max_rate / self.critical_queue

    def rate(self, queue: float) -> float:
        """μ(q)."""
        return self.max_rate * min(queue / self.critical_queue, 1)

    def served(self, queue: float, time: float) -> float:
        """The users who are served in `time`, while q stays as it is."""
        return time * self.max_rate * min(queue / self.critical_queue, 1)

    def piece(self, queue: float) -> tuple[float, float]:
        """The intercept and the slope of the piece that q is on."""
        return (self.max_rate, 0.0) if queue >= self.critical_queue else (0.0, self.slope)

    def chord(self, low: float, high: float, steepest: float) -> tuple[float, float]:
        """The intercept and the slope of a line that is under μ from `low` to `high`."""
        at_low = min(self.slope * low, self.max_rate)
        at_high = min(self.slope * high, self.max_rate)
        distinct = high > low * (1 + 1e-9)
        slope = min((at_high - at_low) / (high - low), steepest) if distinct else 0.0
        return at_low - slope * low, slope

    def least_left(self, queue: float, time: float) -> float:
        """A lower bound on q after `time`, since μ is under both of its pieces."""
        return max(queue - self.max_rate * time, queue * math.exp(-self.slope * time))


def utilisation(queue: Array, critical_queue: float) -> Array:
    """μ(q) / μ*, for many queue lengths at once."""
    return np.minimum(queue / critical_queue, 1)
