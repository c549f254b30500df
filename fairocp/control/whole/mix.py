"""The mix of the backlog, from noisy counts over many windows: a best guess, and the evidence.

Each class has a height in [0, 1], from the slowest to drop out to the fastest. The backlog's `mass`
is the sum of its users' heights. Had it been larger, more users would have dropped out lately,
whatever the classes of those who have arrived since. An e-value measures how strongly the counts
say so.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.control.estimators import MixEstimate
from fairocp.model.system import System

LOOK_BACKS = np.array([1 / 8, 1 / 4, 1 / 2, 1, 2])
"""The stretches of the past that are tested, in fairness windows. Short ones suit large counts."""
FEWEST_WINDOWS, MOST_WINDOWS = 8, 400
"""Within which a fairness window is counted for that, and for the guess's memory."""
RATIOS = np.array([0.4, 0.65, 0.85])
"""Each stretch bets that the dropouts are these shares of what the mass would have caused."""
STEPS = np.linspace(1, 0, 8)
"""The masses that are tested are the best guess's share of the backlog to these powers."""
LEAST_MASS = 1 / 64
"""Of the backlog. It keeps the steps between those masses under a factor of two."""
MEMORY = 3
"""The guess forgets over this many fairness windows, which hold enough dropouts to settle it."""
THINNING_DEVIATIONS = 3
"""Admission takes from every class alike, to within this many standard deviations."""
LARGEST_EXPONENT = 600
"""Keeps an e-value finite."""


class Counts(NamedTuple):
    """What happened in one window. Those who balked have neither joined nor dropped out."""

    price: float
    waiting_before: float
    waiting_after: float
    most_joined: float
    least_dropped: float
    most_dropped: float
    likely_arrived: float
    likely_admitted: float
    likely_lost: float
    admission: float


class Lines(NamedTuple):
    """At a price, each class's dropout rate is `slope` times its height, plus `low` to `high`."""

    slope: Array
    low: Array
    high: Array


class _Past(NamedTuple):
    """For each recent window, newest first. The last three run from its start until now."""

    slope: Array
    floor: Array
    """The least hazard, in users per unit of time, but for the slope's part."""
    fewest: Array
    """Users who were waiting throughout."""
    dropped: Array
    admitted: Array
    lost: Array
    """The most that dropouts took from the backlog's steadiness, its size less its mass."""
    passed_over: Array
    """The least chance that admission passed over a given user."""


class CountedMix(MixEstimate):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._heights = (self._mean_rates - self._mean_rates.min()) / (
            np.ptp(self._mean_rates) or 1
        )
        self._slowest, self._fastest = np.argsort(self._mean_rates, kind="stable")[[0, -1]]
        unit = float(np.clip(system.lag, FEWEST_WINDOWS, MOST_WINDOWS))
        self._look_backs = np.ceil(LOOK_BACKS * unit).astype(int)
        self._past = _Past(*np.zeros((len(_Past._fields), self._look_backs[-1])))
        self._memory = math.exp(-1 / (MEMORY * unit))
        self._backlogs: Array | None = None
        """What the backlog would be, had all users been of one of `classes`, or the other."""

    @property
    def _elastic_share(self) -> float:
        """One dropout of prior evidence says that all are elastic."""
        return min(max((self._elastic_seen + 1) / (self._all_seen + 1), 0.0), 1.0)

    def waiting(self, total: float) -> Array:
        parts = self.split * (1.0 if self._backlogs is None else self._backlogs)
        return total * (parts / parts.sum() if parts.sum() > 0 else self.split)

    def lines(self, rates: Array) -> Lines:
        """From the dropout rates (..., class) at some prices."""
        slope = (rates[..., self._fastest] - rates[..., self._slowest]).clip(0)
        rest = rates - slope[..., None] * self._heights
        return Lines(slope, rest.min(-1), rest.max(-1))

    def count(self, counts: Counts) -> None:
        rates = self._system.behaviour.dropout(counts.price, counts.waiting_before)
        self._update_guess(counts, rates[self.classes])
        slope, low, _ = self.lines(rates)
        most = counts.waiting_before + counts.most_joined
        fewest = max(counts.waiting_after - counts.most_joined, 0.0)
        admitted = max(most - counts.least_dropped - counts.waiting_after, 0.0)
        floor = low * (fewest if low >= 0 else most)
        newest = slope, floor, fewest, counts.most_dropped, 0.0, 0.0, 1.0
        past = self._past
        for column, entry in zip(past, newest, strict=True):
            column[1:], column[0] = column[:-1], entry
        past.admitted[:] += admitted
        past.lost[:] += counts.most_dropped * (1 - self._heights[rates > 0].min(initial=1.0))
        past.passed_over[:] *= fewest / (fewest + admitted) if admitted else 1.0

    def _update_guess(self, counts: Counts, rates: Array) -> None:
        """Compare the losses with what they would be, had all users been of either class."""
        system, step = self._system, self._system.step
        balking = system.behaviour.balking(counts.price, counts.waiting_before)[self.classes]
        balkers = counts.likely_arrived * balking
        joined = counts.likely_arrived - balkers
        if self._backlogs is None:
            self._backlogs = np.full(len(rates), counts.waiting_before)
        least_waiting = 1.0
        if not system.paper_by_quota and counts.likely_admitted and counts.admission:
            # A quick gate leaves almost nobody waiting, but each user waits for 1 / α at least.
            least_waiting = counts.likely_admitted / (counts.admission * step)
        mean_waiting = max((counts.waiting_before + counts.waiting_after) / 2, least_waiting)
        turnover = rates * step + counts.likely_admitted / mean_waiting
        kept = exprel(-turnover)
        exposure = step * (self._backlogs * kept + joined / 2 * exprel(-turnover * (2 / 3)))
        self._backlogs = self._backlogs * np.exp(-turnover) + joined * kept
        if_elastic, if_inelastic = (balkers + rates * exposure)[[0, -1]]
        if if_elastic > if_inelastic:
            self._elastic_seen += counts.likely_lost - if_inelastic
            self._all_seen += if_elastic - if_inelastic
        self._elastic_seen *= self._memory
        self._all_seen *= self._memory

    def masses(self, total: float) -> Array:
        """Rising from the best guess to the whole backlog. No price moves a user with a quote."""
        if len(self.classes) == 1 or not total or self._system.quoted:
            return np.array([total])
        heights = self._heights[self.classes] if self._system.behaviour.balks else [1.0, 0.0]
        likely = max(self.waiting(total) @ heights / total, LEAST_MASS)
        return np.asarray(total * likely**STEPS)

    def evidence(self, steadiness: Array) -> Array:
        """Against each steadiness now, and all below it. Its mean at the true one is at most 1."""
        past, ends = self._past, self._look_backs - 1
        # Arrivals only add to the steadiness, so it was at most what is left and what has gone.
        left = steadiness[:, None] + past.lost
        luck = THINNING_DEVIATIONS * np.sqrt((left + 1) * (1 - past.passed_over))
        then = np.minimum(left + past.admitted, (left + luck) / (past.passed_over + 1e-12))
        hazards = (past.floor + past.slope * (past.fewest - then).clip(0)).clip(0)
        expected = hazards.cumsum(1)[:, ends, None] * self._system.step
        seen = past.dropped.cumsum()[ends, None]
        bets = (1 - RATIOS) * expected + np.log(RATIOS) * seen
        return np.asarray(np.exp(np.minimum(bets, LARGEST_EXPONENT)).mean((1, 2)))
