"""The price and the admission rate: their ranges, and when and to what a price may change."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.limits import MAX_PLAN_WINDOWS

Schedule = tuple[Array, Array]
"""The price and the admission rate of each window."""

ROUNDING = 1e-9
"""A price within this share of the highest level under a level counts as that level."""


class Controls(NamedTuple):
    """The price p and the admission rate α."""

    price: float
    admission: float


class ControlRange(NamedTuple):
    """The lowest and the highest that each control may be."""

    low: Controls
    high: Controls

    def clip(self, controls: Controls) -> Controls:
        (low, high), (price, admission) = self, controls
        if low.price <= price <= high.price and low.admission <= admission <= high.admission:
            return controls
        return Controls(
            min(max(price, low.price), high.price),
            min(max(admission, low.admission), high.admission),
        )

    def at_price(self, price: float) -> "ControlRange":
        return self.at_prices(price, price)

    def at_prices(self, lowest: float, highest: float) -> "ControlRange":
        return ControlRange(
            Controls(lowest, self.low.admission), Controls(highest, self.high.admission)
        )


@dataclass(frozen=True)
class Posting:
    hold: int = 1
    """The windows for which a price is held."""
    levels: tuple[float, ...] = ()
    """In rising order. With none, any price may be posted."""
    phase: int = 0
    """The windows of the running hold that had passed at time 0."""
    foresight: int = MAX_PLAN_WINDOWS
    """The most windows of a hold that a price is chosen for. The guard covers the rest."""

    @property
    def in_view(self) -> int:
        """The windows of a hold that a price is chosen for."""
        return min(self.hold, self.foresight)

    def left(self, k: int) -> int:
        """The same, from window k to the end of its hold."""
        return min(self.hold - self.elapsed(k), self.foresight)

    @property
    def restricted(self) -> bool:
        return self.hold > 1 or bool(self.levels)

    def may_change(self, k: int) -> bool:
        """Whether a hold begins with window k."""
        return not self.elapsed(k)

    def elapsed(self, k: int) -> int:
        """The windows of window k's hold that come before it."""
        return (k + self.phase) % self.hold

    def holds(self, windows: int) -> Array:
        """The number of each window's hold."""
        return (np.arange(windows) + self.phase) // self.hold

    def firsts(self, windows: int) -> Array:
        """The first window of each hold."""
        return np.flatnonzero(np.diff(self.holds(windows), prepend=-1))

    def spans(self, windows: int) -> list[range]:
        """The windows of each hold."""
        return [range(*ends) for ends in pairwise([*self.firsts(windows).tolist(), windows])]

    def round_down(self, prices: Array | float) -> Array:
        """To the highest level that is no higher, or else to the lowest."""
        if not self.levels:
            return np.asarray(prices)
        levels = np.array(self.levels)
        above = np.searchsorted(levels, prices + ROUNDING * levels[-1], side="right")
        return np.asarray(levels[np.maximum(above - 1, 0)])

    def allows(self, prices: Array) -> bool:
        """Whether a schedule keeps both rules exactly."""
        posted = prices[self.firsts(len(prices))]
        held = np.array_equal(prices, posted[self.holds(len(prices))])
        return held and np.array_equal(posted, self.round_down(posted))
