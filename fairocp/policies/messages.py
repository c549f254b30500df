"""What passes between a controller and the service that it controls."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fairocp.errors import InputError

Forecast = Callable[[Any], Any]
"""From an array of coming decision times to the total arrival rate expected in the window that each begins."""


def _check(name: str, number: float | None) -> None:
    try:
        if number is None or 0 <= number < math.inf:
            return
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number that is not negative, not {number!r}")


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What an operator can measure at a decision time. No field tells one class from another."""

    time: float
    queue: float
    """q, the users in the service queue."""
    waiting: float
    """z, the users who wait for admission."""
    dropout_rate: float
    """d, the users who drop out per unit of time now, under the price of the last window."""
    dropped: float
    """The users who dropped out in the last window; 0 at the first step."""
    arrival_rate: float
    """K, the total arrival rate of the coming window."""
    arrived: float | None = None
    """The users who arrived in the last window. It sharpens the fairness budget when K is only an estimate."""
    price: float | None = None
    """The price held in the last window, if it was not the controller's."""
    admission: float | None = None
    """The admission rate held in the last window, if it was not the controller's."""
    service_rate: float | None = None
    """μ* in the coming window. Needed when it varies in time."""

    def __post_init__(self) -> None:
        for name, field in vars(self).items():
            if name.endswith("_by_class"):
                for number in field:
                    _check(name, number)
            else:
                _check(name, field)


@dataclass(frozen=True, kw_only=True)
class ClassObservation(Observation):
    """An observation with each class in view, in the scenario's order. `nominal` needs it."""

    waiting_by_class: Sequence[float]
    dropped_by_class: Sequence[float]
    arrival_rate_by_class: Sequence[float]


@dataclass(frozen=True)
class Decision:
    """The price p and the admission rate α to hold for the coming window.

    `status` is `ok`, or the gravest of: `fallback` (no control could hold the limits), `rate_limit` (a rate
    limit had to give way), `unexplained` (the measurements contradict the model or the stated error bounds),
    `no_plan` (`lookahead` acted as `robust`) and `no_barrier` (the guard alone held the limits).
    """

    price: float
    admission: float
    status: str = "ok"
    waiting_range: tuple[Sequence[float], Sequence[float]] | None = None
    """The least and the most users that each class may have waiting, where the controller estimates it."""

    def __post_init__(self) -> None:
        _check("price", self.price)
        _check("admission", self.admission)
        if self.status != "ok" and not (
            isinstance(self.status, str) and re.fullmatch(r"\w[\w -]*", self.status)
        ):
            raise InputError(f"status must be a word or a few, not {self.status!r}")


class Controller(Protocol):
    """A causal policy. Set `observes_classes = True` to get a `ClassObservation`; `reset()` is optional."""

    def step(self, observation: Observation) -> Decision: ...
