"""The scenario: its tables, their defaults, and the checks between them."""

import math
import re
from datetime import datetime
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator, model_validator

import fairocp.limits as limits
from fairocp.data.table import DataTable
from fairocp.display import html_table
from fairocp.scenario.fields import (
    LARGEST,
    Column,
    Count,
    Dropout,
    Fraction,
    FrozenNumbers,
    Measure,
    NonNegative,
    Parameters,
    Positive,
    Profile,
    Steps,
    Table,
    Text,
)
from fairocp.scenario.outline import outline
from fairocp.summary import FORMAT_VERSION

GAINS = {"lambda1", "lambda2"}

# Controls, line breaks, changes of text direction and non-characters.
# Joiners stay: emoji and Persian need them.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Service(Table):
    """The service queue: `max_rate` is μ*, `critical_queue` is q_c and `capacity` is q_max."""

    max_rate: Profile
    critical_queue: Positive
    capacity: Positive


class Fairness(Table):
    """The fairness limit: `threshold` is θ, `window` T_I and `demand_floor` K_floor."""

    threshold: Annotated[float, Field(strict=True, ge=0)]
    window: Positive
    demand_floor: Positive | None = None
    measure: Measure = "aggregate"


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

    @field_validator("price_levels")
    @classmethod
    def _in_order(cls, levels: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if levels is not None and not 1 <= len(levels) <= limits.MAX_PRICE_LEVELS:
            raise ValueError(f"must list from 1 to {limits.MAX_PRICE_LEVELS} prices")
        return levels and tuple(sorted(set(levels)))


class Costs(Table):
    """Money for each waiting user per unit of time, and for each user who drops out."""

    waiting: NonNegative = 0.0
    dropout: NonNegative = 0.0


class Tariff(Table):
    """`margin` is the share of θ that the posted schedule leaves unspent, against noise."""

    margin: Fraction = 0.0


class Users(Table):
    """Users as a fluid, or one at a time, when I may pass θ at the share `risk` of decisions."""

    kind: Literal["fluid", "whole"] = "fluid"
    risk: Annotated[Fraction, Field(gt=0)] = 0.01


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


class Lookahead(Table):
    """How far `lookahead` plans and how often, in units of time. The defaults suit the system."""

    horizon: Positive | None = None
    replan: Positive | None = None
    period: Positive | None = None
    history: Steps | None = None
    """The total arrival rates up to time 0."""


class Offline(Table):
    """The whole-horizon search: Radau points a window, the gap that ends it, and its budget."""

    points: Annotated[Count, Field(ge=1, le=8)] = 2
    gap_tolerance: Fraction = 1e-3
    effort: Annotated[Positive, Field(le=1000)] = 1.0
    time_limit: Positive | None = None


class Calendar(Table):
    """Model time t is the date and time `start` plus t times `unit_seconds`, shown in `zone`."""

    start: Text
    zone: Text | None = None
    unit_seconds: Positive

    @field_validator("start")
    @classmethod
    def _a_date(cls, start: str) -> str:
        try:
            datetime.fromisoformat(start)
        except ValueError:
            raise ValueError('must be a date and time such as "2024-03-01T08:00"') from None
        return start

    @field_validator("zone")
    @classmethod
    def _a_zone(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            raise ValueError('must be a time zone such as "Europe/Paris"') from None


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


class Scenario(Table):
    """A validated, frozen scenario. Get one, or a changed copy of one, from `load_scenario`.

    Its attributes are the keys of a scenario file, which docs/scenario.md lists.
    """

    format_version: Count = FORMAT_VERSION
    name: str = "scenario"
    horizon: Positive
    noise: NonNegative = 0.0
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    service: Service
    fairness: Fairness
    control: Control
    barrier: Annotated[Barrier, Field(validate_default=True)] = Barrier()
    costs: Costs = Costs()
    users: Users = Users()
    surge: Surge = Surge()
    initial: Initial = Initial()
    robust: Robust = Robust()
    lookahead: Lookahead = Lookahead()
    offline: Offline = Offline()
    tariff: Tariff = Tariff()
    parameters: Parameters = FrozenNumbers()
    extension: str | None = None
    data_read: tuple[str, ...] | None = None
    calendar: Calendar | None = None
    data: DataTable | None = None
    classes: Annotated[tuple[UserClass, ...], Field(min_length=1, max_length=limits.MAX_CLASSES)]

    @property
    def windows(self) -> int:
        """The number of decision windows."""
        return round(self.horizon / self.control.decision_window)

    def __repr__(self) -> str:
        classes = f"{len(self.classes)} class{'es' * (len(self.classes) > 1)}"
        return f"<Scenario {self.name!r}: {classes}, {self.windows:,} windows>"

    def _repr_html_(self) -> str:
        rows = outline(self.model_dump(exclude_none=True, exclude_defaults=True))
        return html_table(f"Scenario {self.name}", rows, self.data_read or ())

    @field_validator("barrier")
    @classmethod
    def _with_default_gains(cls, barrier: Barrier, info: ValidationInfo) -> Barrier:
        """A gain is a rate, so its default must come from the scenario's own unit of time."""
        if "control" not in info.data:
            return barrier
        given = barrier.model_dump(exclude_unset=True)
        gains = dict.fromkeys(GAINS, info.data["control"].admission_max)
        return Barrier.model_construct(set(given), **(gains | given))

    @model_validator(mode="after")
    def _fits_the_grid(self) -> Self:
        step = self.control.decision_window
        for key, span in (("horizon", self.horizon), ("fairness.window", self.fairness.window)):
            if span / step > limits.MAX_WINDOWS + 0.5:
                raise ValueError(
                    f"{key} spans {span / step:,.0f} decision windows; the limit is "
                    f"{limits.MAX_WINDOWS:,}"
                )
        if self.windows < 1 or not math.isclose(self.windows * step, self.horizon, rel_tol=1e-9):
            raise ValueError(
                f"horizon {self.horizon:.12g} is no multiple of control.decision_window {step:.12g}"
            )
        if self.windows * len(self.classes) > limits.MAX_CLASS_WINDOWS:
            raise ValueError(
                f"horizon: {self.windows:,} windows times {len(self.classes)} classes is over the "
                f"limit of {limits.MAX_CLASS_WINDOWS:,}"
            )
        if (
            self.fairness.measure == "worst_class"
            and self.windows * len(self.classes) ** 2 > limits.MAX_CLASS_WINDOWS
        ):
            raise ValueError(
                f"fairness.measure: with worst_class, {self.windows:,} windows times "
                f"{len(self.classes)} classes squared is over the limit of "
                f"{limits.MAX_CLASS_WINDOWS:,}"
            )
        return self

    @model_validator(mode="after")
    def _holds_whole_windows(self) -> Self:
        hold, step = self.control.price_hold, self.control.decision_window
        if hold and not math.isclose(round(hold / step) * step, hold, rel_tol=1e-9):
            raise ValueError(
                f"control.price_hold {hold:.12g} is no multiple of control.decision_window "
                f"{step:.12g}"
            )
        return self

    @model_validator(mode="after")
    def _starts_within_limits(self) -> Self:
        start, control = self.initial, self.control
        lowest_level, *_ = levels = control.price_levels or (None,)
        ordered = [
            ("control.price_min", control.price_min, "control.price_max", control.price_max),
            ("control.price_min", control.price_min, "control.price_levels", lowest_level),
            ("control.price_levels", levels[-1], "control.price_max", control.price_max),
            (
                "control.decision_window",
                control.decision_window,
                "lookahead.period",
                self.lookahead.period,
            ),
            ("initial.queue", start.queue, "service.capacity", self.service.capacity),
            ("initial.unfairness", start.unfairness, "fairness.threshold", self.fairness.threshold),
            ("initial.price", start.price, "control.price_max", control.price_max),
            ("control.price_min", control.price_min, "initial.price", start.price),
            ("initial.admission", start.admission, "control.admission_max", control.admission_max),
            (
                "lookahead.replan",
                self.lookahead.replan,
                "lookahead.horizon",
                self.lookahead.horizon,
            ),
        ]
        for low_key, low, high_key, high in ordered:
            if low is not None and high is not None and low > high:
                raise ValueError(f"{low_key} {low:.12g} is above {high_key} {high:.12g}")
        return self

    @model_validator(mode="after")
    def _counts_whole_users(self) -> Self:
        if self.users.kind != "whole":
            return self
        if self.service.capacity < 1:
            raise ValueError(
                f"service.capacity {self.service.capacity:.12g} has no room for one whole user"
            )
        counts = {"initial.queue": self.initial.queue}
        counts |= {
            f"classes.{one.name}.initial_waiting": one.initial_waiting for one in self.classes
        }
        for key, count in counts.items():
            if not count.is_integer():
                raise ValueError(f"{key} {count:.12g} must be a whole number of users")
        return self

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [user.name for user in self.classes]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"classes: two classes are named {name!r}")
        return self

    @model_validator(mode="after")
    def _profiles_cover_the_horizon(self) -> Self:
        for key, profile in profiles_of(self).items():
            if isinstance(profile, Column) and self.data is None:
                raise ValueError(f"{key} names a column, but there is no [data] table")
            if isinstance(profile, Steps):
                end = len(profile.rates) * profile.interval
                if end < self.horizon * (1 - 1e-9):
                    raise ValueError(
                        f"{key} has rates up to time {end:g}, short of horizon {self.horizon:g}"
                    )
        return self


def profiles_of(scenario: Scenario) -> dict[str, Profile]:
    """Every profile in time, by dotted key."""
    demands = {f"classes.{user.name}.demand": user.demand for user in scenario.classes}
    return {**demands, "service.max_rate": scenario.service.max_rate}
