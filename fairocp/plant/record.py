"""What either plant keeps of a run."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.system import TOLERANCE, Case, System


class Record(ABC):
    """Row k of a state is its value at decision k; row k of a control or a flow is window k's."""

    def __init__(self, case: Case) -> None:
        self.case, self.system = case, case.system
        windows, classes = case.arrivals.shape
        self.window = 0
        self.price, self.admission = np.zeros(windows), np.zeros(windows)
        self.exposure = np.zeros((windows, classes))
        """∫ x over each window."""
        self.waiting = np.zeros((windows + 1, classes))
        self.queue = np.zeros(windows + 1)
        self.spent = np.zeros((windows + 1, len(self.system.support)))
        """Each fairness index's integrand, integrated from time 0 and divided by T_I."""
        self.balked = np.zeros((windows, classes))
        """Users who left on arrival."""
        self.paid = np.zeros(windows)
        self.trickle = np.tile(self.system.initial_trickle, (windows + 1, 1))
        """y, if the measure counts it."""
        self.waiting[0], self.queue[0] = self.system.initial_waiting, self.system.initial.queue

    @property
    @abstractmethod
    def arrived(self) -> Array:
        """Users who arrived (window, class)."""

    @property
    @abstractmethod
    def admitted(self) -> Array:
        """Users admitted (window, class)."""

    @property
    @abstractmethod
    def dropped(self) -> Array:
        """Users who were lost, by balking or by dropping out (window, class)."""

    @abstractmethod
    def dropped_in(self, k: int) -> Array:
        """Row k of `dropped`."""

    @abstractmethod
    def spent_at_far_end(self, k: int) -> Array:
        """`spent` at the time within window k that is T_I before some decision."""

    def unfairness_now(self) -> float:
        """I at the coming decision time."""
        system, now = self.system, self.spent[self.window]
        if (then := self.window - math.ceil(system.lag)) < 0:
            return max(now.tolist()) + system.initial.unfairness * (1 - self.window / system.lag)
        return max(0.0, *(now - self.spent_at_far_end(then)).tolist())

    def last_objective(self) -> float:
        """What the window that has just ended added to the objective."""
        k, costs = self.window - 1, self.system.costs
        objective = float(self.paid[k])
        if costs.waiting or costs.dropout:
            objective -= costs.waiting * sum(self.exposure[k].tolist())
            objective -= costs.dropout * sum(self.dropped_in(k).tolist())
        if self.window == len(self.paid):
            objective -= costs.unserved * sum(self.waiting[-1].tolist())
        return objective

    @property
    def revenue(self) -> Array:
        """Revenue so far, at each decision time and at the horizon."""
        return np.append(0.0, np.cumsum(self.paid))

    @property
    def costs(self) -> float:
        """Of all the waiting, the dropouts and the users who are left in a finished run."""
        costs = self.system.costs
        on_the_way = costs.waiting * self.exposure.sum() + costs.dropout * self.dropped.sum()
        return float(on_the_way + costs.unserved * self.waiting[-1].sum())

    @property
    def objective(self) -> float:
        return float(self.revenue[-1]) - self.costs


class Applied(NamedTuple):
    """A run's controls without its states, which is all that the rules on the controls need."""

    system: System
    price: Array
    admission: Array


def too_fast(plant: Record | Applied) -> Array:
    """Whether each window's controls break a rate limit."""
    initial, moves = plant.system.initial, plant.system.largest_moves

    def breaks(series: Array, before: float | None, move: float) -> Array:
        changes = np.diff(series, prepend=series[0] if before is None else before)
        return abs(changes) > move * (1 + TOLERANCE)

    price = breaks(plant.price, initial.price, moves.price)
    return price | breaks(plant.admission, initial.admission, moves.admission)


def off_hold(plant: Record | Applied) -> Array:
    """Whether each window's price differs from the one that its hold began with."""
    posting, windows = plant.system.posting, len(plant.price)
    posted = plant.price[posting.firsts(windows)][posting.holds(windows)]
    return np.asarray(abs(plant.price - posted) > TOLERANCE * plant.system.control.price_max)


def off_levels(plant: Record | Applied) -> Array:
    """Whether each window's price is none of the levels."""
    if not (levels := plant.system.posting.levels):
        return np.zeros(len(plant.price), dtype=bool)
    distance = abs(plant.price[:, None] - levels).min(1)
    return np.asarray(distance > TOLERANCE * plant.system.control.price_max)


def price_changes(plant: Record) -> Array:
    """The windows that begin with a new price, beyond a solver's rounding."""
    moved = abs(np.diff(plant.price)) > TOLERANCE * plant.system.control.price_max
    return np.flatnonzero(moved) + 1
