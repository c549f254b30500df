"""What every estimator keeps: the fairness ledger, and a best guess at the classes' queues."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from fairocp.arrays import Array
from fairocp.control.forecast import Persistence
from fairocp.control.messages import Observation
from fairocp.control.step import Step
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case, System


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

    def reset(self) -> None:
        self.ledger = Ledger(self._system)
        self._persistence = Persistence()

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
        system = self._system.of_classes(classes).starting_at(initial, waiting)
        arrivals, windows = self._persistence.mean * split, system.posting.left(step.window)
        return Case.steady(system, arrivals, step.service_rate, windows)
