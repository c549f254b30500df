"""One series over time, readable however fast it moves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy import ndimage

from fairocp.arrays import Array


def _running_mean(series: Array, width: int, *, held: bool) -> Array:
    """It begins at the true value, and a state ends at its true value too."""
    mean = ndimage.uniform_filter1d(ndimage.uniform_filter1d(series, width), width)
    fading = (1 - np.arange(len(series)) / min(width, len(series) - 1)).clip(0, 1) ** 2
    if held:
        mean = mean[np.arange(len(series)).clip(0, max(len(series) - 1 - width, 0))]
    else:
        mean = mean + fading[::-1] * (series[-1] - mean[-1])
    return (mean + fading * (series[0] - mean[0])).clip(series.min(), series.max())


def draw(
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
