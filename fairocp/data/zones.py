"""Turns the time on a local clock into elapsed time, across clock changes."""

import numpy as np
import pandas as pd

from fairocp.data.cells import first_true
from fairocp.data.dates import DAY, Fail, Stamps, microseconds


def zone_offsets(utc: np.ndarray, zone: str) -> np.ndarray:
    """Return the zone's lead over UTC at each instant."""
    return microseconds(_index(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None)) - utc


def fill_offsets(
    stamps: Stamps, zone: str, fail: Fail, *, log: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give the zone's offset to each stamp that has none. Also return which of them had to be guessed.

    The hour that a clock change repeats is told apart by the order of the rows.
    """
    offset = stamps.offset.copy()
    guessed = np.zeros(len(offset), dtype=bool)
    rows = np.flatnonzero(np.isnan(offset))
    if len(rows) and np.sign(np.diff(stamps.wall[rows])).sum() < 0:  # The newest row is on top.
        rows = rows[::-1]
    wall = stamps.wall[rows]
    summer, winter = (_utc(wall, zone, summer_time) for summer_time in (True, False))
    if np.isnan(summer).any():
        raise fail(
            int(rows[first_true(np.isnan(summer))]),
            f"is a time that the clocks of {zone} skip; correct it, or remove data.time_zone",
        )
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    twofold = np.flatnonzero(early != late)
    second_pass = np.zeros(len(rows), dtype=bool)
    days = wall[twofold] // DAY
    for day in np.unique(days):
        hour = twofold[days == day]
        if not log:
            copies = pd.Series(wall[hour]).groupby(wall[hour])
            second_pass[hour] = (2 * copies.cumcount() >= copies.transform("size")).to_numpy()
        elif len(steps_back := np.flatnonzero(np.diff(wall[hour]) < 0)) == 1:
            second_pass[hour[steps_back[0] + 1 :]] = True
        else:
            guessed[rows[hour]] = True
    offset[rows] = wall - np.where(second_pass, late, early)
    return offset, guessed


def _utc(wall: np.ndarray, zone: str, summer_time: bool) -> np.ndarray:
    local = _index(wall).tz_localize(
        zone, ambiguous=np.full(len(wall), summer_time), nonexistent="NaT"
    )
    return microseconds(local.tz_convert(None))


def _index(times: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]"))
