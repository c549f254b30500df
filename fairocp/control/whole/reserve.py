"""The users who would be lost if the lowest price followed, with admission as the capacity allows.

A charge must count them, since no later decision can prevent them. See docs/whole-users.md.
"""

import math

import numpy as np
from scipy.special import exprel, pdtri, softmax

from fairocp.arrays import TINY, Array
from fairocp.control.step import Step
from fairocp.control.whole.estimators import Backlog
from fairocp.model.flows import Flow
from fairocp.model.system import System

FOR_THE_LOWEST = 0.1
"""The share of `users.risk` that is left for the breaches which the lowest price causes alone."""
REACH = 300
"""The queue lengths on each side of a full queue that are counted. Luck matters little to a
service whose queue strays further."""


def loses_anyway(system: System, backlog: float) -> bool:
    """Whether the lowest price loses users, at this backlog or at a large one."""
    return any(_worst_rates(system, max(backlog, system.backlog_scale)))


def reserve(step: Step, backlog: Backlog, windows: Array) -> Array:
    """The mean losses (index, stretch) within so many windows that `mean_lost` leaves out."""
    system, arrivals = step.system, backlog.likely_arrivals + TINY
    times = windows * system.step
    if system.paper_by_quota:
        return (
            _if_nobody_left(step, backlog, (windows - 1) * system.step) * system.robust.demand_swing
        )
    shares = [arrivals[classes].sum() / arrivals.sum() for classes in system.support]
    expected = np.outer(shares, _at_todays_demand(step, backlog.most_arriving, times))
    # A peak that the lowest price could not outlast is assumed to pass.
    allowed = np.floor(system.threshold / (backlog.weights + TINY))
    safe_rates = pdtri(allowed, 1 - FOR_THE_LOWEST * system.users.risk) / system.fairness.window
    return np.asarray(np.fmin(expected, np.outer(safe_rates, times)))


def usable_places(step: Step) -> float:
    """A quota leaves the places empty that a window's services free."""
    system, service = step.system, step.system.service(step.service_rate)
    if system.room_gate:
        return system.places
    freed = service.max_rate * system.step
    return max(system.places - freed, system.places / (1 + service.slope * system.step))


def _worst_rates(system: System, backlog: float) -> tuple[float, float]:
    """The highest balking share and dropout rate of any class, at the lowest price."""
    behaviour, price = system.behaviour, system.control_range.low.price
    return behaviour.balking(price, backlog).max(), behaviour.dropout(price, backlog).max()


def _if_nobody_left(step: Step, backlog: Backlog, times: Array) -> Array:
    """An overload's backlog then grows in a straight line."""
    system, (lowest, highest) = step.system, step.system.control_range
    arrival_rate, waiting = backlog.likely_arrivals.sum(), backlog.likely_waiting.sum()
    waiting = max(waiting + arrival_rate * system.step, arrival_rate / highest.admission)
    growth = max(arrival_rate - system.service(step.service_rate).rate(system.capacity), 0.0)
    rates = system.behaviour.dropout(lowest.price)
    fastest = [rates[classes].max() for classes in system.support]
    return np.outer(fastest, times * (waiting + growth * times / 2))


def _at_todays_demand(step: Step, demand: float, times: Array) -> Array:
    """A fluid of the least patient users, held up by α or by a full queue, whichever is worse."""
    system, places, waiting = step.system, usable_places(step), step.seen.waiting
    most_served = system.service(step.service_rate).rate(places)
    room, admissions = places - step.seen.queue, np.array([system.control.admission_max, 0.0])
    losses: list[float] = []
    for span in np.diff(times, prepend=0.0).tolist():
        if not losses or system.behaviour.sees_backlog:
            balking, dropout = _worst_rates(system, waiting)
        joining = demand * (1 - balking)
        starts = np.array([waiting, waiting - max(room, 0.0)])
        inflows = np.array([joining, joining - most_served])
        ends, exposures = Flow(starts, inflows, np.full(2, dropout), admissions).after(span)
        waiting, room = ends.max(), min(ends[0] - ends[1], places)
        losses.append(demand * balking * span + dropout * exposures.max())
    # The backlog's variance settles at the rate 2 f.
    by_luck = _by_luck(step, places, joining, dropout) * times * (1 - exprel(-2 * dropout * times))
    return np.asarray(np.cumsum(losses) + by_luck)


def _by_luck(step: Step, places: float, joining: float, dropout: float) -> float:
    """The rate of loss beyond a fluid's, as the queue fills or empties by chance: Erlang-A's."""
    service = step.system.service(step.service_rate)
    if not (joining > 0 and dropout > 0 and service.max_rate):
        return 0.0
    excess = np.arange(-min(math.floor(places), REACH), REACH)
    served = service.slope * np.minimum(places + excess, min(places, service.critical_queue))
    lost = dropout * excess.clip(0)
    chances = softmax(np.append(0.0, np.log(joining / (served + lost)[1:]).cumsum()))
    # Under light load that is all the loss, and under overload what the idle service adds.
    return max(float(min(chances @ lost, served[-1] - chances @ served)), 0.0)
