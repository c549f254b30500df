"""`report.html`: one page that needs no other file."""

import base64
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.report import dates, notes, text
from fairocp.report.pulses import PATTERN, leaps
from fairocp.scenario.case import truth_of
from fairocp.scenario.files import to_toml
from fairocp.scenario.schema import Scenario
from fairocp.version import __version__

MOST_ROWS = 2000
MOST_WARNINGS = 50
WINDOW_WIDTH, LANE_HEIGHT, LANE_GAP = 6, 60, 22
"""Of a strip, in pixels."""
MOST_WINDOWS = 3000
"""Of a longer run, the strip shows this many around its middle pulse."""
WINDOWS_A_TICK = 20


def _page(
    scenario: Scenario, plots: Mapping[str, bytes], warnings: Iterable[str], **fields: object
) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fairocp", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    settings = re.sub(
        r"^rates = \[\n((?:.*,\n){25,})\]",
        lambda found: f"rates = [...]  # {found[1].count(',')} values",
        to_toml(scenario),
        flags=re.MULTILINE,
    )
    page = environment.get_template("page.html.j2").render(
        title=scenario.name,
        plots={caption: base64.b64encode(image).decode() for caption, image in plots.items()},
        warnings=list(dict.fromkeys(warnings)),
        scenario=settings,
        version=__version__,
        most_rows=MOST_ROWS,
        lane_height=LANE_HEIGHT,
        **fields,
    )
    return page.encode()


def comparison_page(
    compared: text.Compared, plots: Mapping[str, bytes], trajectories: Mapping[str, pd.DataFrame]
) -> bytes:
    opening = notes.answer_of_a_comparison(compared)
    truth = truth_of(compared.scenario)
    strips = {name: strip_of(truth, table) for name, table in trajectories.items()}
    runs = (run for name in compared.summaries for run in text.summaries_of(compared, name))
    warnings = list(dict.fromkeys(line for run in runs for line in run["warnings"]))[:MOST_WARNINGS]
    return _page(
        compared.scenario,
        plots,
        [*compared.failures.values(), *warnings],
        table=text.policy_rows(compared),
        answer=opening,
        notes=[note for note in notes.of_a_comparison(compared) if note not in opening],
        strips={name: strip for name, strip in strips.items() if strip},
        classes=text.class_rows(compared),
        tariffs={name: text.tariff_rows(table) for name, table in compared.tariffs.items()},
        labels=1,
    )


def sweep_page(scenario: Scenario, table: pd.DataFrame, keys: list[str], plot: bytes) -> bytes:
    by = [*keys, "policy"]
    names = [
        name.removeprefix("served_share_") for name in table if name.startswith("served_share_")
    ]
    balks = any(name.startswith("balked_share_") for name in table)
    fates = ["served", "dropped", *["balked"] * balks]
    classes = [[*by, "class", "served", *text.losses(balks), "mean wait"]]
    for setting, runs in table.groupby(by, sort=False, dropna=False):
        for name in names:
            columns = runs.reindex(columns=[f"{fate}_share_{name}" for fate in fates])
            shares = map(text.percent, columns.astype(float).mean())
            wait = text.number(runs[f"mean_wait_{name}"].mean(), 3)
            classes.append([*map(str, setting), name, *shares, wait])
    lines = [
        f"{len(table):,} runs. Revenue and shares are means over the seeds, and peaks the worst of "
        "them."
    ]
    lines += scenario.data_read or ()
    lines.append("The scenario below is the grid's first point.")
    if table["gap"].notna().any():
        lines.append(
            "The widest gap between offline and its upper bound is "
            f"{100 * table['gap'].max():.3f}%. A bound covers only fluid runs that hold the "
            "limits, and any price hold, levels, rate limits and added constraints."
        )
    warnings = [
        line for cell in (*table["error"], *table["warnings"]) for line in cell.splitlines()
    ]
    return _page(
        scenario,
        {"The sweep": plot},
        list(dict.fromkeys(warnings))[:MOST_ROWS],
        table=text.sweep_rows(table, keys),
        notes=lines + notes.of_a_sweep(table),
        classes=classes,
        answer=notes.answer_of_a_sweep(table, keys),
        strips={},
        tariffs={},
        labels=len(by),
    )


def fit_page(scenario: Scenario, plot: bytes, warnings: list[str], **fields: object) -> bytes:
    plots = {"The fit, over the log": plot}
    return _page(scenario, plots, warnings, strips={}, tariffs={}, classes=[], labels=1, **fields)


class Lane(NamedTuple):
    label: str
    top: int
    points: str
    """Of an SVG polyline."""


class Strip(NamedTuple):
    """A pulsing run to scroll along, so that every window can be seen."""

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
