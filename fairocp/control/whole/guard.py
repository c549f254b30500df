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
from fairocp.control.whole.gate import Gate
from fairocp.control.whole.reserve import NO_ROOM
from fairocp.control.whole.risk import Charges, RiskAccount
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.flows import Flow
from fairocp.model.system import System

LONG_WINDOW = 0.5
"""A quota never passes q_max − q, so from this share on a busy service runs short of users."""
SHARES_TRIED = np.linspace(0, 1, 10) ** 2
"""Of the range of prices."""
NEARER_TRIES, SHORT_OF = 3, 0.85
"""Up to so many more are tried between the last affordable one and the next. Each aims at this
share of what the account can pay, so that it is seldom refused."""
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


def _waiting_pays(system: System) -> bool:
    short = system.service_scale * system.step <= SHORT_WINDOW * system.capacity
    return short and not (system.costs.waiting or system.quoted or system.fairness.waiting_weight)


def patience(system: System, queue: float) -> float:
    """The share of a price that is worth waiting for. The emptier the service, the less."""
    busy = min(system.critical_queue, system.capacity)
    return float(np.interp(queue, [RUNNING_DRY * busy, busy], [0, 1])) * _waiting_pays(system)


class WholeGuard:
    def __init__(self, system: System, estimator: CountEstimator) -> None:
        self._system, self._estimator = system, estimator
        (self._lowest_price, _), self._highest = system.control_range

    def reset(self) -> None:
        self._account = RiskAccount(self._system, weighs_mix=self._estimator.weighs_mix)
        self._paid = self._sold = 0.0
        """Fading sums of the expected revenue and admissions."""

    def open(self, step: Step) -> None:
        system = self._system
        self._step, self._outlook = step, self._estimator.outlook
        self._account.open(over=step.tally.over)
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
        if proposal is not None and not system.quoted:
            _, admission = smooth.clip(Controls(proposal.price, proposal.admission))
            charges.hold_back(admission, math.inf if proposal.quota is None else proposal.quota)
        price = self._choose_price(smooth, proposal)  # It may shut the gate, or open it.
        chosen = Controls(price, charges.admission)
        admissible = chosen.admission * system.step * self._outlook.posted
        sold, kept = min(self._most_admitted, admissible), math.exp(-1 / system.lag)
        self._paid, self._sold = kept * self._paid + chosen.price * sold, kept * self._sold + sold
        self._mark(step, chosen)
        return chosen, None if system.room_gate else charges.quota

    def _mark(self, step: Step, chosen: Controls) -> None:
        step.mark_moves(chosen)
        if step.seen.queue > self._system.capacity:
            step.mark("fallback")
            step.warn("fallback", "the queue is over the capacity; admitting nobody until it fits")

    def why_lowest(self, step: Step) -> str | None:
        next_price = self._prices_up_to(self._highest.price, self._lowest_price)[1:2]
        if not len(next_price) or self._charges.of(next_price)[0] <= self._account.available:
            return None
        if self._charges.anyway > self._system.users.risk:
            return NO_ROOM
        if self._charges.units.max() > self._system.threshold:
            return "one lost user alone would take the unfairness over fairness.threshold"
        return "any higher price would break the fairness limit more often than users.risk"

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
        unplanned = proposal is None or (held is not None and system.as_in_paper)
        if system.posting.hold > 1 and unplanned:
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
        staying = self._outlook.arrivals.sum() * max(1 - system.threshold, 0.0)
        keeps_up = staying < system.service(self._step.service_rate).rate(system.capacity)
        few = self._outlook.posted <= FEW_WAITING * system.capacity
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
        charges, account = self._charges, self._account
        if prices[0] >= least and charges.pay_for(float(prices[0])):
            return float(prices[0])
        if not charges.pay_for(self._lowest_price, keep=True):
            charges.open_gate()
        each = charges.of(prices)
        first = int((each <= account.available).argmax())
        if prices[first] < min(least, prices[0]):
            allowed = charges.quota, charges.admission
            charges.hold_back(0.0 if self._system.room_gate else charges.admission, 0)
            if charges.pay_for(self._lowest_price):
                return self._lowest_price
            charges.quota, charges.admission = allowed
        price, charge = float(prices[first]), float(each[first])
        if first and prices[first - 1] > price and not self._system.posting.levels:
            price, charge = self._between(prices[[first, first - 1]], each[[first, first - 1]])
        account.pay(charge)
        return price

    def _between(self, prices: Array, charges: Array) -> tuple[float, float]:
        """A price and its charge, from one that the account can pay for and one that it cannot."""
        available = self._account.available
        aim, lowest = SHORT_OF * available, self._lowest_price
        for _ in range(NEARER_TRIES):
            if charges[0] <= 0:
                price = float(np.interp(aim, charges, prices))
            else:  # A charge grows about as a power of the price's height.
                heights = np.log(prices - lowest + TINY)
                price = lowest + math.exp(np.interp(math.log(aim), np.log(charges), heights))
            (charge,) = self._charges.of(np.array([price])).tolist()
            if charge <= available:
                return price, charge
            prices[1], charges[1] = price, charge
        return float(prices[0]), float(charges[0])

    def _prices_up_to(self, top: float, reachable: float) -> Array:
        """In rising order, from the lowest. With a rate limit, as many again are within reach."""
        if levels := self._system.posting.levels:
            return np.array([level for level in levels if level <= top])
        starts = {self._lowest_price, min(reachable, top)}
        grids = [start + (top - start) * SHARES_TRIED[:-1] for start in starts]
        return np.unique(np.concatenate([*grids, [top]]))

    def _merits(self, prices: Array) -> Array:
        """The window's expected revenue less its costs."""
        system, outlook, admission = self._system, self._outlook, self._charges.admission
        rates = outlook.likely.behaviour.dropout_at(prices)
        exposure = Flow(outlook.waiting, outlook.arrivals, rates, admission).exposure(system.step)
        admitted = np.minimum(admission * exposure.sum(1), self._most_admitted)
        costs = ((system.costs.waiting + system.costs.dropout * rates) * exposure).sum(1)
        return np.asarray(prices * admitted - costs)

    def _can_ramp_down(self, prices: Array) -> Array:
        """Whether the budget covers what each price overspends on its way down to a steady one."""
        system, move, units = self._system, self._system.largest_moves.price, self._charges.units
        if move == math.inf or system.threshold == math.inf:
            return np.ones(len(prices), dtype=bool)
        gate = Gate(self._charges.admission, system.step)
        spending = (self._estimator.likely_lost(prices, gate) * units).max(1)
        excess = (spending - system.threshold / system.lag).clip(0)
        windows = (prices - prices.min()) / move * excess / np.maximum(spending, TINY)
        room = system.threshold - self._estimator.ledger.unfairness()
        spendable = self._charges.caution().spendable(room, float(units.max()))
        return np.asarray(spending + excess * windows / 2 <= spendable)

    def _keepable_price(self, low: float, high: float) -> float:
        from fairocp.search.posted import keepable_price  # Only a held price needs Numba.

        case = self._estimator.rest_of_hold(self._step)
        caution = self._charges.caution()
        if self._step.held_price is not None:
            caution = caution._replace(spare=0.0)  # Bad luck has just used that up.
        case = replace(case, system=case.system.with_limit(caution=caution))
        base = self._charges.base_reserve
        return keepable_price(case, self._estimator.ledger, (low, high), lambda *_: base)
