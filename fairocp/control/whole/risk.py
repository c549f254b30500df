"""The chance constraint: what a window's dropouts put at risk, and the account that pays for it.

A price above the lowest is charged the expected number of coming decision times at which I would
pass θ, were the lowest price to follow it. Every such time has a last priced window before it, so
the charges bound the expected number of breaches. docs/whole-users.md has the argument.
"""

import math

import numpy as np
from scipy.special import ndtri, pdtrc

from fairocp.arrays import Array
from fairocp.model.ledger import Ledger
from fairocp.model.system import System

BANKED, FOR_THE_MIX = 0.7, 0.2
"""Shares of `users.risk`: for the account, and for misjudging the mix. The last tenth is left for
what base dropout causes alone."""
DRAWN = 0.15
"""The share of the account that one window may take. The risk falls so fast with each user of
slack that taking more would gain little now, and leave the next pulse short."""
GROUP_GROWTH = 1.4
"""The coming decision times are judged in groups, each by its worst, that grow by this factor."""
COUNT_ROUNDING = 1e-9
MOST_COUNTED = 1e15
"""Stands for the dropouts that an infinite θ allows."""


class RiskAccount:
    """`open` begins a window, `charges` prices its candidates, and `pay` ends it."""

    def __init__(self, system: System) -> None:
        self._system, self._risk = system, system.users.risk
        depth = math.ceil(system.lag)
        growing = GROUP_GROWTH ** np.arange(math.log(depth, GROUP_GROWTH) + 1)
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
        """The expected decision times over θ, for mean dropouts (..., index) in this window."""
        tails = pdtrc(self._allowed.clip(0), means[..., None] + self._base_means)
        return np.asarray((np.where(self._allowed < 0, 1.0, tails) @ self._sizes).sum(-1))

    def charges(self, breaches: Array, evidence: Array) -> Array:
        """From the expected breaches (candidate, mix), and the e-value against each mix."""
        return np.asarray((breaches - FOR_THE_MIX * self._risk * evidence).max(1).clip(0))

    def pay(self, charge: float) -> None:
        self._balance -= charge
