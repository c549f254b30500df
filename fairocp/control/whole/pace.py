"""A price that can last, for users who balk, mind the backlog or hold a quote.

Each further user who is lost buys less price, so the budget earns most if a lost user has the same
worth, λ, at all times. The pace takes the lowest λ that keeps the expected I under θ, with a margin
for luck, and values each price by the steady state that it leads to. See docs/whole-users.md.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from fairocp.arrays import TINY, Array
from fairocp.control.controller import Policy, SafetyFilter
from fairocp.control.following import plan_rows
from fairocp.control.forecast import Forecaster
from fairocp.control.step import Proposal, Step
from fairocp.control.whole.congestion import Congestion, congestion
from fairocp.control.whole.estimators import CountEstimator
from fairocp.model.system import System

if TYPE_CHECKING:
    import pandas as pd

SHARES_TRIED = np.linspace(0, 1, 49) ** 1.5
"""Of the range of prices. The price is then taken between two of them."""
WORTHS = np.append(0.0, np.geomspace(0.01, 1000, 39))[:, None, None]
"""The λ that are tried, in top prices for each user."""
STRETCHES = 6
REACH = 0.75
"""The pace looks this share of a fairness window ahead, in so many stretches."""
LATER_LUCK = 0.8
"""The standard deviations that are kept for the luck that later prices can still answer."""
SOON_LUCK = 0.8
"""Of the deviations that the risk allows, the share that is kept for a price that is posted now."""


class Steady(NamedTuple):
    """For each stretch and price, in the steady state and for each unit of time."""

    merit: Array
    harm: Array
    """(stretch, price, index), in units of I."""
    variance: Array
    joining: Array
    for_split: Array
    """What the worst split would add to the first stretch's harm (price, index)."""


class Paced(Policy):
    """Without a forecaster, it expects today's demand."""

    earning = 0.0
    """The objective for each unit of time, were the last price that it asked for to stay."""

    def __init__(
        self, system: System, estimator: CountEstimator, forecaster: Forecaster | None = None
    ) -> None:
        self._system, self._estimator, self._forecaster = system, estimator, forecaster
        low, high = system.control_range
        self._prices = low.price + (high.price - low.price) * SHARES_TRIED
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
        split = (outlook.arrivals + TINY) / (outlook.arrivals + TINY).sum()
        dropout = outlook.likely.behaviour.dropout(step.price or prices[0], outlook.posted)
        queueing = congestion(step, outlook.service_rate, float(split @ dropout))
        steady = self._steady(mean_arrivals, queueing)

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
        self.earning = float(np.interp(price, prices, steady.merit[0]))
        if system.posting.levels and step.held_price is None:
            price = self._on_a_level(price, steady)
        planned[0] = price
        if self._forecaster:
            self._plan = partial(self._table, step.window, planned, arrivals, steady, queueing)
        ruled_out = "the users who are lost at any price leave no room under fairness.threshold"
        reason = ruled_out if prices[choices[0, 0]] > price else None
        return Proposal(min(price, prices[-1]), system.control.admission_max, held_by=reason)

    def _expected(self, step: Step) -> Array:
        """The arrival rates (window, class)."""
        today, windows = self._estimator.outlook.arrivals, int(self._ends[-1])
        if self._forecaster is None:
            return np.tile(today, (windows, 1))
        self._forecaster.see(step.seen.arrival_rate)
        return self._forecaster.by_class(step.seen, windows, today)

    def _steady(self, arrivals: Array, queueing: Congestion) -> Steady:
        system, outlook, prices = self._system, self._estimator.outlook, self._prices
        limit, behaviour, costs = system.fairness, outlook.likely.behaviour, system.costs
        dropout = behaviour.dropout_at(prices, outlook.posted)
        joins = 1 - behaviour.balking_at(prices, outlook.posted) if behaviour.balks else 1.0
        at_gate = joins / (dropout + system.control.admission_max)
        entering = at_gate * system.control.admission_max
        joining = arrivals @ entering.T + TINY
        # The time that a user waits for room, and the share of them who are never served.
        for_room = queueing.backlog(joining) / joining
        unserved = np.minimum(for_room * queueing.dropout, 1.0)
        mean_dropout = arrivals @ (entering * dropout).T / joining
        relative = (dropout + TINY) / (mean_dropout[..., None] + TINY)
        losing = unserved * np.minimum(mean_dropout / queueing.dropout, 1.0)
        if behaviour.sees_backlog:
            losing = unserved  # It grows until it has turned them away.
        lost = 1 - entering / (1 + relative * (losing / (1 - losing + 1e-9))[..., None])
        waited = at_gate + entering * for_room[..., None]
        each = lost + limit.waiting_weight * waited

        of_costs = ((costs.dropout * lost + costs.waiting * waited) @ arrivals[..., None])[..., 0]
        merit = prices * joining * (1 - unserved) - of_costs
        weights = limit.weights_by_window(arrivals, len(outlook.weights)) / limit.window
        counted = np.ones_like(arrivals) if limit.by_trickle else arrivals
        per_share = (weights * counted[:, None]).transpose(0, 2, 1)
        harm = each @ per_share
        if limit.by_trickle:
            return Steady(merit, harm, 0 * harm, joining, np.zeros((len(prices), 1)))
        variance = lost @ (per_share * weights.transpose(0, 2, 1))
        likely = each[0] @ arrivals[0] / (arrivals[0].sum() + TINY)
        for_split = (self._estimator.worst_split(each[0]) - likely).clip(0)
        return Steady(merit, harm, variance, joining, np.outer(for_split, per_share[0].sum(0)))

    def _excess(self, steady: Steady, choices: Array) -> Array:
        """How far each λ takes I and its margin over θ, at the worst of the stretches' ends."""
        system, stretches = self._system, np.arange(len(self._ends))
        lengths = (self._lengths * system.step)[:, None]
        harm = (steady.harm[stretches, choices] * lengths).cumsum(1)
        spread = np.sqrt((steady.variance[stretches, choices] * lengths).cumsum(1))
        # The guard wants room for one window of the worst split.
        for_split = steady.for_split[choices[:, :1]] * system.step
        soon = SOON_LUCK * -ndtri(system.users.risk)
        margin = for_split + (soon - LATER_LUCK) * spread[:, :1] + LATER_LUCK * spread
        past = self._estimator.ledger.remaining()[:, self._ends].T
        return np.asarray((past + harm + margin).max((1, 2)) - min(system.threshold, 1e15))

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
