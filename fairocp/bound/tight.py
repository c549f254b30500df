"""The relaxation, with rows for what a pulse really costs. It takes about ten times as long.

The plain relaxation never names the controls, so it can charge a thin slice of the backlog and
leave the rest alone. Here each corner has its share of the window, and a bound on the state holds
at every corner. docs/bound.md derives the rows, under "The tighter program".
"""

import numpy as np

from fairocp.arrays import Array
from fairocp.bound import draining, moves, rationing
from fairocp.bound.floors import Floors, floors, rationed
from fairocp.bound.relaxation import CORNERS
from fairocp.bound.shares import PULSING, WithShares
from fairocp.model.system import Case

LIKELY_BACKLOGS = 1.2, 3.0
"""Times the least backlog. Of a window's floors, those that are highest there become rows."""


class TightRelaxation(WithShares):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._hold_at_each_corner(np.ones(self.arrivals.shape), self.reach.backlog[1:] / self.users)
        if rationed(case):
            found = floors(case, self.reach)
            self._define_floors(found)
            rationing.add_rows(self, found)
        draining.add_rows(self)
        moves.add_rows(self)

    def _define_floors(self, found: Floors) -> None:
        windows, heights = np.arange(self.case.windows), found.heights / self.users
        backlog = self.reach.backlog[1:] / self.users
        likely = LIKELY_BACKLOGS[0] * backlog, LIKELY_BACKLOGS[1] * backlog + self.capacity
        highest = [(np.outer(size, found.offsets) + heights).argmax(1) for size in likely]
        chosen = [np.zeros_like(windows), *highest]
        for number, j in enumerate(chosen):
            repeated = np.any([j == earlier for earlier in chosen[:number]], axis=0)
            self._hold_at_each_corner(
                found.weights[j], np.where(repeated, -np.inf, heights[windows, j])
            )

    def _hold_at_each_corner(self, weights: Array, height: Array) -> None:
        """Σ weights × x is at least `height` when a window ends, and so nearly that all through."""
        arrived, positive = (weights * self.arrivals).sum(1), weights.min(1) >= 0
        least = height - np.where(positive, arrived / 2, arrived.clip(0))
        useful = np.where(positive, least > 0, np.isfinite(least)) & weights.any(1)
        least = np.where(useful, least, 0.0)
        for corner in CORNERS:
            margin = self.exposure_at(corner, weights) - least * self.share[corner]
            self.model.at_least(margin[useful], 0.0)
        # Those whom a pulse admits were also there, for the first part of the window.
        leaving = (1 - self.early) * self.admissions * self.exposure_at(PULSING, weights)
        margin = self.priced_exposure(weights) - leaving - least * self.priced
        self.model.at_least(margin[useful & positive], 0.0)
