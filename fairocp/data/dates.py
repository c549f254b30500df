"""Parses dates and times of day from text, by their look or by a pattern.

A stamp is cut into its date, its time of day and its zone, and each distinct piece is read once. So
a column may mix forms, as when midnight is a bare date, but day and month never swap within it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress

import numpy as np
import pandas as pd
from babel import Locale

from fairocp.arrays import Array
from fairocp.data.cells import (
    Fail,
    each_once,
    first_true,
    plain,
    refuse,
    setting,
    unaccented,
    vocabulary,
)
from fairocp.data.times import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    DateStyle,
    Stamps,
    as_datetime,
    microseconds,
    month_of,
    show_wall,
    usual_step,
    with_abbreviations,
)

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

_CLOCK = re.compile(
    r"(?<![\d:])(?P<hours>\d\d?)(?=:|\s*(?:[ap]\.?m|h|uhr))"
    r"(?:(?::|\s*h\s*)(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?|h|uhr)?$",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d))?)$")
_LONGEST_OFFSET = len("UTC+01:00")
_FARTHEST_ZONE = 14
"""In hours from UTC."""
_ABBREVIATION = re.compile(r"\s*\(?(?<![A-Za-z])(?!UHR)([A-Z]{3,5})\)?$")
_END = r"\d\d?(?:[:.h]?\d\d){0,2}\s*(?:[ap]\.?m\.?|h|uhr)?"
RANGE = re.compile(
    rf"(?P<date>.*?[\sT])??(?P<since>{_END})(?P<dash>\s*(?:[-–—~]|to|bis|à)\s*)(?P<until>{_END})",
    re.IGNORECASE,
)
_BARE_CLOCK = re.compile(r"(\d\d?)(?:\.?(\d\d))?(?:\s*uhr)?", re.IGNORECASE)
_SAMPLE = 500
"""How many stamps are looked at to learn the form of a column, however long it is."""

_NOT_A_STAMP = (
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

LANGUAGES = vocabulary(
    "en de de_AT fr es it pt nl pl cs sk hu ro sv da nb fi is et lv lt sl hr sr_Latn ca el tr "
    "ru uk bg"
)
"""Tried when `data.language` is unset."""

_FILLERS = vocabulary(
    "t st nd rd th of the at um den der am le er a o de del d di las la les as alle ore om kl "
    "klo r m g gada dne г года р року в 年 月 日"
)
"""Words that join the parts of a date, or mark an ordinal or a year."""
_UNLISTED = {"mrz": 3, "maerz": 3}
"""German spellings that Windows and ASCII exports use, and Babel does not."""
_SHORTEST = 3
"""Any beginning of a name with this many letters stands for it, as "sept" and "tues" do."""
_TOKEN = re.compile(r"\d+|[^\W\d_]+")


def from_datetimes(values: pd.Series) -> Stamps:
    """Convert a column of pandas datetimes; a missing one becomes NaN."""
    if values.dt.tz is None:
        return Stamps(microseconds(values), np.full(len(values), np.nan))
    wall = microseconds(values.dt.tz_localize(None))
    # zoneinfo and pytz keep the name under different attributes.
    zone = getattr(values.dt.tz, "key", None) or getattr(values.dt.tz, "zone", None)
    return Stamps(wall, wall - microseconds(values.dt.tz_convert(None)), zone=zone)


def _by_pattern(texts: Sequence[str], pattern: str) -> Stamps:
    column = pd.Series(texts, dtype=object)
    return from_datetimes(pd.to_datetime(column, format=pattern, errors="coerce"))


def read_stamps(texts: Sequence[str], style: DateStyle, zone: str | None, fail: Fail) -> Stamps:
    """Read stamps in any of the usual forms. `zone` settles an abbreviation that is shared."""
    if stamps := _read_iso(texts, np.full(len(texts), np.nan), style):
        return stamps
    texts = [plain(text) for text in texts]
    for pattern, replacement in _RESPELLINGS:
        if any(map(pattern.match, _sample(texts))):
            texts = [pattern.sub(replacement, text) for text in texts]
    texts, names = split_abbreviations(texts)
    texts, lengths = split_ranges(texts)
    if lengths is not None:
        stamps = replace(_read_instants(texts, style, fail), lengths=lengths)
    else:
        stamps = _read_two_dates(texts, style, fail) or _read_instants(texts, style, fail)
    return with_abbreviations(stamps, names, zone, fail)


def read_pattern(
    texts: Sequence[str], pattern: str, style: DateStyle, zone: str | None, fail: Fail
) -> Stamps:
    """Read stamps that follow a `strptime` pattern, which here allows 24:00 and any language."""
    problem = f"does not match data.time_format = {pattern!r}"
    offset = np.full(len(texts), np.nan)
    names: list[str] = []
    if pattern.endswith(("%z", "%Z")):
        rests, names = split_abbreviations(texts, anywhere=True)
        if names or pattern.endswith("%z"):
            pattern = pattern[:-2].rstrip()
            texts, offset = split_offsets(rests, anywhere=True)
    if pattern in ("%H%M", "%H%M%S"):  # A spreadsheet drops the zero of 0830.
        texts = [text.zfill(len(pattern)) for text in texts]
    try:
        stamps = _by_pattern(texts, pattern)
        wall, unread = stamps.wall, np.isnan(stamps.wall)
        if unread.any() and "%H" in pattern:
            midnights = _by_pattern([*compress(texts, unread)], pattern.replace("%H", "24")).wall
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
    return with_abbreviations(stamps, names, zone, fail)


def _months_named(pattern: str, fields: set[str]) -> int:
    """Return how many months a stamp names if its pattern has nothing finer, or else 0."""
    if not fields or re.search("%[djcxUWVHI]", pattern):
        return 0
    return 1 if fields & {"%m", "%b", "%B"} else 12


def _read_iso(texts: Sequence[str], offset: Array, style: DateStyle) -> Stamps | None:
    """The fast path. It leaves 24:00, and dates that do not exist, to the slow one."""
    if not all(map(_ISO.fullmatch, texts)):
        return None
    wall = _by_pattern(texts, "ISO8601").wall
    if np.isnan(wall).any():
        return None
    return Stamps(wall, offset, style, timed=any(":" in text for text in texts))


def _read_two_dates(texts: Sequence[str], style: DateStyle, fail: Fail) -> Stamps | None:
    """Read ranges that have a date at each end. None for any other column."""
    if not _TWO_DATES.fullmatch(texts[0]):
        return None
    matches = [match for text in texts if (match := _TWO_DATES.fullmatch(text))]
    # "04/03/2024 - 08:00:00" is one stamp.
    if len(matches) < len(texts) or _CLOCK.match(matches[0][2]):
        return None
    halves = [end for match in matches for end in match.groups()]
    ends = _read_instants(halves, style, lambda i, why, **keys: fail(i // 2, why, **keys))
    since, until = ends.wall[::2], ends.wall[1::2]
    lengths = until + _closing_tick(since, until) - since
    refuse(lengths <= 0, fail, "does not end after it begins; correct it")
    return replace(ends, wall=since, offset=ends.offset[::2], lengths=lengths)


def _read_instants(texts: Sequence[str], style: DateStyle, fail: Fail) -> Stamps:
    texts, offset = split_offsets(texts)
    if stamps := _read_iso(texts, offset, style):
        return stamps
    cuts = list(map(_clock_position, texts))
    tails = [text[cut:] for text, cut in zip(texts, cuts, strict=True)]
    codes, clocks, _ = each_once(tails, fail)
    times = np.array([time_of_day(clock) if clock else 0.0 for clock in clocks])[codes]
    refuse(np.isnan(times), fail, _NOT_A_STAMP)
    has_24 = bool((times == DAY).any())
    if not any(cuts) and all(texts):
        return Stamps(times, offset, style, dated=False, has_24=has_24)

    heads = [text[:cut] for text, cut in zip(texts, cuts, strict=True)]
    codes, dates, fail_date = each_once(heads, fail)
    midnights, style, months = _read_dates(dates, style, fail_date)
    if months and any(clocks):
        raise fail(0, _NOT_A_STAMP)
    wall = midnights[codes] + times
    return Stamps(wall, offset, style, timed=any(clocks), months=months, has_24=has_24)


def _sample(texts: Sequence[str]) -> list[str]:
    """Return stamps from all over a column."""
    return [*texts[:: len(texts) // _SAMPLE + 1], *texts[-1:]]


def _clock_position(text: str) -> int:
    """Return where a stamp's time of day begins, or the stamp's length if it has none."""
    match = _CLOCK.search(text, max(text.find(":") - len("08"), 0))
    return match.start() if match else len(text)


def time_of_day(text: str) -> float:
    """Read "13:30", "1:30:05 PM", "13h30" or "24:00" as the time since midnight, or give NaN."""
    match = _CLOCK.match(text)
    if not match:
        return np.nan
    hours = int(match["hours"])
    if match["half"]:
        if not 1 <= hours <= 12:
            return np.nan
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    seconds = float((match["seconds"] or "0").replace(",", "."))
    time = hours * HOUR + int(match["minutes"] or 0) * MINUTE + round(seconds * SECOND)
    return time if time <= DAY else np.nan


def bare_time_of_day(text: str) -> float:
    """Read a time of day that may lack its colon, as "8", "0830" and "8.30" do."""
    match = _BARE_CLOCK.fullmatch(text.strip())
    return time_of_day(f"{match[1]}:{match[2] or '00'}" if match else text.strip())


def split_offsets(texts: Sequence[str], anywhere: bool = False) -> tuple[list[str], Array]:
    """Cut offsets from UTC off stamps. Only a time of day has one, unless `anywhere`."""
    rests, offsets = list(texts), np.full(len(texts), np.nan)
    known: dict[str, float] = {}
    for position, text in enumerate(texts):
        begin = 0 if anywhere else text.find(":")
        if begin >= 0 and (match := _OFFSET.search(text, max(begin, len(text) - _LONGEST_OFFSET))):
            if (offset := known.get(match[0])) is None:
                sign, hours, minutes = match.groups("0")
                if int(hours) > _FARTHEST_ZONE:
                    continue
                size = int(hours) * HOUR + int(minutes) * MINUTE
                offset = known[match[0]] = -size if sign == "-" else size
            rests[position] = text[: match.start()].rstrip()
            offsets[position] = offset
    return rests, offsets


def split_abbreviations(
    texts: Sequence[str], anywhere: bool = False
) -> tuple[list[str], list[str]]:
    """Cut names such as CEST off the ends of stamps. A column that has only UTC keeps it."""

    def find(text: str) -> re.Match[str] | None:
        return _ABBREVIATION.search(text, max(len(text) - _LONGEST_OFFSET, 0))

    timed = [text for text in _sample(texts) if anywhere or ":" in text]
    if {match[1] for text in timed if (match := find(text))} <= {"UTC"}:
        return list(texts), []
    matches = list(map(find, texts))
    rests = [text[: end.start()] if end else text for text, end in zip(texts, matches, strict=True)]
    return rests, [match[1] if match else "" for match in matches]


def split_ranges(texts: Sequence[str]) -> tuple[Sequence[str], Array | None]:
    """Return the beginnings and lengths of ranges within a day. Other stamps stay as they are."""
    if _match_ranges(_sample(texts)) is None or (matches := _match_ranges(texts)) is None:
        return texts, None
    pairs = pd.Series([(match["since"], match["until"]) for match in matches], dtype=object)
    codes, distinct = pd.factorize(pairs)
    since, until = np.array([_range_ends(*pair) for pair in distinct]).T
    lengths = (until + _closing_tick(since, until) - since) % DAY
    lengths[lengths == 0] = DAY
    clocks = [show_wall(time, dated=False) for time in since]
    dates = [match["date"] or "" for match in matches]
    return [date + clocks[code] for date, code in zip(dates, codes, strict=True)], lengths[codes]


def _closing_tick(since: Array, until: Array) -> float:
    """Return what ranges such as 08:00-08:59, which include their last tick, lack to join up."""
    ticks = (tick for tick in (0.0, SECOND, MINUTE, DAY) if np.isin(until + tick, since).any())
    return next(ticks, 0.0)


def _range_ends(since: str, until: str) -> tuple[float, float]:
    begin, end = bare_time_of_day(since), bare_time_of_day(until)
    if "m" in until.lower() and "m" not in since.lower():  # "11-1 PM"
        begin = (end - (end - begin) % (DAY / 2)) % DAY
    return begin, end


def _match_ranges(texts: Sequence[str]) -> list[re.Match[str]] | None:
    """Match every stamp as a range, unless the ends are offsets from UTC or parts of dates."""
    matches = list(filter(None, map(RANGE.fullmatch, texts)))
    if len(matches) < len(texts):
        return None
    pairs = {(match["since"], match["until"]) for match in matches}
    since, until = np.array([_range_ends(*pair) for pair in pairs]).T
    if np.isnan(since + until).any():
        return None
    first = matches[0]
    if first["date"] and first["since"].strip().isdecimal() != first["until"].isdecimal():
        return None  # "4 Mar 2024 - 08:00" does not begin at 20:24.
    if first["dash"].lstrip() != "-":
        return matches
    # The end of a range moves on with its beginning, where an offset stays as it is.
    in_step = len(set(since)) == len(set(until)) == len(pairs)
    overnight = (until <= since) & (until > 0)
    if len(pairs) == 1:
        ranges = not first["date"] and ":" in first["since"] and not overnight.any()
    elif len(pairs) == 2:
        ranges = in_step and np.ptp((until - since) % DAY) == 0
    else:
        ranges = in_step and overnight.sum() <= 1
    return matches if ranges else None


def _read_dates(texts: list[str], style: DateStyle, fail: Fail) -> tuple[Array, DateStyle, int]:
    """Read distinct dates in the one order of their parts that fits them all.

    Returns their midnights, the style that they settle, and how many months each names if no day.
    """
    quarters = [found for text in texts if (found := _QUARTER.fullmatch(text.strip()))]
    if len(quarters) == len(texts):
        firsts = [f"{found[1] or found[3]} {3 * int(found[2]) - 2}" for found in quarters]
        return _parse(firsts, _MONTHS), style, 3
    spelt = [_COMPACT.sub(r"\1 \2 \3", text) for text in _spell_out(texts, style.language, fail)]
    if spelt[0].count(" ") == 1:
        return _read_months(spelt, fail), style, 1
    clear = _parse(spelt, _CLEAR)
    if _fits(clear):
        return clear, style, 0

    day_first, month_first, year_first = (
        np.where(np.isnan(clear), _parse(spelt, forms), clear)
        for forms in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    )
    if style.year_first:
        refuse(np.isnan(year_first), fail, f"is not a date with {setting(year_first=True)}")
        return year_first, style, 0
    if style.year_first is None and not style.day_first:
        rivals = [month_first] if style.day_first is False else [day_first, month_first]
        dashed = style.day_first is None and re.match(r"\d\d-\d\d-\d\d\b", texts[0]) is not None
        _ask_about_the_year(year_first, rivals, fail, dashed)
    refuse(np.isnan(np.fmax(day_first, month_first)), fail, _NOT_A_STAMP)
    order = style.day_first
    if order is None:
        order = _settle_order(day_first, month_first, texts, fail)
    midnights = day_first if order else month_first
    refuse(np.isnan(midnights), fail, f"is not a date with {setting(day_first=bool(order))}")
    year_open = style.year_first is None and not np.ptp(midnights) and _fits(year_first)
    return midnights, replace(style, day_first=order, year_first=False, year_open=year_open), 0


def _parse(spelt: Sequence[str], forms: Sequence[str]) -> Array:
    """Read each date by the first form that fits it, or as NaN."""
    midnights = np.full(len(spelt), np.nan)
    for form in forms:
        if (left := np.isnan(midnights)).any():
            midnights[left] = _by_pattern([*compress(spelt, left)], form).wall
    return midnights


def _fits(midnights: Array) -> bool:
    return not np.isnan(midnights).any()


def _read_months(spelt: Sequence[str], fail: Fail) -> Array:
    """Read "2024-01" or "Jan 2024". "Jan-24" may be a day, so it needs a run of months."""
    midnights = _parse(spelt, _MONTHS)
    short = _parse(spelt, _SHORT_MONTHS)
    if _fits(short) and usual_step(short) <= _LONGEST_MONTH:
        return short
    refuse(np.isnan(midnights), fail, _NOT_A_STAMP)
    return midnights


def _in_order(midnights: Array) -> bool:
    steps = np.diff(midnights)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _ask_about_the_year(year_first: Array, rivals: list[Array], fail: Fail, dashed: bool) -> None:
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
    day_first: Array, month_first: Array, texts: list[str], fail: Fail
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


@dataclass(frozen=True)
class _Language:
    months: Mapping[str, int]
    others: frozenset[str]
    """Weekdays and fillers."""

    def spell(self, tokens: Sequence[str]) -> str | None:
        """Write a date as its numbers, with "M3" for March. None if a word is unknown."""
        words = [i for i, token in enumerate(tokens) if not token.isdecimal()]
        named = [i for i in words if tokens[i] in self.months]
        # "mar" is both Tuesday and March in several languages. The weekday comes first, and a date
        # with three numbers needs no month.
        month = named[-1] if named and len(tokens) - len(words) < 3 else None
        if any(i != month and tokens[i] not in self.others for i in words):
            return None
        return " ".join(
            f"M{self.months[token]}" if i == month else token
            for i, token in enumerate(tokens)
            if i == month or i not in words
        )


def _spell_out(texts: Sequence[str], language: str | None, fail: Fail) -> list[str]:
    """Return each date as its numbers, with "M3" for March, or as "" if it has an unknown word."""
    dates = [_TOKEN.findall(unaccented(text)) for text in texts]
    words = {token for tokens in dates for token in tokens if not token.isdecimal()}
    if not words:
        return [" ".join(tokens) for tokens in dates]
    unknown: dict[str, int] = {}
    for code in [language] if language else LANGUAGES:
        known = _language(code)
        unknown[code] = len(words - known.months.keys() - known.others)
        if code == "en" and None not in map(known.spell, dates):
            break  # Most files stop here, and do not pay for loading the other languages.
    fewest = min(unknown.values())
    code, *rivals = [code for code, count in unknown.items() if count == fewest]
    spelt = [_language(code).spell(tokens) or "" for tokens in dates]
    for rival in rivals if not fewest else ():
        other = [_language(rival).spell(tokens) or "" for tokens in dates]
        if all(other) and not all(spelt):
            code, spelt = rival, other
        elif all(other) and other != spelt:
            names = [Locale.parse(one).english_name for one in (code, rival)]
            raise fail(
                first_true([ours != theirs for ours, theirs in zip(spelt, other, strict=True)]),
                f"names one month in {names[0]} and another in {names[1]}; "
                f"set {setting(language=code)} or {setting(language=rival)}",
                language=code,
            )
    return spelt


def month_numbers(texts: Sequence[str], language: str | None, fail: Fail) -> list[int]:
    """Return the month that each text names or numbers, or 0."""
    spelt = [text.removeprefix("M") for text in _spell_out(texts, language, fail)]
    return [int(text) if re.fullmatch(r"0?[1-9]|1[0-2]", text) else 0 for text in spelt]


@cache
def _language(language: str) -> _Language:
    locale = Locale.parse(language)
    exact: dict[str, int] = {}
    weekdays: set[str] = set()
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            for number, name in locale.months[context][width].items():
                # Catalan writes "de març".
                exact |= dict.fromkeys(set(_words(name)) - set(_FILLERS), number)
            for name in locale.days[context][width].values():
                weekdays.update(_words(name))
    shortened: dict[str, set[int]] = {}
    for name, number in exact.items():
        for beginning in _beginnings(name):
            shortened.setdefault(beginning, set()).add(number)
    clear = {word: min(numbers) for word, numbers in shortened.items() if len(numbers) == 1}
    # Programs mix English into other languages' dates.
    english = {} if language == "en" else _language("en").months
    own = _UNLISTED if locale.language == "de" else {}
    others = frozenset(_FILLERS).union(weekdays, *map(_beginnings, weekdays))
    return _Language({**english, **clear, **own, **exact}, others)


def _words(name: str) -> list[str]:
    return [token for token in _TOKEN.findall(unaccented(name)) if not token.isdecimal()]


def _beginnings(word: str) -> list[str]:
    return [word[:length] for length in range(_SHORTEST, len(word))]
