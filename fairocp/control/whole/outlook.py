"""What a controller of whole users knows of the coming window, and the losses that follow."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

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


def mean_lost(
    waiting: Array, arrivals: Array, rates: Array, admission: float, step: float
) -> Array:
    """For users with these dropout rates, while admission goes on. All arguments broadcast.

    One who leaves with chance p is no likelier to than a Poisson count of mean −ln(1 − p) is to be
    over 0. Those who arrive and leave are a Poisson count already.
    """
    if not admission:
        return np.asarray(waiting * rates * step + arrivals * step * (1 - exprel(-rates * step)))
    drain = rates + admission
    kept = exprel(-drain * step)
    each = -np.log1p(-np.minimum(rates * step * kept, 1 - 1e-15))
    return np.asarray(waiting * each + arrivals * step * (1 - kept) * rates / drain)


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
