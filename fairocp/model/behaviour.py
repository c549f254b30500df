"""How users behave: the classes, and the rates that what is posted gives them for a window.

Every engine takes its rates from `Behaviour`, as numbers or as Pyomo expressions.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Discriminator,
    Tag,
    field_validator,
    model_validator,
)

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.model.fields import (
    Custom,
    NonNegative,
    Positive,
    Profile,
    Table,
    Term,
    Text,
    custom_or_built_in,
    function_of,
)
from fairocp.model.flows import Flow

# Controls, line breaks, changes of text direction and non-characters.
# Joiners stay: emoji and Persian need them.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Logistic(Table):
    """An S-shaped dropout rate: 0 at price 0, steepest at `midpoint`, and tending to `ceiling`."""

    kind: Literal["logistic"]
    midpoint: NonNegative
    steepness: Positive
    ceiling: NonNegative


Dropout = Annotated[
    Annotated[Logistic, Tag("<built-in>")] | Annotated[Custom, Tag("<custom>")],
    Discriminator(custom_or_built_in),
]


class UserClass(Table):
    """A class of users: `price_sensitivity` is r_i1, `base_dropout` r_i2 and `demand` K_i."""

    name: Text
    demand: Profile
    price_sensitivity: NonNegative | None = None
    base_dropout: NonNegative = 0.0
    dropout: Dropout | None = None
    initial_waiting: NonNegative = 0.0

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if _UNPRINTABLE.search(name) or name != name.strip() or len(name) > 200:
            raise ValueError(
                "must be at most 200 printable characters, with no space at either end"
            )
        return name

    @model_validator(mode="after")
    def _one_dropout(self) -> Self:
        if (self.price_sensitivity is None) == (self.dropout is None):
            raise ValueError("needs either price_sensitivity or dropout, and not both")
        return self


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


class Behaviour:
    """The rates of all classes at once. They are constant within a window."""

    def __init__(self, classes: Sequence[UserClass]) -> None:
        self._classes = classes
        self.linear = all(user.dropout is None for user in classes)
        """Whether every dropout rate is r_i1 p + r_i2."""
        self.sensitivities = np.array([user.price_sensitivity or 0.0 for user in classes])
        self._base_dropouts = np.array([user.base_dropout for user in classes])

    def dropout(self, price: float) -> Array:
        """f_i(p)."""
        if self.linear:
            return self.sensitivities * price + self._base_dropouts
        return np.array([float(dropout_rate(user, float(price))) for user in self._classes])

    def dropout_at(self, prices: Array) -> Array:
        """A row of those for each price."""
        if self.linear:
            return np.outer(prices, self.sensitivities) + self._base_dropouts
        return np.array([self.dropout(price) for price in prices])

    def dropout_terms(self) -> list[Callable[[Term], Term]]:
        """Each f_i, as a function that a Pyomo model can call."""
        return [partial(dropout_rate, user) for user in self._classes]

    def flow(self, waiting: Array, arrivals: Array, price: float, admission: float) -> Flow:
        """The demand queues through a window that begins with `waiting`, under these controls."""
        return Flow(waiting, arrivals, self.dropout(price), admission)
