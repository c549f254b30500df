"""Reads dates that have no time of day, all in the one order of their parts that fits them all."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.cells import Fail, first_true, setting
from fairocp.data.moments import DAY, DateStyle, as_datetime, microseconds, month_of, usual_step
from fairocp.data.months import spell_out

NOT_A_STAMP = (
    "is not a date and time; correct it, or give its pattern in data.time_format, "
    'as in "%d.%m.%Y %Hh", or the language of its month in data.language'
)

# The forms of dates as `spell_out` writes them, with "M3" for a month that had a name.
_CLEAR = ["%Y %m %d", "%d M%m %Y", "M%m %d %Y", "%Y M%m %d", "%Y %d M%m"]
_NAMED = ["%d M%m %y", "M%m %d %y"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y", *_NAMED]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y", *_NAMED]
_YEAR_FIRST = ["%y %m %d", "%y M%m %d"]
_MONTHS = ["%Y %m", "%m %Y", "M%m %Y", "%Y M%m"]
_SHORT_MONTHS = ["M%m %y", "%y M%m"]

_QUARTER = re.compile(r"(?:(\d{4})\W*)?Q([1-4])(?:\W+(\d{4}))?", re.IGNORECASE)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)$")
_LONGEST_MONTH = 31 * DAY


@dataclass(frozen=True)
class Dates:
    """What distinct dates say."""

    midnights: Array
    style: DateStyle
    """With whatever the dates have settled."""
    months: int = 0
    """How many months each one names, if it names no day."""


def read_dates(texts: Sequence[str], style: DateStyle, fail: Fail) -> Dates:
    """Read distinct dates, given in the order of their first rows."""
    quarters = [found for text in texts if (found := _QUARTER.fullmatch(text.strip()))]
    if len(quarters) == len(texts):
        firsts = [f"{found[1] or found[3]} {3 * int(found[2]) - 2}" for found in quarters]
        return Dates(_parse(firsts, _MONTHS), style, months=3)
    spelt = [_COMPACT.sub(r"\1 \2 \3", text) for text in spell_out(texts, style.language, fail)]
    if spelt[0].count(" ") == 1:
        return Dates(_read_months(spelt, fail), style, months=1)
    clear = _parse(spelt, _CLEAR)
    if not np.isnan(clear).any():
        return Dates(clear, style)

    day_first, month_first, year_first = (
        np.where(np.isnan(clear), _parse(spelt, forms), clear)
        for forms in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    )
    if style.year_first:
        _require(year_first, f"is not a date with {setting(year_first=True)}", fail)
        return Dates(year_first, style)
    if style.year_first is None and not style.day_first:
        rivals = [month_first] if style.day_first is False else [day_first, month_first]
        dashed = style.day_first is None and re.match(r"\d\d-\d\d-\d\d\b", texts[0]) is not None
        _ask_about_the_year(year_first, rivals, fail, dashed=dashed)
    _require(np.fmax(day_first, month_first), NOT_A_STAMP, fail)
    order = style.day_first
    if order is None:
        order = _settle_order(day_first, month_first, texts, fail)
    midnights = day_first if order else month_first
    _require(midnights, f"is not a date with {setting(day_first=bool(order))}", fail)
    year_open = style.year_first is None and not np.ptp(midnights) and _fits(year_first)
    settled = replace(style, day_first=order, year_first=False, year_open=year_open)
    return Dates(midnights, settled)


def _parse(spelt: Sequence[str], forms: Sequence[str]) -> Array:
    """Read each date by the first form that fits it, or as NaN."""
    texts = pd.Series(spelt, dtype=object)
    midnights = np.full(len(texts), np.nan)
    for form in forms:
        if (left := np.isnan(midnights)).any():
            dates = pd.to_datetime(texts[left], format=form, errors="coerce")
            midnights[left] = microseconds(dates)
    return midnights


def _require(midnights: Array, problem: str, fail: Fail) -> None:
    if np.isnan(midnights).any():
        raise fail(first_true(np.isnan(midnights)), problem)


def _fits(midnights: Array) -> bool:
    return not np.isnan(midnights).any()


def _read_months(spelt: Sequence[str], fail: Fail) -> Array:
    """Read "2024-01" or "Jan 2024". "Jan-24" may be a day, so it needs a run of months."""
    midnights = _parse(spelt, _MONTHS)
    short = _parse(spelt, _SHORT_MONTHS)
    if _fits(short) and usual_step(short) <= _LONGEST_MONTH:
        return short
    _require(midnights, NOT_A_STAMP, fail)
    return midnights


def _in_order(midnights: Array) -> bool:
    steps = np.diff(midnights)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _ask_about_the_year(
    year_first: Array, rivals: list[Array], fail: Fail, *, dashed: bool
) -> None:
    """Refuse dates such as 24/03/01 if they make better sense with the year first than last.

    Almost any such date can be read both ways, and most are written with the year last. But dates
    that are read in the wrong order scatter over decades. With dashes, neither order is usual.
    """
    if not _fits(year_first):
        return
    rivals = [rival for rival in rivals if _fits(rival)]
    on_firsts = (month_of(year_first) != month_of(year_first - DAY)).all() and len(year_first) > 1

    def beats(rival: Array) -> bool:
        if _in_order(rival) != _in_order(year_first):
            return _in_order(year_first) and np.ptp(year_first) <= np.ptp(rival)
        return bool(on_firsts or np.ptp(year_first) < np.ptp(rival))

    likelier = all(map(beats, rivals)) and (bool(rivals) or _in_order(year_first))
    if likelier or (dashed and rivals):
        first, second = setting(year_first=likelier), setting(year_first=not likelier)
        raise fail(
            0,
            f"may begin with its year, as {as_datetime(year_first[0]).date()}, or end with it; "
            f"set {first} or {second}, or give a pattern in data.time_format",
            year_first=likelier,
        )


def _settle_order(
    day_first: Array, month_first: Array, texts: Sequence[str], fail: Fail
) -> bool | None:
    """Return whether the day comes first, or None if it makes no difference."""
    if _fits(day_first) != _fits(month_first):
        return _fits(day_first)
    if not _fits(day_first):
        early, late = sorted(first_true(np.isnan(order)) for order in (day_first, month_first))
        raise fail(
            late,
            f"has day and month in the other order than {texts[early].strip()!r}; "
            "write every date in one order (data.day_first)",
        )
    if (differ := day_first != month_first).any():
        closer = bool(np.ptp(day_first) <= np.ptp(month_first))
        raise fail(
            first_true(differ),
            "may be day-first or month-first, and no other date settles it; "
            f"set {setting(day_first=closer)} or {setting(day_first=not closer)}",
            day_first=closer,
        )
    return None
