"""What each price would lead to if it stayed, for whole users whose gate is open."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.control.whole.congestion import Congestion
from fairocp.model.system import System

SHARES_TRIED = np.linspace(0, 1, 49) ** 1.5
"""Of the range of prices. They crowd at the bottom, since the top price may be far too high."""


class Steady(NamedTuple):
    """For each demand and price, and for each unit of time."""

    merit: Array
    """The objective."""
    joining: Array
    each: Array
    """The harm that a user comes to (demand, price, class)."""
    per_share: Array
    """From `each` to `harm` (demand, class, index)."""
    harm: Array
    """In units of I (demand, price, index)."""
    variance: Array
    """Of `harm`, were each user lost independently."""
    of_congestion: Array
    """What a queue that fills by luck adds to that variance, in the long run."""


def prices_tried(system: System) -> Array:
    low, high = system.control_range
    return np.asarray(low.price + (high.price - low.price) * SHARES_TRIED)


def steady_states(
    system: System, arrivals: Array, prices: Array, backlog: float, queueing: Congestion
) -> Steady:
    """For the arrival rates (demand, class), and users who see this backlog."""
    limit, behaviour, costs = system.fairness, system.behaviour, system.costs
    dropout = behaviour.dropout_at(prices, backlog)
    joins = 1 - behaviour.balking_at(prices, backlog) if behaviour.balks else 1.0
    at_gate = joins / (dropout + system.control.admission_max)
    entering = at_gate * system.control.admission_max
    joining = arrivals @ entering.T + TINY
    # The time that a user waits for room, and the share of them who are never served.
    for_room = queueing.backlog(joining) / joining
    unserved = np.minimum(for_room * queueing.dropout, 1.0)
    mean_dropout = arrivals @ (entering * dropout).T / joining
    relative = (dropout + TINY) / (mean_dropout[..., None] + TINY)
    losing = unserved * np.minimum(mean_dropout / queueing.dropout, 1.0)
    if behaviour.sees_backlog:
        losing = unserved  # It grows until it has turned them away.
    lost = 1 - entering / (1 + relative * (losing / (1 - losing + 1e-9))[..., None])
    waited = at_gate + entering * for_room[..., None]
    each = lost + limit.waiting_weight * waited

    of_costs = ((costs.dropout * lost + costs.waiting * waited) @ arrivals[..., None])[..., 0]
    merit = prices * joining * (1 - unserved) - of_costs
    weights = (
        limit.weights_by_window(arrivals, len(system.support)).transpose(0, 2, 1) / limit.window
    )
    per_share = weights if limit.by_trickle else weights * arrivals[..., None]
    variance = lost @ (per_share * weights) * (not limit.by_trickle)
    per_wait = (mean_dropout + limit.waiting_weight)[..., None] * per_share.sum(1)[:, None]
    per_wait /= np.maximum(arrivals.sum(1), limit.demand_floor)[:, None, None]
    of_congestion = queueing.variance(joining)[..., None] * per_wait**2
    return Steady(merit, joining, each, per_share, each @ per_share, variance, of_congestion)
