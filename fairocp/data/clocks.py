"""Reads what follows the date in a stamp: a time of day or a range of them, and its zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.moments import DAY, HOUR, MINUTE, SECOND, show_wall

CLOCK = re.compile(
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


@dataclass(frozen=True)
class Ranges:
    """Stamps such as 08:00-09:00."""

    beginnings: list[str]
    lengths: Array


def sample(texts: Sequence[str]) -> list[str]:
    """Return stamps from all over a column."""
    return [*texts[:: len(texts) // _SAMPLE + 1], *texts[-1:]]


def clock_position(text: str) -> int:
    """Return where a stamp's time of day begins, or the stamp's length if it has none."""
    match = CLOCK.search(text, max(text.find(":") - len("08"), 0))
    return match.start() if match else len(text)


def time_of_day(text: str) -> float:
    """Read "13:30", "1:30:05 PM", "13h30" or "24:00" as the time since midnight, or give NaN."""
    match = CLOCK.match(text)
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
) -> tuple[Sequence[str], list[str] | None]:
    """Cut names such as CEST off the ends of stamps. A column that has only UTC keeps it."""

    def find(text: str) -> re.Match[str] | None:
        return _ABBREVIATION.search(text, max(len(text) - _LONGEST_OFFSET, 0))

    timed = [text for text in sample(texts) if anywhere or ":" in text]
    if {match[1] for text in timed if (match := find(text))} <= {"UTC"}:
        return texts, None
    matches = [find(text) for text in texts]
    rests = [
        text[: match.start()] if match else text for text, match in zip(texts, matches, strict=True)
    ]
    return rests, [match[1] if match else "" for match in matches]


def split_ranges(texts: Sequence[str]) -> Ranges | None:
    """Read a column of ranges within a day, with or without dates. None for any other column."""
    if _match_ranges(sample(texts)) is None or (matches := _match_ranges(texts)) is None:
        return None
    pairs = pd.Series([(match["since"], match["until"]) for match in matches], dtype=object)
    codes, distinct = pd.factorize(pairs)
    since, until = np.array([_range_ends(*pair) for pair in distinct]).T
    lengths = (until + closing_tick(since, until) - since) % DAY
    lengths[lengths == 0] = DAY
    clocks = [show_wall(time, dated=False) for time in since]
    beginnings = [
        (match["date"] or "") + clocks[code] for match, code in zip(matches, codes, strict=True)
    ]
    return Ranges(beginnings, lengths[codes])


def closing_tick(since: Array, until: Array) -> float:
    """Return what ranges such as 08:00-08:59, which include their last tick, lack to join up."""
    for tick in (0.0, SECOND, MINUTE, DAY):
        if np.isin(until + tick, since).any():
            return tick
    return 0.0


def _range_ends(since: str, until: str) -> tuple[float, float]:
    begin, end = bare_time_of_day(since), bare_time_of_day(until)
    if "m" in until.lower() and "m" not in since.lower():  # "11-1 PM"
        begin = (end - (end - begin) % (DAY / 2)) % DAY
    return begin, end


def _match_ranges(texts: Sequence[str]) -> list[re.Match[str]] | None:
    """Match every stamp as a range, unless the ends are offsets from UTC or parts of dates."""
    matches = []
    for text in texts:
        if not (match := RANGE.fullmatch(text)):
            return None
        matches.append(match)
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
