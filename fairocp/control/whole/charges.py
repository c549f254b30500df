"""What each price puts at risk in the coming window, given its quota and its admission rate.

The lowest price is free, and so is always allowed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from fairocp.arrays import Array
from fairocp.control.step import Step
from fairocp.control.whole.estimators import CountEstimator
from fairocp.control.whole.risk import RiskAccount
from fairocp.model import flows
from fairocp.model.fairness import Caution

LUCK = 0.5
"""The standard deviations of its dropouts that a hold or a ramp keeps in hand."""
CROWDING = 0.1
"""The share of the risk from which base dropout starts to squeeze out any price."""
QUICK_ADMISSION = 0.15
"""Up to this α T_d, admission saves too few from dropping out within a window to be counted."""
NEGLIGIBLE = 0.01
"""A charge under this share of the risk is not worth the time that weighing the evidence takes."""
DEVIATIONS = np.array([0.0, 1.0, 2.0, 3.0, 4.5, 8.0])
"""The numbers who could be admitted that are told apart, above their mean. More never come."""


class Overflow(NamedTuple):
    """At most `users` more could be admitted than the quota allows, each with its `chance`."""

    users: Array
    chance: Array


def overflow(mean_admitted: float, quota: int) -> Overflow:
    """Without a quota, admissions would be no more than a Poisson count of this mean."""
    admitted = np.ceil(np.square(np.sqrt(mean_admitted) + DEVIATIONS / 2) + DEVIATIONS)
    beyond = pdtrc(admitted[:-1], mean_admitted)
    return Overflow((admitted - quota).clip(0), -np.diff([1.0, *beyond, 0.0]))


class Charges:
    """Opens the account for one window. Set `quota` and `admission` before asking for a charge."""

    def __init__(self, step: Step, estimator: CountEstimator, account: RiskAccount) -> None:
        self._system = system = step.system
        self._estimator, self._backlog, self._account = estimator, estimator.backlog, account
        self._lowest, self._highest = system.control_range
        self._base_rates = system.behaviour.dropout(self._lowest.price)
        self.quota, self.admission = 0, 0.0
        base_means = np.zeros((len(system.support), 1))
        if self._base_rates.any():
            base_means = self._base_means(step.service_rate)
        account.open(estimator.ledger, self._backlog.weights, base_means)

    def _base_means(self, service_rate: float) -> Array:
        """The dropouts at the lowest price from the next window on, with all admitted who fit."""
        system, backlog = self._system, self._backlog
        arrival_rate, waiting = backlog.likely_arrivals.sum(), backlog.likely_waiting.sum()
        waiting = max(waiting + arrival_rate * system.step, arrival_rate / self._highest.admission)
        growth = max(arrival_rate - system.service(service_rate).rate(system.capacity), 0.0)
        times = (self._account.lasts - 1) * system.step
        exposure = times * (waiting + growth * times / 2)
        rates = [self._base_rates[classes].max() for classes in system.support]
        return np.outer(rates, exposure) * system.robust.demand_swing

    def crowded(self) -> bool:
        """Whether base dropout alone is a risk, so that no admission should be put off."""
        if not self._base_rates.any():
            return False
        means = self._estimator.mean_lost(np.array([self._lowest.price]), 0.0)
        return bool(self._account.breaches(means).max() > CROWDING * self._system.users.risk)

    def of(self, prices: Array) -> Array:
        breaches = self._account.breaches(self._estimator.mean_lost(prices, 0.0))
        if self.quota and self.admission * self._system.step > QUICK_ADMISSION:
            breaches = np.minimum(breaches, self._breaches_with_admission(prices))
        charges = breaches.max(1)
        if charges.max() > NEGLIGIBLE * self._system.users.risk:
            charges = self._account.charges(breaches, self._estimator.evidence())
        return np.where(prices <= self._lowest.price, 0.0, charges)

    def _breaches_with_admission(self, prices: Array) -> Array:
        """Those whom the quota turns away may drop out too, as fast as any class does."""
        step, backlog, admission = self._system.step, self._backlog, self.admission
        waiting, arrivals = backlog.likely_waiting.sum(), np.array(backlog.most_arriving)
        exposure = flows.exposure(waiting, arrivals, np.array(admission), step)
        turned_away = overflow(admission * float(exposure), self.quota)
        fastest = self._system.behaviour.dropout_at(prices).max(1)
        further = np.outer(turned_away.users, fastest * step)[..., None, None]
        breaches = self._account.breaches(self._estimator.mean_lost(prices, admission) + further)
        return np.asarray(np.tensordot(turned_away.chance, breaches, 1))

    def pay_for(self, price: float) -> bool:
        """Take this price's charge from the account, if that can pay. Returns whether it could."""
        if price <= self._lowest.price:
            return True
        (charge,) = self.of(np.array([price])).tolist()
        if affordable := charge <= self._account.available:
            self._account.pay(charge)
        return bool(affordable)

    def caution(self) -> Caution:
        """The deviations, the overstated mix and the spare budget that a plan must allow for."""
        system, estimator = self._system, self._estimator
        means = estimator.mean_lost(np.array([self._highest.price]), 0.0)[0].max(1)
        # Beyond an e-value of 1 / risk, a mix no longer sways the charge.
        plausible = means[estimator.evidence() * system.users.risk < 1].max()
        overstating = plausible / means[0] if means[0] > 0 else 1.0
        ramp = (self._highest.price - self._lowest.price) / system.largest_moves.price
        committed = min(max(system.posting.hold - 1, ramp) * 2 / system.lag, 1.0)
        weight = float(self._backlog.weights.max())
        variance = min(system.threshold, 1.0) * committed * weight
        return Caution(
            self._account.deviations(weight), float(overstating), LUCK * math.sqrt(variance)
        )
