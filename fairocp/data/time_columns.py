"""Reads the one or two columns of time, and settles what plain numbers in them count."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data import dates, names
from fairocp.data.cells import (
    HEADING,
    Cells,
    Question,
    as_text,
    column_texts,
    each_once,
    first_true,
    is_number,
    plain,
    read_numbers,
    refuse,
    setting,
)
from fairocp.data.table import (
    ELAPSED,
    LARGEST,
    MODEL_TIME,
    NUMERIC_DATES,
    DataTable,
    duration_seconds,
)
from fairocp.data.times import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    DateStyle,
    Stamps,
    month_start,
    on_calendar,
    usual_step,
    with_abbreviations,
)

_YEAR = re.compile(r"(?:19|20|21)\d\d")

NO_DAY = re.compile(r"^[\d./-]*(?:1899|1900)[\d./-]*[ T](?=\d\d?:)")
"""The date that databases and spreadsheets put before a time of day that has none."""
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


def read_calendar(cells: Cells, table: DataTable) -> Stamps:
    """Read times that are dates, times of day or both."""
    name = table.time_columns[0]
    column, fail = cells.columns[name], cells.fail(name)
    style = DateStyle(table.day_first, table.year_first, table.language)
    if len(table.time_columns) == 2 and holds_years(column):
        return _years_and_months(cells, table)
    if column.dtype.kind == "M":
        stamps = replace(dates.from_datetimes(column), style=style)
    elif table.time_format in NUMERIC_DATES:
        stamps = from_numbers(finite_numbers(cells, name, table), table.time_format)
    else:
        texts = column_texts(column)
        if "" in texts:
            raise fail(texts.index(""), "is blank; give the row a time, or remove it")
        if table.time_format:
            stamps = dates.read_pattern(texts, table.time_format, style, table.time_zone, fail)
        else:
            stamps = dates.read_stamps(texts, style, table.time_zone, fail)
    problem = "is not a date from 1678 to 2254; check it and data.time_format"
    refuse(~on_calendar(stamps.wall), fail, problem)
    return _add_hours(stamps, cells, table) if len(table.time_columns) == 2 else stamps


def holds_years(column: pd.Series) -> bool:
    """Whether every cell is a year."""
    return all(_YEAR.fullmatch(as_text(cell)) for cell in column)


def from_numbers(numbers: Array, time_format: str) -> Stamps:
    """Convert Unix times, which are in UTC, or spreadsheet serials, on the local clock."""
    seconds, epoch = NUMERIC_DATES[time_format]
    elapsed = (numbers - epoch) * seconds
    if time_format == "excel":
        # Written with five decimals, a serial number is good to about a second.
        return Stamps(np.round(elapsed) * SECOND, np.full(len(numbers), np.nan))
    return Stamps(np.round(elapsed * SECOND), np.zeros(len(numbers)))


def finite_numbers(cells: Cells, name: str, table: DataTable) -> Array:
    """Read a column of time that holds numbers."""
    numbers = read_numbers(cells, name, table.decimal)
    problem = "is not a usable number, as the times in data.time must be"
    refuse(~(np.abs(numbers) < LARGEST), cells.fail(name), problem)
    return numbers


def _like_hhmm(numbers: Array) -> bool:
    """Whether numbers could all be times of day with no colon, as 830 could be 08:30."""
    valid = (numbers % 1 == 0) & (numbers % 100 < 60) & (numbers >= 0) & (numbers <= 2400)
    return bool(valid.all())


def _zero_padded(texts: list[str]) -> bool:
    """Whether numbers are all written with as many digits, some of them as in 0830."""
    width = max(len(texts[0]), len("0830"))
    return all(len(text) == width and text.isdecimal() for text in texts) and min(texts) < "1"


def _like_dotted_clock(texts: list[str]) -> bool:
    """Whether numbers are times such as 8.30. As fractions of an hour, quarters end otherwise."""
    written = all(re.fullmatch(r"(?:[01]?\d|2[0-4])\.[0-5][05]", text) for text in texts)
    endings = {text[-2:] for text in texts}
    return written and "30" in endings


def _years_and_months(cells: Cells, table: DataTable) -> Stamps:
    year_name, name = table.time_columns
    codes, texts, fail = each_once(column_texts(cells.columns[name]), cells.fail(name))
    months = np.array(dates.month_numbers(texts, table.language, fail))
    refuse(months == 0, fail, "is not a month; check it and data.time")
    years = np.array(column_texts(cells.columns[year_name])).astype(int)
    wall = month_start(12 * (years - 1970) + months[codes] - 1)
    return Stamps(wall, np.full(len(wall), np.nan), timed=False, months=1)


def _add_hours(days: Stamps, cells: Cells, table: DataTable) -> Stamps:
    date_name, name = table.time_columns
    if days.months or not days.dated or (days.wall % DAY).any():
        fault = "names no day" if days.months else "has a time of day"
        advice = "data.time is one column of stamps, or a date column and then an hour column"
        raise cells.error(date_name, first_true(days.wall % DAY), f"{fault}; {advice}")
    codes, distinct, fail = each_once(column_texts(cells.columns[name]), cells.fail(name))
    texts, zones = dates.split_abbreviations([NO_DAY.sub("", plain(text)) for text in distinct])
    beginnings, lengths = dates.split_ranges(texts)
    texts, offsets = dates.split_offsets(beginnings)
    hours = read_numbers(cells, name, table.decimal)[np.unique(codes, return_index=True)[1]]
    times = times_of_day(texts, hours)
    problem = "is neither an hour from 0 to 24 nor a time such as 13:30; check it and data.time"
    refuse(np.isnan(times), fail, problem)
    numeric = bool(np.isfinite(hours).all())
    if numeric and 0 < hours.max() < 1 and np.ptp(days.wall):
        problem = "may be a fraction of a day; write the hours of data.time as 13, 13.5 or 13:30"
        raise fail(hours.argmax(), problem)
    has_24 = bool((times == DAY).any())
    if name == HEADING and times[-1] < times[0] and (np.diff(times) < 0).sum() == 1:
        # The columns of a wide table run on past midnight.
        times = np.where(times < times[0], times + DAY, times)
        has_24 = times[-1] == DAY and lengths is None

    stamps = Stamps(
        days.wall + times[codes],
        offsets[codes],
        days.style,
        lengths=None if lengths is None else lengths[codes],
        has_24=has_24,
        hours_from_1=numeric and hours.min() >= 1 and hours.max() == 24,
        zone=days.zone,
    )
    zones = [zones[code] for code in codes] if zones else []
    return with_abbreviations(stamps, zones, table.time_zone, cells.fail(name))


def times_of_day(texts: list[str], hours: Array) -> Array:
    """Read distinct cells of an hour column. `hours` holds those that are numbers."""
    numeric = np.isfinite(hours)
    if numeric.all() and np.median(hours) > 2400 and _like_hhmm(hours // 100):  # As in 083015.
        seconds = np.where(hours % 100 < 60, hours % 100, np.nan)
        return hours // 10_000 * HOUR + hours // 100 % 100 * MINUTE + seconds * SECOND
    unpadded = numeric.all() and _like_hhmm(hours) and 2 * (hours >= 100).sum() > len(hours)
    if _zero_padded(texts) or unpadded:
        return np.array([dates.bare_time_of_day(text.zfill(4)) for text in texts])
    if _like_dotted_clock(texts):
        return np.array([dates.bare_time_of_day(text) for text in texts])
    written = np.array([dates.time_of_day(text) for text in texts])
    counted = np.where((hours >= 0) & (hours <= 24), hours, np.nan)
    return np.where(numeric, np.round(counted * HOUR / SECOND) * SECOND, written)


@dataclass(frozen=True)
class _Scale:
    """The times as one `time_format` would have them, in seconds."""

    time_format: str
    step: float
    extent: float

    @classmethod
    def of(cls, time_format: str, seconds: Array) -> "_Scale":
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
        if _like_dotted_clock(texts) or (_zero_padded(texts) and (log or clock.round)):
            return clock.time_format
    if table.time_unit is None:
        return MODEL_TIME

    unit = duration_seconds(table.time_unit)
    # Unix times count seconds too, but only as dates do they suit a start that is a date.
    explained = (named and numbers.min() < _YEAR_SECONDS) or (clock and clock.round)
    if numbers.min() > _DATE_LIKE and not explained:
        otherwise = f", and if not {setting(time_format='seconds')} or what else it counts"
        raise _ask_about_dates(cells, name, "may be a date", otherwise)
    model = _Scale.of(MODEL_TIME, numbers * unit)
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


def _as_clock(cells: Cells, name: str, numbers: Array) -> _Scale | None:
    """Return the reading as 0830, 083000 or 8.30, if all numbers allow it and cross an hour."""
    pattern, hhmm = "%H%M", numbers
    if numbers.max() > 2400:
        pattern, hhmm = "%H%M%S", numbers / 100
    elif numbers.max() <= 24 and _like_dotted_clock(column_texts(cells.columns[name])):
        pattern, hhmm = "%H.%M", np.round(numbers * 100)
    if not _like_hhmm(hhmm) or not np.ptp(hhmm // 100):
        return None
    return _Scale.of(pattern, hhmm // 100 * 3600 + hhmm % 100 * 60)


def _finer_readings(numbers: Array, unit: float, *, log: bool) -> list[_Scale]:
    step = usual_step(numbers)
    extent = len(numbers) * _mean_silence(numbers) if log else float(np.ptp(numbers)) + step
    return [
        _Scale(name, step * ELAPSED[name], extent * ELAPSED[name])
        for name in ("milliseconds", "seconds", "minutes", "hours")
        if ELAPSED[name] < unit
    ]


def _rivals_for_table(model: _Scale, rivals: list[_Scale], horizon: float) -> list[_Scale]:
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

    def rank(rival: _Scale) -> tuple[bool, bool, float]:
        distance = abs(math.log(rival.step / _COMMONEST_STEP))
        return not rival.clock, not math.isclose(rival.extent, horizon), distance

    return sorted(fitting, key=rank)


def _mean_silence(times: Array) -> float:
    """The mean time between a log's rows, without the tenth at either end, where strays lie."""
    middle = np.sort(times)[math.ceil(len(times) / 10) : -math.ceil(len(times) / 10)]
    return float(np.diff(middle).mean()) if len(middle) > 1 else 0.0


def _rivals_for_log(silence: float, rivals: list[_Scale], horizon: float) -> list[_Scale]:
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
    model = f"{setting(time_format=MODEL_TIME)} if the column counts units of data.time_unit"
    row = min(1, len(cells.rows) - 1)  # The first is often 0, which shows nothing.
    return cells.error(name, row, f"{doubt}; set {choices}, or {model}", time_format=formats[0])


def date_code(column: pd.Series) -> str | None:
    """Return the `time_format` under which a column's first numbers are all dates, if any."""
    texts = column_texts(column.iloc[:99])
    for form, code in _DATE_CODES.items():
        if all(re.fullmatch(form, text) for text in texts):
            return code
    return None


def _ask_about_dates(cells: Cells, name: str, doubt: str, otherwise: str) -> Question:
    code = date_code(cells.columns[name])
    choices = 'data.time_format to "excel", "unix", "unix_ms" or a pattern such as "%Y%m%d"'
    answer = {"time_format": code} if code else {}
    problem = f"{doubt}; if it is one set {setting(**answer) or choices}{otherwise}"
    return cells.error(name, 0, problem, **answer)
