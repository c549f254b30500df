"""What a controller of whole users knows of the coming window, and the losses that follow."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.system import System


class Outlook(NamedTuple):
    """What a controller knows and believes of the coming window. Arrays are by class."""

    assumed: System
    """The users for whom the bounds hold: the scenario's, unless the counts contradict those."""
    likely: System
    weights: Array
    """W (index, class), at the least demand that there can be."""
    waiting: Array
    arrivals: Array
    """With `waiting`, the likely ones."""
    most_arriving: float
    posted: float
    """z, as users will see it."""
    service_rate: float
    trickle: Array
    fall: float
    """Today's demand, over the least of the last T_I."""


class Added(NamedTuple):
    """The balking shares and dropout rates (price, class) beyond those of the lowest price."""

    balking: Array
    dropout: Array

    @classmethod
    def by(cls, prices: Array, system: System, backlog: float) -> "Added":
        behaviour, prices = system.behaviour, np.append(system.control_range.low.price, prices)
        dropout = behaviour.dropout_at(prices, backlog)
        balking = behaviour.balking_at(prices, backlog) if behaviour.balks else 0 * dropout
        return cls(*(np.maximum(rates[1:] - rates[0], 0.0) for rates in (balking, dropout)))
