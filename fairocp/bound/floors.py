"""Floors under the backlog and under its elastic part, for the tighter program.

Admission takes the same share of every class, so only dropouts can thin out the elastic users, and
fairness rations those. These are claims 8 and 9 of docs/bound.md.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.bound.mix import (
    dropout_allowance,
    dropout_mixes,
    most_dropped,
    most_taken,
    user_allowance,
)
from fairocp.bound.reach import ROUNDING, Reach, longest_queue, most_served, service_laws
from fairocp.model import flows
from fairocp.model.system import Case

MEMORY, MOST_PERIODS = 4000, 200
"""A floor looks back at most so many windows, and so many T_I, to keep its cost in step with the
horizon. Before them it goes on from an earlier floor."""
OFFSETS = 24
"""Values of γ that are tried. A floor is steepest just under a γ at which it gives way."""


class Floors(NamedTuple):
    """Σ_i weights[j, i] x_i ≥ heights[k, j] when window k ends, and ≥ lows[k, j] all through it."""

    offsets: Array
    """Values of γ that rise from 0. The weights are each class's relative sensitivity less γ."""
    weights: Array
    heights: Array
    lows: Array
    per_dropout: Array
    """ν: the most that one dropout takes from each sum."""


def _memory(lag: float) -> int:
    return min(MEMORY, MOST_PERIODS * math.floor(lag))


def least_population(case: Case) -> Array:
    """Claim 8: z + q is at least all who came, less the most that were served and dropped out."""
    system = case.system
    present = system.initial_waiting.sum() + system.initial.queue
    came = present + np.append(0.0, case.arrivals.sum(1).cumsum() * system.step)
    # Each window adds its own rounding to the running sums.
    margin = ROUNDING * came * np.sqrt(np.arange(1, len(came) + 1))
    return came - _most_served_so_far(case) - _most_dropped_so_far(case) - margin


def _most_served_so_far(case: Case) -> Array:
    """Users enter soonest at the lowest price and the highest admission rate."""
    system, control = case.system, case.system.control
    exposure = _exposures(case, system.behaviour.dropout(control.price_min) + control.admission_max)
    entered = system.initial.queue + control.admission_max * exposure.sum(1).cumsum()
    served = [0.0]
    for users, law, most in zip(entered, service_laws(case), most_served(case), strict=True):
        served.append(min(users - law.least_left(users - served[-1], 1.0), served[-1] + most))
    return np.array(served)


def _most_dropped_so_far(case: Case) -> Array:
    """Users leave soonest at the top price with no admission, and fairness rations them."""
    system, allowance = case.system, user_allowance(case)[:, None]
    rates = system.behaviour.dropout(system.control.price_max)
    dropped = np.append(0.0, (_exposures(case, rates) @ rates).cumsum())
    for now in range(1, case.windows + 1) if system.lag >= 1 else ():
        since = np.arange(max(now - _memory(system.lag), 0), now)[::-1]
        rationed = dropped[since] + most_dropped(allowance[since], system.lag)[:, 0]
        dropped[now] = min(dropped[now], rationed.min())
    return dropped


def _exposures(case: Case, drains: Array) -> Array:
    """By window and class, in a run whose drains never change."""
    step, waiting = case.system.step, [case.system.initial_waiting]
    for arrivals in case.arrivals[:-1]:
        waiting.append(flows.waiting(waiting[-1], arrivals, drains, step))
    return flows.exposure(np.array(waiting), case.arrivals, drains, step)


def relative_sensitivities(case: Case) -> Array:
    """r: how much the price can add to each class's dropout rate, as a share of the most."""
    _, (lowest, highest) = case.system.dropout_table(2)
    rise = highest - lowest
    return np.asarray(rise / (rise.max() or 1.0))


def rationed(case: Case) -> bool:
    """Whether fairness limits the dropouts of whole windows. There are no floors otherwise."""
    return case.system.lag >= 1 and case.system.threshold < math.inf


def floors(case: Case, found: Reach, even_loss: Array | None = None) -> Floors:
    """Claim 9. With `even_loss`, the users that leak away in each window, b_E of claim 11."""
    offsets = _offsets(case)
    weights = relative_sensitivities(case) - offsets[:, None]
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
    """From the least r up to the arrivals' mean r, and the mean at which a full budget keeps it."""
    sensitivities, demand = relative_sensitivities(case), case.arrivals.sum(1)
    elastic_demand = case.arrivals @ sensitivities
    highest = np.max(elastic_demand / np.where(demand > 0, demand, 1))
    crowded_at_the_top = 1 - np.linspace(1, 0, OFFSETS) ** 1.5
    tried = sensitivities.min() + max(highest - sensitivities.min(), 0) * crowded_at_the_top
    loss = user_allowance(case) / case.system.fairness.window
    lasts = elastic_demand > loss
    settled = (elastic_demand - loss)[lasts] / (demand - loss)[lasts]
    return np.unique([0.0, *tried, np.median(settled) if lasts.any() else 0.0]).clip(max=1)


def _heights(
    start: Array, added: Array, allowance: Array, lag: float, admissions: "_Admissions"
) -> Array:
    arrived = np.vstack([0 * start, np.cumsum(added, axis=0)])
    heights = np.tile(start, (len(arrived), 1))
    for now in range(1, len(arrived)):
        oldest = max(now - _memory(lag), 0)
        # Row j bounds M at the ages that lie in the j-th window before the last.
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
    """Step 3 of claim 9 bounds ∫ α: the service takes only a small share of a long backlog."""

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
