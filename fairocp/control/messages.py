"""What passes between a controller and the service that it controls."""

import math
import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from fairocp.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from fairocp.arrays import Array


Forecast = Callable[["Array"], "ArrayLike"]
"""From coming decision times to the total arrival rate expected in the window that each begins."""

PROPOSING = ContextVar("proposing", default=False)
"""Whether a decision is only a proposal, whose controls a guard will mend."""

_BY_CLASS = frozenset({"waiting_by_class", "dropped_by_class", "arrival_rate_by_class"})


def _check(name: str, number: float | None) -> None:
    try:
        if number is None or 0 <= number < math.inf:
            return
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number that is not negative, not {number!r}")


def check_count(name: str, number: float | None) -> None:
    _check(name, number)
    if number is not None and number % 1:
        raise InputError(f"{name} must be a whole number of users, not {number!r}")


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What an operator can measure at a decision time. No field tells one class from another.

    Parameters
    ----------
    time : float
        t.
    queue : float
        q, the users in the service queue.
    waiting : float
        z, the users who wait for admission.
    dropout_rate : float, optional
        d, the waiting users who drop out per unit of time now, under the last price. Whole
        users have none; for a fluid, `robust`, `lookahead` and `tariff` need it.
    dropped : float
        The users who were lost in the last window, those who balked included; 0 at the first step.
    arrival_rate : float
        K, the total arrival rate of the coming window; for whole users, the expected one.
    arrived : float, optional
        The users who arrived in the last window. It sharpens the fairness budget when K is only an
        estimate.
    price, admission : float, optional
        What was held in the last window, if it was not the controller's decision.
    service_rate : float, optional
        μ* in the coming window. Needed when it varies in time.
    balked : float, optional
        Those of `dropped` who left on arrival. It sharpens the guess at who is arriving.
    waited : float, optional
        The time that all users spent waiting in the last window, ∫ z. The measure `worst_user` and
        a `waiting_weight` use it, and estimate it from the other fields if it is not given.

    Raises
    ------
    InputError
        If a field is negative, or no finite number.
    """

    time: float
    queue: float
    waiting: float
    dropout_rate: float | None = None
    dropped: float
    arrival_rate: float
    arrived: float | None = None
    price: float | None = None
    admission: float | None = None
    service_rate: float | None = None
    balked: float | None = None
    waited: float | None = None

    def __post_init__(self) -> None:
        for name, field in vars(self).items():
            if type(field) is float and 0 <= field < math.inf and name not in _BY_CLASS:
                continue  # The usual case, checked without a call.
            for number in field if name in _BY_CLASS else (field,):
                _check(name, number)


def from_a_plant(fields: dict[str, Any]) -> Observation:
    """With every field given. Our own plants' need no check, which would take a 30th of a step."""
    observation = object.__new__(Observation)
    vars(observation).update(fields)
    return observation


def dropout_rate_of(observation: Observation) -> float:
    if observation.dropout_rate is None:
        raise InputError('an observation needs its dropout_rate, unless users.kind is "whole"')
    return observation.dropout_rate


@dataclass(frozen=True, kw_only=True)
class ClassObservation(Observation):
    """An `Observation` with each class in view. `nominal` needs it.

    Parameters
    ----------
    waiting_by_class, dropped_by_class, arrival_rate_by_class : sequence of float
        Each class's part of `waiting`, `dropped` and `arrival_rate`, in the scenario's order.

    Raises
    ------
    InputError
        If an entry is negative, or no finite number.
    """

    waiting_by_class: Sequence[float]
    dropped_by_class: Sequence[float]
    arrival_rate_by_class: Sequence[float]


def by_class(observation: Observation, classes: int) -> tuple[Sequence[float], ...]:
    """Each class's backlog, its arrival rate and its dropouts."""
    if not isinstance(observation, ClassObservation):
        raise InputError("nominal needs a ClassObservation; robust works from aggregates")
    fields = (
        observation.waiting_by_class,
        observation.arrival_rate_by_class,
        observation.dropped_by_class,
    )
    if set(map(len, fields)) != {classes}:
        raise InputError(f"each by_class field needs {classes} numbers, one for each class")
    return fields


@dataclass(frozen=True)
class Decision:
    """The controls to hold for the coming window.

    Parameters
    ----------
    price : float
        p.
    admission : float
        The admission rate α.
    status : str, default "ok"
        A mark on the step, such as "fallback". docs/controllers.md lists ours.
    waiting_range : pair of sequences of float, optional
        The least and the most users that each class may have waiting, if estimated.
    quota : int, optional
        For whole users, the most to admit in the window.
    unfairness : float, optional
        I at this decision, by the controller's own count of what it was told.

    Raises
    ------
    InputError
        If a number is negative or not finite, the quota is no count, or the status is not a word or
        a few. Behind `guarded`, the controls and the quota may be anything.
    """

    price: float
    admission: float
    status: str = "ok"
    waiting_range: tuple[Sequence[float], Sequence[float]] | None = None
    quota: int | None = None
    unfairness: float | None = None

    def __post_init__(self) -> None:
        if not PROPOSING.get():
            check_count("quota", self.quota)
            _check("price", self.price)
            _check("admission", self.admission)
        _check("unfairness", self.unfairness)
        if isinstance(self.status, str) and self.status.isalpha():
            return  # The usual case, checked without a pattern.
        if not (isinstance(self.status, str) and re.fullmatch(r"\w[\w -]*", self.status)):
            raise InputError(f"status must be a word or a few, not {self.status!r}")


@runtime_checkable
class Controller(Protocol):
    """A causal policy.

    Set `observes_classes = True` on it to get a `ClassObservation`. If it has a `reset()`, that is
    called before each run.
    """

    def step(self, observation: Observation) -> Decision:
        """Decide the coming window. Call it once in each.

        Parameters
        ----------
        observation : Observation
            What is measured now.

        Returns
        -------
        Decision
            The controls to hold until the next call.

        Raises
        ------
        InputError
            If the observation lacks what the policy needs, or does not follow the last by a window.
        """
        ...
