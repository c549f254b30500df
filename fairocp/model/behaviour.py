"""A class of users, and the rate at which they drop out."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import (
    Discriminator,
    Tag,
    field_validator,
    model_validator,
)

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
