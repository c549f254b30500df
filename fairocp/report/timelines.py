"""Runs over time, in the paper's manner."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from fairocp.arrays import Array
from fairocp.report import style
from fairocp.results.figures import leaps
from fairocp.scenario.schema import Scenario

POINTS = 3000
"""Of a line. A longer series is drawn as a mean and a range."""
CROWDED = 30
"""Pulses, above which single ones are no longer drawn."""

_PANELS = {
    "price": "price p",
    "admission": "admission rate α",
    "queue": "service queue q",
    "unfairness": "unfairness I",
    "revenue": "revenue so far",
}
_SMOOTHED = "Where a series moves too fast to draw, the line is its running mean and the shading its range."


def _pulses(table: pd.DataFrame, scenario: Scenario) -> Array:
    return leaps(scenario.control, table["price"].to_numpy()[:-1], table["admission"].to_numpy()[:-1])


def _smoothing(table: pd.DataFrame, scenario: Scenario) -> int:
    """The windows to take together: about two pulses, where there are many."""
    pulses = _pulses(table, scenario)
    period = np.quantile(np.diff(pulses), 0.8) if len(pulses) > CROWDED else 0
    return max(math.ceil(2 * period), math.ceil(len(table) / POINTS / 2))


def _draw(axes: Axes, table: pd.DataFrame, values: pd.Series, colour: str, width: int = 1) -> Artist:
    """A series that is empty in the last row is held for each window, and is drawn as steps."""
    time, held = table["t"].to_numpy(), bool(np.isnan(values.iloc[-1]))
    series = values.ffill().to_numpy()
    if width == 1:
        return axes.plot(time, series, color=colour, linewidth=1.1, drawstyle="steps-post" if held else "default")[0]
    kept = slice(None, None, max(width // 4, 1))
    low, high = ndimage.minimum_filter1d(series, width), ndimage.maximum_filter1d(series, width)
    mean = ndimage.uniform_filter1d(ndimage.uniform_filter1d(series, width), width)
    axes.fill_between(time[kept], low[kept], high[kept], color=colour, alpha=0.13, linewidth=0)
    return axes.plot(time[kept], mean[kept], color=colour, linewidth=1.2)[0]


def _by_class(axes: Axes, table: pd.DataFrame, scenario: Scenario, kind: str, width: int) -> dict[str, Artist]:
    """A line for each of the largest classes, and one for the rest. Estimated ranges are shaded."""
    names = [user.name for user in scenario.classes]
    room = len(style.OTHER_COLOURS)
    largest = sorted(names, key=lambda name: -table[f"arrivals_{name}"].sum())[: room - (len(names) > room)]
    lines = {}
    for name, colour in zip((name for name in names if name in largest), style.OTHER_COLOURS, strict=False):
        lines[name] = _draw(axes, table, table[f"{kind}_{name}"], colour, width)
        if f"least_{kind}_{name}" in table:
            # The range is widest at price 0, so among pulses it is the narrowest nearby that tells most.
            low, high = (table[f"{side}_{kind}_{name}"].ffill().to_numpy() for side in ("least", "most"))
            if width > 1:
                low, high = ndimage.maximum_filter1d(low, width), ndimage.minimum_filter1d(high, width)
            axes.fill_between(table["t"], low, high, color=colour, alpha=0.2, linewidth=0, rasterized=width > 1)
    if rest := [f"{kind}_{name}" for name in names if name not in largest]:
        total = table[rest].sum(axis=1, skipna=False)
        lines[f"{len(rest)} other classes"] = _draw(axes, table, total, style.OTHER_COLOURS[-1], width)
    return lines


def _draw_demand(axes: Axes, table: pd.DataFrame, scenario: Scenario) -> None:
    width = math.ceil(len(table) / (200 if scenario.noise and len(table) > 600 else 2 * POINTS))
    lines = _by_class(axes, table, scenario, "arrivals", width)
    style.legend(axes, lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    style.label(axes, "time", "arrival rate K")
    axes.set_ylim(bottom=0)


def _draw_runs(panels: Mapping[str, Axes], scenario: Scenario, tables: Mapping[str, pd.DataFrame]) -> dict[str, Artist]:
    lines = {}
    for policy, colour in style.colours(tables).items():
        table, width = tables[policy], _smoothing(tables[policy], scenario)
        for column, axes in panels.items():
            lines[policy] = _draw(axes, table, table[column], colour, 1 if column == "revenue" else width)
    for column, limit in (("queue", scenario.service.capacity), ("unfairness", scenario.fairness.threshold)):
        if math.isfinite(limit):
            lines["limit"] = panels[column].axhline(limit, **style.LIMIT)
    tops = {"price": scenario.control.price_max, "admission": scenario.control.admission_max}
    for column, axes in panels.items():
        style.label(axes, "time", _PANELS[column])
        top = tops.get(column) or axes.dataLim.ymax or 1.0
        axes.set_ylim(-0.03 * top, 1.06 * top)
    return lines


def _draw_close_up(axes: Axes, table: pd.DataFrame, scenario: Scenario) -> None:
    """A few windows as they are, around a pulse if there is one."""
    pulses = _pulses(table, scenario)
    middle = int(pulses[len(pulses) // 2]) if len(pulses) else len(table) // 2
    reach = int(np.clip(2.2 * np.median(np.diff(pulses)), 10, 200)) if len(pulses) > 1 else 20
    part, control = table.iloc[max(middle - reach, 0) : middle + reach], scenario.control
    tops = {"price": control.price_max, "admission": control.admission_max, "queue": scenario.service.capacity}
    lines: dict[str, Artist] = {}
    for (column, top), colour, dashes in zip(tops.items(), ("#000000", "#AA4499", "#999999"), "-:-", strict=True):
        kind = "default" if column == "queue" else "steps-post"
        (lines[_PANELS[column]],) = axes.plot(part["t"], part[column] / top, dashes, color=colour, drawstyle=kind)
    style.legend(axes, lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    style.label(axes, "time (close-up)", "share of its limit")
    axes.set_ylim(bottom=-0.03)


def _finish(figure: Figure, title: str, scenario: Scenario, tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure.suptitle(title, parse_math=False, fontsize=11, x=0.01, ha="left")
    if any(_smoothing(table, scenario) > 1 for table in tables.values()):
        figure.supxlabel(_SMOOTHED, fontsize=8, color="#555555")
    return figure


def plot_result(figure: Figure, scenario: Scenario, policy: str, table: pd.DataFrame) -> Figure:
    figure.set_size_inches(10, 9)
    demand, waiting, *runs, close_up = figure.subplots(4, 2).ravel()
    _draw_demand(demand, table, scenario)
    _by_class(waiting, table, scenario, "waiting", _smoothing(table, scenario))
    style.label(waiting, "time", "demand queues x")
    if any(name.startswith("least_") for name in table):
        waiting.set_title("lines: the truth; shading: the range estimated from aggregates", fontsize=8, loc="left")
    panels = dict(zip(_PANELS, runs, strict=True))
    lines = _draw_runs(panels, scenario, {policy: table})
    style.legend(panels["queue"], lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    _draw_close_up(close_up, table, scenario)
    return _finish(figure, f"{scenario.name}: {policy}", scenario, {policy: table})


def plot_comparison(figure: Figure, scenario: Scenario, tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure.set_size_inches(10, 9)
    demand, waiting, *runs, key = figure.subplots(4, 2).ravel()
    for policy, colour in style.colours(tables).items():
        table = tables[policy]
        total = table[[f"waiting_{user.name}" for user in scenario.classes]].sum(axis=1)
        _draw(waiting, table, total, colour, _smoothing(table, scenario))
    style.label(waiting, "time", "demand queue z")
    if tables:
        _draw_demand(demand, next(iter(tables.values())), scenario)
    key.set_axis_off()
    style.legend(key, _draw_runs(dict(zip(_PANELS, runs, strict=True)), scenario, tables), loc="center left")
    return _finish(figure, scenario.name, scenario, tables)
