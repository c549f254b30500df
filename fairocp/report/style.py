"""How every plot looks, and how it becomes a file."""

import io
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette for the policies, and Tol's muted one for all else. Both are colour-blind safe.
POLICY_COLOURS = {
    "surge": "#D55E00",
    "nominal": "#0072B2",
    "robust": "#009E73",
    "lookahead": "#E69F00",
    "offline": "#000000",
}
OTHER_COLOURS = ("#332288", "#CC6677", "#44AA99", "#999933", "#AA4499", "#88CCEE", "#882255", "#777777")
LIMIT: dict[str, Any] = {"color": "#555555", "linestyle": (0, (4, 2)), "linewidth": 1.0}


def colours(policies: Iterable[str]) -> dict[str, str]:
    spare = itertools.cycle(OTHER_COLOURS)
    return {name: POLICY_COLOURS.get(name) or next(spare) for name in policies}


def new_figure(*, shown: bool) -> Figure:
    """A figure that `pyplot.show` and notebooks know of, or else one for a file alone."""
    if not shown:
        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x, parse_math=False, fontsize=9)
    axes.set_ylabel(y, parse_math=False, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)


def legend(owner: Axes | Figure, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend whose labels stay text, even with a `$` or a leading `_`."""
    made = owner.legend(list(entries.values()), ["label"] * len(entries), frameon=False, fontsize=8, **options)
    for text, words in zip(made.get_texts(), entries, strict=True):
        text.set(text=words if len(words) <= 40 else words[:39] + "…", parse_math=False)


def render(figure: Figure, names: Iterable[str]) -> dict[str, bytes]:
    """The figure in the format of each file name. PDF and SVG keep their text as text."""
    files, by_format = {}, {}
    with mpl.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name in names:
            kind = name.rpartition(".")[2]
            if kind not in by_format:
                figure.savefig(buffer := io.BytesIO(), format=kind, dpi=150)
                by_format[kind] = buffer.getvalue()
            files[name] = by_format[kind]
    return files
