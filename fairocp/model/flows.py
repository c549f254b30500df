"""The demand queues through one window, in closed form: x_i' = K_i (1 − b_i) − (f_i + α) x_i.

Every function broadcasts, with the classes on the last axis.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array

Real = Array | float

SMALL_TURNOVER = 1e-4
"""Below this, a series is more exact than a difference of exponentials."""


class Flow(NamedTuple):
    """The demand queues while every rate is constant. Times count from the start."""

    start: Array
    arrivals: Array
    """Of those who join."""
    dropout: Array
    admission: Real
    balkers: Real = 0.0
    """The rate at which the others come, and leave at once."""

    @property
    def drain(self) -> Array:
        return self.dropout + self.admission

    def waiting(self, time: Real) -> Array:
        """x."""
        return waiting(self.start, self.arrivals, self.drain, time)

    def exposure(self, time: Real) -> Array:
        """∫ x."""
        return exposure(self.start, self.arrivals, self.drain, time)

    def after(self, time: float) -> tuple[Array, Array]:
        """x and ∫ x together, for one row of classes. Plain floats are quicker for so few."""
        waiting, exposure = [], []
        for start, rate, drain in zip(
            self.start.tolist(), self.arrivals.tolist(), self.drain.tolist(), strict=True
        ):
            u, arrived = drain * time, rate * time
            kept, first = survival(u)
            second = 0.5 - u * (1 / 6 - u / 24) if u < SMALL_TURNOVER else (1 - first) / u
            waiting.append(start * kept + arrived * first)
            exposure.append(time * (start * first + arrived * second))
        return np.array(waiting), np.array(exposure)

    def change(self, time: Real) -> Array:
        """x'."""
        return self.arrivals - self.drain * self.waiting(time)

    def lost(self, time: Real) -> Array:
        """∫ ℓ, the users who are lost."""
        return self.balkers * time + self.dropout * self.exposure(time)

    def owing(self, owed: Array, price: Real) -> "Flow":
        """What the waiting users owe under a quote, which joins and leaves with them."""
        return Flow(owed, price * self.arrivals, self.dropout, self.admission)


def admission_met(admitted: float, waited: float, posted: float) -> float:
    """The α that whole users met behind a gate that can shut. If none waited, the posted one."""
    return admitted / waited if waited > 0 else posted


def survival(turnover: float) -> tuple[float, float]:
    """The shares that still wait after a window: of its first backlog, and of its arrivals."""
    return math.exp(-turnover), -math.expm1(-turnover) / turnover if turnover else 1.0


def scan(turnover: float) -> Array:
    """Points of [0, 1] that resolve every mode exp(−rate s) with a rate up to `turnover`.

    They are evenly spaced, except near 0, where the fast modes live and the spacing shrinks with s.
    """
    return _scan(math.ceil(math.log2(turnover / 4)) if turnover > 4 else 0)


@cache
def _scan(halvings: int) -> Array:
    even = np.linspace(0, 1, 17)
    return np.unique([even / 2**halvings, *(even / 2**level for level in range(halvings))])


def _once(rate: Real, time: Real) -> Array:
    """∫ exp(−rate s) ds over [0, time]."""
    return time * exprel(-rate * time)


def waiting(start: Array, arrivals: Array, drain: Array, time: Real) -> Array:
    """x(time), where x' = arrivals − drain x."""
    return start * np.exp(-drain * time) + arrivals * _once(drain, time)


def exposure(start: Array, arrivals: Array, drain: Array, time: Real) -> Array:
    """∫ x over [0, time]."""
    u = drain * time
    first = exprel(-u)
    second = np.where(
        u < SMALL_TURNOVER, 0.5 - u * (1 / 6 - u / 24), (1 - first) / np.maximum(u, SMALL_TURNOVER)
    )
    return time * (start * first + arrivals * time * second)


def decayed_exposure(start: Array, arrivals: Array, drain: Array, decay: Real, time: Real) -> Array:
    """∫ exp(−decay (time − s)) x(s) ds over [0, time]."""
    slow, fast = np.minimum(drain, decay) * time, np.maximum(drain, decay) * time
    first = np.exp(-slow) * exprel(slow - fast)
    second = np.where(
        fast < 1e-5, 0.5 - (slow + fast) / 6, (exprel(-slow) - first) / np.maximum(fast, 1e-5)
    )
    return time * (start * first + arrivals * time * second)
