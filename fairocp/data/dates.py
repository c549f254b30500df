"""Reads dates and times of day from text.

A stamp is cut into its date, its time of day and its offset, and each distinct piece is read once. So a
column may mix forms, as when midnight is written as a bare date, but day and month never swap within it.
"""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.data.cells import first_true
from fairocp.data.numbers import plain

SECOND = 1e6
"""Times are microseconds since 1970 held in floats, which is exact until the year 2255."""
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EPOCH = dt.datetime(1970, 1, 1)

Fail = Callable[[int, str], Exception]
"""Makes the error for the text at a position, from what is wrong with it."""

_OFFSET = re.compile(r"(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d))?)$")
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?)(?=:|\s*[ap]\.?m)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_DATE_NOISE = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t)\b|\bat\b"
)
_PLAIN_FORMS = ["%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%Y %b %d", "%d %b %y"]
_FORMS = {True: ["%d %m %Y", "%d %m %y"], False: ["%m %d %Y", "%m %d %y"]}
_NOT_A_STAMP = 'is not a date and time; correct it, or give its pattern in data.time_format, as in "%d.%m.%Y %Hh"'


@dataclass(frozen=True)
class Stamps:
    """What a column of dates says."""

    wall: np.ndarray
    """The time on the clock."""
    offset: np.ndarray
    """The clock's lead over UTC, or NaN where none is written."""
    day_first: bool | None = None
    dated: bool = True
    """False for times of day alone, which are put on 1970-01-01."""


def from_datetimes(values: pd.Series) -> Stamps:
    """Convert a column of pandas datetimes; a missing one becomes NaN."""
    if values.dt.tz is None:
        return Stamps(microseconds(values), np.full(len(values), np.nan))
    wall = microseconds(values.dt.tz_localize(None))
    return Stamps(wall, wall - microseconds(values.dt.tz_convert(None)))


def microseconds(values: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """Convert datetimes that have no zone."""
    moments = values.to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


def read_stamps(texts: Sequence[str], day_first: bool | None, fail: Fail) -> Stamps:
    """Read stamps in any of the usual forms."""
    offset = np.full(len(texts), np.nan)
    if not all(map(_ISO.fullmatch, texts)):
        texts, offset = split_offsets([plain(text) for text in texts])
        if not all(map(_ISO.fullmatch, texts)):
            return _read_pieces(texts, offset, day_first, fail)
    wall = microseconds(
        pd.to_datetime(pd.Series(texts, dtype=object), format="ISO8601", errors="coerce")
    )
    if np.isnan(wall).any():  # 24:00, or a date that does not exist
        return _read_pieces(texts, offset, day_first, fail)
    return Stamps(wall, offset, day_first)


def read_pattern(texts: Sequence[str], pattern: str, fail: Fail) -> Stamps:
    """Read stamps that follow a `strptime` pattern."""
    offset = np.full(len(texts), np.nan)
    if pattern.endswith("%z"):
        pattern = pattern.removesuffix("%z").rstrip()
        texts, offset = split_offsets(texts, anywhere=True)
    problem = f"does not match data.time_format = {pattern!r}"
    try:
        stamps = from_datetimes(pd.to_datetime(pd.Series(texts), format=pattern, errors="coerce"))
    except (ValueError, re.error, AttributeError):
        raise fail(0, problem) from None
    if np.isnan(stamps.wall).any():
        raise fail(first_true(np.isnan(stamps.wall)), problem)
    return Stamps(stamps.wall, np.where(np.isnan(offset), stamps.offset, offset))


def split_offsets(texts: Sequence[str], anywhere: bool = False) -> tuple[list[str], np.ndarray]:
    """Cut offsets from UTC off the ends of stamps. Only a time of day has one, unless `anywhere`."""
    rests, offsets = list(texts), np.full(len(texts), np.nan)
    for position, text in enumerate(texts):
        begin = 0 if anywhere else text.find(":")
        if begin >= 0 and (match := _OFFSET.search(text, max(begin, len(text) - 9))):
            sign, hours, minutes = match.groups("0")
            if int(hours) <= 14:
                rests[position] = text[: match.start()].rstrip()
                offsets[position] = (
                    (-60 if sign == "-" else 60) * (60 * int(hours) + int(minutes)) * SECOND
                )
    return rests, offsets


def time_of_day(text: str) -> float:
    """Read "13:30", "1:30:05 PM", "1pm" or "24:00" as the time since midnight; anything else is NaN."""
    match = _CLOCK.match(text)
    if not match:
        return np.nan
    hours = int(match[1])
    if match[4]:
        if not 1 <= hours <= 12:
            return np.nan
        hours = hours % 12 + (12 if match[4] in "pP" else 0)
    seconds = 3600 * hours + 60 * int(match[2] or 0) + float((match[3] or "0").replace(",", "."))
    return round(seconds * SECOND) if seconds <= 86400 else np.nan


def _read_pieces(
    texts: Sequence[str], offset: np.ndarray, day_first: bool | None, fail: Fail
) -> Stamps:
    cuts = [match.start() if (match := _CLOCK.search(text)) else len(text) for text in texts]
    codes, clocks = pd.factorize(
        np.array([t[cut:] for t, cut in zip(texts, cuts, strict=True)], object)
    )
    times = np.array([time_of_day(clock) if clock else 0.0 for clock in clocks])[codes]
    if np.isnan(times).any():
        raise fail(first_true(np.isnan(times)), _NOT_A_STAMP)
    if not any(cuts) and all(texts):
        return Stamps(times, offset, day_first, dated=False)

    codes, dates = pd.factorize(
        np.array([t[:cut] for t, cut in zip(texts, cuts, strict=True)], object)
    )
    days, day_first = _read_dates(
        dates, day_first, lambda i, problem: fail(first_true(codes == i), problem)
    )
    return Stamps(days[codes] + times, offset, day_first)


def _read_dates(
    dates: Sequence[str], day_first: bool | None, fail: Fail
) -> tuple[np.ndarray, bool | None]:
    """Read distinct dates in the one order of day and month that fits them all."""
    readings = np.empty((2, len(dates)))
    for position, text in enumerate(dates):
        words = " ".join(re.findall(r"[^\s,./-]+", _DATE_NOISE.sub("", text.lower())))
        words = words.replace("sept ", "sep ")
        readings[:, position] = [
            _midnight(words, _FORMS[order] + _PLAIN_FORMS) for order in (False, True)
        ]
        # 24-03-11 may as well begin with its year.
        year_unclear = day_first is None and re.match(r"\d\d-\d\d-\d\d\b", text)
        if year_unclear or np.isnan(readings[:, position]).all():
            raise fail(position, _NOT_A_STAMP)
    unfit = np.isnan(readings)
    if day_first is None:
        if unfit.any(axis=1).all():
            early, late = sorted(first_true(row) for row in unfit)
            raise fail(
                late,
                f"has day and month in the other order than {dates[early].strip()!r}; "
                "write every date in one order (data.day_first)",
            )
        if not unfit.any():
            if (differ := readings[0] != readings[1]).any():
                raise fail(
                    first_true(differ),
                    "may be day-first or month-first, and no other date settles it; "
                    "set data.day_first to true or false",
                )
            return readings[0], None
        day_first = bool(unfit[0].any())
    if unfit[int(day_first)].any():
        problem = f"is not a date with data.day_first = {str(day_first).lower()}"
        raise fail(first_true(unfit[int(day_first)]), problem)
    return readings[int(day_first)], day_first


def _midnight(words: str, forms: Sequence[str]) -> float:
    for form in forms:
        try:
            return (dt.datetime.strptime(words, form) - EPOCH).days * DAY
        except ValueError:
            continue
    return np.nan
