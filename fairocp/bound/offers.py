"""What a window may post, on a grid, and how far the users' curves stray between its nodes."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.system import System

PRICE_CELLS, PLANNED_CELLS = 256, 64
"""Of the proof, and of the plans. The error falls with their square, and is 0.05% for the proof."""
BACKLOG_CELLS = 16, 24
"""Under the last knot and over it. With these, the proof has the plans' prices."""
SAMPLES, OWN_SAMPLES = 2**23, 2**18
"""Of a built-in curve, and of a user's function, which takes one point at a time."""
MOST_STEPS = 128
"""Along one side of a cell. More would not show in the bound."""

Sides = tuple[Array, Array]
"""The first and the last node of each cell along one axis."""


class Offers(NamedTuple):
    """Pairs of a price and a backlog. An offer's number counts the backlogs first."""

    prices: Array
    """As shares of p_max."""
    backlogs: Array
    joining: Array
    """1 − b_i, by price, backlog and class."""

    @classmethod
    def at(cls, system: System, prices: Array, backlogs: Array) -> "Offers":
        balking = np.stack([system.behaviour.balking_at(prices, z) for z in backlogs], axis=1)
        return cls(prices / system.control.price_max, backlogs, 1 - balking)

    def cells(self, system: System) -> tuple[Sides, Sides]:
        """Along the prices and along the backlogs. A level is a cell with no width."""
        prices, backlogs = np.arange(len(self.prices)), np.arange(len(self.backlogs))
        points = system.posting.levels or len(prices) == 1
        return (
            (prices, prices) if points else (prices[:-1], prices[1:]),
            (backlogs, backlogs) if len(backlogs) == 1 else (backlogs[:-1], backlogs[1:]),
        )


def grids(system: System, knots: Array, longest: float) -> tuple[Offers, Offers]:
    """For the plans and for the proof. Both have the backlog's `knots`, if it has any."""
    control = system.control

    def prices(cells: int) -> Array:
        even = np.linspace(control.price_min, control.price_max, cells + 1)
        return np.unique(system.posting.levels or even)

    planned = Offers.at(system, prices(PLANNED_CELLS), np.append(0.0, knots))
    if not len(knots):
        return planned, Offers.at(system, prices(PRICE_CELLS), planned.backlogs)
    backlogs = [np.append(planned.backlogs, longest)]
    spans = np.linspace(0, knots[-1], MOST_STEPS), np.geomspace(knots[-1], longest, MOST_STEPS)
    for span, cells in zip(spans, BACKLOG_CELLS, strict=True):
        # The nodes are closest where balking changes most.
        joining = Offers.at(system, prices(PLANNED_CELLS), span).joining
        change = np.append(0.0, abs(np.diff(joining, axis=1)).max((0, 2)).cumsum())
        backlogs.append(span[np.searchsorted(change, np.linspace(0, change[-1], cells + 1))])
    return planned, Offers.at(system, prices(PLANNED_CELLS), np.unique(np.concatenate(backlogs)))


def straying(system: System, offers: Offers) -> Array:
    """Claim 21: the most by which 1 − b_i differs from its interpolant, by cell and class."""
    (low, high), (short, long) = offers.cells(system)
    own = any("balking" in user.functions for user in system.classes)
    each = (OWN_SAMPLES if own else SAMPLES) / len(low) / len(short)
    up = int(np.clip((each / 2) ** 0.5, 1, MOST_STEPS)) if (long > short).any() else 1
    across = int(np.clip(each / up, 1, MOST_STEPS)) if (high > low).any() else 1

    prices = np.linspace(offers.prices[low], offers.prices[high], across + 1, axis=1)
    found = []
    for backlogs in np.linspace(offers.backlogs[short], offers.backlogs[long], up + 1, axis=1):
        true = Offers.at(system, prices.ravel() * system.control.price_max, backlogs).joining
        true = true.reshape(*prices.shape, up + 1, -1)
        edges = np.linspace(true[:, 0, [0, -1]], true[:, -1, [0, -1]], across + 1, axis=1)
        flat = np.linspace(edges[:, :, 0], edges[:, :, 1], up + 1, axis=2)
        # Both fall along both axes, so between samples each lies between two opposite corners.
        over, under = true[:, :-1, :-1] - flat[:, 1:, 1:], flat[:, :-1, :-1] - true[:, 1:, 1:]
        found.append(np.maximum(over, under).max((1, 2)))
    return np.stack(found, axis=1)
