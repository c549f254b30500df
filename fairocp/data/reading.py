"""What was read from demand data, and where model time lies on the calendar, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """What a user needs to see that the data was understood."""

    source: str
    """The file's name, or "the DataFrame"."""
    kind: str
    """Such as "a log of arrivals" or "a long table of counts"."""
    first_stamp: str
    last_stamp: str
    step: str | None
    """How long a row lasts, such as "15min" or "1 month". None for a log of instants."""
    stamps_mark_ends: bool
    counted_in: str | None
    """What stamps that are plain numbers count, such as "seconds", if it is not model time."""
    rows: int
    rows_used: int
    """Those within the horizon that some class takes."""
    start: str
    end: str
    """Model time zero and the horizon, on the data's clock."""

    def lines(self, totals: Mapping[str, float]) -> list[str]:
        """Return two lines to show a user.

        Parameters
        ----------
        totals
            Each class's arrivals within the horizon, by its name.
        """
        unit = f" {self.counted_in}" if self.counted_in else ""
        facts = [self.kind, f"stamped {self.first_stamp} to {self.last_stamp}{unit}"]
        if self.step:
            facts.append(f"step {self.step}")
        if self.stamps_mark_ends:
            facts.append("each stamp the end of its step")
        used = f"{self.rows_used:,} of {self.rows:,} rows used"
        return [
            f"Read {self.source}: {', '.join(facts)}; {used}.",
            f"Arrivals from {self.start} to {self.end}{unit}: {list_totals(totals)}.",
        ]


@dataclass(frozen=True)
class Calendar:
    """Model time t is the instant `start` plus t times `unit_seconds`."""

    start: str
    """In ISO 8601, with an offset if it is known. Without one, time follows the data's clock."""
    zone: str | None
    """The IANA zone in which to show dates, if it is known."""
    unit_seconds: float


def list_totals(totals: Mapping[str, float]) -> str:
    """Write each class's name and its arrivals."""
    return ", ".join(f"{name} {_amount(total)}" for name, total in totals.items()) or "none"


def _amount(total: float) -> str:
    """Whole above 100, and below that to three digits, so that a tiny total does not show as 0."""
    return f"{total:,.0f}" if total >= 99.95 else f"{total:.3g}"
