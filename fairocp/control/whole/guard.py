"""The safety filter for whole users: a quota holds the capacity, and a risk account fairness.

The quota and the admission rate are settled first. The price is then the proposal's, or the held
one, or the best for this window, if the account can pay for it. No guarantee rests on which.
"""

import math
from dataclasses import replace

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.control.controller import Strictness
from fairocp.control.step import Proposal, Step
from fairocp.control.whole.estimators import CountEstimator
from fairocp.control.whole.reserve import usable_places
from fairocp.control.whole.risk import Charges, RiskAccount
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.fairness import Caution
from fairocp.model.flows import Flow
from fairocp.model.system import System

LONG_WINDOW = 0.5
"""A quota never passes q_max − q, so from this share on a busy service runs short of users."""
SHARES_TRIED = np.linspace(0, 1, 17) ** 2
"""Of the range of prices. A coarse grid loses little, since unspent budget stays for later."""
RUNNING_DRY = 0.2
"""At this share of q_c, users are admitted at whatever price can be had."""
SHORT_WINDOW = 0.1
"""Waiting for a price is worth it if a window serves under this share of the capacity. A longer
one's quota could never make up for it."""
PATIENT_FOR = 1.25
"""No controller waits for more than this many times the price that has lately been paid."""
FOR_THE_TOP = [0.0, 0.8, 2.4], [0.3, 0.7, 1.0]
"""From the queue, in units of q_c, to the share of the top price that a window holds out for. Where
that price is usually paid, it soon comes back, so even an empty service gains by a pause."""
FEW_WAITING = 2
"""With more than this many times the capacity waiting, the service has not kept up after all."""
PACE_DEVIATIONS = 1.5
"""The pace aims at an I that is this many standard deviations under θ."""
PACES_TRIED = 101
"""Prices, in steps of 1% of the range."""


def _waiting_pays(system: System) -> bool:
    short = system.service_scale * system.step <= SHORT_WINDOW * system.capacity
    return short and not (system.costs.waiting or system.quoted)


def patience(system: System, queue: float) -> float:
    """The share of a price that is worth waiting for. The emptier the service, the less."""
    busy = min(system.critical_queue, system.capacity)
    return float(np.interp(queue, [RUNNING_DRY * busy, busy], [0, 1])) * _waiting_pays(system)


class WholeGuard:
    def __init__(self, system: System, estimator: CountEstimator) -> None:
        self._system, self._estimator = system, estimator
        (self._lowest_price, _), self._highest = system.control_range

    def reset(self) -> None:
        self._account = RiskAccount(self._system)
        self._paid = self._sold = 0.0
        """Fading sums of the expected revenue and admissions."""

    def open(self, step: Step) -> None:
        system = self._system
        self._step, self._backlog = step, self._estimator.backlog
        self._charges = Charges(step, self._estimator, self._account)
        served = system.service(step.service_rate).served(system.capacity, system.step)
        if served > LONG_WINDOW * system.capacity and not system.room_gate:
            step.warn(
                "window",
                "a window can serve over half of service.capacity, so the quota holds the service "
                "back; shorten control.decision_window",
            )

    def strictness(self) -> Strictness:
        return Strictness(1 / (1 - self._system.robust.dropout_error), self._charges.caution())

    def decide(self, step: Step, proposal: Proposal | None) -> tuple[Controls, int | None]:
        system, charges, smooth = self._system, self._charges, step.smooth
        # The largest quota that is sure to hold the capacity. A room gate admits at least as many.
        charges.quota = max(system.places - int(step.seen.queue), 0)
        charges.admission = smooth.high.admission
        if proposal is not None and not (system.quoted or charges.crowded()):
            _, charges.admission = smooth.clip(Controls(proposal.price, proposal.admission))
            if proposal.quota is not None:
                charges.quota = min(charges.quota, round(proposal.quota))
        price = self._choose_price(smooth, proposal)  # It may shut the gate.
        chosen = Controls(price, charges.admission)
        admissible = chosen.admission * system.step * self._backlog.likely_waiting.sum()
        sold, kept = min(self._most_admitted, admissible), math.exp(-1 / system.lag)
        self._paid, self._sold = kept * self._paid + chosen.price * sold, kept * self._sold + sold
        step.mark_moves(chosen)
        if step.seen.queue > system.capacity:
            step.mark("fallback")
            step.warn("fallback", "the queue is over the capacity; admitting nobody until it fits")
        return chosen, None if system.room_gate else charges.quota

    def why_lowest(self, step: Step) -> str | None:
        next_price = self._prices_up_to(self._highest.price, self._lowest_price)[1:2]
        if self._charges.crowded():
            return "the reserve for users who are lost at any price takes all of users.risk"
        if self._charges.of(next_price)[0] > self._account.available:
            return "any higher price would break the fairness limit more often than users.risk"
        return None

    @property
    def _most_admitted(self) -> float:
        """About: a room gate also fills the places that the window frees."""
        system, quota = self._system, self._charges.quota
        if not system.room_gate:
            return quota
        return quota + system.service(self._step.service_rate).served(system.places, system.step)

    def _choose_price(self, smooth: ControlRange, proposal: Proposal | None) -> float:
        """A held price is kept while the account can pay for it, and is otherwise only lowered."""
        system, held = self._system, self._step.held_price
        if held is not None and self._charges.pay_for(held):
            return held
        top = smooth.high.price if held is None else max(held, self._lowest_price)
        if proposal is not None:
            top = min(top, max(proposal.price, smooth.low.price))
        # Under a quote, pulses gain nothing, so a rule's price is paced too.
        paced = proposal is None or (system.quoted and not proposal.promised)
        if paced and held is None:
            top = self._paced_price(smooth.low.price, top)
        if system.posting.hold > 1 and (proposal is None or held is not None):
            top = self._keepable_price(min(smooth.low.price, top), top)
        prices = self._prices_up_to(float(system.posting.round_down(top)), smooth.low.price)
        if proposal is not None or system.posting.hold > 1:
            worth_waiting_for = min(top, PATIENT_FOR * self._usual_price)
            least = proposal.patience * worth_waiting_for if proposal else 0.0
            return self._first_affordable(prices[::-1], least)
        return self._price_of_one_window(prices, smooth)

    def _price_of_one_window(self, prices: Array, smooth: ControlRange) -> float:
        in_reach = prices >= smooth.low.price - self._step.price_rounding
        safe = in_reach & self._can_ramp_down(prices)
        # Where prices earn alike, as with a full queue, the lowest loses the fewest users.
        by_merit = np.argsort(-self._merits(prices)[safe], kind="stable")
        preferred = np.concatenate(
            [prices[safe][by_merit], prices[in_reach & ~safe], prices[~in_reach][::-1]]
        )
        return self._first_affordable(preferred, least=self._reservation_price())

    def _reservation_price(self) -> float:
        """While the service can catch up, a cut by bad luck is better waited out than sold at."""
        system = self._system
        staying = self._backlog.likely_arrivals.sum() * max(1 - system.threshold, 0.0)
        keeps_up = staying < system.service(self._step.service_rate).rate(system.capacity)
        few = self._backlog.likely_waiting.sum() <= FEW_WAITING * system.capacity
        if not (keeps_up and few and _waiting_pays(system)) or system.rate_limited:
            return 0.0
        if PATIENT_FOR * self._usual_price < self._highest.price:
            return self._usual_price * patience(system, self._step.seen.queue)
        busy = min(system.critical_queue, system.capacity)
        return self._highest.price * float(np.interp(self._step.seen.queue / busy, *FOR_THE_TOP))

    @property
    def _usual_price(self) -> float:
        return self._paid / self._sold if self._sold else self._highest.price

    def _first_affordable(self, prices: Array, least: float = 0.0) -> float:
        """Pay for it. If it is under `least`, admit nobody instead, at the lowest price."""
        if prices[0] >= least and self._charges.pay_for(float(prices[0])):
            return float(prices[0])
        charges = self._charges.of(prices)
        first = int((charges <= self._account.available).argmax())
        if prices[first] < min(least, prices[0]) and not self._charges.crowded():
            self._charges.quota = 0
            if self._system.room_gate:
                self._charges.admission = 0.0
            return self._lowest_price
        self._account.pay(float(charges[first]))
        return float(prices[first])

    def _prices_up_to(self, top: float, reachable: float) -> Array:
        """In rising order, from the lowest. With a rate limit, as many again are within reach."""
        if levels := self._system.posting.levels:
            return np.array([level for level in levels if level <= top])
        starts = {self._lowest_price, min(reachable, top)}
        grids = [start + (top - start) * SHARES_TRIED[:-1] for start in starts]
        return np.unique(np.concatenate([*grids, [top]]))

    def _merits(self, prices: Array) -> Array:
        """The window's expected revenue less its costs."""
        system, backlog, admission = self._system, self._backlog, self._charges.admission
        balking, rates = self._estimator.rates(prices)
        balkers = backlog.likely_arrivals * balking
        flow = Flow(backlog.likely_waiting, backlog.likely_arrivals - balkers, rates, admission)
        exposure = flow.exposure(system.step)
        admitted = np.minimum(admission * exposure.sum(1), self._most_admitted)
        if not system.as_in_paper:
            admitted = self._booked(prices)
        costs = ((system.costs.waiting + system.costs.dropout * rates) * exposure).sum(1)
        costs += system.costs.dropout * balkers.sum(1) * system.step
        return np.asarray(prices * admitted - costs)

    def _booked(self, prices: Array) -> Array:
        """The window's arrivals who would be served if each price stayed, as in `bookings`."""
        system, step = self._system, self._step
        balking, rates = self._estimator.rates(prices)
        staying = (1 - balking) / (1 + rates / system.control.admission_max)
        most_served = system.service(step.service_rate).rate(usable_places(step))
        return np.minimum(staying @ self._backlog.likely_arrivals, most_served) * system.step

    def _paced_price(self, low: float, high: float) -> float:
        """The highest that loses users at a pace which can last, or no more than `low` does.

        Each further user who is lost buys less price, so the budget earns most if spent evenly.
        """
        system, backlog = self._system, self._backlog
        if system.as_in_paper or system.threshold == math.inf or high <= low:
            return high
        prices, demand = np.linspace(low, high, PACES_TRIED), backlog.likely_arrivals.sum()
        weight = system.fairness.aggregate_weight(demand) / system.fairness.window
        lost = demand * system.step - self._booked(prices)
        caution = Caution(PACE_DEVIATIONS, overstating=1.0, spare=0.0)
        aim = caution.spendable(system.threshold, weight)
        saved = aim - self._estimator.ledger.unfairness()
        pace = (aim + saved) / weight / system.lag
        price = float(prices[lost <= max(pace, lost[0])][-1])
        if saved > 0:  # What is saved at the level below is spent at the one above.
            price = next((level for level in system.posting.levels if level >= price), price)
        return min(price, high)

    def _can_ramp_down(self, prices: Array) -> Array:
        """Whether the budget covers what each price overspends on its way down to a steady one."""
        system, move = self._system, self._system.largest_moves.price
        if move == math.inf or system.threshold == math.inf:
            return np.ones(len(prices), dtype=bool)
        weights = self._backlog.weights
        spending = (self._estimator.mean_lost(prices, self._charges.admission)[:, 0] * weights).max(
            1
        )
        excess = (spending - system.threshold / system.lag).clip(0)
        windows = (prices - prices.min()) / move * excess / np.maximum(spending, TINY)
        room = system.threshold - self._estimator.ledger.unfairness()
        spendable = self._charges.caution().spendable(room, float(weights.max()))
        return np.asarray(spending + excess * windows / 2 <= spendable)

    def _keepable_price(self, low: float, high: float) -> float:
        from fairocp.search.posted import keepable_price  # Only a held price needs Numba.

        case = self._estimator.rest_of_hold(self._step)
        case = replace(case, system=case.system.with_limit(caution=self._charges.caution()))
        base = self._account.base_reserve
        return keepable_price(case, self._estimator.ledger, (low, high), lambda *_: base)
