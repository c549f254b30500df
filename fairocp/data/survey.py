"""Guesses how to read a demand file that has no scenario yet.

A column is chosen by what it holds, and its name decides only what the cells cannot. Every column
that is left has a reason, and every choice that could be wrong has a doubt.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError
from scipy.optimize import nnls

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import (
    UNSTORED,
    Cells,
    Question,
    column_texts,
    has_digit,
    is_number,
    listing,
    rough_numbers,
)
from fairocp.data.formats import SAMPLE_ROWS, Wanted, read_cells
from fairocp.data.rows import (
    Rows,
    Spacing,
    evenly_spaced,
    numbers_the_rows,
    read_rows,
    wide_headings,
)
from fairocp.data.table import EVERY_ROW, DataTable
from fairocp.data.time_columns import NO_DAY, date_code, holds_years, read_calendar, times_of_day
from fairocp.data.times import DAY, HOUR, MINUTE, SECOND
from fairocp.errors import FairocpWarning, InputError

_MOST_CLASSES = 6
"""More would make a first comparison slow. Beyond it, a total or all labels together are taken."""
_MOST_COLUMNS = 12
"""A class takes one column, so columns with no total get more room before any is left out."""
_FEW_COLUMNS = 3
"""Of more columns than this, with no total to vouch for them, some often overlap."""
_MOST_LABELS = 50
"""A column with more distinct values holds names or notes, not classes."""
_UNLABELLED = 0.05
"""If a larger share of the demand has no label, all is taken together so that none is lost."""
_MOSTLY = 0.8
"""Hours from 8 to 17 rise in nine steps of ten, and counts in about half."""
_ENOUGH_ROWS = 12
"""With fewer, counts may rise or stay level by chance."""
_SMOOTH = 0.25
"""Counts vary at least as Poisson's law says. A column with this share of that noise has none."""
_JUMPY = 0.35
"""Random identifiers step by half of their mean, and large counts by a sixth at most."""
_RELATED = 0.3
"""Classes of demand share a daily or weekly cycle, and so correlate by more than this."""
_BALANCED = 0.8
"""Exits, a forecast or last year's counts add up to at least this share of the arrivals."""
_BRIEF = 10 * MINUTE
"""Stamps that all fall within this are more likely those of an export than of arrivals."""
_DATED = ("date", "date and number", "stamp")
_KINDS = ("number", "year", "month", "clock", *_DATED)
"""The kinds of time, from the one that says least about when a row is."""
_STAMP = re.compile(r"\d[-/.]\d+[-/.]\d|\d:\d\d")

Result = TypeVar("Result")


@dataclass
class Keys:
    """A `[data]` table in the making."""

    values: dict[str, object]
    given: Mapping[str, object]
    """The user's own keys, which no guess replaces."""
    doubts: dict[str, str] = field(default_factory=dict)
    """For each key that was set by the likelier of several readings, why it is in doubt."""
    warned: list[str] = field(default_factory=list)
    """What the latest reading warned of."""

    @property
    def settings(self) -> dict[str, object]:
        """The guesses and the user's keys together."""
        merged = {**self.values, **self.given}
        return {key: value for key, value in merged.items() if value is not None}

    def table(self) -> DataTable:
        """Validate the keys."""
        try:
            return DataTable.model_validate(self.settings)
        except ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"data.{problem['loc'][0]}: {message}") from None

    def answering(self, read: Callable[[DataTable], Result]) -> Result:
        """Read the data quietly, and answer each question with its likelier reading."""
        while True:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", FairocpWarning)
                    result = read(self.table())
                self.warned = [str(one.message) for one in caught if one.category is FairocpWarning]
                return result
            except Question as question:
                if not (new := question.answer.keys() - self.settings.keys() - self.given.keys()):
                    raise
                self.values |= {key: question.answer[key] for key in new}
                self.doubts |= dict.fromkeys(new, str(question))


class Reason(Enum):
    """Why a column or a label is not taken for arrivals, from the weakest reason to the surest."""

    NONE = "may count arrivals too"
    SMOOTH = "too smooth for counts"
    FRACTIONS = "not whole numbers"
    CODES = "like a flag or a code"
    SERIAL = "like identifiers"
    RISING = "always rising, like a running total"
    OUTFLOW = "named for those who leave or stay"
    FAULTY = "with negative numbers or text"
    FORMULAS = "formulas with no stored value"
    MEASURE = "named for something else"
    OVERLAP = "counted in another column or label"
    UNUSED = "not needed"

    @property
    def doubtful(self) -> bool:
        """Whether leaving a column out for this reason calls for a warning."""
        return self not in (Reason.MEASURE, Reason.OVERLAP, Reason.UNUSED)


@dataclass
class Survey:
    """A file's likeliest reading."""

    keys: Keys
    rows: Rows
    left: dict[str, Reason]
    """The columns and labels that nothing takes."""
    columns: list[str] = field(default_factory=lambda: [EVERY_ROW])
    """What the classes' demands name: columns, labels or "*"."""
    doubts: list[str] = field(default_factory=list)

    def take(self, taken: list[str], reasons: Mapping[str, Reason], sizes: pd.Series) -> None:
        """Leave the other columns or labels, and tell the share of those that may be arrivals."""
        every = {**self.left, **reasons}
        self.left = {name: why for name, why in every.items() if name not in taken}
        if rest := [name for name, why in reasons.items() if why.doubtful and name not in taken]:
            share = sizes[rest].sum() / (sizes[taken + rest].sum() or 1)
            self.doubts.append(
                f"took {listing(taken)} and left out {listing(rest)}, which make {share:.0%} "
                "of their sum; add a class for any that counts arrivals"
            )


def survey(file: str, given: Mapping[str, object], outcomes: tuple[str, ...] = ()) -> Survey:
    """Find a file's columns of time and of demand. `given` holds any known `[data]` keys.

    The columns in `outcomes` are known to say what became of a log's users, and not who they are.
    """
    # The columns of time are not known yet, and the unit only has to be some duration.
    keys = Keys({"file": file, "time": "?", "time_unit": "1h"}, given)
    if "time" not in given:
        _choose_time(keys.answering(lambda table: read_cells(table, Wanted([]), None)), keys)
    cells = keys.answering(lambda table: read_cells(table, Wanted(table.time_columns), None))
    label = keys.table().class_column or _label_column(cells, outcomes)
    headings = keys.answering(lambda table: wide_headings(cells, table))
    layout = "wide" if headings else "long" if "count_column" in given else "log"
    keys.values |= {"class_column": label, "layout": layout}
    rows = keys.answering(lambda table: read_rows(table, [EVERY_ROW], 0.0, None))
    table = keys.table()
    others = [name for name in cells.others if name != label and name not in headings]
    found = Survey(keys, rows, dict.fromkeys(others, Reason.UNUSED))
    if rows.log and "layout" not in given:
        _choose_layout(found, cells)
    if keys.table() != table:
        found.rows = keys.answering(lambda table: read_rows(table, found.columns, 0.0, None))
    found.left.pop(keys.table().count_column or "", None)
    if found.rows.log and (fates := _outcome_columns(cells)):
        if label in fates and "class_column" not in given:
            return survey(file, given, fates)
        found.doubts.append(
            f"column {listing(fates)} says what became of each user, and a draft takes only the "
            "arrivals; `fairocp fit` estimates the other constants from such a log"
        )
    if keys.table().class_column:
        _choose_labels(found)
    return found


def _choose_layout(found: Survey, cells: Cells) -> None:
    """Settle whether rows that were read as a log are one, or a long table, or a column a class."""
    keys, times, labels = found.keys, found.rows.spans.times, found.rows.labels
    order = np.lexsort([times, labels.of_row])  # Each label's rows, in order of time.
    reasons = {name: _reason_against(name, cells.others[name], order) for name in found.left}
    numeric = [name for name in reasons if reasons[name] is not Reason.UNUSED]
    numbers = pd.DataFrame({name: rough_numbers(cells.others[name]) for name in numeric})
    numbers = numbers.clip(lower=0).fillna(0)
    counts, doubt = _choose_counts(numbers, reasons) if numeric else ([], None)
    best = max(counts, key=names.likeness_to_count, default="")
    sound = reasons.get(best) in (Reason.NONE, Reason.SMOOTH)
    spacing = Spacing(found.rows, cells.others)
    regular = spacing.once and (spacing.even or spacing.round)
    sure = best and not names.says_code(best) and spacing.surely_counts(best)
    if not (sure or (regular and sound)):
        if names.says_count(best):
            keys.values["count_column"] = best
            keys.doubts["count_column"] = "the rows are uneven, as in a log, but it is a count"
        elif sound and (spacing.round or names.has(best, names.DEMAND)):
            advice = f"if {best!r} says how many came, make it data.count_column"
            keys.doubts["layout"] = f"the rows are uneven; {advice}"
        elif regular:
            keys.doubts["layout"] = "no column surely holds counts, though the rows are regular"
        return

    keys.values["layout"] = None
    divided = len(labels.texts) > 1 and len(np.unique(times)) < _MOSTLY * len(times)
    # Adding up the labels under each column would count their totals and their exits too.
    mixed = any(names.has(text, names.TOTALS + names.EXITS) for text in labels.texts)
    if (divided and (len(counts) == 1 or mixed)) or "class_column" in keys.given:
        keys.values["count_column"], counts = best, [best]
    else:
        if label := keys.values.pop("class_column"):
            found.left[str(label)] = Reason.UNUSED
        found.columns = counts
    found.take(counts, reasons, numbers.sum())
    found.doubts += [doubt] if doubt else []


def _outcome_columns(cells: Cells) -> tuple[str, ...]:
    labels = {name: list(set(column_texts(column))) for name, column in cells.others.items()}
    few = (name for name in labels if len(labels[name]) <= _MOST_LABELS)
    return tuple(name for name in few if names.says_outcome(name, labels[name]))


def _label_column(cells: Cells, outcomes: tuple[str, ...]) -> str | None:
    """Return the likeliest column with a few words that come again and again."""
    ranks = {}
    stamps = list(itertools.islice(zip(*cells.columns.values(), strict=True), SAMPLE_ROWS))
    for name, column in cells.others.items():
        texts = column_texts(column)
        distinct = set(texts) - {"", UNSTORED}
        named, few = names.has(name, names.CLASSES), len(distinct) <= _MOST_CLASSES
        repeated = 0 < len(distinct) <= min(len(texts) - 1, _MOST_LABELS)
        worded = not any(map(is_number, distinct)) and column.dtype.kind not in "Mm"
        coded = named and few and len(distinct) <= len(texts) / 2
        dated = (names.says_time(name) and not named) or all(map(_STAMP.search, distinct))
        if repeated and (coded or worded) and not dated and name not in outcomes:
            mixed = few and any(names.has(text, names.TOTALS + names.EXITS) for text in distinct)
            # Classes share stamps or take turns, where a weekday or a season comes in long runs.
            divides = len(set(stamps)) < _MOSTLY * len(set(zip(stamps, texts, strict=True)))
            turns = sum(map(str.__ne__, texts, texts[1:])) > (1 - _MOSTLY) * len(texts)
            ranks[name] = mixed, divides, named, len(distinct) > 1, few, turns
    return max(ranks, key=ranks.__getitem__, default=None)


def _choose_labels(found: Survey) -> None:
    """Make a class of each label, the largest first. Too many labels are taken together."""
    rows, times = found.rows, found.rows.spans.times
    labels = pd.Series(rows.labels.texts[rows.labels.of_row])
    counts = pd.Series(rows.sizes)
    sizes = counts.groupby(labels).sum().sort_values(ascending=False, kind="stable")
    named = [text for text in sizes.index if names.has(text, names.TOTALS) and not rows.log]
    totals = named if sizes.index[0] in named else []  # "All Saints" is no total.
    if not rows.log and len(sizes) <= _MOST_LABELS:
        totals += list(_sums(counts.groupby([times, labels]).sum().unstack(fill_value=0)))
    exits = [text for text in sizes.index if names.has(text, names.EXITS)]
    if not _balanced(sizes[exits].sum(), sizes.drop(totals + exits).sum()):
        exits = [text for text in exits if len(names.words(text)) == 1]  # "take out" is no exit.
    reasons = dict.fromkeys(exits, Reason.OUTFLOW)
    for text in sizes.index if not rows.log else ():
        if len(names.words(text)) == 1 and names.says_measure(text):
            reasons[text] = Reason.MEASURE
    parts = [text for text in sizes.index if text and text not in [*totals, *reasons]]
    days = labels.groupby(times // DAY).nunique()
    follows_date = rows.log and (days == 1).all() and 1 < len(days) < len(labels)
    labelled = sizes.get("", 0) <= _UNLABELLED * sizes.sum()
    if parts and (reasons or (len(parts) <= _MOST_CLASSES and labelled and not follows_date)):
        found.columns = parts[:_MOST_COLUMNS]
    elif totals:
        found.columns = [sizes[totals].idxmax()]
    else:
        return
    reasons |= dict.fromkeys(parts, Reason.NONE if reasons else Reason.OVERLAP)
    reasons |= dict.fromkeys(totals, Reason.OVERLAP)
    found.take(found.columns, reasons, sizes)


def _reason_against(name: str, column: pd.Series, order: Array) -> Reason:
    """Return the reason, if any, to think that a column does not count arrivals."""
    if (column == UNSTORED).any():
        return Reason.FORMULAS
    numbers, named = rough_numbers(column), names.has(name, names.DEMAND)
    if not (numbers >= 0).any() or (numbers_the_rows(numbers[numbers >= 0]) and not named):
        return Reason.UNUSED
    if names.says_measure(name):
        return Reason.MEASURE
    if names.has(name, names.AFTER_ARRIVAL):
        return Reason.OUTFLOW
    numbers = numbers[order[order < len(numbers)]]
    reason = _reason_in_cells(numbers[~np.isnan(numbers)])
    if names.says_code(name) and (reason is not Reason.NONE or len(numbers) < _ENOUGH_ROWS):
        return Reason.CODES if reason is Reason.NONE else Reason.MEASURE
    excused = named and reason in (Reason.SMOOTH, Reason.FRACTIONS, Reason.CODES)
    return Reason.NONE if excused else reason


def _reason_in_cells(numbers: Array) -> Reason:
    if (numbers >= 0).mean() <= _MOSTLY:
        return Reason.FAULTY
    numbers = numbers[numbers >= 0]
    steps, copies = np.diff(numbers), np.unique(numbers, return_counts=True)[1]
    if np.mean(numbers % 1 > 0) > 1 - _MOSTLY:
        return Reason.FRACTIONS
    if len(numbers) < _ENOUGH_ROWS:
        return Reason.NONE
    if numbers.max() <= 1 or (copies.min() > 1 and np.ptp(copies) <= 1):
        return Reason.CODES
    large = numbers.min() >= 10_000 and len(copies) > _MOSTLY * len(numbers)
    if large and np.abs(steps).mean() > _JUMPY * numbers.mean():
        return Reason.SERIAL
    if (steps > 0).sum() > max(10 * (steps < 0).sum(), len(steps) / 3):  # It may be reset daily.
        return Reason.RISING
    # The step between two Poisson counts has twice their mean for its variance.
    return Reason.SMOOTH if np.mean(steps**2) < _SMOOTH * 2 * numbers.mean() else Reason.NONE


def _choose_counts(
    numbers: pd.DataFrame, reasons: dict[str, Reason]
) -> tuple[list[str], str | None]:
    """Return the columns of arrivals and any doubt about them, and mark overlaps in `reasons`."""
    weakest = min(reasons.values(), key=list(Reason).index)
    chosen = numbers[[name for name in numbers if reasons[name] is weakest]]
    copies = chosen.columns[chosen.T.duplicated() & (chosen.nunique() > _ENOUGH_ROWS / 2)]
    reasons |= dict.fromkeys(copies, Reason.OVERLAP)
    sizes = chosen.drop(columns=copies).sum().nlargest(len(chosen.columns))
    sums = _sums(numbers[[name for name in numbers if reasons[name].doubtful]])
    if total := next((name for name in sizes.index if name in sums), None):
        parts = [name for name in sums[total] if not names.has(name, names.EXITS)]
        outcomes = any(reasons[name] is Reason.OUTFLOW for name in parts)
        kept = parts if 0 < len(parts) <= _MOST_CLASSES and not outcomes else [total]
        inner = [name for name in sums if set(sums[name]) <= set(sums[total])]
        reasons |= dict.fromkeys({*inner, *sums[total]} - set(kept), Reason.OVERLAP)
        return [name for name in numbers if name in kept], None
    kept = list(sizes.index[:_MOST_COLUMNS])
    if names.has(kept[0], names.TOTALS):
        kept = [name for name in kept if names.has(name, names.TOTALS)]
    named = [name for name in kept if names.has(name, names.DEMAND)]
    if named and {Reason.MEASURE, Reason.FRACTIONS} & set(reasons.values()):
        # Among measures of other things, a column must move with the demand to be a part of it.
        kept = [name for name in kept if name in named or _related(numbers[name], numbers[named])]
    kept = [name for name in numbers if name in kept]
    if weakest not in (Reason.NONE, Reason.SMOOTH):
        return kept, f"took {listing(kept)} for want of better counts ({weakest.value})"
    odd = len(kept) > _FEW_COLUMNS or any(_odd_one(numbers[kept], name) for name in kept)
    advice = "remove any class that counts something else, or a part of another"
    return kept, f"added up {listing(kept)}, with no total to check; {advice}" if odd else None


def _odd_one(numbers: pd.DataFrame, name: str) -> bool:
    """Whether a column seems to count the same people as another, or something else."""
    own, others = numbers[name], numbers.drop(columns=name)
    for other, whole in others.items():
        # Unlike a class of its own, a part shares the noise of the whole.
        ratio = own.sum() / (whole.sum() or 1)
        shared = (own - ratio * whole).var() < own.mean() * (1 + ratio) / 2
        narrower = set(names.words(other)) < set(names.words(name))
        if narrower or _balanced(own.sum(), whole.sum()) or (shared and len(own) >= _ENOUGH_ROWS):
            return True
    suspect = names.says_property(name) or not names.words(name)  # Such as a column for a year.
    return not others.empty and (suspect or not _related(own, others))


def _related(own: pd.Series, others: pd.DataFrame) -> bool:
    """Whether a column moves with the others, as far as the rows and their noise can show."""
    rest = others.sum(axis=1)
    moving = own.var() > 2 * own.mean() or rest.var() > 2 * rest.mean()
    if len(own) < 2 * _ENOUGH_ROWS or not moving or not np.ptp(own) * np.ptp(rest):
        return True
    return own.corr(rest) > _RELATED


def _balanced(first: float, second: float) -> bool:
    return min(first, second) > _BALANCED * max(first, second)


def _sums(numbers: pd.DataFrame) -> dict[str, list[str]]:
    """Return each column that is made of smaller ones, with those that it adds up."""
    sums = {}
    parts: list[str] = []
    for name in numbers.sum().sort_values(kind="stable").index:
        values, smaller = numbers[name].to_numpy(float), numbers[parts].to_numpy(float)
        if not values.any():
            continue
        fits = [np.ones(len(parts))]
        if parts:  # A negative weight shows a second way to divide the same people.
            fits += [nnls(smaller, values)[0], np.linalg.lstsq(smaller, values, rcond=None)[0]]
        for weights in np.round(fits).clip(-1, 1):
            # A few rows may be mistyped, and rows of zeros prove nothing.
            agree = np.isclose(smaller @ weights, values)[values > 0].mean() > _MOSTLY
            if agree and np.ptp(values) and (weights > 0).sum() > 1:
                sums[name] = list(itertools.compress(parts, weights > 0))
                break
        else:
            parts.append(name)
    return sums


@dataclass(frozen=True)
class _Time:
    """A column, or a date column and an hour column, that could be the time of the rows."""

    columns: list[str]
    kind: str
    times: Array
    """NaN for a blank."""
    sure: bool = True
    """Whether the form of the cells, or their order and name together, say that it is a time."""

    @property
    def rank(self) -> tuple[float, ...]:
        """The likeliest has the highest."""
        known, name = self.times[~np.isnan(self.times)], " ".join(self.columns)
        varied = np.ptp(known) > 0
        return (
            self.sure and varied and not names.has(name, names.BOOKKEEPING),
            varied and (self.kind != "stamp" or np.ptp(known) > _BRIEF),
            len(known) > _MOSTLY * len(self.times),
            _KINDS.index(self.kind),
            not (names.has(name, names.AFTER_ARRIVAL) or names.marks_ends(name)),
            _ordered(known),
            bool(np.median(known % DAY) >= HOUR),  # Otherwise the clock shows a duration.
        )


def _choose_time(cells: Cells, keys: Keys) -> None:
    """Set `time` to the likeliest candidate, with a doubt if it is weak or another is earlier."""
    candidates = list(_candidates(cells, keys))
    if not candidates:
        unstored = any((column == UNSTORED).any() for column in cells.others.values())
        raise InputError(
            f"{cells.source}: found no column of time among {listing(list(cells.others))}"
            f"{', which hold formulas with no stored value' if unstored else ''}; "
            "name it with --set data.time=NAME, and give data.time_format if its form is unusual"
        )
    highest = max(time.rank for time in candidates)
    finalists = [time for time in candidates if time.rank == highest]
    earliest = np.fmin.reduce([time.times for time in finalists])
    best = max(finalists, key=lambda time: (time.times == earliest).sum())  # Arrival comes first.
    if best.columns[0][:1].isdigit() and not names.words(best.columns[0].replace("T", "")):
        raise InputError(f"{cells.source} has no header; add a first row that names its columns")
    keys.values["time"] = best.columns if len(best.columns) == 2 else best.columns[0]

    def is_rival(other: _Time) -> bool:
        alike = other.kind == best.kind or {other.kind, best.kind} <= set(_DATED)
        earlier = other.times + DAY * (other.kind == "date" != best.kind) < best.times
        return alike and other.sure and earlier.mean() > 1 - _MOSTLY

    rivals = {name for time in filter(is_rival, candidates) for name in time.columns}
    if earlier := sorted(rivals - set(best.columns)):
        keys.doubts["time"] = f"it looks likelier than {listing(earlier)}, whose times are earlier"
    elif not highest[0]:
        keys.doubts["time"] = f"no column of {cells.source} clearly holds the times of arrivals"


def _candidates(cells: Cells, keys: Keys) -> Iterator[_Time]:
    """Yield each column of times, each date with each time of day, and a year with its month."""
    singles = {name: time for name in cells.others if (time := _as_time(cells, name, keys))}
    for name, time in singles.items():
        if time.kind != "number" or name == next(iter(cells.others)) or names.says_time(name):
            yield time
        for month in cells.others if time.kind == "year" else ():
            if names.has(month, names.MONTHS):
                months = 12 * time.times + cells.others[month].factorize()[0]
                yield _Time([name, month], "month", months)
        for clock in singles.values() if time.kind == "date" else ():
            if pair := _with_clock(cells, time, clock):
                yield pair


def _with_clock(cells: Cells, date: _Time, clock: _Time) -> _Time | None:
    name, kind, times = clock.columns[0], "stamp", date.times + clock.times
    if clock.kind == "number":
        times = date.times + times_of_day(column_texts(cells.others[name]), clock.times)
        kind = "stamp" if clock.sure or names.unit_of(name) == "hours" else "date and number"
        if np.isfinite(times).mean() < _MOSTLY or (kind != "stamp" and len(names.words(name)) > 1):
            return None
    elif clock.kind != "clock" or np.isnan(times).all():
        return None
    # A daily table may well have a column of clock times, such as the day's peak.
    finer = len(np.unique(times)) > len(np.unique(date.times))
    sparse = clock.kind == "clock" and not evenly_spaced(date.times)
    return _Time([*date.columns, name], kind, times, date.sure) if finer or sparse else None


def _as_time(cells: Cells, name: str, keys: Keys) -> _Time | None:
    """Read a column as times, if it can be. A bad cell is left for the reader to name."""
    column = cells.others[name]
    filled = np.flatnonzero(list(map(has_digit, column)))
    if 2 * len(filled) <= len(column):
        return None
    if column.dtype.kind == "m":
        return _Time([name], "clock", column.dt.total_seconds().to_numpy() * SECOND)
    times, guess, sure = np.full(len(column), np.nan), {"time": name}, True
    if column.dtype.kind != "M" and all(map(is_number, column.iloc[filled[:9]])):
        times[filled] = np.nan_to_num(rough_numbers(column)[filled], neginf=0)
        named, ordered = names.says_time(name), _ordered(times[filled])
        if holds_years(column.iloc[filled]) and (names.has(name, names.YEARS) or name == "index"):
            return _Time([name], "year", times)
        code = keys.given.get("time_format") or date_code(column.iloc[filled])
        fractions = bool((times % 1 > 0).any())
        coded = (code == "excel" and fractions) or str(code).startswith("unix")
        other = names.says_measure(name) or names.says_count(name)
        if other or not (named or ordered or coded):
            return None
        if not code:
            return _Time([name], "number", times, named and ordered)
        guess["time_format"], sure = str(code), named or (fractions and ordered)

    alone = replace(cells, columns={name: column}, rows=column.index, others={})
    # If a bad cell spoils the whole column, one half of it still shows what it is.
    for part in filter(len, [filled, *np.array_split(filled, 2)]):
        trial = Keys(dict(guess), keys.given)
        with contextlib.suppress(InputError):
            stamps = trial.answering(partial(read_calendar, alone.take(part)))
            times[filled] = np.interp(filled, part, stamps.wall)
            dated = stamps.dated and not all(map(NO_DAY.match, column_texts(column.iloc[part])))
            times = times if dated == stamps.dated else times % DAY
            if not dated and (stamps.wall % (5 * MINUTE)).any():
                times[times == 0] = np.nan  # In a log, 0:00:00 stands for an event that never came.
            kind = "clock" if not dated else "stamp" if (stamps.wall % DAY).any() else "date"
            usable = dated or not names.says_measure(name)
            return _Time([name], kind, times, sure) if usable else None
    return _Time([name], "number", times, sure=False) if "time_format" in guess else None


def _ordered(times: Array) -> bool:
    """Whether most steps go the same way."""
    steps = np.diff(times)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) > _MOSTLY * (rises + falls))
