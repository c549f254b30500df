"""What the counts prove, as e-values: each has a mean of at most 1 if its hypothesis is true.

All are bets on a count N with the intensity λ, for which c^N exp((1 − c) ∫ λ) is a martingale.
docs/whole-users.md has the arguments.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.control.estimators import Interval, arrival_bounds
from fairocp.control.messages import Observation
from fairocp.control.step import Step
from fairocp.control.whole.beliefs import memory_of
from fairocp.control.whole.gate import MOST_COUNTED
from fairocp.model.system import System

LOOK_BACKS = np.array([1 / 8, 1 / 4, 1 / 2, 1, 2])
"""The stretches of the past that are tested, in fairness windows. Short ones suit large counts."""
RATIOS = np.array([[0.4], [0.65], [0.85]])
"""Each stretch bets that the dropouts are these shares of what a mix would have caused."""
LARGEST_EXPONENT = 600
"""Keeps an e-value finite."""

AUDIT_RATIOS = np.array([0.33, 0.7, 1.4, 3.0])
"""The audit bets that the losses are these multiples of the nearest that the model allows."""
AUDIT_MEMORY = 4
"""The mean age of its bets, in fairness windows."""
FOR_THE_AUDIT = 0.02
"""The share of `users.risk` that is set aside for its false alarms."""
MOST_FALSE_ALARMS = 1e-4
"""Of the steps, whatever the risk."""
WINNINGS = 100
"""Times the level of an alarm. A bet keeps no more, so an alarm ends soon after its cause."""


class Bounds(NamedTuple):
    """What is certain of one window, for a group of classes that is counted together."""

    arrived: Interval
    """As counted, or else as expected."""
    lost: Interval
    balked: Interval | None
    dropped: Interval
    """From the queue."""
    waited: Interval
    fewest: float
    """Users who were waiting throughout."""
    most_admitted: float


def bounds_of(step: Step, before: Observation, error: float) -> Bounds:
    """From the totals, where the count of users lost may be wrong by the share `error`."""
    system, seen = step.system, step.seen
    lost = Interval(seen.dropped / (1 + error), seen.dropped / (1 - error))
    balked, dropped = None, Interval(0.0, lost.most)
    if seen.balked is not None or not system.behaviour.balks:
        # Where nobody is meant to balk, those who do are to contradict the model.
        balked = Interval((seen.balked or 0.0) / (1 + error), (seen.balked or 0.0) / (1 - error))
        dropped = Interval(max(lost.least - balked.most, 0.0), lost.most - balked.least)
    growth = seen.waiting - before.waiting
    if seen.arrived is None:
        arrived = Interval(*np.multiply(arrival_bounds(system, before.arrival_rate), system.step))
        most_admitted = MOST_COUNTED if step.quota is None or not step.as_decided else step.quota
        most_arrived = max(growth + lost.most + most_admitted, 0.0)
    else:
        arrived, most_arrived = Interval(seen.arrived, seen.arrived), seen.arrived
    most_joined = max(most_arrived - (balked.least if balked else 0.0), 0.0)
    fewest = max(seen.waiting - most_joined, 0.0)
    waited = Interval(fewest * system.step, (before.waiting + most_joined) * system.step)
    if seen.waited is not None:
        waited = Interval(seen.waited, seen.waited)
    most_admitted = max(most_arrived - lost.least - growth, 0.0)
    return Bounds(arrived, lost, balked, dropped, waited, fewest, most_admitted)


class Lines(NamedTuple):
    """At a price, each class's dropout rate is `slope` times its height, plus `low` to `high`."""

    slope: Array
    low: Array
    high: Array


class MixEvidence:
    """Against a backlog that is more elastic than the dropouts bear out.

    Each class has a height in [0, 1], from the least elastic to the most. The backlog's `mass` is
    the sum of its users' heights, and s is its size less its mass. A bet is worth exp(A − γ s).
    """

    def __init__(self, system: System, mean_rates: Array) -> None:
        self._step = system.step
        self.heights = (mean_rates - mean_rates.min()) / (np.ptp(mean_rates) or 1)
        self._slowest, self._fastest = np.argsort(mean_rates, kind="stable")[[0, -1]]
        self._ages = np.ceil(LOOK_BACKS * memory_of(system)).astype(int) - 1
        self.reset()

    def reset(self) -> None:
        self._bets = np.zeros((2, len(RATIOS), self._ages[-1] + 1))
        """A and γ, for each ratio and each recent start, newest first."""

    def lines(self, rates: Array) -> Lines:
        """From the dropout rates (..., class) at some prices."""
        slope = (rates[..., self._fastest] - rates[..., self._slowest]).clip(0)
        rest = rates - slope[..., None] * self.heights
        return Lines(slope, rest.min(-1), rest.max(-1))

    def count(self, rates: Array, bounds: Bounds) -> None:
        slope, low, _ = self.lines(rates)
        self._bets[..., 1:] = self._bets[..., :-1]
        self._bets[..., 0] = 0.0
        winnings, stakes = self._bets
        winnings += (1 - RATIOS) * ((low + slope) * bounds.waited.least)
        winnings += np.log(RATIOS) * bounds.dropped.most
        stakes += (1 - RATIOS) * (slope * self._step)
        # Whoever leaves may take from s, so γ grows by e^γ − 1 for each turnover of the backlog.
        turnover = bounds.most_admitted / max(bounds.fewest, 1.0)
        turnover += rates[self.heights < 1].max(initial=0.0) * self._step
        grown = -np.expm1(-stakes) * math.exp(min(turnover, LARGEST_EXPONENT))
        lost = grown >= 1
        winnings[lost], grown[lost] = -math.inf, 0.0
        stakes[:] = -np.log1p(-grown)

    def against(self, steadiness: Array) -> Array:
        """The e-value against each s now. It is higher for every smaller s."""
        winnings, stakes = self._bets[..., self._ages].reshape(2, -1)
        exponents = np.minimum(winnings - steadiness[:, None] * stakes, LARGEST_EXPONENT)
        return np.asarray(np.exp(exponents).mean(1))


class Audit:
    """Against the model itself: more are lost than of its worst class, or fewer than of its best.

    A share of each bet is begun anew in every window, so that a late change is found as fast.
    """

    def __init__(self, system: System, groups: int) -> None:
        chance = min(FOR_THE_AUDIT * system.users.risk / math.ceil(system.lag), MOST_FALSE_ALARMS)
        self._alarm = groups / chance
        self._renewed = 1 / (AUDIT_MEMORY * memory_of(system))
        self._bets = np.ones((2, len(AUDIT_RATIOS)))
        """On all who are lost, or else on those who balk; and on those who drop out."""
        self.contradicted = False

    def count(self, balking: Array, rates: Array, bounds: Bounds) -> None:
        """`balking` and `rates` are the model's, for each class."""
        balkers = np.multiply(bounds.arrived, (balking.min(), balking.max()))
        dropouts = np.multiply(bounds.waited, (rates.min(), rates.max()))
        if bounds.balked is None:
            counts, means = np.array([bounds.lost] * 2), np.array([balkers + dropouts] * 2)
        else:
            counts, means = np.array([bounds.balked, bounds.dropped]), np.array([balkers, dropouts])
        rising = (AUDIT_RATIOS > 1).astype(int)
        won = counts[:, 1 - rising] * np.log(AUDIT_RATIOS) + (1 - AUDIT_RATIOS) * means[:, rising]
        staked = (1 - self._renewed) * self._bets + self._renewed
        grown = staked * np.exp(np.minimum(won, LARGEST_EXPONENT))
        self._bets = np.minimum(grown, WINNINGS * self._alarm * self._bets.size)
        self.contradicted = bool(self._bets.mean() >= self._alarm)
