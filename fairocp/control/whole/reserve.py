"""The reserve: a forecast of what the fallback would add to I, from now to each coming decision.

The fallback is the lowest price, with admission as the capacity allows. See docs/whole-users.md.
"""

import math
from itertools import starmap
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from fairocp.arrays import TINY, Array, shares_of
from fairocp.control.step import Step
from fairocp.control.whole.congestion import congestion
from fairocp.control.whole.outlook import Outlook
from fairocp.model import flows

FOR_THE_LOWEST = 0.1
"""The share of `users.risk` that is left for the breaches which the lowest price causes alone."""
NO_ROOM = "the users who are lost at any price leave no room under fairness.threshold"
"""Why a price is held at its lowest."""
SHARES_TRIED = np.linspace(1, 0, 33)[:, None]
"""Of a congestion that the lowest price could not outlast."""
SLIGHT_FALL = 1.25
"""A fall in demand by less than this factor hardly widens the losses' spread."""
DEVIATIONS = 2.5
"""Of two forecasts, the graver is the one whose mean and this many standard deviations are more."""


class Reserve(NamedTuple):
    """In units of I (index, time)."""

    mean: Array
    variance: Array
    unit: Array
    """What one lost user adds."""
    averted: Array
    """The share of a user who is lost now that the fallback would have lost in any case."""

    def gravity(self) -> Array:
        return np.asarray(self.mean + DEVIATIONS * np.sqrt(self.variance))


def reserve(step: Step, outlook: Outlook, times: Array, *, paused: bool = False) -> Reserve:
    """The gravest of three forecasts. If `paused`, nobody is admitted in the coming window.

    Demand stays as it is; or it falls back to the least of the last T_I; or it falls by all of
    `robust.demand_swing`, which matters through the users who already wait.
    """
    fallback, swing = (
        _Fallback(step, outlook, times, paused=paused),
        step.system.robust.demand_swing,
    )
    gravest, fall = fallback.at(1.0, 1.0), min(outlook.fall, swing)
    others = [(1 / fall, fall)] * (fall > SLIGHT_FALL)
    others += [(0.0, swing)] * (swing > 1 and outlook.posted > 0)
    for other in starmap(fallback.at, others):
        gravest = Reserve(*np.where(other.gravity() > gravest.gravity(), other, gravest))
    return gravest


class _Fallback:
    """All classes wait as one, at their mean dropout rate, and each then counts with its own."""

    def __init__(self, step: Step, outlook: Outlook, times: Array, *, paused: bool) -> None:
        self._step, self._outlook, self._times = step, outlook, times
        system, behaviour = outlook.likely, outlook.likely.behaviour
        lowest, highest = system.control_range
        self._admission, self._demand = highest.admission, float(outlook.arrivals.sum())
        if system.fairness.by_trickle:  # A trickle keeps coming when nobody else does.
            self._demand = max(self._demand, system.fairness.demand_floor)
        self._split = shares_of(outlook.arrivals)
        coming = self._demand * min(system.step, 1 / highest.admission) + 1
        backlog = outlook.posted + coming
        self._mix = (outlook.waiting + coming * self._split) / backlog
        self._dropout = behaviour.dropout(lowest.price, backlog)
        self._balking = behaviour.balking(lowest.price) if behaviour.balks else 0 * self._split
        if behaviour.balks_at_backlog:
            # Those whom the backlog deters count as if it had lost them itself.
            deterred = behaviour.balking(lowest.price, backlog) - self._balking
            self._dropout = self._dropout + deterred * self._demand / backlog
        self._mean_dropout = float(self._mix @ self._dropout)
        self._congestion = congestion(system, outlook.service_rate, self._mean_dropout)
        self._pause = system.step * paused
        self._after_pause = 0 * self._split
        """The further share that balks at the backlog which a pause leaves posted for a window."""
        self._at_posted = 0 * self._split
        """The same for a trickle in the coming window, however soon the gate clears the backlog."""
        if system.fairness.by_trickle and behaviour.balks_at_backlog:
            self._at_posted = behaviour.balking(lowest.price, outlook.posted) - self._balking
        if paused and behaviour.balks_at_backlog:
            left = outlook.posted + self._demand * system.step
            self._after_pause = behaviour.balking(lowest.price, left) - self._balking

    def at(self, arriving: float, fall: float) -> Reserve:
        """If this share of today's demand comes, and users weigh as if it fell by `fall`."""
        limit, times = self._step.system.fairness, self._times
        demand, dropout, admission = self._demand * arriving, self._mean_dropout, self._admission
        weights = limit.heaviest(self._outlook.weights, fall) / limit.window
        harm = self._dropout + limit.waiting_weight
        joining = demand * float(self._split @ (1 - self._balking))
        if limit.by_trickle:
            # A trickle is about the backlog over the demand, and no luck strikes it one by one.
            balkers, chance = weights @ self._balking, np.zeros((2, len(weights)))
            per_wait = by_gate = weights @ harm / max(self._demand / fall, limit.demand_floor)
        else:
            counted = np.array([demand * self._split * self._balking, self._mix * self._dropout])
            balkers, chance = weights @ counted[0], counted @ np.square(weights).T
            per_wait = weights @ (self._mix * harm)
            by_gate = weights @ self._mix * limit.waiting_weight
        # The variance for each unit of time that is waited for α, where no queue is full.
        of_gate = chance[1] + 2 * by_gate**2 / (dropout + admission)

        at_gate = joining / (dropout + admission)
        entering = at_gate * admission
        luck, excess = self._congestion.luck(entering), entering - self._congestion.served
        congested = luck.backlog + max(excess, 0.0) / self._congestion.dropout
        share = arriving and self._share_that_lasts(
            balkers + per_wait * at_gate,
            chance[0] + of_gate * at_gate,
            per_wait * congested,
            chance[1] * congested + per_wait**2 * luck.variance,
        )
        waited, waited_at_gate = self._waited(joining, min(excess, share * excess))
        settled = times / (luck.memory + TINY)
        once, twice = exprel(-settled), exprel(-2 * settled)
        waited += share * luck.backlog * times * (1 - twice)
        by_luck = share * luck.variance * times * (1 - 2 * once + twice)
        mean = np.array([balkers, per_wait]).T @ (times, waited)
        deterred = self._after_pause * (1.0 if limit.by_trickle else demand * self._split)
        mean += np.outer(weights @ deterred, (times - self._pause).clip(0, self._pause))
        mean += np.outer(weights @ self._at_posted, np.minimum(times, self._step.system.step))
        sources = np.array([chance[0], chance[1], of_gate, per_wait**2]).T
        variance = sources @ (times, waited - waited_at_gate, waited_at_gate, by_luck)
        users, zero = self._step.seen.queue + self._outlook.posted - at_gate, 0 * mean
        crowding = self._congestion.crowding(entering, users)
        averted = crowding * -np.expm1(-dropout * times) * (not limit.by_trickle)
        return Reserve(mean, variance, weights.max(1, keepdims=True) + zero, averted + zero)

    def _share_that_lasts(
        self, mean: Array, variance: Array, congested: Array, of_congested: Array
    ) -> float:
        """A peak that the lowest price could not outlast is assumed to pass. These are rates."""
        system = self._step.system
        deviations, window = -ndtri(FOR_THE_LOWEST * system.users.risk), system.fairness.window
        spread = np.sqrt((variance + SHARES_TRIED * of_congested) * window)
        highest = ((mean + SHARES_TRIED * congested) * window + deviations * spread).max(1)
        return float(SHARES_TRIED[highest <= system.threshold].max(initial=0.0))

    def _waited(self, joining: float, excess: float) -> tuple[Array, Array]:
        """∫ z of a fluid in all, and the part of it for which α alone accounts."""
        seen, dropout, admission = self._step.seen, self._mean_dropout, self._admission
        waiting, queue, pause, paused = self._outlook.posted, seen.queue, self._pause, 0.0
        if self._step.system.fairness.by_trickle:
            waiting = max(waiting, joining * float(self._outlook.trickle.min()))
        if pause:
            shut = flows.Flow(np.array([waiting]), np.array([joining]), np.array([dropout]), 0.0)
            (waiting,), (paused,) = shut.after(pause)
            queue = self._step.system.service(self._outlook.service_rate).least_left(queue, pause)
        times, at_gate = self._times - pause, joining / (dropout + admission)
        behind = waiting - at_gate - max(self._congestion.places - queue, 0.0)
        # The queue is full from when its room is used up, or until those behind it have gone.
        full_for = times
        if behind < 0:
            full_for = (times + behind / excess).clip(0) if excess > 0 else 0 * times
        elif excess < 0:
            drained = math.log1p(dropout * behind / -excess) / dropout if dropout else math.inf
            full_for = np.minimum(times, min(drained, behind / -excess))
        start, inflow = np.array([[waiting], [max(behind, 0.0)]]), np.array([[joining], [excess]])
        drain = np.array([[dropout + admission], [dropout]])
        open_gate, held_up = flows.exposure(start, inflow, drain, np.array([times, full_for]))
        waited = np.maximum(open_gate, np.minimum(open_gate, at_gate * times) + held_up)
        return waited + paused, open_gate + paused
