"""The `[data]` table of a scenario."""

import datetime as dt
import re
import zoneinfo
from typing import Literal, TypeGuard

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

UNTIL_NEXT_ROW = "next"
"""The `interval` of rows that are unevenly spaced."""

NUMERIC_DATES = {"unix": (1.0, 0.0), "unix_ms": (0.001, 0.0), "excel": (86400.0, 25569.0)}
"""The `time_format`s of dates written as numbers: the seconds in one, and 1970-01-01's number."""

ELAPSED = {
    "milliseconds": 0.001,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 604800.0,
}
"""The `time_format`s of elapsed time, and the seconds in one."""

MODEL_TIME = "model"
"""The `time_format` of numbers that count units of model time."""

EVERY_ROW = "*"
"""The label that takes all the rows of a log, or of a long or wide table."""

LARGEST = 1e30
"""Far above any time or count, and far enough below overflow for their sums and ratios."""

_SECONDS = {
    name: seconds
    for names, seconds in [
        ("ms millisecond milliseconds", 0.001),
        ("s sec second seconds", 1.0),
        ("m min minute minutes", 60.0),
        ("h H hr hour hours", 3600.0),
        ("d D day days", 86400.0),
        ("w W week weeks", 604800.0),
    ]
    for name in names.split()
}


def duration_seconds(text: str) -> float:
    """Return the length of a duration such as "15min", "1h" or "2 days"."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)?\s*([A-Za-z]+)", text.strip())
    seconds = float(match[1] or 1) * _SECONDS.get(match[2], 0.0) if match else 0.0
    if seconds < 1e-6:
        raise ValueError(f'{text!r} is not a duration such as "30s", "15min", "1h", "1d" or "1w"')
    return seconds


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < LARGEST


class DataTable(BaseModel):
    """Where demand data is and how to read it. An unset key is inferred, or asked for."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str | None = None
    """A CSV, TSV, xlsx or Parquet file, packed or not; unset when a DataFrame is given."""
    time: str | tuple[str, str]
    """The column of stamps, or a date column and an hour column."""
    start: str | float | dt.datetime | dt.date | dt.time | None = None
    """The stamp at which model time is zero; by default the earliest."""
    time_unit: str | float | None = None
    """One unit of model time: a duration for dates, a number (by default 1) for plain numbers."""
    class_column: str | None = None
    """The column of labels. Without `count_column` or a wide layout, each row is one arrival."""
    count_column: str | None = None
    """The column that says how many arrivals a row stands for."""
    layout: Literal["log", "long", "wide"] | None = None
    """Whether a row is an arrival, one label's count, or a run of counts under hours or months."""
    values: Literal["counts", "rates"] = "counts"
    """Whether a value is the arrivals in its interval, or the arrivals per unit of model time."""
    interval: str | float | None = None
    """How long a row lasts, written like `time_unit`, or "next"; by default the usual step."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a stamp marks."""
    gaps: Literal["zero", "interpolate", "error"] = "zero"
    """What absent rows and blank cells mean."""
    repeats: Literal["error", "once", "sum", "mean"] = "error"
    """What rows with the same stamp mean, other than at a clock change."""
    day_first: bool | None = None
    """Whether 03/04/2024 is the third of April."""
    year_first: bool | None = None
    """Whether 24/03/01 is in 2024."""
    language: str | None = None
    """The language of the months' names, as a code such as "hr"."""
    time_format: str | None = None
    """A `strptime` pattern, or what numbers count: see `NUMERIC_DATES`, `ELAPSED`, `MODEL_TIME`."""
    time_zone: str | None = None
    """The IANA zone whose clock the stamps follow."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The encoding of a text file that has no byte-order mark."""
    sheet: str | None = None
    """The name of a workbook's sheet."""
    member: str | None = None
    """The name of a file within a zip archive."""

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The one or two columns that `time` names."""
        return (self.time,) if isinstance(self.time, str) else self.time

    @field_validator("time", mode="before")
    @classmethod
    def _check_time(cls, value: object) -> object:
        names = list(value) if isinstance(value, list | tuple) else [value]
        if len(names) not in (1, 2) or not all(
            isinstance(name, str) and name.strip() for name in names
        ):
            raise ValueError(
                'must name a column, or a date column and an hour column as in ["date", "hour"]'
            )
        return names[0] if len(names) == 1 else tuple(names)

    @field_validator("start", mode="before")
    @classmethod
    def _check_start(cls, value: object) -> object:
        if value is None or isinstance(value, str | dt.date | dt.time) or _is_number(value):
            return value
        raise ValueError('must be a stamp such as "2024-03-04 08:00", or a number')

    @field_validator("time_unit", "interval", mode="before")
    @classmethod
    def _check_length(cls, value: object, info: ValidationInfo) -> object:
        if value is None or (info.field_name == "interval" and value == UNTIL_NEXT_ROW):
            return value
        if isinstance(value, str):
            duration_seconds(value)
        elif not _is_number(value) or value < 1 / LARGEST:
            raise ValueError('must be a duration such as "1h", or a positive number')
        return value

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, value: str | None) -> str | None:
        names = [*NUMERIC_DATES, *ELAPSED, MODEL_TIME]
        if value is not None and value not in names and "%" not in value:
            raise ValueError(
                f'must be a pattern such as "%Y%m%d %H%M", or one of {", ".join(names)}'
            )
        return value

    @field_validator("language")
    @classmethod
    def _check_language(cls, value: str | None) -> str | None:
        if value is None:
            return None
        from babel import Locale, UnknownLocaleError

        try:
            return str(Locale.parse(value.replace("-", "_")))
        except (UnknownLocaleError, ValueError):
            raise ValueError(f'{value!r} is not a language code such as "de" or "hr"') from None

    @field_validator("time_zone")
    @classmethod
    def _check_time_zone(cls, value: str | None) -> str | None:
        if value is not None:
            try:
                zoneinfo.ZoneInfo(value)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f'{value!r} is not a time zone such as "Europe/Paris" or "UTC"'
                ) from None
        return value

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, value: str | None) -> str | None:
        if value is not None:
            try:
                "a".encode(value)
            except (LookupError, ValueError):
                raise ValueError(
                    f'{value!r} is not an encoding such as "utf-8" or "cp1251"'
                ) from None
        return value
