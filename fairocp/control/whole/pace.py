"""A price that can last, for users who balk, mind the backlog or hold a quote.

Each further user who is lost buys less price, so the budget earns most if a lost user has the same
worth, λ, at all times. The pace takes the lowest λ that keeps the expected I under θ, with a margin
for luck, and values each price by the steady state that it leads to. See docs/whole-users.md.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from fairocp.arrays import TINY, Array, shares_of
from fairocp.control.controller import Policy, SafetyFilter
from fairocp.control.following import plan_rows
from fairocp.control.forecast import Forecaster
from fairocp.control.step import Proposal, Step
from fairocp.control.whole.congestion import Congestion, congestion
from fairocp.control.whole.estimators import CountEstimator
from fairocp.control.whole.gate import MOST_COUNTED
from fairocp.control.whole.reserve import NO_ROOM
from fairocp.control.whole.steady import Steady, prices_tried, steady_states
from fairocp.model.system import System

if TYPE_CHECKING:
    import pandas as pd

WORTHS = np.append(0.0, np.geomspace(0.01, 1000, 39))[:, None, None]
"""The λ that are tried, in top prices for each user."""
STRETCHES = 6
REACH = 0.75
"""The pace looks this share of a fairness window ahead, in so many stretches."""
LATER_LUCK = 0.8
"""The standard deviations that are kept for the luck that later prices can still answer."""
AT_THE_QUEUE = 3
"""The variance of congestion counts this many times, since no price soon empties a full queue."""
SOON_LUCK = 0.8
"""Of the deviations that the risk allows, the share that is kept for a price that is posted now."""


class Paced(Policy):
    """Without a forecaster, it expects today's demand."""

    earning = 0.0
    """The most that a steady price could earn in a unit of time, were there no luck."""

    def __init__(
        self, system: System, estimator: CountEstimator, forecaster: Forecaster | None = None
    ) -> None:
        self._system, self._estimator, self._forecaster = system, estimator, forecaster
        low, high = system.control_range
        self._prices = prices_tried(system)
        ramp = (high.price - low.price) / system.largest_moves.price * system.posting.hold
        first = min(max(system.posting.in_view, round(ramp / 4)), math.ceil(system.lag))
        self._ends = np.unique(
            np.linspace(first, max(REACH * system.lag, first), STRETCHES).round().astype(int)
        )
        """The windows from now to each stretch's end. No price can answer the first one's luck."""
        self._lengths = np.diff(self._ends, prepend=0)

    def reset(self) -> None:
        if self._forecaster:
            self._forecaster.reset()
        self._saved = 0.0
        """What the levels that were asked for lose less than the pace would."""
        self._plan: Callable[[], pd.DataFrame] | None = None

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal:
        system, outlook, prices = self._system, self._estimator.outlook, self._prices
        arrivals = self._expected(step)
        starts = self._ends - self._lengths
        mean_arrivals = np.add.reduceat(arrivals, starts) / self._lengths[:, None]
        split = shares_of(outlook.arrivals)
        dropout = outlook.likely.behaviour.dropout(step.price or prices[0], outlook.posted)
        queueing = congestion(system, outlook.service_rate, float(split @ dropout))
        steady = steady_states(outlook.likely, mean_arrivals, prices, outlook.posted, queueing)

        worth = system.control.price_max * system.fairness.window * outlook.arrivals.sum()
        scores = steady.merit - WORTHS * (worth + TINY) * steady.harm.max(2)
        # Under the price at which the service keeps up, the queue only loses whom the price spared.
        overloading = (steady.joining > queueing.served).sum(1)
        choices = np.maximum(scores.argmax(2), np.minimum(overloading, scores[0].argmax(1)))
        excess = self._excess(steady, choices)
        # Where nothing holds θ, the least harm is the best that can be done.
        safe = int(np.argmax(excess <= max(excess.min(), 0.0)))
        bolder = max(safe - 1, 0)
        share = min(excess[safe], 0.0) / (excess[safe] - excess[bolder]) if safe else 0.0
        planned = (1 - share) * prices[choices[safe]] + share * prices[choices[bolder]]

        price = float(planned[0])
        lasting = steady.harm[0].max(1) * system.fairness.window <= system.threshold
        self.earning = float(steady.merit[0][lasting].max(initial=0.0))
        if system.posting.levels and step.held_price is None:
            price = self._on_a_level(price, steady)
        planned[0] = price
        if self._forecaster:
            self._plan = partial(self._table, step.window, planned, arrivals, steady, queueing)
        reason = NO_ROOM if prices[choices[0, 0]] > price else None
        return Proposal(min(price, prices[-1]), system.control.admission_max, held_by=reason)

    def _expected(self, step: Step) -> Array:
        """The arrival rates (window, class)."""
        today, windows = self._estimator.outlook.arrivals, int(self._ends[-1])
        if self._forecaster is None:
            return np.tile(today, (windows, 1))
        self._forecaster.see(step.seen.arrival_rate)
        return self._forecaster.by_class(step.seen, windows, today)

    def _for_the_split(self, steady: Steady) -> Array:
        """What the worst split would add to one window's harm (price, index)."""
        if self._system.fairness.by_trickle:
            return np.zeros((len(self._prices), 1))
        each, arrivals = steady.each[0], self._estimator.outlook.arrivals
        further = self._estimator.worst_split(each) - each @ arrivals / (arrivals.sum() + TINY)
        return np.outer(further.clip(0), steady.per_share[0].sum(0) * self._system.step)

    def _excess(self, steady: Steady, choices: Array) -> Array:
        """How far each λ takes I and its margin over θ, at the worst of the stretches' ends."""
        system, stretches = self._system, np.arange(len(self._ends))
        lengths = (self._lengths * system.step)[:, None]
        harm = (steady.harm[stretches, choices] * lengths).cumsum(1)
        variance = steady.variance[stretches, choices]
        variance[:, 1:] += AT_THE_QUEUE * steady.of_congestion[stretches, choices][:, 1:]
        spread = np.sqrt((variance * lengths).cumsum(1))
        # The guard wants room for one window of the worst split.
        for_split = self._for_the_split(steady)[choices[:, :1]]
        soon = SOON_LUCK * -ndtri(system.users.risk)
        margin = for_split + (soon - LATER_LUCK) * spread[:, :1] + LATER_LUCK * spread
        past = self._estimator.ledger.remaining()[:, self._ends].T
        return np.asarray((past + harm + margin).max((1, 2)) - min(system.threshold, MOST_COUNTED))

    def _on_a_level(self, price: float, steady: Steady) -> float:
        """What is saved at the level below is spent at the one above, if its hold can bear that."""
        system, prices, harm = self._system, self._prices, steady.harm[0].max(1)
        below = float(system.posting.round_down(price))
        above = next((level for level in system.posting.levels if level >= price), below)
        paced, at_below, at_above = np.interp([price, below, above], prices, harm).tolist()
        alone = np.zeros((1, len(self._ends)), dtype=int)
        alone[0, 0] = min(np.searchsorted(prices, above), len(prices) - 1)
        bears = self._excess(steady, alone).item() <= 0
        rises = bears and self._saved + paced >= (at_below + at_above) / 2
        self._saved = min(self._saved + paced - (at_above if rises else at_below), at_above)
        return above if rises else below

    def plan_table(self) -> "pd.DataFrame | None":
        return self._plan() if self._plan else None

    def _table(
        self, first: int, planned: Array, arrivals: Array, steady: Steady, queueing: Congestion
    ) -> "pd.DataFrame":
        """Its queues are those of the steady state."""
        system, admission = self._system, self._system.control.admission_max
        of_stretches = map(np.interp, planned, [self._prices] * len(planned), steady.joining)
        prices, joining = np.repeat([planned, list(of_stretches)], self._lengths, axis=1)
        queue = np.minimum(joining / system.service(system.service_scale).slope, queueing.places)
        waiting = joining / admission + queueing.backlog(joining)
        return plan_rows(system, first, prices, admission, arrivals.sum(1), waiting, queue)
