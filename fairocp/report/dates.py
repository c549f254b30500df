"""Model time as dates, in tables and on axes."""

from datetime import tzinfo
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fairocp.arrays import Array
from fairocp.scenario.schema import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DAY = 86_400
_UNITS = {1: "second", 60: "minute", 3600: "hour", DAY: "day", 7 * DAY: "week"}


def _start(calendar: Calendar) -> pd.Timestamp:
    start = pd.Timestamp(calendar.start).as_unit("us")
    if calendar.zone is None:
        return start
    zone = ZoneInfo(calendar.zone)
    if start.tzinfo is None:
        return start.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return start.tz_convert(zone)


def timestamps(calendar: Calendar, times: ArrayLike) -> pd.DatetimeIndex:
    """To the microsecond."""
    elapsed = np.round(np.asarray(times, dtype=float) * calendar.unit_seconds * 1e6)
    return _start(calendar) + pd.TimedeltaIndex(elapsed.astype("int64").astype("m8[us]"))


def unit_name(calendar: Calendar | None) -> str:
    if calendar is None:
        return "unit of time"
    return _UNITS.get(calendar.unit_seconds, f"{calendar.unit_seconds:g} s")  # type: ignore[call-overload]


def places(calendar: Calendar | None, times: ArrayLike) -> Array:
    """Where these times lie on an axis from `show_dates`."""
    if calendar is None:
        return np.asarray(times)
    from matplotlib import dates

    start = dates.date2num(_start(calendar).to_pydatetime())
    return np.asarray(start + np.asarray(times) * calendar.unit_seconds / DAY)


def show_dates(axes: "Axes", calendar: Calendar, most_ticks: int = 8) -> str:
    """Label the x axis with dates. Returns what to call it."""
    from matplotlib import dates

    zone: tzinfo | None = _start(calendar).tzinfo
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    axes.xaxis.get_offset_text().set_fontsize(8)
    return f"date and time ({zone})" if zone else "date and time"
