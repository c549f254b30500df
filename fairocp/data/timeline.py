"""The rows and the decision windows on one axis of elapsed time."""

from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.data.moments import Stamps, show_duration, show_wall
from fairocp.errors import InputError


@dataclass(frozen=True)
class Spans:
    """When each row is, in the data's own measure: microseconds for dates, else plain numbers."""

    times: Array
    """When each row begins, in the order of the rows."""
    unit: float
    """The length of one unit of model time."""
    interval: float | None
    """The length of `data.interval`, if it gives one."""
    first_stamp: str
    last_stamp: str
    ends: Array | None = None
    """When each row ends, if its stamp says so."""
    stamps: Stamps | None = None
    """What the clock showed at each of `times`; None for plain numbers."""
    counted_in: str | None = None
    """What plain numbers count, if it is not model time."""
    moved_back: float = 0.0
    """How far a row begins before its stamp, if stamps mark ends."""
    kept: Array | None = None
    """The positions of the rows that are left, if empty rows in a skipped hour were dropped."""
    guessed: Array | None = None
    """Which rows of a log were put in the first pass of a repeated hour for want of a sign."""

    @property
    def on_bare_clock(self) -> bool:
        """Whether the stamps are dates on a clock of unknown zone, which may skip and repeat."""
        stamps = self.stamps
        return stamps is not None and stamps.dated and bool(np.isnan(stamps.offset[0]))

    def offset_at(self, time: float) -> float:
        """Return the clock's lead over UTC at the nearest row, or NaN."""
        if self.stamps is None:
            return np.nan
        return float(self.stamps.offset[np.abs(self.times - time).argmin()])

    def show(self, time: float) -> str:
        """Write a time as the data's clock would."""
        if self.stamps is None:
            return f"{time:.12g}"
        return show_wall(time + np.nan_to_num(self.offset_at(time)), dated=self.stamps.dated)

    def show_length(self, length: float) -> str:
        """Write a length of time as `data.interval` would."""
        return f"{length:.6g}" if self.stamps is None else show_duration(length)


@dataclass(frozen=True)
class Timeline:
    """The decision windows, among the rows."""

    rows: Spans
    start: float
    window: float
    """In model time."""
    windows: int

    @property
    def width(self) -> float:
        """The length of a decision window."""
        return self.window * self.rows.unit

    @property
    def end(self) -> float:
        """The time of the horizon."""
        return self.start + self.width * self.windows

    def positions(self, times: Array) -> Array:
        """Count windows from the start. A time within rounding error of an edge lands on it."""
        positions = (times - self.start) / self.width
        edges = np.round(positions)
        error = 2 * np.spacing(np.maximum(np.abs(times), abs(self.start))) / self.width
        return np.where(
            np.abs(positions - edges) <= 1e-14 * np.abs(edges) + error, edges, positions
        )

    def windows_since(self, time: float, most: int) -> int:
        """Count the whole windows from a time to the start, up to `most`."""
        return int(np.clip(-self.positions(np.array([time]))[0], 0, most))

    def no_rows(self, source: str) -> InputError:
        """Make the error for a horizon that falls between two rows."""
        since, until = self.rows.show(self.start), self.rows.show(self.end)
        return InputError(f"{source} has no rows from {since} to {until}; check data.start")

    def require_cover(self, source: str, first: float, last: float, margin: float) -> None:
        """Refuse a start or a horizon more than `margin` outside data from `first` to `last`."""
        show, unit = self.rows.show, self.rows.unit
        if not first - margin <= self.start <= last or first < last == self.start:
            raise InputError(
                f"data.start = {show(self.start)} is outside the data: {source} runs from "
                f"{show(first)} to {show(last)}, which is {(last - first) / unit:.10g} units of "
                "model time"
            )
        if self.end > last + margin:
            raise InputError(
                f"horizon = {self.window * self.windows:.10g} runs past the data: {source} runs "
                f"from {show(first)} to {show(last)}, which is {(last - self.start) / unit:.10g} "
                "units of model time from the start; shorten horizon, or check data.start and "
                "data.time_unit"
            )
