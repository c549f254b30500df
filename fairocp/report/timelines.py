"""Plots over time: runs in the paper's manner, and the demand alone."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.report import dates, sheet, style
from fairocp.report.pulses import leaps
from fairocp.report.seeds import shows_balking, with_totals
from fairocp.report.text import labelled
from fairocp.scenario.schema import Calendar, Scenario

POINTS = 3000
"""Of a line. A longer series is drawn as a mean and a range."""
CROWDED = 30
"""Pulses, above which single ones are no longer drawn."""
_RANGES = 3
"""Classes whose estimated range is shaded. More cannot be told apart."""
_MOST_STEPS = 1200
"""Of the demand alone: about one to a pixel. More windows than this are averaged in groups."""
_CAPTION_COLUMNS = 125

_PANELS = {
    "price": "price p",
    "admission": "admission rate α",
    "queue": "service queue q",
    "unfairness": "unfairness I",
    "revenue": "revenue so far",
}
_COMPARED = {"waiting": "demand queue z", **_PANELS}
_LABELS = {**_COMPARED, "balking": "rate of balking"}
_BANDS = "Lines are means over the seeds. A band holds 95% of the values at that time."
_SMOOTHED = (
    "Where a series moves too fast to draw, the line is its running mean and the shading its range."
)
_IN_SHORT = "Fast series: a running mean, and the range shaded."
_ESTIMATED = "Shading at the demand queues: the estimated range."


def _running_mean(series: Array, width: int, *, held: bool) -> Array:
    """It begins at the true value, and a state ends at its true value too."""
    mean = ndimage.uniform_filter1d(ndimage.uniform_filter1d(series, width), width)
    fading = (1 - np.arange(len(series)) / min(width, len(series) - 1)).clip(0, 1) ** 2
    if held:
        mean = mean[np.arange(len(series)).clip(0, max(len(series) - 1 - width, 0))]
    else:
        mean = mean + fading[::-1] * (series[-1] - mean[-1])
    return (mean + fading * (series[0] - mean[0])).clip(series.min(), series.max())


def _draw_series(
    axes: Axes, time: pd.Series, values: pd.Series, look: dict[str, Any], width: int = 1
) -> Artist:
    """The series itself, or its mean and range over `width` rows.

    A series that is empty in the last row is held for each window, and is drawn as steps.
    """
    times, series, held = (
        time.to_numpy(),
        values.ffill().to_numpy(),
        bool(np.isnan(values.iloc[-1])),
    )
    if width == 1:
        return axes.plot(times, series, drawstyle="steps-post" if held else "default", **look)[0]
    kept = np.append(np.arange(0, len(series) - 1, max(width // 4, 1)), len(series) - 1)
    low, high = ndimage.minimum_filter1d(series, width), ndimage.maximum_filter1d(series, width)
    axes.fill_between(
        times[kept], low[kept], high[kept], color=look["color"], alpha=0.13, linewidth=0
    )
    return axes.plot(times[kept], _running_mean(series, width, held=held)[kept], **look)[0]


def draw_range(
    axes: Axes, time: pd.Series, least: pd.Series, most: pd.Series, colour: str, width: int
) -> None:
    """An estimated range through the narrowest row of each `width`: at price 0 it says nothing."""
    spans = (most - least).dropna()
    rows = spans.groupby(np.arange(len(spans)) // width).idxmin()
    axes.fill_between(time[rows], least[rows], most[rows], color=colour, alpha=0.2, linewidth=0)


def _pulses(table: pd.DataFrame, scenario: Scenario) -> Array:
    return leaps(
        scenario.control, table["price"].to_numpy()[:-1], table["admission"].to_numpy()[:-1]
    )


def _smoothing(table: pd.DataFrame, scenario: Scenario) -> int:
    """The windows to take together: about two pulses, where there are many."""
    pulses = _pulses(table, scenario)
    period = np.median(np.diff(pulses)) if len(pulses) > CROWDED else 0
    return max(math.ceil(2 * period), math.ceil(len(table) / POINTS / 2))


def _demand_smoothing(scenario: Scenario) -> int:
    return math.ceil(
        scenario.windows / (200 if scenario.noise and scenario.windows >= 600 else 2 * POINTS)
    )


def _class_colours(table: pd.DataFrame, scenario: Scenario) -> dict[str, str]:
    """For the classes that get a line of their own: the largest, in the scenario's order."""
    names, room = [user.name for user in scenario.classes], len(style.OTHER_COLOURS)
    largest = _largest(table, names, room - (len(names) > room))
    return dict(zip(largest, style.OTHER_COLOURS, strict=False))


def _largest(table: pd.DataFrame, names: list[str], count: int) -> list[str]:
    largest = sorted(names, key=lambda name: -table[f"arrivals_{name}"].sum())[:count]
    return [name for name in names if name in largest]


def _by_class(
    axes: Axes, table: pd.DataFrame, scenario: Scenario, kind: str, width: int
) -> dict[str, Artist]:
    """A line for each of the largest classes, and one for the rest."""
    colours = _class_colours(table, scenario)
    curves = {name: (table[f"{kind}_{name}"], colour) for name, colour in colours.items()}
    if rest := [f"{kind}_{user.name}" for user in scenario.classes if user.name not in colours]:
        curves[f"{len(rest)} others together"] = (
            table[rest].sum(axis=1, skipna=False),
            style.OTHER_COLOURS[-1],
        )
    return {
        name: _draw_series(axes, table["t"], values, {"color": colour, "linewidth": 1.0}, width)
        for name, (values, colour) in curves.items()
    }


def _draw_demand(
    axes: Axes, table: pd.DataFrame, scenario: Scenario, *, with_balking: bool = False
) -> dict[str, Artist]:
    lines = _by_class(axes, table, scenario, "arrivals", _demand_smoothing(scenario))
    if with_balking:
        balking, width = with_totals(scenario, table)["balking"], _smoothing(table, scenario)
        look = {"color": "#555555", "linewidth": 1.0, "linestyle": "--"}
        # The space keeps this apart from any class's name, which cannot end in one.
        lines["all who balk "] = _draw_series(axes, table["t"], balking, look, width)
    style.label(axes, "time", "arrival rate K")
    style.from_zero(axes)
    return lines


def _draw_waiting(axes: Axes, table: pd.DataFrame, scenario: Scenario) -> dict[str, Artist]:
    """Where ranges were estimated, shading means them alone, so the truth is not smoothed."""
    colours, width = _class_colours(table, scenario), _smoothing(table, scenario)
    shaded = _largest(
        table, [name for name in colours if f"least_waiting_{name}" in table], _RANGES
    )
    lines = _by_class(axes, table, scenario, "waiting", 1 if shaded else width)
    for name in shaded:
        least, most = table[f"least_waiting_{name}"], table[f"most_waiting_{name}"]
        draw_range(axes, table["t"], least, most, colours[name], width)
    if shaded:
        limits = [f"for the {_RANGES} largest classes"] * (len(scenario.classes) > _RANGES)
        limits += [f"at its narrowest in each {width} windows"] * (width > 1)
        title = "lines: the truth; shading: the range estimated from aggregates"
        axes.set_title(
            f"{title},\n{', '.join(limits)}" if limits else title, fontsize=8, loc="left"
        )
    style.label(axes, "time", "demand queues x")
    style.from_zero(axes)
    return lines


def _label(policy: str, scenario: Scenario) -> str:
    return labelled(policy, policy == "offline" and scenario.users.kind == "whole")


def _draw_runs(
    panels: Mapping[str, Axes], scenario: Scenario, tables: Mapping[str, pd.DataFrame]
) -> dict[str, Artist]:
    lines = {}
    for policy, look in style.looks(tables).items():
        table, width = tables[policy], _smoothing(tables[policy], scenario)
        for column, axes in panels.items():
            lines[_label(policy, scenario)] = _draw_series(
                axes, table["t"], table[column], look, 1 if column == "revenue" else width
            )
    return lines | _frame(panels, scenario)


def _draw_bands(
    panels: Mapping[str, Axes], scenario: Scenario, bands: Mapping[str, pd.DataFrame]
) -> dict[str, Artist]:
    lines: dict[str, Artist] = {}
    for policy, look in style.looks(bands).items():
        band = bands[policy]
        times = dates.places(scenario.calendar, band["mean", "t"])
        for column, axes in panels.items():
            low, high = band["low", column], band["high", column]
            axes.fill_between(times, low, high, color=look["color"], alpha=0.13, linewidth=0)
            (lines[_label(policy, scenario)],) = axes.plot(times, band["mean", column], **look)
    return lines | _frame(panels, scenario)


def _frame(panels: Mapping[str, Axes], scenario: Scenario) -> dict[str, Artist]:
    """Draw the limits, and label the axes."""
    lines: dict[str, Artist] = {}
    for column, limit in (
        ("queue", scenario.service.capacity),
        ("unfairness", scenario.fairness.threshold),
    ):
        if column in panels and math.isfinite(limit):
            lines["the limit"] = panels[column].axhline(limit, **style.LIMIT)
    tops = {"price": scenario.control.price_max, "admission": scenario.control.admission_max}
    for column, axes in panels.items():
        style.label(axes, "time", _LABELS[column])
        style.from_zero(axes, tops.get(column))
    return lines


def _draw_close_up(axes: Axes, table: pd.DataFrame, scenario: Scenario) -> None:
    """A few windows as they are, around a pulse, or else around the largest move of the price."""
    pulses = _pulses(table, scenario)
    middle = (
        int(pulses[len(pulses) // 2])
        if len(pulses)
        else int(table["price"].diff().abs().fillna(0).argmax())
    )
    reach = int(np.clip(2.2 * np.median(np.diff(pulses)), 10, 200)) if len(pulses) > 1 else 20
    part, control = table.iloc[max(middle - reach, 0) : middle + reach].ffill(), scenario.control
    tops = {
        "price": control.price_max,
        "admission": control.admission_max,
        "queue": scenario.service.capacity,
    }
    lines: dict[str, Artist] = {}
    for (column, top), colour, dashes in zip(
        tops.items(), ("#000000", "#AA4499", "#999999"), "-:-", strict=True
    ):
        kind = "default" if column == "queue" else "steps-post"
        (lines[_PANELS[column]],) = axes.plot(
            part["t"], part[column] / top, dashes, color=colour, drawstyle=kind
        )
    style.legend(
        axes,
        lines,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        borderaxespad=0,
        columnspacing=1.2,
    )
    style.label(axes, "time (close-up)", "share of its limit")
    style.from_zero(axes, float(np.clip(axes.dataLim.ymax, 1, 2)))


def _date_axes(figure: Figure, calendar: Calendar | None, most_ticks: int = 8) -> None:
    for axes in figure.axes:
        if calendar is not None and (label := axes.get_xlabel()).startswith("time"):
            axes.set_xlabel(label.replace("time", dates.show_dates(axes, calendar, most_ticks), 1))


def _finish(
    figure: Figure, title: str, scenario: Scenario, tables: Mapping[str, pd.DataFrame]
) -> Figure:
    _date_axes(figure, scenario.calendar)
    figure.suptitle(style.shortened(title, 90), parse_math=False, fontsize=11, x=0.01, ha="left")
    if _demand_smoothing(scenario) > 1 or any(
        _smoothing(table, scenario) > 1 for table in tables.values()
    ):
        figure.supxlabel(_SMOOTHED, fontsize=8, color="#555555")
    return figure


def _placed(table: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """With `t` as the time axis will take it."""
    return table.assign(t=dates.places(scenario.calendar, table["t"]))


def plot_result(figure: Figure, scenario: Scenario, policy: str, table: pd.DataFrame) -> Figure:
    table = _placed(table, scenario)
    figure.set_size_inches(10, 9)
    demand, waiting, *runs, close_up = figure.subplots(4, 2).ravel()
    classes = _draw_demand(demand, table, scenario, with_balking=shows_balking(scenario, table))
    style.legend_above(demand, classes)
    _draw_waiting(waiting, table, scenario)
    panels = dict(zip(_PANELS, runs, strict=True))
    lines = _draw_runs(panels, scenario, {policy: table})
    style.legend_above(panels["queue"], lines)
    _draw_close_up(close_up, table, scenario)
    return _finish(
        figure, f"{scenario.name}: {_label(policy, scenario)}", scenario, {policy: table}
    )


def plot_comparison(
    figure: Figure,
    scenario: Scenario,
    tables: Mapping[str, pd.DataFrame],
    bands: Mapping[str, pd.DataFrame] | None = None,
) -> Figure:
    """With `bands` over many seeds, the `tables` give the demand alone."""
    tables = {name: with_totals(scenario, _placed(one, scenario)) for name, one in tables.items()}
    figure.set_size_inches(10, 9)
    if tables and all(shows_balking(scenario, table) for table in tables.values()):
        # Balking takes the key's panel, so the key gets a strip below.
        grid = figure.add_gridspec(5, 2, height_ratios=[1, 1, 1, 1, 0.25])
        demand, *runs = (figure.add_subplot(grid[at]) for at in range(8))
        key, columns, key_rows = figure.add_subplot(grid[4, :]), ["balking", *_COMPARED], 2
    else:
        demand, *runs, key = figure.subplots(4, 2).ravel()
        columns, key_rows = list(_COMPARED), 10
    if tables:
        style.legend_above(demand, _draw_demand(demand, next(iter(tables.values())), scenario))
    key.set_axis_off()
    panels = dict(zip(columns, runs, strict=True))
    lines = _draw_bands(panels, scenario, bands) if bands else _draw_runs(panels, scenario, tables)
    key_columns = math.ceil(len(lines) / key_rows)
    style.legend(key, lines, loc="center left", handlelength=4, ncols=key_columns)
    _finish(figure, scenario.name, scenario, tables)
    if bands:
        figure.supxlabel(_BANDS, fontsize=8, color="#555555")
    return figure


def plot_for_paper(
    scenario: Scenario,
    tables: Mapping[str, pd.DataFrame],
    panels: Sequence[str] | None,
    size: sheet.Size | None,
    bands: Mapping[str, pd.DataFrame] | None = None,
) -> Figure:
    """The chosen panels. One run alone shows its demand queues by class."""
    if not tables:
        raise InputError("no policy has a result, so there is nothing to plot")
    tables = {name: with_totals(scenario, _placed(one, scenario)) for name, one in tables.items()}
    first, *others = tables.values()
    known = ["arrivals", *["balking"] * shows_balking(scenario, first), *_COMPARED]
    chosen = [panels] if isinstance(panels, str) else known if panels is None else list(panels)
    for name in chosen or [""]:
        if name not in known or chosen.count(name) > 1:
            raise InputError(f"panels: {name!r} is unknown or repeated; give {', '.join(known)}")
    size = sheet.inches(size, len(chosen))
    figure = style.new_figure(shown=True)
    runs = dict(zip(chosen, sheet.lay_out(figure, len(chosen), size), strict=True))
    classes: dict[str, Artist] = {}
    notes = []
    if "arrivals" in runs:
        classes = _draw_demand(runs.pop("arrivals"), first, scenario)
        notes += [_IN_SHORT] * (_demand_smoothing(scenario) > 1)
    if "waiting" in runs and not (others or bands):
        classes = _draw_waiting(axes := runs.pop("waiting"), first, scenario)
        notes += [_ESTIMATED] * bool(axes.get_title("left"))
        axes.set_title("", loc="left")
    lines = _draw_bands(runs, scenario, bands) if bands else _draw_runs(runs, scenario, tables)
    if bands:
        notes.append(_BANDS)
    elif any(_smoothing(one, scenario) > 1 for one in tables.values()):
        notes += [_IN_SHORT] * (not {"arrivals", "revenue"}.issuperset(chosen))
    _date_axes(figure, scenario.calendar, most_ticks=6)
    if scenario.calendar is not None:
        for axes in figure.axes:
            axes.xaxis.get_offset_text().set_visible(False)  # The date would cover the label.
    if classes and not (others or bands):
        for axes in runs.values():
            axes.lines[0].set_color("#000000")  # The colours are the classes'.
    # The space keeps a class apart from a policy of the same name.
    key = lines | {f"{name} ": line for name, line in classes.items()}
    return sheet.finish(figure, key, " ".join(dict.fromkeys(notes)))


def plot_demand(
    edges: Array,
    arrivals: pd.DataFrame,
    service: Array,
    *,
    caption: Sequence[str],
    calendar: Calendar | None,
) -> Figure:
    """Stack the classes' arrival rates under the service's, so that a misread file shows.

    `edges` are the times that bound the decision windows, and `arrivals` has a column for each
    class. The figure is for a file, and unknown to pyplot.
    """
    figure = style.new_figure(shown=False)
    figure.set_size_inches(9, 4.2)
    axes = figure.add_subplot()
    group = -(-len(arrivals) // _MOST_STEPS)
    groups = np.arange(len(arrivals)) // group
    places = np.append(edges[:-1:group], edges[-1])
    places = dates.places(calendar, places)
    x_label = dates.show_dates(axes, calendar) if calendar else "time"

    entries: dict[str, Artist] = {}
    bands = _with_the_rest_together(arrivals).groupby(groups).mean()
    floor = np.zeros(len(bands))
    for name, colour in zip(bands, style.OTHER_COLOURS, strict=False):
        top = floor + bands[name].to_numpy()
        entries[name] = axes.stairs(top, places, baseline=floor, fill=True, color=colour, alpha=0.8)
        floor = top
    served = pd.Series(service).groupby(groups).mean()
    # The space keeps this apart from any class's name, which cannot end in one.
    entries["service.max_rate "] = axes.stairs(served, places, baseline=None, **style.LIMIT)

    y_label = f"arrivals per {dates.unit_name(calendar)}"
    style.label(axes, x_label, y_label if group == 1 else f"{y_label}, mean of {group} windows")
    style.from_zero(axes)
    axes.set_xlim(places[0], places[-1])
    style.legend_above(axes, entries)
    lines = [
        textwrap.fill(style.shortened(line, 3 * _CAPTION_COLUMNS), _CAPTION_COLUMNS)
        for line in caption
    ]
    figure.suptitle("\n".join(lines), x=0.01, ha="left", fontsize=8.5, parse_math=False)
    return figure


def _with_the_rest_together(arrivals: pd.DataFrame) -> pd.DataFrame:
    """Beyond one class to a colour, the smallest share a band."""
    if arrivals.shape[1] <= len(style.OTHER_COLOURS):
        return arrivals
    kept = arrivals.sum().nlargest(len(style.OTHER_COLOURS) - 1).index
    rest = arrivals.drop(columns=kept)
    return arrivals[kept].assign(**{f"{rest.shape[1]} other classes ": rest.sum(axis=1)})
