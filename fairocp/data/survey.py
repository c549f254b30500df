"""Guesses how to read a demand file that has no scenario yet.

A column is chosen by what it holds, and its name decides only what the cells cannot. Every column
that is left has a reason, and every choice that could be wrong has a doubt.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError
from scipy.optimize import nnls

from fairocp.arrays import Array
from fairocp.data import lookalikes, names
from fairocp.data.cells import UNSTORED, Cells, Question, has_digit, listing
from fairocp.data.elapsed import date_code
from fairocp.data.moments import DAY, HOUR, MINUTE, Stamps
from fairocp.data.numbers import is_number, rough_numbers
from fairocp.data.records import Wanted
from fairocp.data.rows import Rows, read_rows
from fairocp.data.sources import read_cells
from fairocp.data.stamps import column_texts, holds_years, like_hhmm, read_calendar
from fairocp.data.table import EVERY_ROW, DataTable
from fairocp.errors import FairocpWarning, InputError

_MOST_CLASSES = 6
"""More would make a first comparison slow. Beyond it, a total or all labels together are taken."""
_MOST_COLUMNS = 12
"""A class takes one column, so columns with no total get more room before any is left out."""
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
_RELATED = 0.3
"""Classes of demand share a daily or weekly cycle, and so correlate by more than this."""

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
    NAME = "named like a code"
    CODES = "a flag, or a few values in turn"
    OUTFLOW = "named for those who leave or stay"
    RISING = "always rising, like a running total"
    FAULTY = "with negative numbers or text"
    FORMULAS = "formulas with no stored value"
    MEASURE = "named for something else"
    OVERLAP = "counted in another column or label"
    NO_COUNTS = "no counts"

    @property
    def doubtful(self) -> bool:
        """Whether leaving a column out for this reason calls for a warning."""
        return self not in (Reason.MEASURE, Reason.OVERLAP, Reason.NO_COUNTS)


@dataclass
class Survey:
    """A file's likeliest reading."""

    keys: Keys
    rows: Rows
    columns: list[str] = field(default_factory=lambda: [EVERY_ROW])
    """What the classes' demands name: columns, labels or "*"."""
    left: dict[str, Reason] = field(default_factory=dict)
    """The columns and labels that nothing takes."""
    doubts: list[str] = field(default_factory=list)


def survey(file: str, given: Mapping[str, object]) -> Survey:
    """Find a file's columns of time and of demand. `given` holds any known `[data]` keys."""
    # The columns of time are not known yet, and the unit only has to be some duration.
    keys = Keys({"file": file, "time": "?", "time_unit": "1h"}, given)
    if "time" not in given:
        _choose_time(keys.answering(lambda table: read_cells(table, Wanted([]), None)), keys)
    cells = keys.answering(lambda table: read_cells(table, Wanted(table.time_columns), None))
    label = keys.table().class_column or _label_column(cells)
    headings = keys.answering(lambda table: lookalikes.wide_headings(cells, table))
    keys.values |= {"class_column": label, "layout": "wide" if headings else "log"}
    found = Survey(keys, keys.answering(lambda table: read_rows(table, [EVERY_ROW], 0.0, None)))

    used = {label, *(headings if found.rows.layout == "wide" else ())}
    others = {name: column for name, column in cells.others.items() if name not in used}
    found.left = {name: _reason_against(name, column) for name, column in others.items()}
    if found.rows.log:
        _choose_layout(found, cells)
    if keys.table().class_column:
        _choose_labels(found)
    return found


def _choose_layout(found: Survey, cells: Cells) -> None:
    """Settle whether rows that were read as a log are one, or a long table, or a column a class."""
    keys, rows, table = found.keys, found.rows, found.keys.table()
    reasons: dict[str, Reason] = {
        name: why for name, why in found.left.items() if why != Reason.NO_COUNTS
    }
    if table.count_column:
        reasons = {name: Reason.NONE for name in reasons if name == table.count_column}
    numbers = pd.DataFrame({name: rough_numbers(cells.others[name]) for name in reasons})
    counts, doubts = _choose_counts(numbers, reasons)
    best = max(counts, key=names.likeness_to_count, default=None)
    spacing = lookalikes.Spacing.of(cells, rows.spans, rows.labels)
    sound = best is not None and found.left[best] in (Reason.NONE, Reason.SMOOTH)
    tabular = (sound and spacing.regular) or (
        best and lookalikes.surely_counts(cells, best, spacing)
    )
    if "layout" in keys.given or not tabular:
        _keep_as_log(found, best, spacing)
        return

    labels = rows.labels
    divided = len(labels.texts) > 1 and not lookalikes.once_each(pd.DataFrame(rows.spans.times))
    # Adding up the labels of each column would count a row of totals twice.
    by_label = divided and (len(counts) == 1 or any(map(names.says_total, labels.texts)))
    keys.values["layout"] = None
    if by_label or table.count_column or "class_column" in keys.given:
        keys.values["count_column"] = best
        counts = [str(best)]
    else:
        keys.values["class_column"] = None
        found.columns = counts
        found.left |= dict.fromkeys(filter(None, [table.class_column]), Reason.NO_COUNTS)
    found.left = {name: why for name, why in (found.left | reasons).items() if name not in counts}
    found.doubts += doubts + _doubt_about_the_rest(numbers, counts, reasons)
    found.rows = keys.answering(lambda table: read_rows(table, found.columns, 0.0, None))


def _keep_as_log(found: Survey, counts: str | None, spacing: lookalikes.Spacing) -> None:
    keys = found.keys
    found.left = dict.fromkeys(found.left, Reason.NO_COUNTS)
    if keys.table().count_column:
        found.left.pop(str(counts), None)
    elif "layout" in keys.given:
        return
    elif counts and names.says_count(counts):
        del found.left[counts]
        keys.values["count_column"] = counts
        keys.doubts["count_column"] = "the rows are uneven, as in a log, but that column is a count"
        found.rows = keys.answering(lambda table: read_rows(table, [EVERY_ROW], 0.0, None))
    elif counts and names.hints_at_count(counts):
        keys.doubts["layout"] = (
            f"the rows are uneven; if {counts!r} says how many came, make it data.count_column"
        )
    elif spacing.regular:
        keys.doubts["layout"] = "no column surely holds counts, though the rows are regular"


def _label_column(cells: Cells) -> str | None:
    """Return the likeliest column with a few words that come again and again."""
    found = []
    for name, column in cells.others.items():
        texts = column_texts(column)
        distinct = set(texts) - {"", UNSTORED}
        repeated = 0 < len(distinct) <= min(len(texts) - 1, _MOST_LABELS)
        worded = not any(map(is_number, distinct)) and column.dtype.kind not in "Mm"
        coded = names.says_class(name) and len(distinct) <= min(_MOST_CLASSES, len(texts) / 2)
        if repeated and (coded or worded) and not names.says_time(name):
            # A weekday or a season comes in long runs, where classes take turns.
            turns = sum(map(str.__ne__, texts, texts[1:])) > (1 - _MOSTLY) * len(texts)
            totalled = any(map(names.says_total, distinct))
            found.append((totalled, names.says_class(name), turns, len(distinct) > 1, name))
    return max(found, key=lambda rank: rank[:-1])[-1] if found else None


def _choose_labels(found: Survey) -> None:
    """Make a class of each label, the largest first. Too many labels are taken together."""
    rows = found.rows
    counts = next(iter(rows.numbers.values()), np.ones(len(rows.spans.times)))
    labels = pd.Series(rows.labels.texts[rows.labels.of_row])
    counts = pd.Series(np.nan_to_num(counts, neginf=0))
    parts = [text for text in counts.groupby(labels).sum().nlargest(len(labels)).index if text]
    totals = [text for text in parts if names.says_total(text) and not rows.log]
    if not rows.log and len(parts) <= _MOST_LABELS:
        table = counts.groupby([rows.spans.times, labels]).sum().unstack(fill_value=0)
        totals = list(_sums(table[parts])) or totals
    parts = [text for text in parts if text not in totals]
    by_day = labels.groupby(rows.spans.times // DAY) if rows.log and rows.spans.stamps else None
    follows_date = by_day is not None and 1 < by_day.ngroups == by_day.nunique().sum() < len(labels)
    labelled = counts[labels == ""].sum() <= _UNLABELLED * counts.sum()
    if 0 < len(parts) <= _MOST_CLASSES and labelled and not follows_date:
        found.columns = parts
    elif totals:
        found.columns = [max(totals, key=lambda text: counts[labels == text].sum())]
    if found.columns != [EVERY_ROW]:
        found.left |= {text: Reason.OVERLAP for text in totals + parts if text not in found.columns}


def _reason_against(name: str, column: pd.Series) -> Reason:
    """Return the reason, if any, to think that a column does not count arrivals."""
    if (column == UNSTORED).any():
        return Reason.FORMULAS
    numbers = rough_numbers(column)
    numbers = numbers[~np.isnan(numbers)]
    valid, hinted = numbers[numbers >= 0], names.hints_at_count(name)
    if not np.isfinite(numbers).any() or (lookalikes.numbers_the_rows(valid) and not hinted):
        return Reason.NO_COUNTS
    by_cells = _reason_in_cells(valid) if len(valid) > _MOSTLY * len(numbers) else Reason.FAULTY
    if names.says_measure(name):
        return Reason.MEASURE
    if names.says_code(name):
        return Reason.NAME if by_cells is Reason.NONE else Reason.MEASURE
    if names.says_outflow(name):
        return Reason.OUTFLOW
    excused = hinted and by_cells in (Reason.SMOOTH, Reason.FRACTIONS, Reason.CODES)
    return Reason.NONE if excused else by_cells


def _reason_in_cells(numbers: Array) -> Reason:
    steps, copies = np.diff(numbers), np.unique(numbers, return_counts=True)[1]
    if np.mean(numbers % 1 > 0) > 1 - _MOSTLY:
        return Reason.FRACTIONS
    if len(numbers) < _ENOUGH_ROWS:
        return Reason.NONE
    if (steps > 0).mean() > 0.5 and (steps < 0).mean() < 1 / len(steps):
        return Reason.RISING
    if numbers.max() <= 1 or (copies.min() > 1 and np.ptp(copies) <= 1):
        return Reason.CODES
    # The step between two Poisson counts has twice their mean for its variance.
    return Reason.SMOOTH if np.mean(steps**2) < _SMOOTH * 2 * numbers.mean() else Reason.NONE


def _choose_counts(
    numbers: pd.DataFrame, reasons: dict[str, Reason]
) -> tuple[list[str], list[str]]:
    """Return the columns of arrivals and the doubts about them, and mark overlaps in `reasons`."""
    if not reasons:
        return [], []
    numbers = numbers.clip(lower=0).fillna(0)
    sizes = numbers.sum()
    copies = numbers.columns[numbers.T.duplicated()]
    reasons |= dict.fromkeys(copies, Reason.OVERLAP)
    weakest = min(reasons.values(), key=list(Reason).index)
    chosen = [name for name in reasons if reasons[name] is weakest]
    sums = _sums(numbers[[name for name in reasons if reasons[name].doubtful]])
    largest = sizes[chosen].idxmax()
    doubts = []
    if total := max(sums.keys() & chosen, key=sizes.get, default=None):
        parts = [name for name in sums[total] if reasons[name] is not Reason.OUTFLOW]
        chosen = parts if 0 < len(parts) <= _MOST_CLASSES else [total]
        reasons |= dict.fromkeys({*sums, *itertools.chain(*sums.values())}, Reason.OVERLAP)
    elif names.says_total(largest):
        chosen = list(filter(names.says_total, chosen))
    elif weakest is not Reason.NONE and weakest not in (Reason.SMOOTH, Reason.FRACTIONS):
        doubts = [f"took {listing(chosen)} for want of better counts, though: {weakest.value}"]
    elif odd := [name for name in chosen if _odd_one(numbers[chosen], name)]:
        doubts = [f"took {listing(odd)} for arrivals; remove any class that counts something else"]
    kept = sizes[chosen].nlargest(_MOST_COLUMNS).index
    return [name for name in numbers if name in kept], doubts


def _odd_one(numbers: pd.DataFrame, name: str) -> bool:
    """Whether a column has a suspect name, or does not move with those named as counts."""
    if names.hints_at_count(name):
        return False
    surer = numbers[list(filter(names.hints_at_count, numbers))].sum(axis=1)
    unrelated = np.ptp(surer) and np.ptp(numbers[name]) and numbers[name].corr(surer) < _RELATED
    return bool(unrelated) or names.says_property(name)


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
            if np.isclose(smaller @ weights, values)[values > 0].mean() > _MOSTLY:
                sums[name] = list(itertools.compress(parts, weights > 0))
                break
        else:
            parts.append(name)
    return sums


def _doubt_about_the_rest(
    numbers: pd.DataFrame, taken: list[str], reasons: Mapping[str, Reason]
) -> list[str]:
    rest = [name for name in reasons if name not in taken and reasons[name].doubtful]
    if not rest:
        return []
    sizes = numbers.clip(lower=0).sum()
    share = sizes[rest].sum() / (sizes[taken + rest].sum() or 1)
    return [
        f"took {listing(taken)} and left out {listing(rest)}, which would be {share:.0%} of the "
        "demand; add a class for any column that counts arrivals"
    ]


@dataclass(frozen=True)
class _Time:
    """A column, or a date column and an hour column, that could be the time of the rows."""

    columns: list[str]
    kind: str
    """One of `_KINDS`."""
    times: Array
    """NaN for a blank."""
    sure: bool
    """Whether the form of the cells, or their order and name together, say that it is a time."""

    @property
    def rank(self) -> tuple[float, ...]:
        """The likeliest has the highest."""
        known = self.times[~np.isnan(self.times)]
        varied = np.ptp(known) > 0
        return (
            self.sure and varied and not any(map(names.says_bookkeeping, self.columns)),
            varied,
            len(known) > _MOSTLY * len(self.times),
            _KINDS.index(self.kind),
            not any(map(names.says_outflow, self.columns)),
            _ordered(known),
            bool(np.median(known % DAY) >= HOUR),  # Otherwise the clock shows a duration.
        )


_KINDS = ("number", "year", "clock", "date", "stamp")
"""From the one that says least about when a row is."""


def _choose_time(cells: Cells, keys: Keys) -> None:
    """Set `time` to the likeliest candidate, with a doubt if it is weak or another is earlier."""
    singles = [time for name in cells.others if (time := _as_time(cells, name, keys))]
    first = next(iter(cells.others), "")
    candidates = [
        time
        for time in singles
        if time.kind != "number" or time.columns == [first] or names.says_time(time.columns[0])
    ]
    candidates += _pairs(cells, singles)
    if not candidates:
        unstored = any((column == UNSTORED).any() for column in cells.others.values())
        raise InputError(
            f"{cells.source}: found no column of time among {listing(list(cells.others))}"
            f"{', which hold formulas with no stored value' * unstored}; "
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
        alike = other.kind == best.kind or {other.kind, best.kind} == {"date", "stamp"}
        earlier = other.times + DAY * (other.kind == "date" != best.kind) < best.times
        return alike and other.sure and earlier.mean() > 1 - _MOSTLY

    rivals = [name for time in filter(is_rival, candidates) for name in time.columns]
    if rivals := sorted(set(rivals) - set(best.columns)):
        keys.doubts["time"] = f"it looks likelier than {listing(rivals)}, whose times are earlier"
    elif not highest[0]:
        keys.doubts["time"] = f"no column of {cells.source} clearly holds the times of arrivals"


def _as_time(cells: Cells, name: str, keys: Keys) -> _Time | None:
    """Read a column as times, if it can be. A bad cell is left for the reader to name."""
    column = cells.others[name]
    filled = np.flatnonzero(list(map(has_digit, column)))
    if 2 * len(filled) <= len(column):
        return None
    alone = replace(cells, columns={name: column}, rows=column.index, others={})
    times, guess, sure = np.full(len(column), np.nan), {"time": name}, True
    if column.dtype.kind == "m":
        return _Time([name], "clock", column.dt.total_seconds().to_numpy() * 1e6, sure)
    if column.dtype.kind != "M" and all(map(is_number, column.iloc[filled[:9]])):
        times[filled] = np.maximum(rough_numbers(column), -np.finfo(np.float32).max)[filled]
        named, ordered = names.says_time(name), _ordered(times[filled])
        if holds_years(column.iloc[filled]) and (names.says_year(name) or name == "index"):
            return _Time([name], "year", times, sure)
        if names.says_measure(name) or not (named or ordered):
            return None
        code = keys.given.get("time_format") or date_code(column.iloc[filled])
        if not code or (lookalikes.numbers_the_rows(times[filled]) and not named):
            return _Time([name], "number", times, named and ordered)
        guess, sure = guess | {"time_format": str(code)}, named or bool((times % 1 > 0).any())

    def read(positions: Array) -> Stamps | None:
        try:
            trial = Keys(dict(guess), keys.given)
            return trial.answering(lambda table: read_calendar(alone.take(positions), table))
        except InputError:
            return None

    halves = np.array_split(filled, 2)
    for positions in filter(len, [filled, *halves]):
        if stamps := read(positions):
            times[filled] = np.interp(filled, positions, stamps.wall)
            if not stamps.dated and (stamps.wall % (5 * MINUTE)).any():
                times[times == 0] = np.nan  # In a log, 0:00:00 stands for an event that never came.
            kind = "clock" if not stamps.dated else "stamp" if (stamps.wall % DAY).any() else "date"
            known = not np.isnan(times).all() and (stamps.dated or not names.says_measure(name))
            return _Time([name], kind, times, sure) if known else None
    return _Time([name], "number", times, False) if "time_format" in guess else None


def _pairs(cells: Cells, singles: list[_Time]) -> Iterator[_Time]:
    """Yield each date with each time of day, and a year with its month."""
    for first, second in itertools.product(singles, singles):
        name, since_midnight = second.columns[0], second.times
        known = second.times[~np.isnan(second.times)]
        if second.kind == "number" and known.max() <= 24 and (second.sure or _is_hour(second)):
            since_midnight = second.times * HOUR
        elif second.kind == "number" and known.max() > 100 and like_hhmm(known):
            since_midnight = second.times // 100 * HOUR + second.times % 100 * MINUTE
        elif second.kind != "clock":
            continue
        times = first.times + since_midnight
        # A daily table may well have a column of clock times, such as the day's peak.
        finer = len(np.unique(times)) > len(np.unique(first.times))
        sparse = second.kind == "clock" and not lookalikes.evenly_spaced(first.times)
        if first.kind == "date" and (finer or sparse) and not np.isnan(times).all():
            yield _Time([*first.columns, name], "stamp", times, first.sure)
    for year, month in itertools.product(singles, filter(names.says_month, cells.others)):
        if year.kind == "year":
            yield _Time([*year.columns, month], "date", np.arange(len(year.times)) * DAY, True)


def _is_hour(numbers: _Time) -> bool:
    name = numbers.columns[0]
    return _ordered(numbers.times) or names.unit_of(name) == "hours" or len(names.words(name)) == 1


def _ordered(times: Array) -> bool:
    """Whether most steps go the same way."""
    steps = np.diff(times)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) > _MOSTLY * (rises + falls))
