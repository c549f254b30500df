"""Reads stamps from text, by their look or by a pattern.

A stamp is cut into its date, its time of day and its zone, and each distinct piece is read once. So
a column may mix forms, as when midnight is a bare date, but day and month never swap within it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import clocks
from fairocp.data.cells import Answer, Fail, first_true
from fairocp.data.dates import NOT_A_STAMP, read_dates
from fairocp.data.moments import DAY, DateStyle, Stamps, microseconds, on_calendar
from fairocp.data.numbers import plain
from fairocp.data.zones import abbreviation_offsets
from fairocp.errors import InputError

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_DATE = r"\D*(?:\d{8}|\d+\W+\w+\W+\d{2,4})"
_RESPELLINGS = [
    # 4.3.2024 08.30.15, 4.3.2024 8.30 and 20240304T0830 lack their colons.
    (re.compile(rf"^({_DATE}[^\d:+-]+)(\d\d)\.?(\d\d)\.?(\d\d)(Z?)$"), r"\1\2:\3:\4\5"),
    (re.compile(rf"^({_DATE}[^\d:+-]+)(\d\d?)\.?(\d\d)(Z?)$"), r"\1\2:\3\4"),
    # Mon Mar 4 08:30:00 CET 2024 has its year last.
    (re.compile(r"^(\D+\d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$"), r"\1 \3 \2"),
]
_TWO_DATES = re.compile(r"(\S.{5,}?)\s+(?:[-–—]|to)\s+(\S.{7,})")
_DATE_FIELD = re.compile(r"%[YyGmbBdjcx]")


def from_datetimes(values: pd.Series) -> Stamps:
    """Convert a column of pandas datetimes; a missing one becomes NaN."""
    if values.dt.tz is None:
        return Stamps(microseconds(values), np.full(len(values), np.nan))
    wall = microseconds(values.dt.tz_localize(None))
    # zoneinfo and pytz keep the name under different attributes.
    zone = getattr(values.dt.tz, "key", None) or getattr(values.dt.tz, "zone", None)
    return Stamps(wall, wall - microseconds(values.dt.tz_convert(None)), zone=zone)


def read_stamps(texts: Sequence[str], style: DateStyle, zone: str | None, fail: Fail) -> Stamps:
    """Read stamps in any of the usual forms. `zone` settles an abbreviation that is shared."""
    if stamps := _read_iso(texts, np.full(len(texts), np.nan), style):
        return stamps
    texts = [plain(text) for text in texts]
    for pattern, replacement in _RESPELLINGS:
        if any(map(pattern.match, clocks.sample(texts))):
            texts = [pattern.sub(replacement, text) for text in texts]
    texts, names = clocks.split_abbreviations(texts)
    if ranges := clocks.split_ranges(texts):
        stamps = replace(_read_instants(ranges.beginnings, style, fail), lengths=ranges.lengths)
    else:
        stamps = _read_two_dates(texts, style, fail) or _read_instants(texts, style, fail)
    return _with_abbreviations(stamps, names, zone, fail)


def read_pattern(
    texts: Sequence[str], pattern: str, style: DateStyle, zone: str | None, fail: Fail
) -> Stamps:
    """Read stamps that follow a `strptime` pattern, which here allows 24:00 and any language."""
    problem = f"does not match data.time_format = {pattern!r}"
    offset, names = np.full(len(texts), np.nan), None
    if pattern.endswith(("%z", "%Z")):
        rests, names = clocks.split_abbreviations(texts, anywhere=True)
        if names or pattern.endswith("%z"):
            pattern = pattern[:-2].rstrip()
            texts, offset = clocks.split_offsets(rests, anywhere=True)
    if pattern in ("%H%M", "%H%M%S"):  # A spreadsheet drops the zero of 0830.
        texts = [text.zfill(len(pattern)) for text in texts]
    column = pd.Series(texts, dtype=object)
    try:
        stamps = from_datetimes(pd.to_datetime(column, format=pattern, errors="coerce"))
        wall, unread = stamps.wall, np.isnan(stamps.wall)
        if unread.any() and "%H" in pattern:
            at_24 = pd.to_datetime(
                column[unread], format=pattern.replace("%H", "24"), errors="coerce"
            )
            midnights = from_datetimes(at_24).wall
            wall[unread] = np.where(midnights % DAY == 0, midnights + DAY, np.nan)
    except (ValueError, re.error, AttributeError):
        raise fail(0, problem) from None
    if np.isnan(wall).any():
        failure = fail(first_true(np.isnan(wall)), problem)
        if not re.search("%[bBaA]", pattern):
            raise failure
        # pandas knows English names only.
        style = replace(style, year_first=re.match(r"[^%]*%y", pattern) is not None)
        stamps = read_stamps(texts, style, zone, lambda *_, **__: failure)
    else:
        fields = set(_DATE_FIELD.findall(pattern))
        stamps = replace(
            stamps,
            wall=wall if fields else wall % DAY + DAY * unread,
            style=style,
            dated=bool(fields),
            timed=re.search("%[HIXc]", pattern) is not None,
            months=_months_named(pattern, fields),
            has_24=bool(unread.any()),
        )
    stamps = replace(stamps, offset=np.where(np.isnan(offset), stamps.offset, offset))
    return _with_abbreviations(stamps, names, zone, fail)


def _months_named(pattern: str, fields: set[str]) -> int:
    """Return how many months a stamp names if its pattern has nothing finer, or else 0."""
    if not fields or re.search("%[djcxUWVHI]", pattern):
        return 0
    return 1 if fields & {"%m", "%b", "%B"} else 12


def _with_abbreviations(
    stamps: Stamps, names: list[str] | None, zone: str | None, fail: Fail
) -> Stamps:
    if names is None or not on_calendar(stamps.wall).all():
        return stamps
    offset = abbreviation_offsets(names, stamps.wall, zone, fail)
    return replace(stamps, offset=np.where(np.isnan(stamps.offset), offset, stamps.offset))


def _read_iso(texts: Sequence[str], offset: Array, style: DateStyle) -> Stamps | None:
    """The fast path. It leaves 24:00, and dates that do not exist, to the slow one."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    column = pd.Series(texts, dtype=object)
    wall = microseconds(pd.to_datetime(column, format="ISO8601", errors="coerce"))
    if np.isnan(wall).any():
        return None
    return Stamps(wall, offset, style, timed=any(":" in text for text in texts))


def _read_two_dates(texts: Sequence[str], style: DateStyle, fail: Fail) -> Stamps | None:
    """Read ranges that have a date at each end. None for any other column."""
    if not _TWO_DATES.fullmatch(texts[0]):
        return None
    matches = [match for text in texts if (match := _TWO_DATES.fullmatch(text))]
    # "04/03/2024 - 08:00:00" is one stamp.
    if len(matches) < len(texts) or clocks.CLOCK.match(matches[0][2]):
        return None

    def fail_row(position: int, problem: str, /, **answer: Answer) -> InputError:
        return fail(position // 2, problem, **answer)

    ends = _read_instants([end for match in matches for end in match.groups()], style, fail_row)
    since, until = ends.wall[::2], ends.wall[1::2]
    lengths = until + clocks.closing_tick(since, until) - since
    if (lengths <= 0).any():
        raise fail(first_true(lengths <= 0), "does not end after it begins; correct it")
    return replace(ends, wall=since, offset=ends.offset[::2], lengths=lengths)


def _read_instants(texts: Sequence[str], style: DateStyle, fail: Fail) -> Stamps:
    texts, offset = clocks.split_offsets(texts)
    if stamps := _read_iso(texts, offset, style):
        return stamps
    cuts = list(map(clocks.clock_position, texts))
    tails = [text[cut:] for text, cut in zip(texts, cuts, strict=True)]
    codes, distinct = pd.factorize(np.array(tails, dtype=object))
    times = np.array([clocks.time_of_day(clock) if clock else 0.0 for clock in distinct])[codes]
    if np.isnan(times).any():
        raise fail(first_true(np.isnan(times)), NOT_A_STAMP)
    has_24 = bool((times == DAY).any())
    if not any(cuts) and all(texts):
        return Stamps(times, offset, style, dated=False, has_24=has_24)

    heads = [text[:cut] for text, cut in zip(texts, cuts, strict=True)]
    date_codes, date_texts = pd.factorize(np.array(heads, dtype=object))

    def fail_date(code: int, problem: str, /, **answer: Answer) -> InputError:
        return fail(first_true(date_codes == code), problem, **answer)

    dates = read_dates(date_texts, style, fail_date)
    if dates.months and any(distinct):
        raise fail(0, NOT_A_STAMP)
    wall = dates.midnights[date_codes] + times
    return Stamps(
        wall, offset, dates.style, timed=any(distinct), months=dates.months, has_24=has_24
    )
