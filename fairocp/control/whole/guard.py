"""The guard for whole users: a quota holds the capacity, and a risk account the fairness limit.

Given the window's quota and admission rate, it says what each price is charged. The lowest price is
free, and so is always allowed.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.control.messages import Observation, check_count
from fairocp.control.stepper import Stepper
from fairocp.control.whole.losses import overflow
from fairocp.control.whole.risk import RiskAccount
from fairocp.model import flows
from fairocp.model.controls import Controls
from fairocp.model.system import Caution

LUCK = 0.5
"""The standard deviations of its dropouts that a hold or a ramp keeps in hand."""
LONG_WINDOW = 0.5
"""A quota never passes q_max − q, so from this share on a busy service runs short of users."""
CROWDING = 0.1
"""The share of the risk from which base dropout starts to squeeze out any price."""
QUICK_ADMISSION = 0.15
"""Up to this α T_d, admission saves too few from dropping out within a window to be counted."""
NEGLIGIBLE = 0.01
"""A charge under this share of the risk is not worth the time that weighing the evidence takes."""
COUNTS = ("queue", "waiting", "dropped", "arrived")


class Backlog(NamedTuple):
    """What a controller knows of the coming window. Arrays are by class."""

    weights: Array
    """The most that one dropout adds to each fairness index."""
    likely_waiting: Array
    likely_arrivals: Array
    most_arriving: float


class WholeGuard(Stepper):
    """A subclass books the last window, and describes the backlog to `_look`."""

    def reset(self) -> None:
        super().reset()
        self._account = RiskAccount(self._system)
        self._quota = 0
        self._open_rate = 0.0
        """The admission rate of the window that is being decided."""

    def _check(self, observation: Observation) -> None:
        super()._check(observation)
        for name in COUNTS:
            check_count(name, getattr(observation, name))

    def _open(self, observation: Observation) -> bool:
        passed = super()._open(observation)
        system = self._system
        served = system.service(self._service_rate).served(system.capacity, system.step)
        if served > LONG_WINDOW * system.capacity:
            self._warn(
                "window",
                "a window can serve over half of service.capacity, so the quota holds the service "
                "back; shorten control.decision_window",
            )
        return passed

    def _mean_lost(self, rates: Array, admission: float) -> Array:
        """From dropout rates (price, class), bounds (price, mix, index) as in `mean_lost`."""
        raise NotImplementedError

    def _evidence(self) -> Array:
        """The e-value against each of the mixes that `_mean_lost` covers."""
        return np.zeros(1)

    def _look(self, backlog: Backlog) -> None:
        """Open the window's account."""
        self._backlog = backlog
        base_means = np.zeros((self._indices, 1))
        if self._base_rates.any():
            base_means = self._base_means(backlog)
        self._account.open(self._ledger, backlog.weights, base_means)

    def _base_means(self, backlog: Backlog) -> Array:
        """The dropouts at the lowest price from the next window on, with all admitted who fit."""
        system = self._system
        arrival_rate, waiting = backlog.likely_arrivals.sum(), backlog.likely_waiting.sum()
        waiting = max(waiting + arrival_rate * system.step, arrival_rate / self._highest.admission)
        growth = max(arrival_rate - system.service(self._service_rate).rate(system.capacity), 0.0)
        times = (self._account.lasts - 1) * system.step
        exposure = times * (waiting + growth * times / 2)
        rates = [self._base_rates[classes].max() for classes in system.support]
        return np.outer(rates, exposure) * system.robust.demand_swing

    @property
    def _lowest_price(self) -> float:
        return self._system.control_range.low.price

    @property
    def _highest(self) -> Controls:
        return self._system.control_range.high

    @property
    def _room(self) -> int:
        """The largest quota that is sure to hold the capacity."""
        return max(math.floor(self._system.capacity) - int(self._queue), 0)

    def _crowded(self) -> bool:
        """Whether base dropout alone is a risk, so that no admission should be put off."""
        if not self._base_rates.any():
            return False
        breaches = self._account.breaches(self._mean_lost(self._base_rates[None], 0.0))
        return bool(breaches.max() > CROWDING * self._system.users.risk)

    def _charges(self, prices: Array, rates: Array) -> Array:
        breaches = self._account.breaches(self._mean_lost(rates, 0.0))
        if self._quota and self._open_rate * self._system.step > QUICK_ADMISSION:
            breaches = np.minimum(breaches, self._breaches_with_admission(rates))
        charges = breaches.max(1)
        if charges.max() > NEGLIGIBLE * self._system.users.risk:
            charges = self._account.charges(breaches, self._evidence())
        return np.where(prices <= self._lowest_price, 0.0, charges)

    def _breaches_with_admission(self, rates: Array) -> Array:
        """Those whom the quota turns away may drop out too, as fast as any class does."""
        step, backlog, admission = self._system.step, self._backlog, self._open_rate
        waiting, arrivals = backlog.likely_waiting.sum(), np.array(backlog.most_arriving)
        exposure = flows.exposure(waiting, arrivals, np.array(admission), step)
        turned_away = overflow(admission * float(exposure), self._quota)
        further = np.outer(turned_away.users, rates.max(1) * step)[..., None, None]
        breaches = self._account.breaches(self._mean_lost(rates, admission) + further)
        return np.asarray(np.tensordot(turned_away.chance, breaches, 1))

    def _pay_for(self, price: float) -> bool:
        """Take this price's charge from the account, if that can pay. Returns whether it could."""
        if price <= self._lowest_price:
            return True
        prices = np.array([price])
        (charge,) = self._charges(prices, self._system.dropout_rates_at(prices)).tolist()
        if affordable := charge <= self._account.available:
            self._account.pay(charge)
        return bool(affordable)

    def _caution(self) -> Caution:
        """The guard's ways in a few numbers, for a plan to allow for."""
        system, backlog = self._system, self._backlog
        means = self._mean_lost(system.dropout_rates(self._highest.price)[None], 0.0)[0].max(1)
        # Beyond an e-value of 1 / risk, a mix no longer sways the charge.
        plausible = means[self._evidence() * system.users.risk < 1].max()
        overstating = plausible / means[0] if means[0] > 0 else 1.0
        ramp = (self._highest.price - self._lowest_price) / system.largest_moves.price
        committed = min(max(system.posting.hold - 1, ramp) * 2 / system.lag, 1.0)
        weight = float(backlog.weights.max())
        variance = min(system.threshold, 1.0) * committed * weight
        return Caution(
            self._account.deviations(weight), float(overstating), LUCK * math.sqrt(variance)
        )
