"""Drafts a scenario for a demand file: the columns found, and a service sized from the demand."""

import json
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fairocp.arrays import Array
from fairocp.data.cells import listing
from fairocp.data.rates import DemandRates, read_demand
from fairocp.data.rows import Rows
from fairocp.data.survey import Keys, Reason, Survey, survey
from fairocp.data.table import ELAPSED, EVERY_ROW, duration_seconds
from fairocp.data.timeline import earliest_sound, lay_windows
from fairocp.data.times import DAY, SECOND, usual_step
from fairocp.errors import FairocpWarning, InputError
from fairocp.textfiles import readable

_MOST_WINDOWS = 192
"""Two days of quarter-hours: the daily cycle twice, and all policies end in about a minute."""
_WINDOW = 0.25
"""In units of time. Users leave a demand queue in about a unit, and decisions must be quicker."""
_FAIRNESS_WINDOWS = 24
"""In decision windows: six hours, which is longer than a rush hour and shorter than a day."""
_LOAD = 1.1
"""Mean demand over the service's rate. Above 1, so that some users must be priced out."""
_CRITICAL_QUEUE, _CAPACITY = 0.5, 1.5
"""The service queue's two sizes, as the units of time that it takes to serve so many users."""
_SMALLEST_SERVICE = 2.0
"""The queues are sized for at least this rate, so that whole users find room for three."""
_FEW_ARRIVALS = 10
_EVERYONE = 1e10
"""More people than there are: a column of identifiers has been added up."""
_BRIEF = 10
"""In seconds. Data that lasts less has most likely been read by the wrong column or unit."""
_TYPICAL_LOG, _TYPICAL_TABLE = 0.5, 0.1
"""The share of the usual demand that a stretch must have. A table vouches for its quiet rows."""
_THRESHOLD = 0.15
_PRICE_MAX = 10.0
_MOST_SENSITIVE, _LEAST_SENSITIVE = 0.05, 0.01
"""The classes' price sensitivities are spread between these, so that fairness has work to do."""
_SPLIT = {"elastic": 0.6, "inelastic": 0.4}
"""The classes, and their shares, into which a single total is divided."""
_COLUMN = 28
"""Where comments begin, as in the presets."""


@dataclass(frozen=True)
class _Grid:
    """The stretch of the data that the draft runs on."""

    window: float
    windows: int
    length: float
    """Of all the data, in units of time."""


@dataclass(frozen=True)
class _Class:
    name: str
    column: str
    share: float = 1.0


def draft(
    file: Path, settings: Mapping[str, object], tell: Callable[[str], None] | None = None
) -> str:
    """Return a scenario that runs on a demand file, with every assumed value marked.

    Parameters
    ----------
    file
        The demand file. The scenario names it by its full path, and so can be saved anywhere.
    settings
        Any keys of `[data]` that are known, as in `{"data.day_first": True}`.
    tell
        Is given the lines on what was taken, left and read. The scenario begins with them too.

    Returns
    -------
    str
        TOML in plain ASCII, so that it survives any shell's redirection.

    Raises
    ------
    InputError
        If no reading of the file is found. A doubtful or absurd one gives a warning.
    """
    for key in settings:
        if not key.startswith("data."):
            raise InputError(f"--set {key}: init takes only the keys of [data]; edit the rest")
    given = {key.removeprefix("data."): value for key, value in settings.items()}
    found = survey(readable(file.absolute()), given)
    keys = found.keys
    grid = _choose_grid(found.rows, keys)
    demand = keys.answering(
        lambda table: read_demand(table, found.columns, window=grid.window, windows=grid.windows)
    )
    arrivals = np.sum(list(demand.rates.values()), axis=0)
    if not arrivals.any() and "start" not in given:
        raise InputError(f"{found.rows.cells.source} has no arrivals in {listing(found.columns)}")
    classes = _classes(found.columns)
    totals = {
        user.name: float(demand.rates[user.column].sum() * grid.window * user.share)
        for user in classes
    }
    notes = [*_choices(found), *demand.lines(totals)]
    doubts = [*found.doubts, *_absurdities(found.rows, grid, sum(totals.values())), *keys.warned]
    if tell:
        tell("\n".join(notes))
    assumed = [
        f"assumed data.{key} = {_toml(keys.values[key])}, since {doubt}"
        for key, doubt in keys.doubts.items()
    ]
    for message in assumed + doubts:
        warnings.warn(message, FairocpWarning, stacklevel=2)
    sections = [
        _preamble([*notes, *(f"Check: {doubt}." for doubt in doubts)], grid),
        _system(arrivals, grid),
        _data(keys, demand),
        *_class_tables(classes),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _choices(found: Survey) -> list[str]:
    """Say which columns were taken, and why each of the others was left."""
    table = found.keys.table()
    arrivals = f"arrivals from {listing(found.columns)}"
    if table.count_column:
        arrivals = f"arrivals from {table.count_column!r}"
    elif table.layout:
        arrivals = "an arrival from each row" if found.rows.log else "arrivals from each column"
    taken = [f"the time from {listing(table.time_columns)}", arrivals]
    if table.class_column:
        together = ", all labels together" * (found.columns == [EVERY_ROW])
        taken.append(f"classes from {table.class_column!r}{together}")
    left = [
        f"{listing(columns)} ({reason.value})"
        for reason in Reason
        if (columns := [name for name in found.left if found.left[name] is reason])
    ]
    return [f"Took {'; '.join(taken)}.", f"Left {'; '.join(left) or 'nothing'}."]


def _absurdities(rows: Rows, grid: _Grid, arrivals: float) -> list[str]:
    found = []
    seconds = float(np.ptp(rows.spans.times)) / (_second(rows) or np.nan)
    if seconds < _BRIEF and rows.count > _FEW_ARRIVALS:
        found.append(
            f"all {rows.count:,} rows fall within {seconds:.3g} seconds; "
            "check data.time and data.time_format"
        )
    if arrivals < _FEW_ARRIVALS:
        found.append(f"the draft has few arrivals ({arrivals:.3g}); check its columns and start")
    elif arrivals > _EVERYONE:
        found.append(f"the draft has {arrivals:.3g} arrivals; check that its columns are counts")
    return found


def _choose_grid(rows: Rows, keys: Keys) -> _Grid:
    """Choose the unit of time and the horizon, and put the unit and any start among the keys."""
    spans = rows.spans
    step = np.nan_to_num(spans.interval or usual_step(spans.times), nan=spans.unit)
    last = spans.times.max() + (0.0 if rows.log and not spans.interval else step)
    last = last if spans.ends is None else spans.ends.max()
    dates = spans.stamps and not (spans.stamps.wall % DAY).any()
    if rows.log and dates and spans.ends is None and not spans.interval:
        keys.values["interval"] = "1d"  # Dates alone would put a day's arrivals at its midnight.
        step, last = DAY, last + DAY - SECOND
    first = earliest_sound(spans.times, _MOST_WINDOWS * step)
    if "start" in keys.given:
        first = lay_windows(rows, 1.0, 1).start

    unit = spans.unit
    if "time_unit" not in keys.given:
        keys.values["time_unit"], unit = _choose_unit(rows, step, last - first)
    if spans.counted_in:
        keys.values["time_format"] = spans.counted_in
    # Rows that last many units, such as months, are better shown whole than finely.
    coarse = step > 2 * unit and last - first > _MOST_WINDOWS * _WINDOW * unit
    window = 1.0 if coarse else _WINDOW

    if "start" not in keys.given:
        first = _typical_start(rows, first, _MOST_WINDOWS * window * unit)
        if first > spans.times.min():
            keys.values["start"] = spans.show(first) if spans.stamps else first
    length = (last - first) / unit
    windows = math.floor(length / window + 1e-6) + rows.log  # A log's last row is inside too.
    return _Grid(window, min(max(windows, 1), _MOST_WINDOWS), length)


def _second(rows: Rows) -> float | None:
    """Return a second in the data's own measure, if its times say how long that is."""
    spans = rows.spans
    return SECOND if spans.stamps else 1 / ELAPSED[spans.counted_in] if spans.counted_in else None


def _choose_unit(rows: Rows, step: float, length: float) -> tuple[str | float | None, float]:
    """Return `data.time_unit`, and its length in the data's own measure."""
    if second := _second(rows):
        duration = _duration(step / second, length / second, log=rows.log)
        return duration, duration_seconds(duration) * second
    # Plain numbers have no hours: a unit is a table's row, or what makes a log fill the horizon.
    unit = _rounded(length / (_MOST_WINDOWS * _WINDOW) or 1) if rows.log else float(step)
    return None if unit == 1 else unit, unit


def _typical_start(rows: Rows, first: float, horizon: float) -> float:
    """Return `first`, unless its stretch is unusually quiet; then the first that is not."""
    times, sizes = rows.spans.times, rows.sizes
    busy = (times >= first) & (sizes > 0)
    if not busy.any():
        return first
    stretch = (times[busy] - first) // horizon
    numbers, of_row = np.unique(stretch, return_inverse=True)
    totals = np.bincount(of_row, weights=sizes[busy])
    usual = np.median(totals[of_row])  # Stretches with more rows weigh more.
    chosen = numbers[np.argmax(totals >= usual * (_TYPICAL_LOG if rows.log else _TYPICAL_TABLE))]
    start = float(times[busy][stretch == chosen].min())
    return start if start - first > horizon / 2 else first


def _duration(step: float, length: float, *, log: bool) -> str:
    """Return the unit of time for rows that are `step` seconds apart and last `length` in all."""
    hour, day = 3600, 86400
    if step > 40 * day:  # Longer than a month.
        return "1w"
    thin = log and step > hour and length > _MOST_WINDOWS * _WINDOW * hour
    if thin or step >= day - hour:  # A day in spring has 23 hours.
        return "1d"
    return "1h" if length >= 2 * hour else "1min" if length >= 120 else "1s"


def _classes(columns: list[str]) -> list[_Class]:
    if len(columns) == 1:
        return [_Class(name, columns[0], share) for name, share in _SPLIT.items()]
    names = [_printable(column)[:100].strip() for column in columns]
    distinct = all(names) and len(set(names)) == len(names)
    return [
        _Class(name if distinct else f"class {number}", column)
        for number, (name, column) in enumerate(zip(names, columns, strict=True), start=1)
    ]


def _preamble(notes: list[str], grid: _Grid) -> list[str]:
    notes = [*notes, "The demand is yours. Replace each value marked as assumed with your own."]
    horizon = _line(
        "horizon", grid.window * grid.windows, f"assumed; the data lasts {grid.length:,.6g} units"
    )
    return [*(line for note in notes for line in _comment(note)), horizon]


def _system(arrivals: Array, grid: _Grid) -> list[str]:
    # With no arrivals at all, any service will do.
    rate = _rounded(float(arrivals.mean()) / _LOAD or 1)
    size = max(rate, _SMALLEST_SERVICE)
    fairness_window = grid.window * max(min(_FAIRNESS_WINDOWS, grid.windows // 4), 1)
    mean, peak = _rounded(arrivals.mean(), 3), _rounded(arrivals.max(), 3)
    demand = f"demand averages {mean:,.12g} and peaks at {peak:,.12g}"
    return [
        "[service]",
        _line("max_rate", rate, f"assumed; {demand}"),
        _line(
            "critical_queue",
            _rounded(_CRITICAL_QUEUE * size),
            "assumed; below this queue the service slows",
        ),
        _line("capacity", _rounded(_CAPACITY * size), "assumed; the longest service queue"),
        "",
        "[fairness]",
        _line("threshold", _THRESHOLD, "assumed; the limit on dropouts over arrivals"),
        _line("window", fairness_window, "assumed; the time over which that is averaged"),
        "",
        "[control]",
        _line("decision_window", grid.window, "assumed; how long a price is held"),
        _line("price_max", _PRICE_MAX, "assumed"),
    ]


def _data(keys: Keys, demand: DemandRates) -> list[str]:
    lines = ["[data]"]
    for key, value in keys.settings.items():
        if key in keys.doubts:
            lines += _comment(keys.doubts[key])
        if key in keys.given or key == "file":
            lines.append(_line(key, value))
        elif key in (*keys.doubts, "time_unit", "start", "interval"):
            meaning = "; one unit of time, and every rate is per unit" * (key == "time_unit")
            lines.append(_line(key, value, f"assumed{meaning}"))
        else:
            lines.append(_line(key, value, "found in the file"))
    if "start" not in keys.settings:
        lines.append("# " + _line("start", demand.start, "to run on another stretch", _COLUMN - 2))
    return lines


def _class_tables(classes: list[_Class]) -> list[list[str]]:
    tables = []
    sensitivities = np.linspace(_MOST_SENSITIVE, _LEAST_SENSITIVE, len(classes))
    for user, sensitivity in zip(classes, sensitivities, strict=True):
        whole = user.share == 1
        share = "" if whole else f", share = {user.share}"
        rows = "every row" if user.column == EVERY_ROW else "the column"
        demand = f"demand = {{ column = {_toml(user.column)}{share} }}"
        tables.append(
            [
                "[[classes]]",
                _line("name", user.name, "" if whole else "assumed"),
                _line(
                    "price_sensitivity",
                    _rounded(sensitivity),
                    "assumed; the dropout rate for each unit of price",
                ),
                demand if whole else f"{demand}  # the share of {rows} is assumed",
            ]
        )
    return tables


def _rounded(value: float, digits: int = 2) -> float:
    """To few digits, so that a guess does not pass for a measurement."""
    return float(f"{value:.{digits}g}")


def _line(key: str, value: object, comment: str = "", column: int = _COLUMN) -> str:
    text = f"{key} = {_toml(value)}"
    return f"{text:{column}}  # {comment}" if comment else text


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _comment(text: str) -> list[str]:
    ascii_text = _printable(text).encode("ascii", "backslashreplace").decode()
    return textwrap.wrap(ascii_text, 100, initial_indent="# ", subsequent_indent="# ")


def _toml(value: object) -> str:
    """Write a value in ASCII. JSON's forms are TOML's, except for its escapes of rare letters."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return re.sub("[^ -~]", _escape, text)


def _escape(letter: re.Match[str]) -> str:
    code = ord(letter[0])
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
