"""The `[data]` table of a scenario."""

import datetime as dt
import re
import zoneinfo
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, field_validator

UNTIL_NEXT_ROW = "next"
"""The `interval` of rows that are unevenly spaced."""

NUMERIC_DATES = {"unix": (1.0, 0.0), "unix_ms": (0.001, 0.0), "excel": (86400.0, 25569.0)}
"""Each `time_format` for dates written as numbers: the seconds in one unit, and the number of 1970-01-01."""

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


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < LARGEST


class DataTable(BaseModel):
    """Where demand data is and how to read it. A key left unset is settled from the data, or asked for."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str | None = None
    """A CSV, TSV or xlsx file; unset when a DataFrame is given."""
    time: str | tuple[str, str]
    """The column of stamps, or a date column and an hour column."""
    start: str | float | dt.datetime | dt.date | dt.time | None = None
    """The stamp at which model time is zero; by default the earliest."""
    time_unit: str | float | None = None
    """One unit of model time: a duration for dates, a number (by default 1) for plain numbers."""
    class_column: str | None = None
    """Makes the data a log: each row is one arrival, and this column holds its label."""
    values: Literal["counts", "rates"] = "counts"
    """Whether a value is the arrivals in its interval, or the arrivals per unit of model time."""
    interval: str | float | None = None
    """How long a row lasts, written like `time_unit`, or "next"; by default the usual step between rows."""
    gaps: Literal["zero", "interpolate", "error"] = "zero"
    """What absent rows and blank cells mean."""
    repeats: Literal["error", "sum", "mean"] = "error"
    """What rows with the same stamp mean, other than at a clock change."""
    day_first: bool | None = None
    """Whether 03/04/2024 is the third of April."""
    time_format: str | None = None
    """A `strptime` pattern, "unix", "unix_ms" or "excel", for stamps that are not recognised."""
    time_zone: str | None = None
    """The IANA zone whose clock the stamps follow."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The encoding of a text file that has no byte-order mark."""
    sheet: str | None = None
    """The name of a workbook's sheet."""

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The one or two columns that `time` names."""
        return (self.time,) if isinstance(self.time, str) else self.time

    @field_validator("time", mode="before")
    @classmethod
    def _check_time(cls, value: Any) -> Any:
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
    def _check_start(cls, value: Any) -> Any:
        if value is None or isinstance(value, str | dt.date | dt.time) or _is_number(value):
            return value
        raise ValueError('must be a stamp such as "2024-03-04 08:00", or a number')

    @field_validator("time_unit", "interval", mode="before")
    @classmethod
    def _check_length(cls, value: Any, info: Any) -> Any:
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
        if value is not None and value not in NUMERIC_DATES and "%" not in value:
            raise ValueError(
                'must be "unix", "unix_ms", "excel" or a pattern such as "%Y%m%d %H%M"'
            )
        return value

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
