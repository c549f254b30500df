"""Clock changes and the abbreviations of zones, from the IANA database."""

import datetime as dt
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import Fail, setting
from fairocp.data.moments import DAY, HOUR, SECOND, Stamps, as_datetime, as_index, microseconds

LONGEST_CHANGE = 2 * HOUR
"""No clock moves by more for summer time."""

_TRANSLATED = {"MEZ": "CET", "MESZ": "CEST"}
_OUTRANKED = {"America/Havana", "Cuba", "Asia/Manila"}
"""These share CDT and PST with North America, whose meanings RFC 5322 fixes."""
_EXAMPLES = ("America/Chicago", "Asia/Shanghai", "Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem")
"""The best-known zones among those that share an abbreviation."""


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


def abbreviation_offsets(names: Sequence[str], wall: Array, zone: str | None, fail: Fail) -> Array:
    """Return the offset that each abbreviation stands for, or NaN where `zone` is left to say."""
    codes, written = pd.factorize(np.array(names, dtype=object))
    distinct = [_TRANSLATED.get(name, name) for name in written]
    years = {as_datetime(time).year for time in (wall.min(), wall.max())}
    usages = [
        _abbreviations(other, years) for other in _every_zone() if other.key not in _OUTRANKED
    ]
    # CST is Chicago's or Shanghai's, but beside CDT it is Chicago's.
    usages = [usage for usage in usages if usage.keys() >= set(distinct) - {""}] or usages
    own = _abbreviations(zoneinfo.ZoneInfo(zone), years) if zone else {}
    offsets = []
    for code, name in enumerate(distinct):
        meanings = {own[name]} if name in own else {use[name] for use in usages if name in use}
        if name and len(meanings) != 1 and (meanings or not zone):
            raise _unclear(name, years, int(np.argmax(codes == code)), fail)
        offsets.append(meanings.pop() if meanings else np.nan)
    return np.array(offsets)[codes]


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
