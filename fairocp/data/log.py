"""Reads a log with a row for each user: when they came, what became of them, and at what price."""

import contextlib
import difflib
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import (
    Cells,
    Question,
    as_text,
    column_texts,
    first_true,
    fold,
    is_blank,
    listing,
    plural,
    quote,
    read_numbers,
)
from fairocp.data.formats import Wanted, read_cells
from fairocp.data.table import ELAPSED, MODEL_TIME, DataTable, duration_seconds
from fairocp.data.time_columns import holds_numbers, read_calendar, settle_format
from fairocp.data.times import DAY, HOUR, SECOND, Stamps, to_instants, zone_offsets
from fairocp.errors import FairocpWarning, InputError

OUTCOMES = ("balked", "abandoned", "admitted", "waiting", "ignored")
BALKED, ABANDONED, ADMITTED, WAITING, _IGNORED = range(5)
COLUMNS = ("arrived", "left", "finished", "outcome", "price", "class", "date", "wait", "duration")
"""The keys that name columns. The first six are the standard log's own names."""
_SHARED = (
    *("time_unit", "time_format", "time_zone", "day_first", "year_first", "language"),
    *("decimal", "encoding", "sheet", "member"),
)
"""The keys that mean what they do in `[data]`."""
_KEYS = (*COLUMNS, *OUTCOMES, "duration_unit", *_SHARED)

MONDAY = 4 * DAY
"""1970-01-05, where times without a date begin."""
FEWEST_USERS = 20
_FEWEST_OF_A_CLASS, _MOST_CLASSES = 5, 50
_FAULTY = 0.2
"""If a larger share of a column cannot be read, the keys are wrong, and not the rows."""
_KINDS_OF_FAULT = 25
"""A column of times is read again for each kind of bad cell, so many times at most."""
_USUAL, _FAR = 0.98, 20
"""A time so many times this quantile of its like is mistyped. An exponential's is 78 means."""
_SPIKE = 3
"""So many times more hang-ups at no wait than at the shortest are not impatience."""
_CURRENCY = re.compile(r"[$€£¥₹]|\b[A-Z]{3}\b")


@dataclass(frozen=True, eq=False)
class Log:
    """Users in order of arrival. Times are model time from `origin`, and NaN where not yet come."""

    arrived: Array
    left: Array
    finished: Array
    outcome: Array
    price: Array
    """NaN throughout, if the log has none."""
    label: Array
    """Each user's place in `labels`."""
    clock: Array
    """The hours on the local clock at each arrival, since a Monday's midnight."""
    labels: tuple[str, ...]
    """Empty, if the log has none."""
    hour: float
    """In model time."""
    origin: pd.Timestamp | None
    """That Monday's midnight on the clock, if the log has dates."""
    zone: str | None
    left_out: dict[str, int]
    """The rows that are not here, by reason."""

    def __len__(self) -> int:
        return len(self.arrived)

    def take(self, rows: Array) -> "Log":
        fields = vars(self).items()
        chosen: dict[str, Any] = {key: one[rows] for key, one in fields if type(one) is np.ndarray}
        return replace(self, **chosen)

    @property
    def end(self) -> float:
        return float(np.nanmax(self.left, initial=self.arrived.max(initial=0.0)))

    @property
    def gone(self) -> Array:
        """When each user's wait ended, or the log did."""
        return np.nan_to_num(self.left, nan=self.end)


def read_log(source: str | pd.DataFrame, keys: Mapping[str, Any]) -> Log:
    """Read a file or a DataFrame. `keys` are those of `log.*`, without the prefix."""
    for key in keys.keys() - set(_KEYS):
        close = difflib.get_close_matches(key, _KEYS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(_KEYS)}"
        raise InputError(f"log.{key}: unknown key; {hint}")
    with _naming_our_keys():
        return _Reader(source, keys).read()


@contextlib.contextmanager
def _naming_our_keys() -> Iterator[None]:
    """The shared readers speak of the keys of `[data]`."""

    def reworded(message: object) -> str:
        text = re.sub(rf"\bdata\.({'|'.join(_SHARED)})\b", r"log.\1", str(message))
        text = re.sub(r"\bdata\.time\b", "log.arrived", text)
        return re.sub(r"\bdata\.file\b", "the log", text)

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FairocpWarning)
            yield
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"log.{problem['loc'][0]}: {message}") from None
    except InputError as error:
        raise InputError(reworded(error)) from None
    for one in caught:
        warnings.warn(reworded(one.message), one.category, stacklevel=2)


class _Reader:
    """Holds times in microseconds, and which rows are still sound."""

    def __init__(self, source: str | pd.DataFrame, keys: Mapping[str, Any]) -> None:
        frame, file = (source, None) if isinstance(source, pd.DataFrame) else (None, source)
        shared = {key: keys[key] for key in _SHARED if keys.get(key) is not None}
        self.keys = keys
        self.table = DataTable.model_validate(
            {"file": file, "time": "?", "time_unit": "1h"} | shared
        )
        if not isinstance(self.table.time_unit, str):
            raise InputError('log.time_unit: must be a duration such as "1h" or "1min"')
        self.unit = duration_seconds(self.table.time_unit) * SECOND
        self.names = _find_columns(self.table, frame, keys)
        self.cells = read_cells(self.table, Wanted(list(self.names.values()), 0), frame)
        self.sound = np.ones(len(self.cells.rows), dtype=bool)
        self.left_out: dict[str, int] = {}
        self.first: Stamps | None = None
        """The arrivals' stamps, whose style and dates the other columns follow."""

    def read(self) -> Log:
        outcome = self._outcomes()
        arrived, clock = self._times("arrived")
        self._leave_out(np.isnan(arrived), "no time of arrival")
        self._leave_out(_stray(arrived, self.sound), "an arrival far from all the others")
        wait = self._length("wait", "left", arrived)
        wait[outcome == BALKED], wait[outcome == WAITING] = 0.0, np.nan
        self._leave_out(np.isnan(wait) & (outcome != WAITING), "no time of leaving the queue")
        self._leave_out(wait < 0, "a user who left the queue before arriving")
        stay = self._length("duration", "finished", arrived + wait)
        stay[outcome != ADMITTED] = np.nan
        self._leave_out(stay < 0, "a user who finished before being admitted")
        self._leave_out_endless(arrived, wait, stay)
        self._leave_out_copies(arrived, wait, stay)
        price = self._prices(arrived)
        self._settle_hang_ups(outcome, wait)
        label, labels = self._labels(outcome)
        if self.sound.sum() < max(FEWEST_USERS, (outcome != _IGNORED).sum() / 3):
            reasons = "".join(f"; {count:,} with {why}" for why, count in self.left_out.items())
            raise InputError(
                f"{self.cells.source} has {plural(int(self.sound.sum()), 'usable row')}{reasons}; "
                f"a fit needs at least {FEWEST_USERS}, and a third of the log"
            )
        rows = np.flatnonzero(self.sound)
        rows = rows[np.argsort(arrived[rows], kind="stable")]
        monday = clock[rows].min() - (clock[rows].min() - MONDAY) % (7 * DAY)
        since = arrived - (arrived - clock)[rows[0]] - monday
        dated = self.first is not None and self.first.dated
        return Log(
            arrived=since / self.unit,
            left=(since + wait) / self.unit,
            finished=(since + wait + stay) / self.unit,
            outcome=outcome,
            price=price,
            label=label,
            clock=(clock - monday) / HOUR,
            labels=labels,
            hour=HOUR / self.unit,
            origin=pd.Timestamp(int(monday), unit="us") if dated else None,
            zone=self.table.time_zone or (self.first.zone if self.first else None),
            left_out=self.left_out,
        ).take(rows)

    def _leave_out(self, bad: Array, reason: str) -> None:
        if len(rows := np.flatnonzero(bad & self.sound)):
            self.left_out[reason] = len(rows)
            places = ", ".join(map(self.cells.place, rows[:3])) + ", ..." * (len(rows) > 3)
            self.cells.warn(f"left out {plural(len(rows), 'row')} with {reason} ({places})")
            self.sound[rows] = False

    def _distinct(self, key: str) -> tuple[Array, list[str]]:
        codes, values = pd.factorize(self.cells.columns[self.names[key]], use_na_sentinel=False)
        return codes, [as_text(value) for value in values]

    def _outcomes(self) -> Array:
        meanings = {word: code for code, word in enumerate(OUTCOMES)}
        for code, key in enumerate(OUTCOMES):
            given = self.keys.get(key)
            words = given if isinstance(given, list | tuple) else [given] * (given is not None)
            meanings |= {fold(as_text(word)): code for word in words}
        codes, texts = self._distinct("outcome")
        outcome = np.array([meanings.get(fold(text), -1) for text in texts])[codes]
        unknown = listing([text for text in texts if fold(text) not in meanings], 8)
        if (outcome < 0).mean() > _FAULTY / 4:
            raise InputError(
                f"{self.cells.source}: column {quote(self.names['outcome'])} has {unknown}; say "
                f"what each means with {', '.join(f'log.{key}' for key in OUTCOMES)}"
            )
        self._leave_out(outcome == _IGNORED, "an outcome in log.ignored")
        self._leave_out(outcome < 0, f"an unknown outcome: {unknown}")
        return outcome

    def _times(self, key: str) -> tuple[Array, Array]:
        """Return a column's instants, and its times on the clock. A bad cell is left out."""
        name = self.names[key]
        times, clock = np.full((2, len(self.sound)), np.nan)
        filled = self.sound & ~_blank(self.cells.columns[name])
        columns = (self.names["date"], name) if "date" in self.names else (name,)
        own = {one: self.cells.columns[one] for one in columns}
        bad = np.zeros_like(filled)
        for attempt in range(_KINDS_OF_FAULT + 1):
            if not len(rows := np.flatnonzero(filled & ~bad)):
                break
            try:
                cells = replace(self.cells, columns=own).take(rows)
                times[rows], clock[rows] = self._parse(cells, columns, first=key == "arrived")
                break
            except Question as error:
                faults = itertools.islice(error.cells, int(_FAULTY * len(rows)) + 1)
                found = pd.DataFrame(faults, columns=["column", "row"])
                for column, places in found.groupby("column")["row"]:
                    bad |= filled & own[column].isin(own[column].iloc[rows[places]]).to_numpy()
                many = bad.sum() > _FAULTY * filled.sum() or attempt == _KINDS_OF_FAULT
                if error.answer or found.empty or many:
                    raise
        self._leave_out(bad, f"no readable time in column {quote(name)}")
        return times, clock

    def _parse(self, cells: Cells, columns: tuple[str, ...], *, first: bool) -> tuple[Array, Array]:
        known = vars(self.first.style) if self.first and not first else {}
        style = {key: value for key, value in known.items() if key in _SHARED}
        table = self.table.model_copy(update={"time": columns, **style})
        column = cells.columns[columns[0]]
        if column.dtype.kind == "m":
            return (MONDAY + column.dt.total_seconds().to_numpy() * SECOND,) * 2
        if holds_numbers(cells, table):
            numbers = read_numbers(cells, columns[0], table.decimal)
            usable = np.where(np.isfinite(numbers), numbers, np.nan)
            counted = settle_format(cells, table, usable[np.isfinite(usable)], 0.0, log=True)
            if counted == MODEL_TIME and not (table.time_format or "time_unit" in self.keys):
                cells.warn("took the times for hours; if they are not, set log.time_format")
            self.table = self.table.model_copy(update={"time_format": counted})
            if counted in (*ELAPSED, MODEL_TIME):
                size = self.unit if counted == MODEL_TIME else ELAPSED[counted] * SECOND
                return (MONDAY + usable * size,) * 2
            table = table.model_copy(update={"time_format": counted})
        stamps = read_calendar(cells, table)
        if first:
            self.first = stamps
        elif self.first and self.first.dated and not stamps.dated:
            raise InputError(
                f"{cells.source}: column {quote(columns[0])} has times of day with no date; "
                "name the column of dates in log.date"
            )
        if table.time_zone and stamps.dated:
            times = to_instants(stamps, table.time_zone, None).times
            return times, times + zone_offsets(times, table.time_zone)
        wall = stamps.wall + (0.0 if stamps.dated else MONDAY)
        return wall - np.nan_to_num(stamps.offset), wall

    def _length(self, duration: str, end: str, since: Array) -> Array:
        """Return how long a stage took, from a column of durations or from one of its ends."""
        if duration in self.names:
            return self._durations(self.names[duration])
        if end not in self.names:
            return np.full(len(since), np.nan)
        length = self._times(end)[0] - since
        if "date" in self.names or (self.first and not self.first.dated):
            length[length < -DAY / 2] += DAY  # The date is the arrival's, and midnight has passed.
        return length

    def _durations(self, name: str) -> Array:
        column = self.cells.columns[name]
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy() * SECOND
        numbers = read_numbers(self.cells, name, self.table.decimal)
        if np.isneginf(numbers).sum() > np.isfinite(numbers).sum():
            texts = pd.Series(column_texts(column)).str.replace(
                r"^(\d+:\d\d)$", r"0:\1", regex=True
            )
            return pd.to_timedelta(texts, errors="coerce").dt.total_seconds().to_numpy() * SECOND
        if not (unit := self.keys.get("duration_unit") or names.unit_of(name)):
            raise InputError(
                f'set log.duration_unit to what column {quote(name)} counts, such as "1s" or "1min"'
            )
        try:
            size = duration_seconds(str(unit)) * SECOND
        except ValueError as error:
            raise InputError(f"log.duration_unit: {error}") from None
        return np.where(np.isfinite(numbers), numbers * size, np.nan)

    def _leave_out_endless(self, arrived: Array, wait: Array, stay: Array) -> None:
        """One record that was never closed can outweigh all the other waits."""

        def limit(lengths: Array) -> float:
            usual = lengths[self.sound & (lengths > 0)]
            return _FAR * float(np.quantile(usual, _USUAL)) if len(usual) else 0.0

        so_far = np.where(np.isnan(wait), arrived[self.sound].max(initial=0.0) - arrived, wait)
        endless = so_far > (max(limit(wait), limit(stay)) or np.inf)
        self._leave_out(endless | (stay > limit(stay)), "a wait or a stay far beyond all others")

    def _leave_out_copies(self, arrived: Array, wait: Array, stay: Array) -> None:
        """As when exports overlap. Under coarse stamps, equal rows are more often two users."""
        copies = pd.DataFrame(np.column_stack([arrived, wait, stay])).duplicated().to_numpy()
        finished = self.sound & (stay > 0)
        ties = pd.Series(arrived[finished & ~copies]).duplicated().sum()
        if (copies & finished).sum() > ties + _FEWEST_OF_A_CLASS:
            self._leave_out(copies, "the same times as an earlier row")

    def _prices(self, arrived: Array) -> Array:
        if (name := self.names.get("price")) is None:
            return np.full(len(self.sound), np.nan)
        column = self.cells.columns[name]
        if column.dtype == object:
            codes, texts = self._distinct("price")
            bare = np.array([_CURRENCY.sub("", text).strip() for text in texts], dtype=object)
            column = pd.Series(bare[codes], dtype=object)
        cells = replace(self.cells, columns={name: column})
        price = read_numbers(cells, name, self.table.decimal).copy()
        self._leave_out(np.isinf(price) | (price < 0), "no price of 0 or more")
        blank, known = self.sound & np.isnan(price), np.flatnonzero(self.sound & ~np.isnan(price))
        if blank.any() and len(known):
            # Many logs have a price only for those who paid it, and the others must not be lost.
            known = known[np.argsort(arrived[known])]
            nearest = np.interp(arrived[blank], arrived[known], np.arange(len(known))).round()
            price[blank] = price[known[nearest.astype(np.intp)]]
            self.cells.warn(
                f"gave {plural(int(blank.sum()), 'row')} with no price that of the nearest arrival "
                f"(first on {self.cells.place(first_true(blank))})"
            )
        return price

    def _settle_hang_ups(self, outcome: Array, wait: Array) -> None:
        """Many logs have one word for all who were lost, even for those who never waited."""
        gave_up = self.sound & (outcome == ABANDONED)
        at_once, later = gave_up & (wait == 0), wait[gave_up & (wait > 0)]
        shortest = (later == later.min(initial=np.inf)).sum()
        if at_once.sum() <= _SPIKE * shortest + FEWEST_USERS:
            return
        if "price" not in self.names:
            self._leave_out(at_once, "a user who gave up without having waited")
            return
        outcome[at_once] = BALKED
        self.cells.warn(
            f"took {plural(int(at_once.sum()), 'user')} who gave up without having waited to have "
            f"balked (first on {self.cells.place(first_true(at_once))})"
        )

    def _labels(self, outcome: Array) -> tuple[Array, tuple[str, ...]]:
        none = np.zeros(len(self.sound), dtype=np.intp), ()
        if "class" not in self.names:
            return none
        codes, texts = self._distinct("class")
        texts = ["".join(filter(str.isprintable, text))[:100].strip() for text in texts]
        spellings = {fold(text): text for text in reversed(texts)}
        labels = np.array([spellings[fold(text)] for text in texts], dtype=object)[codes]
        for code in (BALKED, ABANDONED, ADMITTED):
            blank = labels[self.sound & (outcome == code)] == ""
            if len(blank) >= FEWEST_USERS and blank.mean() > 0.5 + (labels == "").mean() / 2:
                self.cells.warn(f"ignored the labels, as most users who {OUTCOMES[code]} have none")
                return none
        if not labels.any():
            return none
        labels[labels == ""] = "unlabelled"
        sizes = pd.Series(labels[self.sound]).value_counts()
        if len(sizes) > _MOST_CLASSES:
            raise InputError(
                f"{self.cells.source}: column {quote(self.names['class'])} has {len(sizes):,} "
                f"labels, and the limit is {_MOST_CLASSES}; set log.class to another, or to none"
            )
        kept = pd.Index(sorted(sizes.index[sizes >= _FEWEST_OF_A_CLASS]))
        label = kept.get_indexer(labels)
        rare = listing(list(sizes.index.difference(kept)), 5)
        self._leave_out(label < 0, f"a label too rare to fit: {rare}")
        return label, tuple(kept)


def _find_columns(
    table: DataTable, frame: pd.DataFrame | None, keys: Mapping[str, Any]
) -> dict[str, str]:
    """Return the column for each key that has one. The time of arrival comes first."""
    head = read_cells(table, Wanted([], 1), frame)
    present = {fold(name): name for name in head.others}
    among = f"among {listing(list(head.others))}{head.encoding_hint}"
    found = {}
    for key in COLUMNS:
        name = keys.get(key, key if key in COLUMNS[:6] else None)
        if name is not None and fold(str(name)) in present:
            found[key] = present[fold(str(name))]
        elif keys.get(key) is not None:
            raise InputError(f"log.{key}: {head.source} has no column {quote(name)} {among}")
    for needed in (["arrived"], ["outcome"], ["left", "wait"]):
        if not found.keys() & needed:
            choices = " or ".join(f"log.{key}" for key in needed)
            raise InputError(f"{head.source}: no column {needed[0]!r} {among}; set {choices}")
    return found


def _blank(column: pd.Series) -> Array:
    if column.dtype != object:
        return column.isna().to_numpy()
    return np.array([type(cell) is str and is_blank(cell) for cell in column.to_numpy()])


def _stray(times: Array, sound: Array) -> Array:
    """Which times lie further from the bulk than it is long, as with a mistyped year."""
    if not sound.any():
        return sound
    first, last = np.quantile(times[sound], [1 - _USUAL, _USUAL], method="nearest")
    reach = max(last - first, HOUR)
    return np.asarray((times < first - reach) | (times > last + reach))
