"""A sweep's figures against its first key, with intervals over the seeds."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairocp.report import sheet, style
from fairocp.report.seeds import over_seeds

ROWS = 8
LABELS = {
    "max_queue": "peak service queue",
    "max_unfairness": "peak unfairness",
    "late_price": "posted price, last fifth",
    "mean_price": "mean posted price",
    "paid_price": "price paid",
    "mean_wait": "mean wait",
    "price_changes": "price changes",
    "share_of_offline": "share of offline",
}


def _tick_labels(values: pd.Series) -> dict[str, str]:
    """A value that is too long for an axis gets a number, which the figure's foot explains."""
    return {
        str(value): str(value) if len(str(value)) <= 14 else f"#{at}"
        for at, value in enumerate(values, 1)
    }


def _draw(axes: Axes, table: pd.DataFrame, values: pd.Series, figure: str) -> dict[str, Artist]:
    """Numbers are joined by lines, and spaced evenly if one is `inf`.

    At any other values the policies stand abreast.
    """
    key, ordered = str(values.name), pd.api.types.is_any_real_numeric_dtype(values)
    to_scale = ordered and np.isfinite(values).all()
    values = values.sort_values() if ordered else values
    places = {str(value): float(value) if to_scale else at for at, value in enumerate(values)}
    looks, lines = style.looks(table["policy"].unique()), {}
    for at, (policy, look) in enumerate(looks.items()):
        means = over_seeds(table[table["policy"] == policy], [key], figure)
        aside = 0 if ordered else 0.5 * ((at + 0.5) / len(looks) - 0.5)
        means = means.assign(x=[places[str(value)] + aside for value in means[key]]).sort_values(
            "x"
        )
        look = look if ordered else {"color": look["color"], "linestyle": "none"}
        marker: dict[str, Any] = {
            "marker": "osD^v<>"[at % 7],
            "markersize": 4.5,
            "markerfacecolor": "none",
        }
        (lines[policy],) = axes.plot(means["x"], means["mean"], **marker, **look)
        if means["half"].notna().any():
            axes.errorbar(
                means["x"],
                means["mean"],
                means["half"],
                fmt="none",
                color=look["color"],
                capsize=2,
                lw=0.9,
            )
    if not to_scale:
        labels = list(_tick_labels(values).values())
        slant: dict[str, Any] = (
            {"rotation": 40, "ha": "right"} if len(labels) * max(map(len, labels)) > 28 else {}
        )
        axes.set_xticks(list(places.values()), labels, parse_math=False, **slant)
        axes.set_xlim(-0.4, len(places) - 0.6)
    elif pd.api.types.is_integer_dtype(values):
        axes.locator_params("x", integer=True, nbins=6)
    style.label(axes, style.shortened(key, 36), LABELS.get(figure, style.shortened(figure, 30)))
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view(scalex=False)
    return dict(lines)


def plot_sweep(
    figure: Figure,
    table: pd.DataFrame,
    keys: Sequence[str],
    figures: Sequence[str],
    size: sheet.Size | None = None,
) -> Figure:
    """A panel for each figure and each setting of the other keys. On a screen, a row a setting."""
    key, *others = sorted(keys, key=lambda key: table[key].nunique(dropna=False) == 1) or ["seed"]
    groups = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    shown, values, width = groups[:ROWS], table[key].drop_duplicates(), max(2.8 * len(figures), 5)
    notes = []
    if not pd.api.types.is_any_real_numeric_dtype(values):
        numbered = {value: label for value, label in _tick_labels(values).items() if label != value}
        notes += [f"{label} is {style.shortened(value, 70)}." for value, label in numbered.items()][
            :20
        ]
    if key != "seed" and table["seed"].nunique() > 1:
        notes.append("Bars: 95% confidence intervals of the mean over the seeds.")
    if len(groups) > ROWS:
        notes.append(f"The first {ROWS} of {len(groups)} settings are shown.")
    foot = textwrap.wrap("  ".join(notes), int(15 * width))
    if size is None:
        figure.set_size_inches(width, 0.55 + 2.5 * len(shown) + 0.15 * len(foot))
        grid = figure.subplots(len(shown), len(figures), squeeze=False, sharey="col")
    else:
        count = len(shown) * len(figures)
        columns = len(figures) if min(len(shown), len(figures)) > 1 else 0
        panels = sheet.lay_out(figure, count, sheet.inches(size, count), columns)
        grid = np.array(panels).reshape(len(shown), -1)
        for axes in panels:
            axes.set_ymargin(0.12)  # In a low panel, a marker needs more than the usual room.
        width = figure.get_figwidth() * (1 if columns else panels[0].get_position().width / 0.7)
    lines: dict[str, Artist] = {}
    for row, (setting, part) in zip(grid, shown, strict=True):
        for axes, name in zip(row, figures, strict=True):
            lines = _draw(axes, part, values, name)
        title = ", ".join(
            f"{other} = {value}" for other, value in zip(others, setting, strict=True)
        )
        row[0].set_title(
            style.shortened(title, int(12 * width)), loc="left", fontsize=9, parse_math=False
        )
    if size is not None:
        return sheet.finish(figure, lines, "  ".join(notes))
    style.legend(figure, lines, loc="outside upper center", ncols=5, handlelength=3)
    figure.supxlabel("\n".join(foot), fontsize=8, color="#555555", parse_math=False)
    return figure
