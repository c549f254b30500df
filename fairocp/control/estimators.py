"""What every estimator keeps: the fairness ledger, and a best guess at the mix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import softmax

from fairocp.arrays import Array
from fairocp.control.forecast import Persistence
from fairocp.control.messages import Observation, dropout_rate_of
from fairocp.control.step import Step
from fairocp.model.controls import Controls
from fairocp.model.flows import survival
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case, System

PRICES_COMPARED = 21
"""Classes are ranked by their mean losses over this many prices."""
TELLING_SHARE = 0.05
"""A price tells two classes apart if their rates differ by this share of the most that they do."""
SHORTEST_MEMORY = 10
"""Evidence fades over T_I, or over this many windows, so that one noisy window cannot decide."""
FIRST_EVIDENCE = 1e-3
"""The first backlog hints at the split of the arrivals, but any real evidence outweighs it."""
MOST_CLASSES = 4
"""With balking or whole users, so many classes stand for all. More only make a plan slower."""
PRIOR_WEIGHT = 4e-3
"""Of an even split, against one window: a loss share errs by about 0.02, and a class's by 0.3."""
STEEPEST_TILT = 1e3
"""An exponential tilt this steep puts practically everyone in the class at one end."""


class Interval(NamedTuple):
    least: float
    most: float


def arrival_bounds(system: System, told: float) -> Interval:
    """What the coming K can be."""
    error, margin = system.robust.arrivals_error, system.robust.arrivals_margin
    return Interval(max(told * (1 - error) - margin, 0.0), told * (1 + error) + margin)


def estimate_bounds(system: System, arrivals: Interval) -> Interval:
    """What `arrival_bounds` can come to, for any estimate of a K within these bounds."""
    error, margin = system.robust.arrivals_error, system.robust.arrivals_margin
    lowest_told = max(arrivals.least - margin, 0.0) / (1 + error)
    highest_told = (arrivals.most + margin) / (1 - error)
    return Interval(
        arrival_bounds(system, lowest_told).least, arrival_bounds(system, highest_told).most
    )


class Guess(NamedTuple):
    """The likely state of these classes, which stand for all. No guarantee rests on it."""

    classes: Sequence[int]
    waiting: Array
    split: Array | float
    """From the arrival rates that the estimator is told to those of these classes."""


class Estimator(ABC):
    observes_classes = False
    waiting_range: tuple[Sequence[float], Sequence[float]] | None = None
    """The least and the most users that each class may have waiting."""

    def __init__(self, system: System) -> None:
        self._system = system

    @property
    def system(self) -> System:
        """With the users as they are now believed to be."""
        return self._system

    def reset(self) -> None:
        self.ledger = Ledger(self._system)
        self._persistence = Persistence()
        self.trickle = self._system.initial_trickle
        """y now, if the measure counts it."""

    @abstractmethod
    def check(self, observation: Observation) -> None:
        """Refuse an observation that lacks something, before anything has changed."""

    @abstractmethod
    def see(self, step: Step) -> None:
        """Book the window that has passed, and bound the coming one."""

    @abstractmethod
    def guess(self, step: Step) -> Guess: ...

    def rest_of_hold(self, step: Step) -> Case:
        """The likely course of demand and service, until the price may change again."""
        classes, waiting, split = self.guess(step)
        initial = step.initial.model_copy(update={"price": None})
        system, spread = self.system.planned_as(classes)
        system = system.starting_at(initial, waiting @ spread, self.trickle)
        arrivals, windows = self._persistence.mean * split, system.posting.left(step.window)
        return Case.steady(system, arrivals @ spread, step.service_rate, windows)


def _compared(system: System) -> tuple[Array, Array]:
    """The dropout rates (price, class), and an order of the classes by what they lose.

    With balking, that is the order of the shares lost while admission is open.
    """
    prices = np.linspace(system.control.price_min, system.control.price_max, PRICES_COMPARED)
    backlog = system.service_scale / system.control.admission_max
    table = system.behaviour.dropout_at(prices, backlog)
    if not system.behaviour.balks:
        return table, table.mean(0)
    joining = 1 - system.behaviour.balking_at(prices, backlog)
    return table, 1 - (joining / (1 + table / system.control.admission_max)).mean(0)


def mean_rates(system: System) -> Array:
    """Each class's dropout rate, over the range of prices."""
    return np.asarray(_compared(system)[0].mean(0))


def standing_for_all(system: System) -> list[int]:
    """A few classes, spread from the most elastic to the least."""
    order = np.argsort(-_compared(system)[1], kind="stable")
    ranks = np.linspace(0, len(order) - 1, min(len(order), MOST_CLASSES)).round().astype(int)
    return list(order[ranks].tolist())


class MixEstimate:
    """Treats all users as a blend of two classes: the most and the least elastic.

    The elastic backlog is what is left of the last one measured, plus its share of what arrivals
    have added since. Each measurement at a price that tells the two apart corrects both.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        table, self._elasticities = _compared(system)
        order = np.argsort(self._elasticities, kind="stable").tolist()
        self._elastic, self._inelastic = order[-1], order[0]
        self.classes = list(dict.fromkeys([self._elastic, self._inelastic]))
        widest = float(abs(table[:, self._elastic] - table[:, self._inelastic]).max())
        self._telling = TELLING_SHARE * widest
        self._memory = math.exp(-1 / max(system.lag, SHORTEST_MEMORY))
        self._measured = False
        self._left = 0.0
        """What remains of the elastic backlog that was last measured."""
        self._added = 0.0
        """What the arrivals since then would have added to it, were they all elastic."""
        self._elastic_seen = self._all_seen = 0.0

    @property
    def _elastic_share(self) -> float:
        """Of the arrivals. Before any evidence, all are taken to be elastic."""
        if self._all_seen <= 0:
            return 1.0
        return min(max(self._elastic_seen / self._all_seen, 0.0), 1.0)

    @property
    def split(self) -> Array:
        """Each of `classes`' share of the arrivals."""
        if len(self.classes) == 1:
            return np.ones(1)
        return np.array([self._elastic_share, 1 - self._elastic_share])

    def waiting(self, total: float) -> Array:
        """Each of `classes`' part of a backlog."""
        if not self._measured or len(self.classes) == 1:
            return total * self.split
        elastic = min(self._left + self._elastic_share * self._added, total)
        return np.array([elastic, total - elastic])

    def among_all_classes(self, blend: Array) -> Array:
        """The most even mix of all classes that has the same total and the same mean losses."""
        rates, total = self._elasticities, blend.sum()
        if len(blend) == len(rates) > 2:
            return np.asarray(blend[np.argsort(self.classes)])
        spread = np.ptp(rates)
        if not (spread and total):
            return np.full(len(rates), total / len(rates))
        heights = (rates - rates.min()) / spread

        def mix(tilt: float) -> Array:
            return np.asarray(softmax(tilt * heights))

        def excess(tilt: float) -> float:
            return float(mix(tilt) @ heights - heights[self.classes] @ blend / total)

        if excess(-STEEPEST_TILT) >= 0:
            return total * mix(-STEEPEST_TILT)
        if excess(STEEPEST_TILT) <= 0:
            return total * mix(STEEPEST_TILT)
        return total * mix(brentq(excess, -STEEPEST_TILT, STEEPEST_TILT))

    def update(self, before: Observation, held: Controls, now: Observation) -> None:
        """Take in the window between two observations."""
        step, rates = self._system.step, self._system.behaviour.dropout(held.price, before.waiting)
        fast, slow = float(rates[self._elastic]), float(rates[self._inelastic])
        kept, kept_of_arrivals = survival((fast + held.admission) * step)
        self._left *= kept
        self._added = self._added * kept + before.arrival_rate * step * kept_of_arrivals
        self._elastic_seen *= self._memory
        self._all_seen *= self._memory
        if abs(fast - slow) > self._telling:
            elastic = (dropout_rate_of(now) - slow * now.waiting) / (fast - slow)
            self._correct(min(max(elastic, 0.0), now.waiting), now.waiting)

    def _correct(self, elastic: float, total: float) -> None:
        if self._measured:
            self._elastic_seen += elastic - self._left
            self._all_seen += self._added
        else:
            self._elastic_seen += FIRST_EVIDENCE * elastic
            self._all_seen += FIRST_EVIDENCE * total
        self._left, self._added, self._measured = elastic, 0.0, True


class SplitEstimate(MixEstimate):
    """For users who balk. Between two S-shaped curves, a blend of them is no stand-in for a third.

    Both kinds of loss are linear in the split of the arrivals, so that is fitted by least squares.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.classes = standing_for_all(system)
        count = len(self.classes)
        self._behaviour = system.of_classes(self.classes).behaviour
        self._split = np.full(count, 1 / count)
        self._backlogs: Array | None = None
        """What the backlog would be, had all users been of each class."""
        self._products = np.zeros((count, count + 1))
        """Fading sums of the normal equations, with their right side last."""

    @property
    def split(self) -> Array:
        return self._split

    def waiting(self, total: float) -> Array:
        parts = self._split * (1.0 if self._backlogs is None else self._backlogs)
        return total * (parts / parts.sum() if parts.sum() > 0 else self._split)

    def update(self, before: Observation, held: Controls, now: Observation) -> None:
        step, everyone = self._system.step, np.ones(len(self.classes))
        start = before.waiting * everyone if self._backlogs is None else self._backlogs
        flow = self._behaviour.flow(start, before.arrival_rate * everyone, *held, before.waiting)
        self._backlogs, exposure = flow.after(step)
        balkers, dropouts = flow.balkers * step * everyone, flow.dropout * exposure
        rows = [[*(balkers + dropouts), now.dropped]]
        if now.balked is not None:
            rows = [[*balkers, now.balked], [*dropouts, now.dropped - now.balked]]
        shares = np.array(rows) * self._system.fairness.aggregate_weight(before.arrival_rate) / step
        self._products = self._memory * self._products + shares[:, :-1].T @ shares
        self._split = _nearest_split(self._products)


def _nearest_split(products: Array) -> Array:
    """The shares, not negative and with a sum of 1, that best meet these normal equations."""
    count = len(products)
    # A last equation asks for the sum, and outweighs all others.
    of_the_sum = 1e3 * (1 + products.max())
    matrix = products[:, :-1] + PRIOR_WEIGHT * np.eye(count) + of_the_sum
    root = np.linalg.cholesky(matrix)
    right_side = np.linalg.solve(root, products[:, -1] + PRIOR_WEIGHT / count + of_the_sum)
    shares, _ = nnls(root.T, right_side)
    return np.asarray(shares / shares.sum())
