"""The dropout law f_i(p) and the service law μ(q). Only the plants have their own copy of μ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.scenario.fields import Custom, Logistic
from fairocp.scenario.schema import UserClass

if TYPE_CHECKING:
    from pyomo.core.expr import NumericValue

Term: TypeAlias = Union[float, "NumericValue"]
"""A number or a Pyomo expression."""


@dataclass(frozen=True)
class ServiceLaw:
    """μ(q) = μ* min(q / q_c, 1): a sloping piece up to `critical_queue`, and then a flat one."""

    max_rate: float
    critical_queue: float

    @property
    def slope(self) -> float:
        """dμ/dq on the sloping piece, which is also the rate at which a short queue decays."""
        return self.max_rate / self.critical_queue

    def rate(self, queue: float) -> float:
        """μ(q)."""
        return self.max_rate * min(queue / self.critical_queue, 1)

    def served(self, queue: float, time: float) -> float:
        """The users who are served in `time`, while q stays as it is."""
        return time * self.max_rate * min(queue / self.critical_queue, 1)

    def piece(self, queue: float) -> tuple[float, float]:
        """The intercept and the slope of the piece that q is on."""
        return (self.max_rate, 0.0) if queue >= self.critical_queue else (0.0, self.slope)

    def chord(self, low: float, high: float, steepest: float) -> tuple[float, float]:
        """The intercept and the slope of a line that is under μ from `low` to `high`."""
        at_low = min(self.slope * low, self.max_rate)
        at_high = min(self.slope * high, self.max_rate)
        distinct = high > low * (1 + 1e-9)
        slope = min((at_high - at_low) / (high - low), steepest) if distinct else 0.0
        return at_low - slope * low, slope

    def least_left(self, queue: float, time: float) -> float:
        """A lower bound on q after `time`, since μ is under both of its pieces."""
        return max(queue - self.max_rate * time, queue * math.exp(-self.slope * time))


def utilisation(queue: Array, critical_queue: float) -> Array:
    """μ(q) / μ*, for many queue lengths at once."""
    return np.minimum(queue / critical_queue, 1)


def function_of(custom: Custom, key: str) -> Callable[..., Any]:
    """A user's function, which a scenario that was read from a file knows by name only."""
    if custom.function is None:
        raise InputError(
            f"{key} is the Python function {custom.name!r}, which a file cannot hold: "
            f"pass it with load_scenario(..., {{{key!r}: {custom.name}}})"
        )
    return custom.function


def _logistic(curve: Logistic, price: Term) -> Term:
    if isinstance(price, float | int):
        tanh = math.tanh
    else:
        from pyomo.core import tanh  # type: ignore[no-redef]
    at_zero = math.tanh(-curve.steepness * curve.midpoint / 2)
    rise = tanh(curve.steepness / 2 * (price - curve.midpoint)) - at_zero
    return curve.ceiling / (1 - at_zero) * rise


def dropout_rate(user: UserClass, price: Term) -> Term:
    """f_i(p)."""
    if user.dropout is None:
        if not user.price_sensitivity:
            return user.base_dropout
        return user.price_sensitivity * price + user.base_dropout
    if isinstance(user.dropout, Logistic):
        return _logistic(user.dropout, price) + user.base_dropout
    key = f"classes.{user.name}.dropout"
    function = function_of(user.dropout, key)
    if isinstance(price, float | int):
        return function(price) + user.base_dropout
    try:
        return function(price) + user.base_dropout
    except Exception as error:
        raise InputError(
            f"{key} fails on a Pyomo expression ({type(error).__name__}); write it with arithmetic "
            "and the functions of pyomo.environ, such as exp, and with no if, min or max"
        ) from error
