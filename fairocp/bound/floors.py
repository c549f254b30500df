"""Floors under the fickle part of the backlog, which hold under every admissible policy.

Admission takes the same share of every class, so only dropouts can thin out the fickle users, and
fairness rations those. docs/bound.md derives the floors, under "The backlog stays fickle".
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.bound.allowance import (
    dropout_allowance,
    dropout_mixes,
    memory,
    most_dropped,
    most_taken,
    user_allowance,
)
from fairocp.bound.reach import ROUNDING, Reach, longest_queue, most_served
from fairocp.model.system import Case

OFFSETS = 24
"""Values of γ that are tried. A floor is steepest just under a γ at which it gives way."""


class Floors(NamedTuple):
    """Σ_i weights[j, i] x_i ≥ heights[k, j] when window k ends, and ≥ lows[k, j] all through it."""

    offsets: Array
    """Values of γ that rise from 0. The weights are each class's fickleness less γ."""
    weights: Array
    heights: Array
    lows: Array
    per_dropout: Array
    """The most that one dropout takes from each sum."""


def fickleness(case: Case) -> Array:
    """How much the price can add to each class's dropout rate, as a share of the most."""
    _, (lowest, highest) = case.system.dropout_table(2)
    rise = highest - lowest
    return np.asarray(rise / (rise.max() or 1.0))


def rationed(case: Case) -> bool:
    """Whether fairness limits the dropouts of whole windows. There are no floors otherwise."""
    return case.system.lag >= 1 and case.system.threshold < math.inf


def floors(case: Case, found: Reach, even_loss: Array | None = None) -> Floors:
    """With `even_loss`, they are for a run that loses so many users in each window."""
    offsets = _offsets(case)
    weights = fickleness(case) - offsets[:, None]
    added = case.arrivals @ weights.T * case.system.step
    per_dropout = most_taken(dropout_mixes(case), weights, np.ones(case.arrivals.shape)).max(0)
    if even_loss is None:
        allowance = dropout_allowance(case, weights)
    else:
        added, allowance = added - np.outer(even_loss, per_dropout), np.zeros_like(added)
    start = weights @ case.system.initial_waiting
    heights = _heights(start, added, allowance, case.system.lag, _Admissions(case, found))
    return Floors(offsets, weights, heights, heights - added.clip(0), per_dropout)


def _offsets(case: Case) -> Array:
    """From the least fickleness up to that of the arrivals, and where a full budget keeps it."""
    fickle, demand = fickleness(case), case.arrivals.sum(1)
    fickle_demand = case.arrivals @ fickle
    most_fickle = np.max(fickle_demand / np.where(demand > 0, demand, 1))
    crowded_at_the_top = 1 - np.linspace(1, 0, OFFSETS) ** 1.5
    tried = fickle.min() + max(most_fickle - fickle.min(), 0) * crowded_at_the_top
    loss = user_allowance(case) / case.system.fairness_window
    lasts = fickle_demand > loss
    steady = (fickle_demand - loss)[lasts] / (demand - loss)[lasts]
    return np.unique([0.0, *tried, np.median(steady) if lasts.any() else 0.0]).clip(max=1)


def _heights(
    start: Array, added: Array, allowance: Array, lag: float, admissions: "_Admissions"
) -> Array:
    arrived = np.vstack([0 * start, np.cumsum(added, axis=0)])
    heights = np.tile(start, (len(arrived), 1))
    for now in range(1, len(arrived)):
        oldest = max(now - memory(lag), 0)
        # Row u is about the users who came in the u windows before the last, or since.
        since = np.arange(now - 1, oldest - 1, -1)
        at_most_dropped = most_dropped(allowance[since], lag)
        came = arrived[now] - arrived[oldest : now + 1][::-1]
        gained = np.minimum(came[:-1], came[1:]) - at_most_dropped
        gained = np.vstack([gained, heights[oldest] + came[-1] - at_most_dropped[-1]])
        at_least = np.minimum.accumulate(gained[::-1])[::-1]
        with np.errstate(invalid="ignore"):
            rises = np.diff(at_least, axis=0)
            height = at_least[0] + admissions.least_survival(oldest, now) @ rises
            height -= ROUNDING * (abs(gained).max(0) + abs(arrived[now]))
        heights[now] = np.where(np.isnan(height), -math.inf, height)
    return heights[1:]


class _Admissions:
    """Upper bounds on ∫ α: a long backlog loses only a small share to what the service takes."""

    def __init__(self, case: Case, found: Reach) -> None:
        system = case.system
        backlog = found.backlog[1:] - case.arrivals.sum(1) * system.step
        served, at_most = most_served(case), found.admissions * system.step
        crowded = served < at_most * backlog
        self._per_user = np.where(crowded, 1 / np.where(crowded, backlog, 1), 0.0)
        self._capacity = longest_queue(system)
        self._at_most = np.append(0.0, at_most.cumsum())
        self._by_service = np.append(
            0.0, np.where(crowded, served * self._per_user, at_most).cumsum()
        )
        # The queue can fill while a user counts for much, and empty when one counts for less.
        self._by_queue = np.append(0.0, (-np.diff(self._per_user)).clip(0).cumsum())

    def least_survival(self, oldest: int, now: int) -> Array:
        """The least share of a backlog that is not admitted in the last 1, 2, … windows."""
        since = np.arange(now - 1, oldest - 1, -1)
        refills = self._per_user[now - 1] + self._by_queue[now - 1] - self._by_queue[since]
        by_service = self._by_service[now] - self._by_service[since] + self._capacity * refills
        turnover = np.minimum(by_service, self._at_most[now] - self._at_most[since])
        return np.asarray(np.exp(-turnover * (1 + ROUNDING)))
