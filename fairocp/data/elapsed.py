"""Settles what a time column of plain numbers counts, or asks where two readings fit."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import names
from fairocp.data.cells import Cells, Question, setting
from fairocp.data.moments import usual_step
from fairocp.data.numbers import is_number
from fairocp.data.stamps import (
    column_texts,
    holds_years,
    like_dotted_clock,
    like_hhmm,
    zero_padded,
)
from fairocp.data.table import ELAPSED, MODEL_TIME, DataTable, duration_seconds

_DATE_LIKE = 10_000
"""Plain numbers that begin above this are more likely coded dates than elapsed time."""
_MONTH = r"(?:0[1-9]|1[0-2])"
_DATE_CODES = {
    rf"(?:19|20)\d\d{_MONTH}[0-3]\d\d{{6}}": "%Y%m%d%H%M%S",
    rf"(?:19|20)\d\d{_MONTH}[0-3]\d\d{{4}}": "%Y%m%d%H%M",
    rf"(?:19|20)\d\d{_MONTH}[0-3]\d[0-2]\d": "%Y%m%d%H",
    rf"(?:19|20)\d\d{_MONTH}[0-3]\d": "%Y%m%d",
    rf"(?:19|20)\d\d{_MONTH}": "%Y%m",
    rf"\d\d{_MONTH}[0-3]\d": "%y%m%d",
    r"\d{12,13}(?:[.,]\d+)?": "unix_ms",
    r"\d{9,10}(?:[.,]\d+)?": "unix",
    r"[3-6]\d{4}(?:[.,]\d+)?": "excel",
}
_ROUND_STEPS = [
    *(1, 2, 5, 10, 15, 20, 30),
    *(60 * minutes for minutes in (1, 2, 3, 5, 6, 10, 15, 20, 30)),
    *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 7 * 24)),
]
"""The intervals, in seconds, over which people count. Rows of 15 or 1,800 hours are not so."""
_COMMONEST_STEP = 1800
"""In seconds. Of several readings, the one whose step is nearest to this is offered first."""
_FEW_ARRIVALS = 5
"""Nobody means to run a horizon that holds fewer, out of a log that goes on far longer."""
_MANY_ARRIVALS = 100
"""With so many in the horizon, a match in length with another reading is taken for chance."""
_ENOUGH_CLOCKS = 8
"""So many arbitrary whole numbers all end below 60 less than one time in fifty."""
_NEAR = 0.25
"""A log within this share of the horizon's length looks made for that horizon."""
_YEAR_SECONDS = 365 * 86400


@dataclass(frozen=True)
class _Reading:
    """The times as one `time_format` would have them, in seconds."""

    time_format: str
    step: float
    extent: float

    @classmethod
    def of(cls, time_format: str, seconds: Array) -> "_Reading":
        step = usual_step(seconds)
        return cls(time_format, step, float(np.ptp(seconds)) + step)

    @property
    def clock(self) -> bool:
        return "%" in self.time_format

    @property
    def round(self) -> bool:
        return bool(np.isclose(self.step, _ROUND_STEPS, rtol=0.01).any())


def holds_numbers(cells: Cells, table: DataTable) -> bool:
    """Whether time is a number that no calendar format has been given for."""
    column = cells.columns[table.time_columns[0]]
    if len(table.time_columns) == 2 and holds_years(column):
        return False
    if table.time_format is not None:
        return table.time_format in (*ELAPSED, MODEL_TIME)
    head = column.iloc[:9]
    return 2 * sum(map(is_number, head)) > len(head)


def settle_format(
    cells: Cells, table: DataTable, numbers: Array, horizon: float, *, log: bool
) -> str:
    """Return the `time_format` of a column of numbers. `horizon` is in units of model time."""
    name = table.time_columns[0]
    if len(table.time_columns) == 2:
        raise _ask_about_dates(cells, name, "is a number where a date is needed", "")
    if table.time_format or isinstance(table.time_unit, float):
        return table.time_format or MODEL_TIME
    named = names.unit_of(name)
    clock = _as_clock(cells, name, numbers)
    if clock and named not in ("milliseconds", "seconds", "minutes"):
        texts = column_texts(cells.columns[name])
        if like_dotted_clock(texts) or (zero_padded(texts) and (log or clock.round)):
            return clock.time_format
    if table.time_unit is None:
        return MODEL_TIME

    unit = duration_seconds(table.time_unit)
    # Unix times count seconds too, but only as dates do they suit a start that is a date.
    explained = (named and numbers.min() < _YEAR_SECONDS) or (clock and clock.round)
    if numbers.min() > _DATE_LIKE and not explained:
        otherwise = f", and if not {setting(time_format='seconds')} or what else it counts"
        raise _ask_about_dates(cells, name, "may be a date", otherwise)
    model = _Reading.of(MODEL_TIME, numbers * unit)
    if unit < _YEAR_SECONDS and not log and holds_years(cells.columns[name]) and not clock:
        raise _ask(cells, name, "may be a year", ["%Y"])
    if named and ELAPSED[named] != unit and not (clock and named == "hours"):
        # A column "day" that holds 0, 24, 48 is named for its rows, not for its numbers.
        if model.step == ELAPSED[named]:
            raise _ask(cells, name, f"may count {named}", [named])
        return named

    rivals = [] if named else _finer_readings(numbers, unit, log=log)
    if clock and (not log or len(np.unique(numbers)) >= _ENOUGH_CLOCKS):
        rivals.insert(0, clock)
    if log:
        rivals = _rivals_for_log(_mean_silence(numbers) * unit, rivals, horizon * unit)
    else:
        rivals = _rivals_for_table(model, rivals, horizon * unit)
    if rivals:
        kind = "be a time of day" if rivals[0].clock else f"count {rivals[0].time_format}"
        raise _ask(cells, name, f"may {kind}", [rival.time_format for rival in rivals])
    return MODEL_TIME


def _as_clock(cells: Cells, name: str, numbers: Array) -> _Reading | None:
    """Return the reading as 0830, 083000 or 8.30, if all numbers allow it and cross an hour."""
    pattern, hhmm = "%H%M", numbers
    if numbers.max() > 2400:
        pattern, hhmm = "%H%M%S", numbers / 100
    elif numbers.max() <= 24 and like_dotted_clock(column_texts(cells.columns[name])):
        pattern, hhmm = "%H.%M", np.round(numbers * 100)
    if not like_hhmm(hhmm) or not np.ptp(hhmm // 100):
        return None
    return _Reading.of(pattern, hhmm // 100 * 3600 + hhmm % 100 * 60)


def _finer_readings(numbers: Array, unit: float, *, log: bool) -> list[_Reading]:
    step = usual_step(numbers)
    extent = len(numbers) * _mean_silence(numbers) if log else float(np.ptp(numbers)) + step
    return [
        _Reading(name, step * ELAPSED[name], extent * ELAPSED[name])
        for name in ("milliseconds", "seconds", "minutes", "hours")
        if ELAPSED[name] < unit
    ]


def _rivals_for_table(model: _Reading, rivals: list[_Reading], horizon: float) -> list[_Reading]:
    """Return the readings that give round rows and reach the horizon, if model time looks odd."""
    if np.isclose(model.extent, horizon):
        return []
    rivals = [rival for rival in rivals if rival.clock or not model.round]
    reaching = [rival for rival in rivals if rival.extent >= horizon * (1 - 1e-9)]
    fitting = [rival for rival in reaching if rival.round]
    if horizon <= model.step:  # The whole run would lie within one row.
        fitting = fitting or [rival for rival in rivals if rival.round]
    if 0 < horizon < model.step:
        fitting = fitting or reaching

    def rank(rival: _Reading) -> tuple[bool, bool, float]:
        distance = abs(math.log(rival.step / _COMMONEST_STEP))
        return not rival.clock, not math.isclose(rival.extent, horizon), distance

    return sorted(fitting, key=rank)


def _mean_silence(times: Array) -> float:
    """The mean time between a log's rows, without the tenth at either end, where strays lie."""
    middle = np.sort(times)[math.ceil(len(times) / 10) : -math.ceil(len(times) / 10)]
    return float(np.diff(middle).mean()) if len(middle) > 1 else 0.0


def _rivals_for_log(silence: float, rivals: list[_Reading], horizon: float) -> list[_Reading]:
    """Return the readings that match the horizon, or that reach it where model time is too thin.

    `silence` is the mean time between arrivals if the numbers are model time.
    """
    thin = 0 < horizon < _FEW_ARRIVALS * silence
    fitting = [
        rival
        for rival in rivals
        if rival.clock
        or (thin and rival.extent > horizon / 2)
        or (abs(rival.extent - horizon) < _NEAR * horizon and horizon < _MANY_ARRIVALS * silence)
    ]
    return sorted(fitting, key=lambda rival: (not rival.clock, abs(rival.extent - horizon)))


def _ask(cells: Cells, name: str, doubt: str, formats: list[str]) -> Question:
    choices = " or ".join(setting(time_format=choice) for choice in formats)
    return cells.error(
        name,
        min(1, len(cells.rows) - 1),  # The first is often 0, which shows nothing.
        f"{doubt}; set {choices}, or {setting(time_format=MODEL_TIME)} if the column counts units "
        "of data.time_unit",
        time_format=formats[0],
    )


def date_code(column: pd.Series) -> str | None:
    """Return the `time_format` under which a column's first numbers are all dates, if any."""
    texts = column_texts(column.iloc[:99])
    fitting = (
        code for form, code in _DATE_CODES.items() if all(map(re.compile(form).fullmatch, texts))
    )
    return next(fitting, None)


def _ask_about_dates(cells: Cells, name: str, doubt: str, otherwise: str) -> Question:
    if time_format := date_code(cells.columns[name]):
        problem = f"{doubt}; if it is one set {setting(time_format=time_format)}{otherwise}"
        return cells.error(name, 0, problem, time_format=time_format)
    choices = '"excel", "unix", "unix_ms" or a pattern such as "%Y%m%d"'
    return cells.error(
        name, 0, f"{doubt}; if it is one set data.time_format to {choices}{otherwise}"
    )
