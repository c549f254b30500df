"""Reads the words in dates: the names of months and weekdays, which Babel knows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from babel import Locale

from fairocp.data.cells import Fail, first_true, setting, unaccented, vocabulary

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


def spell_out(texts: Sequence[str], language: str | None, fail: Fail) -> list[str]:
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
    spelt = [text.removeprefix("M") for text in spell_out(texts, language, fail)]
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
