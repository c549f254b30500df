"""A plot of the demand alone, in which a misread file is seen at a glance."""

import itertools
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from fairocp.arrays import Array
from fairocp.report import dates, style
from fairocp.scenario.schema import Calendar

_MOST_STEPS = 1200
"""About one to a pixel. More windows than this are averaged in groups."""
_MOST_BANDS = len(style.OTHER_COLOURS)
"""Beyond one class to a colour, the smallest share a band."""
_CAPTION_COLUMNS = 125


def plot_demand(
    edges: Array,
    arrivals: pd.DataFrame,
    service: Array,
    *,
    caption: Sequence[str],
    calendar: Calendar | None,
) -> Figure:
    """Stack the classes' arrival rates under the service's rate.

    Parameters
    ----------
    edges
        The model times that bound the decision windows.
    arrivals, service
        The rates in each window; `arrivals` has a column for each class.
    caption
        Lines to write above the plot.
    calendar
        Where the demand came with them, the dates and the unit for the axes.

    Returns
    -------
    Figure
        A figure for a file, unknown to pyplot.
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
    bands = _largest(arrivals).groupby(groups).mean()
    floor = np.zeros(len(bands))
    for name, colour in zip(bands, itertools.cycle(style.OTHER_COLOURS)):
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


def _largest(arrivals: pd.DataFrame) -> pd.DataFrame:
    if arrivals.shape[1] <= _MOST_BANDS:
        return arrivals
    kept = arrivals.sum().nlargest(_MOST_BANDS - 1).index
    rest = arrivals.drop(columns=kept)
    return arrivals[kept].assign(**{f"{rest.shape[1]} other classes ": rest.sum(axis=1)})
