"""How times are held, and what time zones do to them.

A time is the microseconds since 1970 in a float, which is exact until the year 2255. Clock changes
and the abbreviations of zones come from the IANA database.
"""

import datetime as dt
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import Fail, each_once, setting

SECOND = 1e6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = dt.datetime(1970, 1, 1)

_EARLIEST = (dt.datetime(1678, 1, 1) - EPOCH).days * DAY
_LATEST = (dt.datetime(2255, 1, 1) - EPOCH).days * DAY

LONGEST_CHANGE = 2 * HOUR
"""No clock moves by more for summer time."""

_TRANSLATED = {"MEZ": "CET", "MESZ": "CEST"}
_OUTRANKED = {"America/Havana", "Cuba", "Asia/Manila"}
"""These share CDT and PST with North America, whose meanings RFC 5322 fixes."""
_EXAMPLES = ("America/Chicago", "Asia/Shanghai", "Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem")
"""The best-known zones among those that share an abbreviation."""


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


@dataclass(frozen=True)
class Instants:
    """Stamps as times in UTC."""

    times: Array
    skipped: Array
    """Which stamps the zone's clock never showed. They are put at the instant of the change."""
    guessed: Array
    """Which stamps of a log lie in a repeated hour whose two passes could not be told apart."""


def zone_offsets(utc: Array, zone: str) -> Array:
    """Return the zone's lead over UTC at each instant."""
    return microseconds(as_index(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None)) - utc


def to_instants(stamps: Stamps, zone: str, series: Array | None) -> Instants:
    """Read the stamps that have no offset on the zone's clock.

    The hour that a clock change repeats is told apart by the order of the rows. In a table,
    `series` numbers each row's label, which has one row in each pass. A log has none.
    """
    times = stamps.wall - stamps.offset
    skipped, guessed = np.zeros((2, len(times)), dtype=bool)
    rows = np.flatnonzero(np.isnan(times))
    if np.sign(np.diff(stamps.wall[rows])).sum() < 0:  # The newest row is on top.
        rows = rows[::-1]
    wall = stamps.wall[rows]
    summer, winter = (to_utc(wall, zone, summer_time=summer) for summer in (True, False))
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    twofold = np.flatnonzero(early != late)
    second_pass = np.zeros(len(rows), dtype=bool)
    days = wall[twofold] // DAY
    for day in np.unique(days):
        hour = twofold[days == day]
        if series is not None:
            copies = pd.Series(wall[hour]).groupby([wall[hour], series[rows[hour]]])
            second_pass[hour] = (2 * copies.cumcount() >= copies.transform("size")).to_numpy()
        elif len(steps_back := np.flatnonzero(np.diff(wall[hour]) < 0)) == 1:
            second_pass[hour[steps_back[0] + 1 :]] = True
        else:
            guessed[rows[hour]] = True
    times[rows] = np.where(second_pass, late, early)
    skipped[rows] = times[rows] + zone_offsets(times[rows], zone) != wall
    return Instants(times, skipped, guessed)


def to_utc(wall: Array, zone: str, *, summer_time: bool) -> Array:
    """Read times on the zone's clock, taking those of a repeated hour in one of its passes."""
    local = as_index(wall).tz_localize(
        zone, ambiguous=np.full(len(wall), summer_time), nonexistent="shift_forward"
    )
    return microseconds(local.tz_convert(None))


def at_night(wall: Array) -> Array:
    """Which times lie from 22:00 to 05:00, outside which no clock changes."""
    return (wall + 2 * HOUR) % DAY < 7 * HOUR


def clock_changes(wall: float) -> Array:
    """Return, for every zone, how far its clock is put back over this time.

    That is positive where the time comes twice, negative where it is skipped, and otherwise zero.
    """
    first = as_datetime(wall)
    second = first.replace(fold=1)
    return np.array([_lead(zone, first) - _lead(zone, second) for zone in _every_zone()])


def with_abbreviations(
    stamps: Stamps, names: Sequence[str], zone: str | None, fail: Fail
) -> Stamps:
    """Fill in the offsets that names such as CEST stand for, unless `zone` is left to say."""
    if not names or not on_calendar(stamps.wall).all():
        return stamps
    codes, written, fail = each_once(names, fail)
    distinct = [_TRANSLATED.get(name, name) for name in written]
    years = {as_datetime(time).year for time in (stamps.wall.min(), stamps.wall.max())}
    usages = [_abbreviations(one, years) for one in _every_zone() if one.key not in _OUTRANKED]
    # CST is Chicago's or Shanghai's, but beside CDT it is Chicago's.
    usages = [usage for usage in usages if usage.keys() >= set(distinct) - {""}] or usages
    own = _abbreviations(zoneinfo.ZoneInfo(zone), years) if zone else {}
    offsets = []
    for code, name in enumerate(distinct):
        meanings = {own[name]} if name in own else {use[name] for use in usages if name in use}
        if name and len(meanings) != 1 and (meanings or not zone):
            raise _unclear(name, years, code, fail)
        offsets.append(meanings.pop() if meanings else np.nan)
    named = np.array(offsets)[codes]
    return replace(stamps, offset=np.where(np.isnan(stamps.offset), named, stamps.offset))


def _unclear(name: str, years: set[int], position: int, fail: Fail) -> Exception:
    users = [key for key in _EXAMPLES if name in _abbreviations(zoneinfo.ZoneInfo(key), years)]
    if not users:
        problem = f"ends in {name}, which names no one zone; set data.time_zone to its IANA name"
        return fail(position, problem)
    choices = " or ".join(setting(time_zone=key) for key in users)
    problem = f"ends in {name}, which several zones use; name yours, as in {choices}"
    return fail(position, problem, time_zone=users[0])


def _abbreviations(zone: zoneinfo.ZoneInfo, years: set[int]) -> dict[str, float]:
    """Return the zone's abbreviations in winter and in summer, and their offsets."""
    moments = [dt.datetime(year, month, 15) for year in sorted(years) for month in (1, 7)]
    return {zone.tzname(moment) or "?": _lead(zone, moment) for moment in moments}


def _lead(zone: zoneinfo.ZoneInfo, moment: dt.datetime) -> float:
    return (zone.utcoffset(moment) or dt.timedelta()).total_seconds() * SECOND


@cache
def _every_zone() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(key) for key in sorted(zoneinfo.available_timezones())]
