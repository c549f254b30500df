"""Averages a rate over the decision windows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array


@dataclass(frozen=True)
class Resampled:
    """What a table or a log gives."""

    rates: Mapping[str, Array]
    history: Mapping[str, Array]
    """The rates in the windows just before the start."""
    used: Array
    """Which rows the rates come from."""
    step: str | None
    """How long a row lasts, in words."""


class Pieces:
    """The horizon cut at every window edge and every given bound, in windows from the start.

    There are as many pieces as windows and bounds together, however far apart the bounds are.
    """

    def __init__(self, bounds: Array, windows: int) -> None:
        cuts = np.union1d(np.arange(windows + 1.0), np.clip(bounds, 0, windows))
        self.begins = cuts[:-1]
        self.widths = np.diff(cuts)
        self._window = self.begins.astype(np.intp)

    def window_means(self, rates: Array) -> Array:
        """Return each window's mean, from the rate on each piece."""
        return np.bincount(self._window, weights=rates * self.widths).astype(float)

    def rates_of(self, begins: Array, ends: Array, rates: Array) -> Array:
        """Return the rate on each piece, from intervals in order of time; NaN outside them."""
        inside = np.searchsorted(begins, self.begins, side="right") - 1
        covered = (inside >= 0) & (self.begins < ends[inside])
        return np.where(covered, rates[inside], np.nan)
