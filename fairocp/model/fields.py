"""The kinds of value that describe a system: numbers, profiles in time and Python functions."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn, TypeAlias, Union

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    SerializeAsAny,
    Tag,
    WrapValidator,
)
from pydantic import model_validator as validator

from fairocp.errors import InputError

if TYPE_CHECKING:
    from pyomo.core.expr import NumericValue


LARGEST = 1e15

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=LARGEST)]
Fraction = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, lt=1)]
Text = Annotated[str, Field(strict=True, min_length=1)]

Term: TypeAlias = Union[float, "NumericValue"]
"""A number or a Pyomo expression."""


class Table(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Column(Table):
    """Demand from the `[data]` file: a column, or a label of its `class_column`."""

    column: Text
    scale: NonNegative = 1.0
    share: Annotated[NonNegative, Field(le=1)] = 1.0


class Steps(Table):
    """Rates that each hold for one `interval`, from time 0 to the horizon at least."""

    rates: Annotated[tuple[NonNegative, ...], Field(min_length=1, repr=False)]
    interval: Positive


def _in_order(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if not points:
        raise ValueError("needs at least one [time, rate] point")
    for before, after in zip(points, points[1:], strict=False):
        if after[0] < before[0]:
            raise ValueError(f"times must not fall, but {after[0]:g} follows {before[0]:g}")
    return points


def _profile_kind(value: object) -> str:
    if isinstance(value, Steps) or (
        isinstance(value, Mapping) and {"rates", "interval"} & set(value)
    ):
        return "<steps>"
    if isinstance(value, Column | Mapping):
        return "<column>"
    return "<points>" if isinstance(value, list | tuple) else "<number>"


Points = Annotated[tuple[tuple[Number, NonNegative], ...], AfterValidator(_in_order)]
Profile = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[Points, Tag("<points>")]
    | Annotated[Steps, Tag("<steps>")]
    | Annotated[Column, Tag("<column>")],
    Discriminator(_profile_kind),
]


class Custom(Table):
    """A user's Python function. A file keeps its name alone."""

    kind: Literal["custom"]
    name: str
    function: Callable[..., Any] | None = None

    @validator(mode="before")
    @classmethod
    def _from_function(cls, value: object) -> object:
        if callable(value):
            return {
                "kind": "custom",
                "name": getattr(value, "__name__", "function"),
                "function": value,
            }
        return value


def _is_custom(value: object) -> bool:
    return (
        callable(value)
        or isinstance(value, Custom)
        or (isinstance(value, Mapping) and value.get("kind") == "custom")
    )


def custom_or_built_in(value: object) -> str:
    return "<custom>" if _is_custom(value) else "<built-in>"


Measure = Annotated[
    Annotated[Literal["aggregate", "worst_class", "worst_user"], Tag("<built-in>")]
    | Annotated[Custom, Tag("<custom>")],
    Discriminator(custom_or_built_in),
]


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, Field(strict=True), BeforeValidator(_whole)]


class FrozenDict(dict[str, Any]):
    """A dict that cannot change, so that a scenario stays frozen and hashable."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a scenario is frozen; load_scenario makes a changed copy")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return type(self), (dict(self),)


def _frozen(value: Any) -> Any:
    """A deep copy that cannot change, without the tables that are empty."""
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if callable(value):
        return FrozenDict(Custom.model_validate(value))
    if not isinstance(value, Mapping):
        return value
    if _is_custom(value):
        return FrozenDict(value)
    entries = ((str(key), _frozen(item)) for key, item in value.items())
    return FrozenDict({key: item for key, item in entries if item not in (None, {})})


Differences = Annotated[dict[str, Any], AfterValidator(lambda table: _frozen(table) or None)]
"""Some keys of other tables. They are validated once they are merged with the rest."""


class FrozenNumbers(FrozenDict):
    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"{name} is not in [parameters]; set parameters.{name}")


def _keeping_whole_numbers(value: object, validate: Callable[[object], float]) -> float:
    """So that a parameter can count things."""
    number = validate(value)
    return value if isinstance(value, int) else number


Parameters = Annotated[
    dict[Text, Annotated[Number, WrapValidator(_keeping_whole_numbers), SerializeAsAny()]],
    AfterValidator(FrozenNumbers),
]


def function_of(custom: Custom, key: str) -> Callable[..., Any]:
    """A user's function, which a scenario that was read from a file knows by name only."""
    if custom.function is None:
        raise InputError(
            f"{key} is the Python function {custom.name!r}, which a file cannot hold: "
            f"pass it with load_scenario(..., {{{key!r}: {custom.name}}})"
        )
    return custom.function
