"""Averages a rate over the decision windows."""

import numpy as np


class Pieces:
    """The horizon cut at every window edge and every given bound, all counted in windows from the start.

    There are as many pieces as windows and bounds together, however far apart the bounds are.
    """

    def __init__(self, bounds: np.ndarray, windows: int) -> None:
        cuts = np.union1d(np.arange(windows + 1.0), np.clip(bounds, 0, windows))
        self.begins = cuts[:-1]
        self.widths = np.diff(cuts)
        self._window = self.begins.astype(np.intp)

    def window_means(self, rates: np.ndarray) -> np.ndarray:
        """Return each window's mean, from the rate on each piece."""
        return np.bincount(self._window, weights=rates * self.widths)
