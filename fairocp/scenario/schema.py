"""The scenario: its tables, their defaults, and the checks between them."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator, model_validator

import fairocp.limits as limits
from fairocp.data.table import DataTable
from fairocp.display import html_table
from fairocp.model.behaviour import UserClass
from fairocp.model.fields import (
    Column,
    Count,
    Differences,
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
from fairocp.model.settings import Barrier, Control, Costs, Initial, Robust, Surge, Users
from fairocp.summary import FORMAT_VERSION

GAINS = {"lambda1", "lambda2"}

LONGEST_LIST = 6
LEFT_OUT = "name", "data_read", "format_version", "classes"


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
    waiting_weight: NonNegative = 0.0


class Tariff(Table):
    """`margin` is the share of θ that the posted schedule leaves unspent, against noise."""

    margin: Fraction = 0.0
    price_error: NonNegative = 0.0
    patience_error: NonNegative = 0.0
    """The shares by which whole users' reaction to the price, and their impatience, may be off."""


class Lookahead(Table):
    """How far `lookahead` plans and how often, in units of time. The defaults suit the system."""

    horizon: Positive | None = None
    replan: Positive | None = None
    period: Positive | None = None
    history: Steps | None = None
    """The total arrival rates up to time 0."""
    forecast: Literal["demand"] | None = None
    """With this, the scenario's own demand is the forecast, without its noise."""
    mix_margin: Fraction | None = None
    """By how much a class's share of whole users may pass that forecast's; by default any."""

    @model_validator(mode="after")
    def _has_a_mix(self) -> Self:
        if self.mix_margin is not None and self.forecast is None:
            raise ValueError('mix_margin needs forecast = "demand", whose mix it is a margin on')
        return self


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
    plant: Differences | None = None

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
            self.fairness.measure in ("worst_class", "worst_user")
            and self.windows * len(self.classes) ** 2 > limits.MAX_CLASS_WINDOWS
        ):
            raise ValueError(
                f"fairness.measure: with {self.fairness.measure}, {self.windows:,} windows times "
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
                raise ValueError(f"{key} names a column, but there is no [data] table for it")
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


def outline(settings: Mapping[str, Any]) -> list[list[str]]:
    tables = {key: one for key, one in settings.items() if key not in LEFT_OUT}
    for user in settings["classes"]:
        tables[f"classes.{user['name']}"] = {key: user[key] for key in user if key != "name"}
    return [["key", "value"], *([key, _short(one)] for key, one in tables.items() if one != {})]


def _short(value: object) -> str:
    if isinstance(value, Mapping):
        parts = (
            f"{key} = {{{_short(one)}}}" if isinstance(one, Mapping) else f"{key} = {_short(one)}"
            for key, one in value.items()
        )
        return ", ".join(parts)
    if isinstance(value, list | tuple):
        long = len(value) > LONGEST_LIST
        return f"{len(value):,} values" if long else f"[{', '.join(map(_short, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
