"""A sweep's figures against its first key, with intervals over the seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from fairocp.report import style

ROWS = 8
LABELS = {
    "max_queue": "peak service queue",
    "max_unfairness": "peak unfairness",
    "late_price": "posted price, last fifth",
    "mean_price": "mean posted price",
    "paid_price": "price paid",
}


def over_seeds(table: pd.DataFrame, by: list[str], figure: str) -> pd.DataFrame:
    """The mean of a figure, and half the width of its 95% confidence interval (NaN for one seed)."""
    groups = table[figure].astype(float).groupby([table[key] for key in by], sort=False, dropna=False)
    half = special.stdtrit(groups.count() - 1, 0.975) * groups.sem()
    return pd.DataFrame({"mean": groups.mean(), "half": half}).reset_index()


def _draw(axes: Axes, table: pd.DataFrame, key: str, figure: str) -> dict[str, Artist]:
    values = table[key].drop_duplicates()
    numeric = pd.api.types.is_any_real_numeric_dtype(values) and np.isfinite(values).all()
    places = {str(value): float(value) if numeric else at for at, value in enumerate(values)}
    lines: dict[str, Artist] = {}
    for at, (policy, colour) in enumerate(style.colours(table["policy"].unique()).items()):
        means = over_seeds(table[table["policy"] == policy], [key], figure)
        means = means.assign(x=[places[str(value)] for value in means[key]]).sort_values("x")
        look: dict[str, Any] = {
            "color": colour,
            "marker": "osD^v<>"[at % 7],
            "markersize": 4,
            "markerfacecolor": "none",
        }
        drawn = axes.errorbar(means["x"], means["mean"], means["half"], capsize=2, linewidth=1.1, **look)
        lines[policy] = drawn.lines[0]
    if not numeric:
        axes.set_xticks(list(places.values()), [name[:20] for name in places], parse_math=False)
    style.label(axes, key, LABELS.get(figure, figure))
    axes.set_ylim(bottom=min(0, axes.dataLim.ymin) if np.isfinite(axes.dataLim.ymin) else 0)
    return lines


def plot_sweep(figure: Figure, table: pd.DataFrame, keys: Sequence[str], figures: Sequence[str]) -> Figure:
    """A column for each figure, and a row for each setting of the other keys."""
    key, *others = sorted(keys, key=lambda key: table[key].nunique(dropna=False) == 1) or ["seed"]
    groups = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    shown = groups[:ROWS]
    figure.set_size_inches(max(2.8 * len(figures), 5), 0.7 + 2.5 * len(shown))
    lines: dict[str, Artist] = {}
    for row, (setting, part) in zip(figure.subplots(len(shown), len(figures), squeeze=False), shown, strict=True):
        for axes, name in zip(row, figures, strict=True):
            lines = _draw(axes, part, key, name)
        title = ", ".join(f"{other} = {value}" for other, value in zip(others, setting, strict=True))
        row[0].set_title(title, loc="left", fontsize=9, parse_math=False).set_in_layout(len(title) < 40)
    style.legend(figure, lines, loc="outside upper center", ncols=5)
    notes = ["Bars: 95% confidence intervals of the mean over the seeds."] * (
        key != "seed" and table["seed"].nunique() > 1
    )
    notes += [f"The first {ROWS} of {len(groups)} settings are shown."] * (len(groups) > ROWS)
    figure.supxlabel(" ".join(notes), fontsize=8, color="#555555")
    return figure
