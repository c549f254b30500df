"""The chance constraint: what a window's losses put at risk, and the account that pays for it.

A price above the lowest is charged the expected number of coming decision times that it takes over
θ, were the fallback to follow it. docs/whole-users.md has the argument.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammainc, ndtri

from fairocp.arrays import TINY, Array
from fairocp.control.step import Step
from fairocp.control.whole.estimators import CountEstimator
from fairocp.control.whole.evidence import FOR_THE_AUDIT
from fairocp.control.whole.gate import MOST_COUNTED, SHUT, turned_away
from fairocp.control.whole.reserve import FOR_THE_LOWEST, Reserve, reserve
from fairocp.model.fairness import Caution
from fairocp.model.system import System

FOR_THE_MIX = 0.1
"""The share of `users.risk` that is set aside for misjudging the mix."""
DRAWN = 0.25
"""The share of the account that one window may take. The risk falls so fast with each user of
slack that taking more would gain little now, and leave the next pulse short."""
FORGIVEN, WARINESS, MOST_WARINESS = 0.05, 0.1, 3
"""Breaches beyond the risk are counted in fairness windows. Past the first of these, each further
share `WARINESS` divides what a window may draw by ten, up to three times."""
GROUP_GROWTH = 1.15
"""The coming decision times are judged in groups, each by its worst, that grow by this factor."""
LOSSES_TRIED, LOSSES_BEYOND = np.linspace(0, 1, 12) ** 1.5, np.array([1, 2, 4, 8])
"""Shares of the losses that are sure to cause a breach, and steps of a third of their root beyond.
A count between two is rounded up."""
COUNT_ROUNDING = 1e-9

LUCK = 0.5
"""The standard deviations of its dropouts that a hold or a ramp keeps in hand."""
QUICK_ADMISSION = 0.15
"""Up to this α T_d, admission saves too few from dropping out within a window to be counted."""
SURE_TO_LEAVE = 0.7
"""From this f T_d on, it is a closer bound to count all who are turned away as lost."""
NEGLIGIBLE = 0.01
"""A charge under this share of the risk is not worth the time that a closer bound takes."""


class Exposure(NamedTuple):
    """F(x), the breaches to expect in one index if this window's price loses x users.

    It is `anyway` at 0, and goes up by each of the `rises` once x is over its count.
    """

    counts: Array
    rises: Array
    anyway: float = 0.0

    def of_poisson(self, means: Array, further: Array) -> Array:
        """E F(X + further) − F(0), for a Poisson count X with each of these means."""
        needed = np.maximum(self.counts + 1 - further[..., None], 0.0)
        return np.asarray(gammainc(needed, means[..., None] + TINY) @ self.rises)

    def of_exactly(self, losses: Array) -> Array:
        return np.asarray((losses[..., None] > self.counts) @ self.rises)


def exposure(slack: Array, sizes: Array, unit: float, later: Reserve | None) -> Exposure:
    """`slack` is what each group of decision times can still take, and `unit` a user's weight."""
    allowed = np.floor(np.clip(slack / (unit + TINY), -1, MOST_COUNTED) + COUNT_ROUNDING)
    if later is None or allowed.min() < 0 or allowed.min() == MOST_COUNTED:
        return Exposure(allowed, sizes)
    # Past its mean, a forecast would call a breach certain, and so any price free.
    mean = np.minimum(later.mean, slack) + TINY
    dispersion = (later.variance + TINY * later.unit) / (later.mean + TINY)
    lattice = np.clip(dispersion, 1e-3 * unit, later.unit)
    # A negative binomial count of that lattice has the mean and the variance.
    surplus = np.maximum(dispersion / lattice - 1, 1e-6)
    sure = allowed.min() + 1
    beyond = sure + LOSSES_BEYOND * max(math.sqrt(sure) / 3, 1.0)
    losses = np.unique(np.concatenate([LOSSES_TRIED * sure, beyond]).round())
    net = np.ceil(losses[:, None] * (1 - later.averted))
    left = np.floor((slack - unit * net) / lattice + COUNT_ROUNDING)
    tails = betainc(left.clip(0) + 1, mean / lattice / surplus, surplus / (1 + surplus))
    breaches = np.where(left < 0, 1.0, tails) @ sizes
    return Exposure(losses, np.diff(breaches, append=sizes.sum()), float(breaches[0]))


class RiskAccount:
    """It gains a share of the risk in each window, and never pays more than it holds."""

    def __init__(self, system: System, *, weighs_mix: bool) -> None:
        self._system, self._risk = system, system.users.risk
        set_aside = FOR_THE_AUDIT * system.robust.learning + FOR_THE_MIX * weighs_mix
        self._income = self._risk * (1 - set_aside - FOR_THE_LOWEST * system.has_base_loss)
        depth = math.ceil(system.lag)
        growing = GROUP_GROWTH ** np.arange(math.log(depth, GROUP_GROWTH) + 1)
        self.firsts = np.unique(np.minimum(growing.round(), depth)).astype(int)
        self.lasts = np.append(self.firsts[1:] - 1, depth)
        """With `firsts`, the windows from now to each group's decision times."""
        self.sizes = self.lasts - self.firsts + 1.0
        self._balance = self._overrun = 0.0

    def open(self, *, over: bool) -> None:
        """Begin a window. A breach adds to the overrun, and every step lessens it."""
        self._balance += self._income
        most = (FORGIVEN + WARINESS * MOST_WARINESS) * self._system.lag + 1
        if self._system.robust.learning:
            self._overrun = min(max(self._overrun + over - self._risk, 0.0), most)

    @property
    def available(self) -> float:
        drawn = max(DRAWN * self._balance, min(self._income, self._balance))
        beyond = (self._overrun - 1) / self._system.lag - FORGIVEN
        return drawn * 0.1 ** max(beyond / WARINESS, 0.0)

    def pay(self, charge: float) -> None:
        self._balance -= charge

    def deviations(self, weight: float) -> float:
        """About how many standard deviations of a count the account keeps in hand."""
        system = self._system
        # A breach lasts until a dropout or two are forgotten.
        lasts = 1 + system.lag * min(2 * weight / (system.threshold or weight), 1.0)
        return float(-ndtri(np.clip(self.available / lasts, self._income / 2, 0.1)))


class Charges:
    """One window's, for its `quota` and `admission`, which begin as the fallback's."""

    def __init__(self, step: Step, estimator: CountEstimator, account: RiskAccount) -> None:
        self._step, self._system = step, step.system
        self._estimator, self._account = estimator, account
        system, self._outlook, self.units = step.system, estimator.outlook, estimator.units
        self._lowest, self._highest = system.control_range
        self.quota, self.admission = self._open = (
            max(system.places - int(step.seen.queue), 0),
            step.smooth.high.admission,
        )
        """The largest quota that is sure to hold the capacity. A room gate admits no fewer."""
        self._rationed = False
        self._slack = system.threshold - estimator.ledger.remaining()[:, account.firsts]
        self._reserves = system.has_base_loss and system.threshold < math.inf
        self.reserve = self._reserve(paused=False)
        self._exposures = self._exposed(self.reserve)

    def _reserve(self, *, paused: bool) -> Reserve | None:
        times = self._account.lasts * self._system.step
        return reserve(self._step, self._outlook, times, paused=paused) if self._reserves else None

    def _exposed(self, later: Reserve | None) -> list[Exposure]:
        return [
            exposure(
                slack, self._account.sizes, unit, later and Reserve(*(one[m] for one in later))
            )
            for m, (slack, unit) in enumerate(zip(self._slack, self.units.tolist(), strict=True))
        ]

    @cached_property
    def _paused(self) -> list[Exposure]:
        return self._exposed(self._reserve(paused=True))

    @property
    def anyway(self) -> float:
        """The coming breaches that the fallback is forecast to leave."""
        return sum(one.anyway for one in self._exposures)

    @property
    def holds_back(self) -> bool:
        """Whether fewer are admitted than the fallback would, where that loses users."""
        return self._reserves and (self._rationed or (self.quota, self.admission) != self._open)

    def hold_back(self, admission: float, quota: float, *, rationed: bool = False) -> None:
        """A room gate that is `rationed` by a quota may not fill the places that come free."""
        self.quota, self.admission = round(min(self.quota, quota)), admission
        self._rationed = rationed

    def open_gate(self) -> None:
        (self.quota, self.admission), self._rationed = self._open, False

    def of(self, prices: Array) -> Array:
        exposures, pausing = self._exposures, 0.0
        if self.holds_back:
            exposures = self._paused
            pausing = sum(one.anyway for one in exposures) - self.anyway
            pausing = math.inf if self._slack.min() < 0 else max(pausing, 0.0)
        if self._system.fairness.by_trickle:
            losses = self._estimator.trickle_harm(prices) / self.units
            charges = sum(one.of_exactly(losses[:, m]) for m, one in enumerate(exposures))
        else:
            charges = self._of_counts(prices, exposures)
        return np.where(prices <= self._lowest.price, 0.0, charges) + pausing

    def _of_counts(self, prices: Array, exposures: list[Exposure]) -> Array:
        def breaches(means: Array, further: Array) -> Array:
            each = (one.of_poisson(means[..., m], further) for m, one in enumerate(exposures))
            return np.asarray(sum(each))

        system, estimator, risk = self._system, self._estimator, self._system.users.risk
        added = estimator.added(prices)
        found = breaches(estimator.mean_lost(*added, SHUT), np.zeros(1))
        fastest = np.maximum(*(one.dropout.max(1) for one in added))
        quick = self.quota and self.admission * system.step > QUICK_ADMISSION
        if quick and fastest.any() and found.max() > NEGLIGIBLE * risk:
            # Those whom the gate turns away may drop out too, as fast as any class does.
            demand = self._outlook.posted, self._outlook.most_arriving
            away = turned_away(*demand, self.quota, self.admission, fastest, system.step)
            hazards, users = (fastest * system.step)[:, None], away.users[:, None, None]
            by_chance = np.where(hazards < SURE_TO_LEAVE, users * hazards, 0.0)[..., None]
            means = estimator.mean_lost(*added, away.gate) + by_chance
            each = breaches(means, users * (hazards >= SURE_TO_LEAVE))
            found = np.minimum(found, (each * away.chance.T[..., None]).sum(0))
        return np.asarray((found - FOR_THE_MIX * risk * estimator.evidence).max(1).clip(0))

    def pay_for(self, price: float, *, keep: bool = False) -> bool:
        """Whether the account can pay for this price. If so it does, unless told to `keep` it."""
        if price <= self._lowest.price and not self.holds_back:
            return True
        (charge,) = self.of(np.array([price])).tolist()
        affordable = bool(charge <= self._account.available)
        if affordable and not keep:
            self._account.pay(charge)
        return affordable

    @property
    def base_reserve(self) -> Array:
        """About what the fallback's losses take from each index's room."""
        if self.reserve is None:
            return np.zeros(len(self.units))
        room = self._system.threshold - self._estimator.ledger.remaining()[:, :1]
        return np.asarray((self.reserve.mean + room - self._slack).max(1).clip(0))

    def caution(self) -> Caution:
        """The deviations, the overstated mix and the spare budget that a plan must allow for."""
        system, estimator, top = self._system, self._estimator, np.array([self._highest.price])
        if system.fairness.by_trickle:
            return Caution(0.0, 1.0, 0.0)
        means = estimator.mean_lost(*estimator.added(top), SHUT)[0].max(1)
        likely = estimator.likely_lost(top, SHUT)
        # Beyond an e-value of 1 / risk, a mix no longer sways the charge.
        plausible = means[estimator.evidence * system.users.risk < 1].max()
        overstating = plausible / likely.max() if likely.any() else 1.0
        ramp = (self._highest.price - self._lowest.price) / system.largest_moves.price
        committed = min(max(system.posting.hold - 1, ramp) * 2 / system.lag, 1.0)
        weight = float(self.units.max())
        variance = min(system.threshold, 1.0) * committed * weight
        return Caution(
            self._account.deviations(weight), float(overstating), LUCK * math.sqrt(variance)
        )
