"""The chance constraint: what a window's dropouts put at risk, and the account that pays for it.

A price above the lowest is charged the expected number of coming decision times at which I would
pass θ, were the lowest price to follow it. Every such time has a last priced window before it, so
the charges bound the expected number of breaches. Unless users are the paper's and pass a quota, it
is charged only for those that it adds to the lowest price's. docs/whole-users.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri, pdtrc

from fairocp.arrays import Array
from fairocp.control.step import Step
from fairocp.control.whole.estimators import CountEstimator
from fairocp.control.whole.reserve import loses_anyway, reserve
from fairocp.model import flows
from fairocp.model.fairness import Caution
from fairocp.model.ledger import Ledger
from fairocp.model.system import System

BANKED, FOR_THE_MIX = 0.7, 0.2
"""Shares of `users.risk`: for the account, and for misjudging the mix. The last tenth is left for
what base dropout causes alone."""
DRAWN = 0.15
"""The share of the account that one window may take. The risk falls so fast with each user of
slack that taking more would gain little now, and leave the next pulse short."""
GROUP_GROWTH, FINE_GROWTH = 1.4, 1.15
"""The coming decision times are judged in groups, each by its worst, that grow by this factor. The
finer ones earn a fifth more where the lowest price loses many users."""
COUNT_ROUNDING = 1e-9
MOST_COUNTED = 1e15
"""Stands for the dropouts that an infinite θ allows."""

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
FINE_STEPS = 10
"""From the quota on. With so many, a small service has each number told apart."""


def tipping(allowed: Array, own: Array, later: Array) -> Array:
    """The chance that later losses are within `allowed`, and that the window's own tip them over.

    `own` and `later` bound the two means, and `own` is tight, as `mean_lost` calls it.
    """
    # Of all means up to `later`, this one makes it likeliest.
    later = np.minimum(later, allowed / exprel(own / np.maximum(allowed, 1)))
    chance = pdtrc(allowed, own + later) - (pdtrc(allowed, later) if later.any() else 0.0)
    return np.where(allowed < own, np.minimum(own, 1.0), chance)


class RiskAccount:
    """`open` begins a window, `charges` prices its candidates, and `pay` ends it."""

    def __init__(self, system: System) -> None:
        self._system, self._risk = system, system.users.risk
        depth = math.ceil(system.lag)
        growth = GROUP_GROWTH if system.paper_by_quota else FINE_GROWTH
        growing = growth ** np.arange(math.log(depth, growth) + 1)
        self._firsts = np.unique(np.minimum(growing.round(), depth)).astype(int)
        self.lasts = np.append(self._firsts[1:] - 1, depth)
        """The windows from now to each group's last decision time."""
        self._sizes = self.lasts - self._firsts + 1
        self._balance = 0.0

    def deviations(self, weight: float) -> float:
        """About how many standard deviations of a count the account keeps in hand."""
        system = self._system
        # A breach lasts until a dropout or two are forgotten.
        lasts = 1 + system.lag * min(2 * weight / (system.threshold or weight), 1.0)
        return float(-ndtri(np.clip(self.available / lasts, BANKED * self._risk / 2, 0.1)))

    @property
    def available(self) -> float:
        return max(DRAWN * self._balance, min(BANKED * self._risk, self._balance))

    def open(self, ledger: Ledger, weights: Array, base_means: Array) -> None:
        """`weights` are the most that a dropout adds to each index.

        `base_means` (index, group) are the dropouts expected at the lowest price after this window.
        """
        self._balance += BANKED * self._risk
        slack = self._system.threshold - ledger.remaining()[:, self._firsts]
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = np.nan_to_num(slack / weights[:, None], posinf=MOST_COUNTED, neginf=-1)
        self._allowed = np.floor(counts + COUNT_ROUNDING).clip(-1, MOST_COUNTED)
        self._base_means = base_means
        freed = ledger.remaining()[:, :1] - ledger.remaining()[:, self._firsts]
        self.base_reserve = (weights[:, None] * base_means - freed).max(1).clip(0)
        """About what base dropout takes from each index's room."""

    def breaches(self, means: Array) -> Array:
        """The expected decision times over θ, for mean losses (..., index) in this window."""
        return self._summed(pdtrc(self._allowed.clip(0), means[..., None] + self._base_means))

    def blamed(self, means: Array) -> Array:
        """Those of the `breaches` that this window is charged for."""
        if self._system.paper_by_quota:
            return self.breaches(means)
        return self._summed(tipping(self._allowed.clip(0), means[..., None], self._base_means))

    def _summed(self, chances: Array) -> Array:
        return np.asarray((np.where(self._allowed < 0, 1.0, chances) @ self._sizes).sum(-1))

    def charges(self, breaches: Array, evidence: Array) -> Array:
        """From the expected breaches (candidate, mix), and the e-value against each mix."""
        return np.asarray((breaches - FOR_THE_MIX * self._risk * evidence).max(1).clip(0))

    def pay(self, charge: float) -> None:
        self._balance -= charge


class Overflow(NamedTuple):
    """At most `users` more could be admitted than the quota allows, each with its `chance`."""

    users: Array
    chance: Array


def overflow(mean_admitted: float, quota: int, fine: bool) -> Overflow:
    """Without a quota, admissions would be no more than a Poisson count of this mean."""
    admitted = np.ceil(np.square(np.sqrt(mean_admitted) + DEVIATIONS / 2) + DEVIATIONS)
    if fine and quota < admitted[-2]:
        admitted = np.append(
            np.unique(np.linspace(quota, admitted[-2], FINE_STEPS).round()), admitted[-1]
        )
    beyond = pdtrc(admitted[:-1], mean_admitted)
    return Overflow((admitted - quota).clip(0), -np.diff([1.0, *beyond, 0.0]))


class Charges:
    """Opens the account for one window. Set `quota` and `admission` before asking for a charge."""

    def __init__(self, step: Step, estimator: CountEstimator, account: RiskAccount) -> None:
        self._system = system = step.system
        self._estimator, self._backlog, self._account = estimator, estimator.backlog, account
        self._lowest, self._highest = system.control_range
        self.quota, self.admission = 0, 0.0
        self._loses_anyway = loses_anyway(system, self._backlog.posted)
        base_means = np.zeros((len(system.support), 1))
        if self._loses_anyway:
            base_means = reserve(step, self._backlog, account.lasts)
        account.open(estimator.ledger, self._backlog.weights, base_means)

    def crowded(self) -> bool:
        """Whether base dropout alone is a risk, so that no admission should be put off."""
        if not self._loses_anyway:
            return False
        means = self._estimator.mean_lost(np.array([self._lowest.price]), 0.0)
        return bool(self._account.breaches(means).max() > CROWDING * self._system.users.risk)

    def of(self, prices: Array) -> Array:
        breaches = self._account.blamed(self._estimator.mean_lost(prices, 0.0))
        quick = self.quota and self.admission * self._system.step > QUICK_ADMISSION
        if quick and not self._system.quoted:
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
        turned_away = overflow(
            admission * float(exposure), self.quota, fine=not self._system.paper_by_quota
        )
        each = self._estimator.charged_rates(prices)[1].max(1) * step
        if not self._system.paper_by_quota:
            each = -np.expm1(-each)
        further = np.outer(turned_away.users, each)[..., None, None]
        breaches = self._account.blamed(self._estimator.mean_lost(prices, admission) + further)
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
