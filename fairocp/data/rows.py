"""Reads the rows of any layout: when each one is, whose it is, and what it counts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import dates, names
from fairocp.data.cells import (
    CELL,
    HEADING,
    Cells,
    Question,
    as_text,
    first_true,
    fold,
    listing,
    plain,
    plural,
    quote,
    read_numbers,
    refuse,
    rough_numbers,
    setting,
)
from fairocp.data.formats import SAMPLE_ROWS, Wanted, read_cells
from fairocp.data.placing import Counted, RowSpans, place_rows
from fairocp.data.table import EVERY_ROW, LARGEST, DataTable
from fairocp.data.time_columns import holds_years
from fairocp.data.times import DAY, MINUTE, usual_step
from fairocp.errors import InputError

_COLUMNS = "columns"
"""The layout with a column for each class, which needs no key."""

_PREFIX = re.compile(
    r"^(?:h|he|hr|hour|hour ending|hora|heure|stunde|t|x)[ _.]?(?=\d)", re.IGNORECASE
)
_HOUR = re.compile(r"\d{1,4}(?:\.\d\d?)?")

_FAULTS = 0.1
"""The share of cells or rows that need not fit, which leaves room for typos and clock changes."""
_EVEN = 0.1
"""How far a step may be from the usual one and count as equal, as February does to March."""
_ROUND = 5 * MINUTE
"""Arrivals that are stamped as they come do not all fall on multiples of this."""
_FEWEST_HEADINGS = 3
_IF_LOG = f"or {setting(layout='log')} if each row is one arrival"


@dataclass(frozen=True)
class Labels:
    """Whose each row is."""

    of_row: Array
    """Numbers each row's label. Spellings that count as one label share a number."""
    texts: Array
    """A spelling for each number."""
    taken: Mapping[str, Array]
    """For each name that a class gave, which numbers it takes."""

    def rows(self, name: str) -> Array:
        """Which rows a name takes."""
        return self.taken[name][self.of_row]

    @property
    def claimed(self) -> Array:
        """Which rows some name takes."""
        return np.logical_or.reduce(list(self.taken.values()))[self.of_row]

    def warn_of_unclaimed(self, cells: Cells, used: Array) -> None:
        """Warn of the rows within the horizon that no class takes."""
        if (left := used & ~self.claimed).any():
            labels = listing(list(self.texts[np.unique(self.of_row[left])]), 5)
            cells.warn(
                f"left out {plural(int(left.sum()), 'row')} within the horizon whose label no "
                f"class names: {labels} (first on {cells.place(first_true(left))})"
            )


@dataclass(frozen=True)
class Rows:
    """Demand data, before any horizon is laid over it."""

    cells: Cells
    table: DataTable
    """The keys that read `cells`, which differ from the user's once a wide table is unrolled."""
    layout: str
    count: int
    """How many rows the data has."""
    spans: RowSpans
    labels: Labels
    numbers: Mapping[str, Array]
    """The columns of counts."""

    @property
    def log(self) -> bool:
        """Whether rows are arrivals rather than intervals."""
        return self.layout == "log"

    @property
    def sizes(self) -> Array:
        """How many arrivals each row has in all, with none for a blank or a bad cell."""
        numbers = np.array(list(self.numbers.values()) or [np.ones(len(self.spans.times))])
        return np.where((numbers > 0) & (numbers < LARGEST), numbers, 0).sum(axis=0)

    @property
    def kind(self) -> str:
        """The layout in words."""
        if self.log:
            return "a log of groups" if self.numbers else "a log with one arrival a row"
        shape = "" if self.layout == _COLUMNS else f"{self.layout} "
        return f"a {shape}table of {self.table.values}"


def read_rows(
    table: DataTable, names: Sequence[str], horizon: float, frame: pd.DataFrame | None
) -> Rows:
    """Read the columns or labels `names`. `horizon` helps to tell what plain numbers count."""
    layout = _layout(table, names)
    columns = names if layout == _COLUMNS else [table.class_column, table.count_column]
    wanted = [*table.time_columns, *filter(None, columns)]
    for name in wanted[len(table.time_columns) :]:
        if fold(name) in map(fold, table.time_columns):
            advice = 'to count rows as arrivals, use column = "*"'
            raise InputError(f"column {name!r} is in data.time; {advice}")
    supposed_log = layout == "log" and table.layout is None
    other_rows = None if layout == "wide" else SAMPLE_ROWS if supposed_log else 0
    cells = read_cells(table, Wanted(wanted, other_rows), frame)
    count = len(cells.rows)
    if layout == "wide":
        cells, table = _unroll(cells, table)
    elif supposed_log and (headings := wide_headings(cells, table)):
        raise InputError(
            f"{cells.source} looks like a table of counts, not a log: it has the columns "
            f"{listing(headings, 3)}; set {setting(layout='wide')}, {_IF_LOG}"
        )

    counts = names if layout == _COLUMNS else filter(None, [table.count_column])
    numbers = {name: read_numbers(cells, name, table.decimal) for name in counts}
    labels = _match_labels(cells, table.class_column, names)
    counted = None
    if layout != "log":
        empty = (np.nan_to_num(list(numbers.values())) == 0).all(axis=0)
        counted = Counted(labels.of_row, empty)
    spans = place_rows(cells, table, horizon, counted)
    if spans.kept is not None:
        cells = cells.take(spans.kept)
        labels = replace(labels, of_row=labels.of_row[spans.kept])
        numbers = {name: column[spans.kept] for name, column in numbers.items()}
    if spans.stamps and not spans.stamps.dated:
        _check_times_of_day(cells, table, spans.times, labels)
    rows = Rows(cells, table, layout, count, spans, labels, numbers)
    if supposed_log:
        _refuse_long_table(rows)
    return rows


def _layout(table: DataTable, names: Sequence[str]) -> str:
    """Return the layout that the keys and the classes' columns call for."""
    if table.layout == "long" and table.count_column is None:
        raise InputError('data.layout = "long" needs data.count_column, the column of counts')
    labelled = table.class_column is not None or EVERY_ROW in names
    layout = table.layout or ("long" if table.count_column else "log" if labelled else _COLUMNS)
    if layout != _COLUMNS and table.class_column is None and set(names) != {EVERY_ROW}:
        label = next(name for name in names if name != EVERY_ROW)
        raise InputError(
            f"the data is read as a {layout}{'' if layout == 'log' else ' table'}, so column = "
            f'{label!r} is a label and needs data.class_column; column = "*" takes every row'
        )
    return layout


def _check_times_of_day(cells: Cells, table: DataTable, times: Array, labels: Labels) -> None:
    """Refuse times with no date that go back, since they have most likely passed midnight."""
    steps = np.diff(times)
    changes = np.diff(labels.of_row) != 0
    if changes.sum() == len(labels.texts) - 1:  # The rows are sorted by label first.
        steps[changes] = 0
    newest_on_top = (steps <= 0).all()
    past_midnight = steps < -DAY / 2
    # Rows that a user has given a pattern for may come in any order, short of a leap back.
    if table.time_format:
        back = past_midnight if (steps < 0).sum() == 1 else np.zeros_like(past_midnight)
    else:
        back = past_midnight if newest_on_top else steps < 0
    advice = 'add one, as in data.time = ["date", "time"]'
    problem = f"is earlier than the row above and has no date; {advice}"
    refuse(np.append(False, back), cells.fail(table.time_columns[0]), problem)


def _match_labels(cells: Cells, column: str | None, names: Sequence[str]) -> Labels:
    """Match `names` to the labels in `column`. Without a column, each name takes every row."""
    if column is None:
        everything = dict.fromkeys(names, np.ones(1, dtype=bool))
        return Labels(np.zeros(len(cells.rows), dtype=np.intp), np.array([""]), everything)
    codes, values = pd.factorize(cells.columns[column], use_na_sentinel=False)
    texts = np.array([as_text(value) for value in values], dtype=object)
    folded = [fold(name) for name in names]

    def identity(text: str) -> str:
        """Spelling is loose, unless it is all that tells two classes apart."""
        return text if folded.count(fold(text)) > 1 else fold(text)

    numbers, identities = pd.factorize(np.array([identity(text) for text in texts], dtype=object))
    taken = {}
    for name in names:
        taken[name] = (identities == identity(name)) | (name == EVERY_ROW)
        if not taken[name].any():
            raise InputError(
                f"{cells.source}: no label {quote(name)} among {listing(list(texts))} in column "
                f"{quote(column)}; check data.class_column and each class's demand column"
                f"{cells.encoding_hint}"
            )
    return Labels(numbers[codes], texts[np.unique(numbers, return_index=True)[1]], taken)


def _time_headings(cells: Cells, table: DataTable) -> dict[str, str]:
    """Return the columns that are named for months or times of day, each with that time alone."""
    headings = list(cells.others)

    def fail(position: int, problem: str, **answer: str) -> InputError:
        return Question(f"{cells.source}: column {quote(headings[position])} {problem}", **answer)

    if headings and holds_years(cells.columns[table.time_columns[0]]):
        months = dates.month_numbers(headings, table.language, fail)
        return {name: str(month) for name, month in zip(headings, months, strict=True) if month}
    times = {name: _PREFIX.sub("", plain(as_text(name))) for name in headings}
    return {name: time for name, time in times.items() if _is_time_of_day(time)}


def _is_time_of_day(text: str) -> bool:
    if _HOUR.fullmatch(text):
        return float(text) <= 24 or np.isfinite(dates.bare_time_of_day(text))
    return np.isfinite(dates.time_of_day(text)) or dates.RANGE.fullmatch(text) is not None


def _unroll(cells: Cells, table: DataTable) -> tuple[Cells, DataTable]:
    """Return a long table with a row for each cell, and the keys that read it."""
    headings = _time_headings(cells, table)
    if len(headings) < 2 or len(table.time_columns) > 1 or table.count_column:
        raise InputError(
            f'{cells.source}: data.layout = "wide" takes one column of dates or years in '
            "data.time, no data.count_column, and columns named for hours or months, but the "
            f"others are {listing(list(cells.others)) or 'none'}"
        )
    _check_headings(cells, table, headings)
    count = len(cells.rows)
    long = replace(cells, others={}).take(np.repeat(np.arange(count), len(headings)))
    values = np.column_stack([cells.others[name].to_numpy(dtype=object) for name in headings])
    columns = {
        **long.columns,
        HEADING: pd.Series(list(headings.values()) * count, dtype=object),
        CELL: pd.Series(values.ravel(), dtype=object),
    }
    keys = {"time": (table.time_columns[0], HEADING), "count_column": CELL}
    return replace(long, columns=columns), table.model_copy(update=keys)


def _check_headings(cells: Cells, table: DataTable, headings: dict[str, str]) -> None:
    """Refuse a year that does not begin in January, and warn of columns skipped among the times."""
    if holds_years(cells.columns[table.time_columns[0]]):
        months = np.array(list(headings.values())).astype(int)
        if (np.diff(months) < 0).sum() == 1 and months[-1] < months[0]:
            raise InputError(
                f"{cells.source}: the months run from {quote(next(iter(headings)))} past December, "
                "so their years are unclear; give each calendar year a row in data.time"
            )
    names, times = list(cells.others), list(headings)
    between = names[names.index(times[0]) : names.index(times[-1])]
    if skipped := [name for name in between if name not in headings]:
        cells.warn(f"left out the columns {listing(skipped, 5)}, which name no hour or month")


class Spacing:
    """How the first rows lie in time, which tells a log from a table of counts."""

    def __init__(self, rows: Rows, others: Mapping[str, pd.Series]) -> None:
        """Look at as many rows as the `others`, the columns that were not asked for, have."""
        keys = pd.DataFrame({"time": rows.spans.times, "label": rows.labels.of_row})
        self._keys = keys.iloc[: min(map(len, others.values()), default=SAMPLE_ROWS)]
        self._others = others
        times = np.unique(self._keys["time"])
        steps = np.diff(times)
        self.once = _few(self._keys.duplicated())  # A label comes at most once at a stamp.
        self.shared = len(self._keys) >= 1.5 * len(times)
        self.even = evenly_spaced(times)
        self.round = not (times % (_ROUND if rows.spans.stamps else 1)).any()
        if not rows.spans.stamps and len(steps):  # Whole numbers must be close on their grid, too.
            self.round &= np.median(steps) <= 2 * steps.min()

    def fills_grid(self) -> bool:
        """Whether most labels have a row at most stamps, and hardly ever two."""
        return self.even and self.once and _fill(self._keys) > 0.5

    def surely_counts(self, name: str) -> bool:
        """Whether a column makes this a table. The more its name says, the less stamps must."""
        if self.round and (names.says_count(name) or (self.once and self.shared)):
            return True
        if self.fills_grid() or (self.even and self.once and names.has(name, names.DEMAND)):
            return True
        # Other columns may divide the counts further, as a site or a direction does.
        keys, stamps = self._keys, self._keys["time"].nunique()
        for other, column in self._others.items() if self.even else ():
            codes, values = pd.factorize(column.map(as_text))
            wider = keys.assign(**{f"key {other}": codes})
            # A key's values come again and again. A weekday's do too, but follow from the stamp.
            divides = len(wider.drop_duplicates(["time", f"key {other}"])) > stamps
            if other != name and len(values) <= len(keys) / 2 and divides and _fill(wider) > 0.5:
                keys = wider
        return self.even and _few(keys.duplicated()) and _fill(keys) > 0.5


def wide_headings(cells: Cells, table: DataTable) -> list[str]:
    """Return the columns named for hours or months, if there are several and rows are dates."""
    stamps = cells.columns[table.time_columns[0]].iloc[:9]
    timed = any(
        ":" in as_text(stamp).replace("00:00:00", "").replace("00:00", "") for stamp in stamps
    )
    if timed or len(table.time_columns) > 1 or len(cells.others) < _FEWEST_HEADINGS:
        return []
    headings = list(_time_headings(cells, table))
    return headings if len(headings) >= _FEWEST_HEADINGS else []


def _refuse_long_table(rows: Rows) -> None:
    """Refuse a log with regular stamps and a column of numbers, or warn if it is less clear."""
    cells, spacing = rows.cells, Spacing(rows, rows.cells.others)
    confirm = f"each row was taken for one arrival; set {setting(layout='log')} to confirm that"
    if not (candidates := _count_columns(cells)):
        if cells.others and spacing.fills_grid():
            cells.warn(
                "rows come once at each of evenly spaced stamps, as in a table of counts, but "
                f"{confirm}, or else data.count_column"
            )
        return
    name = candidates[0]
    keys = setting(count_column=name)
    if spacing.surely_counts(name):
        advice = f"set {keys}" if spacing.once else f"set {keys} and {setting(repeats='sum')}"
        if rows.table.class_column is None and len(candidates) > 1 and spacing.once:
            advice = f"give each class a column, as in demand = {{ column = {quote(name)} }}"
        raise InputError(
            f"{cells.source} looks like a table of counts, not a log: its stamps are regular, and "
            f"it has numbers in {listing(candidates, 5)}; {advice}, {_IF_LOG}"
        )
    if names.says_count(name) or (spacing.round and spacing.once):
        cells.warn(f"{confirm}, and also {keys} if that column says how many came")


def _count_columns(cells: Cells) -> list[str]:
    """Return the unused columns that could hold counts, the likeliest first."""
    ranks = {}
    for name, column in cells.others.items():
        numbers = rough_numbers(column)
        numbers = numbers[~np.isnan(numbers)]
        running = numbers_the_rows(numbers)
        serial = running and numbers[0] <= 1 and not names.has(name, names.DEMAND)
        valid = np.isfinite(numbers).any() and _few(numbers < 0) and (numbers != 1).any()
        if valid and not (serial or names.says_property(name)):
            # A code for a site or a lane lacks the variety of a count.
            ranks[name] = names.likeness_to_count(name), 0 if running else column.nunique()
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def numbers_the_rows(numbers: Array) -> bool:
    """Whether each number is one more than the last."""
    return len(numbers) > 2 and bool((np.diff(np.maximum(numbers, -1)) == 1).all())


def evenly_spaced(times: Array) -> bool:
    """Whether most steps between distinct times are alike."""
    equal = np.abs(np.diff(np.unique(times)) / usual_step(times) - 1) <= _EVEN
    return bool(equal.sum() >= 2 and equal.mean() > 0.5)


def _few(faults: Array | pd.Series) -> bool:
    """Even a short table may have one fault."""
    return bool(faults.sum() <= max(_FAULTS * len(faults), len(faults) > 3))


def _fill(keys: pd.DataFrame) -> float:
    """The share of all pairs of a stamp and a series that have a row."""
    series = len(keys.drop(columns="time").drop_duplicates())
    return len(keys.drop_duplicates()) / (series * keys["time"].nunique())
