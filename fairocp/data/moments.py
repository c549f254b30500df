"""How times are held: as microseconds since 1970 in floats, which is exact until the year 2255."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array

SECOND = 1e6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = dt.datetime(1970, 1, 1)

JITTER = 0.05
"""How far a step may be from whole intervals. It lets in late stamps and days of 23 or 25 hours."""

_EARLIEST = (dt.datetime(1678, 1, 1) - EPOCH).days * DAY
_LATEST = (dt.datetime(2255, 1, 1) - EPOCH).days * DAY


@dataclass(frozen=True)
class DateStyle:
    """The order of a date's parts and the language of its months. None leaves it to the dates."""

    day_first: bool | None = None
    year_first: bool | None = None
    language: str | None = None
    year_open: bool = False
    """Whether the year was taken to come last in a single date that it could as well begin."""


@dataclass(frozen=True)
class Stamps:
    """What a column of dates says."""

    wall: Array
    """The time on the clock."""
    offset: Array
    """The clock's lead over UTC, or NaN where none is written."""
    style: DateStyle = DateStyle()
    dated: bool = True
    """False for times of day alone, which are put on 1970-01-01."""
    timed: bool = True
    """False for dates that are written with no time of day."""
    lengths: Array | None = None
    """How long each row lasts on the clock, where its stamp says so, as a range does."""
    months: int = 0
    """How many months each stamp names: 1 for 2024-01, 3 for 2024-Q1, and 0 for a date."""
    has_24: bool = False
    """Whether midnight is written as 24:00, as it is when stamps mark the ends of hours."""
    hours_from_1: bool = False
    """Whether a column numbers the hours from 1 to 24."""
    zone: str | None = None
    """The IANA name of the clock's zone, if it is known."""


def microseconds(values: pd.Series | pd.DatetimeIndex | Array) -> Array:
    """Convert datetimes that have no zone; a missing one becomes NaN."""
    moments = np.asarray(values).astype("datetime64[us]")
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


def as_index(times: Array) -> pd.DatetimeIndex:
    """Convert back to datetimes."""
    return pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]"))


def as_datetime(time: float) -> dt.datetime:
    """Convert one time. One off the calendar, as a huge horizon may be, is moved onto it."""
    return EPOCH + dt.timedelta(microseconds=float(np.clip(time, _EARLIEST, _LATEST)))


def on_calendar(times: Array) -> Array:
    """Which times lie in the years that can be held exactly."""
    return (times >= _EARLIEST) & (times < _LATEST)


def month_of(times: Array) -> Array:
    """Count whole months since January 1970."""
    return as_index(times).to_numpy().astype("datetime64[M]").astype(np.int64)


def month_start(months: Array) -> Array:
    """Return the first midnight of months that are counted from January 1970."""
    return microseconds(months.astype("datetime64[M]"))


def usual_step(times: Array) -> float:
    """Return the median step between distinct times, or NaN if there is only one."""
    steps = np.diff(np.unique(times))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else np.nan


def show_wall(wall: float, *, dated: bool) -> str:
    """Write a time on the clock, to the second."""
    moment = as_datetime(round(wall / SECOND) * SECOND)
    if dated:
        return moment.isoformat(" ").removesuffix(":00")
    return "24:00" if wall == DAY else moment.time().isoformat().removesuffix(":00")


def show_duration(length: float) -> str:
    """Write a length of time as `data.interval` would."""
    for name, size in [("d", DAY), ("h", HOUR), ("min", MINUTE)]:
        if length % size == 0 or length > 10 * size:
            return f"{length / size:.4g}{name}"
    return f"{length / SECOND:.4g}s"
