"""The tables of a scenario that the engines and the controllers read as they stand."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

import fairocp.limits as limits
from fairocp.model.fields import LARGEST, Fraction, NonNegative, Positive, Table


class Control(Table):
    """What a policy may do: `decision_window` is T_d, and `admission_rate_limit` bounds |ν|."""

    decision_window: Annotated[Positive, Field(ge=1 / LARGEST)]
    price_max: Positive
    price_min: NonNegative = 0.0
    admission_max: Positive = 1.0
    price_rate_limit: Positive | None = None
    admission_rate_limit: Positive | None = None
    price_hold: Positive | None = None
    price_levels: tuple[NonNegative, ...] | None = None
    charge: Literal["at_admission", "quoted"] = "at_admission"

    @field_validator("price_levels")
    @classmethod
    def _in_order(cls, levels: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if levels is not None and not 1 <= len(levels) <= limits.MAX_PRICE_LEVELS:
            raise ValueError(f"must list from 1 to {limits.MAX_PRICE_LEVELS} prices")
        return levels and tuple(sorted(set(levels)))


class Costs(Table):
    """Money for each waiting user per unit of time, each dropout, and each left at the horizon."""

    waiting: NonNegative = 0.0
    dropout: NonNegative = 0.0
    unserved: NonNegative = 0.0


class Users(Table):
    """Users as a fluid, or one at a time, when I may pass θ at the share `risk` of decisions.

    The `gate` admits whole users up to each window's quota, or whenever the queue has room.
    """

    kind: Literal["fluid", "whole"] = "fluid"
    risk: Annotated[Fraction, Field(gt=0)] = 0.01
    gate: Literal["quota", "room"] = "quota"


class Barrier(Table):
    """The iHOCBF of Problems 2 and 4, and the guard that holds both limits between decisions.

    In a scenario, a gain that is not given follows `control.admission_max`.
    """

    form: Literal["corrected", "paper"] = "corrected"
    guard: Annotated[bool, Field(strict=True)] = True
    lambda1: Positive = 1.0
    lambda2: Positive = 1.0


class Surge(Table):
    """The tops of the baseline's ranges, where they are not those of `[control]`."""

    price_max: Positive | None = None
    admission_max: Positive | None = None


class Initial(Table):
    """The state at time 0. Without `price` or `admission`, no rate limit binds the first step."""

    queue: NonNegative = 0.0
    unfairness: NonNegative = 0.0
    price: NonNegative | None = None
    admission: NonNegative | None = None


class Robust(Table):
    """How wrong the measurements may be, and how far demand may move within a fairness window."""

    dropout_error: Fraction = 0.0
    arrivals_error: Fraction = 0.0
    arrivals_margin: NonNegative = 0.0
    known_arrivals: Literal["coming", "last"] = "coming"
    demand_swing: Annotated[Positive, Field(ge=1)] = 2.0
    learning: Annotated[bool, Field(strict=True)] = True
