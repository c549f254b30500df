"""How users behave: the classes, and the rates that what is posted gives them for a window.

What is posted is the price p, and the backlog z at the window's start. Of those who arrive, the
share b_i(p, z) balks, and those who wait drop out at the rate f_i(p, z). Every engine takes these
from `Behaviour`, as numbers or as Pyomo expressions.
"""

import inspect
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    Discriminator,
    Field,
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


class Balking(Logistic):
    """The share who leave at once. Each user in the backlog deters as `backlog_cost` of price."""

    ceiling: Annotated[NonNegative, Field(le=1)] = 1.0
    backlog_cost: NonNegative = 0.0


BalkingCurve = Annotated[
    Annotated[Balking, Tag("<built-in>")] | Annotated[Custom, Tag("<custom>")],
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
    balking: BalkingCurve | None = None
    backlog_sensitivity: NonNegative = 0.0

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
        given = (self.price_sensitivity is not None) + (self.dropout is not None)
        if given == 2 or not (given or self.balking):
            raise ValueError("needs either price_sensitivity or dropout, and not both")
        return self

    @property
    def functions(self) -> dict[str, Custom]:
        """Its curves that are a user's Python functions, by key."""
        curves = {"dropout": self.dropout, "balking": self.balking}
        return {key: curve for key, curve in curves.items() if isinstance(curve, Custom)}


def _logistic(curve: Logistic, price: Term) -> Term:
    if isinstance(price, float | int):
        tanh: Callable[[Term], Term] = math.tanh
    elif isinstance(price, np.ndarray):
        tanh = np.tanh
    else:
        from pyomo.core import tanh  # type: ignore[no-redef]
    at_zero = math.tanh(-curve.steepness * curve.midpoint / 2)
    rise = tanh(curve.steepness / 2 * (price - curve.midpoint)) - at_zero
    return curve.ceiling / (1 - at_zero) * rise


def takes_backlog(custom: Custom) -> bool:
    """Whether a user's function has a second argument that is required, or is named `backlog`."""
    if isinstance(custom.function, _Scaled):
        return custom.function.with_backlog
    try:
        _, second, *_ = inspect.signature(custom.function or abs).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name == "backlog")


def _call(custom: Custom, key: str, with_backlog: bool, price: Term, backlog: Term) -> Term:
    function = function_of(custom, key)
    arguments = (price, backlog) if with_backlog else (price,)
    if all(isinstance(one, float | int) for one in arguments):
        return function(*arguments)
    try:
        return function(*arguments)
    except Exception as error:
        raise InputError(
            f"{key} fails on a Pyomo expression ({type(error).__name__}); write it with arithmetic "
            "and the functions of pyomo.environ, such as exp, and with no if, min or max"
        ) from error


class Factors(NamedTuple):
    """How far users differ from a model of them."""

    price: float = 1.0
    """Waiting users drop out as the model's would at this many times the price."""
    base: float = 1.0
    """Their dropout from impatience or the backlog is this many times the model's."""
    balking: float = 1.0
    """Those who arrive balk as the model's would at this many times the price."""


def scaled(user: UserClass, factors: Factors) -> UserClass:
    """The class as it would be with these factors."""
    changes = {
        "price_sensitivity": user.price_sensitivity and user.price_sensitivity * factors.price,
        "dropout": _scaled_curve(user.dropout, factors.price, _times),
        "base_dropout": user.base_dropout * factors.base,
        "backlog_sensitivity": user.backlog_sensitivity * factors.base,
        "balking": _scaled_curve(user.balking, factors.balking, _odds_times),
    }
    return user.model_copy(update=changes)


Scaling = Callable[[Term, Term], Term]
"""A user's function may fail beyond the range of prices, so a factor scales its result instead."""


def _times(rate: Term, factor: Term) -> Term:
    return factor * rate


def _odds_times(share: Term, factor: Term) -> Term:
    return factor * share / (1 + (factor - 1) * share)


def _scaled_curve(
    curve: Logistic | Custom | None, factor: float, scaling: Scaling
) -> Logistic | Custom | None:
    if curve is None or factor == 1:
        return curve
    if isinstance(curve, Custom):
        function = function_of(curve, curve.name), takes_backlog(curve)
        return curve.model_copy(update={"function": _Scaled(*function, scaling, factor)})
    changes = {"midpoint": curve.midpoint / factor, "steepness": curve.steepness * factor}
    if isinstance(curve, Balking):
        changes["backlog_cost"] = curve.backlog_cost / factor
    return curve.model_copy(update=changes)


class _Scaled(NamedTuple):
    function: Callable[..., Term]
    with_backlog: bool
    scaling: Scaling
    factor: float

    def __call__(self, *posted: Term) -> Term:
        return self.scaling(self.function(*posted), self.factor)


Curve = Callable[[Term, Term], Term]
"""A function of the price and the backlog."""


class Law(NamedTuple):
    """How the users of one demand queue behave."""

    dropout: Curve
    balking: Curve = lambda price, backlog: 0.0


class _ClassLaw:
    """One class's two curves. A built-in one takes an array of prices too."""

    def __init__(self, user: UserClass) -> None:
        self._user = user
        self._functions = {
            key: partial(_call, custom, f"classes.{user.name}.{key}", takes_backlog(custom))
            for key, custom in user.functions.items()
        }

    def dropout(self, price: Term, backlog: Term) -> Term:
        user, rate = self._user, self._user.base_dropout
        if isinstance(user.dropout, Logistic):
            rate = _logistic(user.dropout, price) + rate
        elif user.dropout is not None:
            rate = self._functions["dropout"](price, backlog) + rate
        elif user.price_sensitivity:
            rate = user.price_sensitivity * price + rate
        return rate + user.backlog_sensitivity * backlog if user.backlog_sensitivity else rate

    def balking(self, price: Term, backlog: Term) -> Term:
        curve = self._user.balking
        if isinstance(curve, Balking):
            deterrent = price + curve.backlog_cost * backlog if curve.backlog_cost else price
            return _logistic(curve, deterrent)
        return 0.0 if curve is None else self._functions["balking"](price, backlog)

    def dropout_if(self, price: float, backlog: float, factors: Array) -> Term:
        if "dropout" not in self._functions:
            return self.dropout(price * factors, backlog)
        base = self._user.base_dropout + self._user.backlog_sensitivity * backlog
        return base + _times(self._functions["dropout"](price, backlog), factors)

    def balking_if(self, price: float, backlog: float, factors: Array) -> Term:
        if "balking" not in self._functions:
            return self.balking(price * factors, backlog)
        return _odds_times(self.balking(price, backlog), factors)


class Behaviour:
    """The rates of all classes at once. They are constant within a window."""

    def __init__(self, classes: Sequence[UserClass]) -> None:
        self._classes = [_ClassLaw(user) for user in classes]
        self.laws = [Law(one.dropout, one.balking) for one in self._classes]
        self.linear = all(user.dropout is None for user in classes)
        """Whether every dropout rate is linear in the price."""
        self.balks = any(user.balking for user in classes)
        self.impatient_of_backlog = any(
            user.backlog_sensitivity or _is_of_backlog(user.dropout) for user in classes
        )
        """Whether a dropout rate depends on the backlog."""
        self.balks_at_backlog = any(_is_of_backlog(user.balking) for user in classes)
        self.sees_backlog = self.impatient_of_backlog or self.balks_at_backlog
        """Whether any rate does."""
        self.sensitivities = np.array([user.price_sensitivity or 0.0 for user in classes])
        self._base_dropouts = np.array([user.base_dropout for user in classes])
        self._backlog_sensitivities = np.array([user.backlog_sensitivity for user in classes])
        self._built_in = not any(user.functions for user in classes)

    def dropout(self, price: float, backlog: float = 0.0) -> Array:
        """f_i(p, z). Both rates are lowest with no backlog."""
        if not self.linear:
            return np.array([float(law.dropout(float(price), float(backlog))) for law in self.laws])
        rates = self.sensitivities * price + self._base_dropouts
        return rates + self._backlog_sensitivities * backlog if self.impatient_of_backlog else rates

    def balking(self, price: float, backlog: float = 0.0) -> Array:
        """b_i(p, z)."""
        return np.array([float(law.balking(float(price), float(backlog))) for law in self.laws])

    def dropout_at(self, prices: Array, backlog: float = 0.0) -> Array:
        """A row of `dropout` for each price."""
        if self.linear:
            return np.outer(prices, self.sensitivities) + self.dropout(0.0, backlog)
        return self._table([law.dropout for law in self.laws], prices, backlog)

    def balking_at(self, prices: Array, backlog: float = 0.0) -> Array:
        """A row of `balking` for each price."""
        return self._table([law.balking for law in self.laws], prices, backlog)

    def base_dropout(self, backlog: float) -> Array:
        """The part of `dropout` that `Factors.base` scales."""
        return self._base_dropouts + self._backlog_sensitivities * backlog

    def dropout_if(self, price: float, backlog: float, factors: Array) -> Array:
        """A row of `dropout` for each `Factors.price`."""
        if self.linear:
            return self.dropout_at(price * factors, backlog)
        rates = (one.dropout_if(float(price), float(backlog), factors) for one in self._classes)
        return np.array([rate + 0 * factors for rate in rates]).T

    def balking_if(self, price: float, backlog: float, factors: Array) -> Array:
        """A row of `balking` for each `Factors.balking`."""
        shares = (one.balking_if(float(price), float(backlog), factors) for one in self._classes)
        return np.array([share + 0 * factors for share in shares]).T

    def _table(self, curves: list[Curve], prices: Array, backlog: float) -> Array:
        table, backlog = np.empty((len(prices), len(curves))), float(backlog)
        for column, curve in zip(table.T, curves, strict=True):
            if self._built_in:
                column[:] = curve(np.asarray(prices), backlog)
            else:
                column[:] = [float(curve(float(price), backlog)) for price in prices]
        return table

    def flow(
        self, waiting: Array, arrivals: Array, price: float, admission: float, backlog: float
    ) -> Flow:
        """The demand queues through a window that begins with `waiting`, under these controls."""
        dropout = self.dropout(price, backlog)
        if not self.balks:
            return Flow(waiting, arrivals, dropout, admission)
        balkers = arrivals * self.balking(price, backlog)
        return Flow(waiting, arrivals - balkers, dropout, admission, balkers)

    def trickle(self, waiting: Array, price: float, admission: float, backlog: float) -> Flow:
        """The same for the trickles, y_i' = (1 − b_i) − (f_i + α) y_i."""
        return self.flow(waiting, np.ones(len(waiting)), price, admission, backlog)


def _is_of_backlog(curve: Logistic | Custom | None) -> bool:
    if isinstance(curve, Custom):
        return takes_backlog(curve)
    return isinstance(curve, Balking) and curve.backlog_cost > 0
