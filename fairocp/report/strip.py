"""A pulsing run as a long strip to scroll along, so that every window can be seen."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.report import dates
from fairocp.report.pulses import PATTERN, leaps
from fairocp.scenario.schema import Scenario

WINDOW_WIDTH, LANE_HEIGHT, LANE_GAP = 6, 60, 22
"""In pixels."""
MOST_WINDOWS = 3000
"""Of a longer run, the strip shows this many around its middle pulse."""
WINDOWS_A_TICK = 20


class Lane(NamedTuple):
    label: str
    top: int
    points: str
    """Of an SVG polyline."""


class Strip(NamedTuple):
    caption: str
    width: int
    height: int
    lanes: list[Lane]
    ticks: list[tuple[int, str]]
    """Each one's distance from the left, and its label."""


def strip_of(scenario: Scenario, table: pd.DataFrame) -> Strip | None:
    """None unless the run pulses."""
    control = scenario.control
    pulses = leaps(control, *table[["price", "admission"]].to_numpy()[:-1].T)
    if len(pulses) < PATTERN:
        return None
    # It opens on a pulse, so that a narrow screen shows one without scrolling.
    first = max(pulses[0] - WINDOWS_A_TICK, pulses[len(pulses) // 2] - MOST_WINDOWS // 2, 0)
    part = table.iloc[first : first + MOST_WINDOWS + 1]
    tops = {
        "price": ("price", control.price_max),
        "admission": ("admission rate", control.admission_max),
        "queue": ("service queue", max(scenario.service.capacity, part["queue"].max())),
    }
    lanes = []
    for at, (column, (label, highest)) in enumerate(tops.items()):
        top = LANE_GAP + at * (LANE_HEIGHT + LANE_GAP)
        heights = top + LANE_HEIGHT * (1 - part[column].ffill().to_numpy() / highest)
        points = _points(heights, held=column != "queue")
        lanes.append(Lane(f"{label}, 0 to {highest:,.4g}", top, points))
    times = _times(scenario, part["t"])
    return Strip(
        caption=f"{len(pulses):,} pulses. From {times[0]} to {times[-1]}, window by window.",
        width=WINDOW_WIDTH * (len(part) - 1),
        height=lanes[-1].top + LANE_HEIGHT + LANE_GAP,
        lanes=lanes,
        ticks=[(WINDOW_WIDTH * k, times[k]) for k in range(0, len(part) - 1, WINDOWS_A_TICK)],
    )


def _points(heights: Array, *, held: bool) -> str:
    places = WINDOW_WIDTH * np.arange(len(heights))
    if held:
        places, heights = places.repeat(2)[1:], heights.repeat(2)[:-1]
    return " ".join(f"{place},{height:.1f}" for place, height in zip(places, heights, strict=True))


def _times(scenario: Scenario, times: pd.Series) -> list[str]:
    if scenario.calendar is None:
        return [f"t = {time:,.6g}" for time in times]
    return list(dates.timestamps(scenario.calendar, times).strftime("%a %d, %H:%M"))
