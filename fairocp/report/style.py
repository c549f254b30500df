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
from matplotlib.layout_engine import ConstrainedLayoutEngine

# Okabe and Ito's palette for the policies, and Tol's muted one for all else: colour-blind safe.
POLICY_COLOURS = {
    "surge": "#D55E00",
    "nominal": "#0072B2",
    "robust": "#009E73",
    "lookahead": "#E69F00",
    "offline": "#000000",
    "tariff": "#CC79A7",
    "flat": "#7A1F5C",
}
OTHER_COLOURS = (
    "#332288",
    "#CC6677",
    "#44AA99",
    "#999933",
    "#AA4499",
    "#88CCEE",
    "#882255",
    "#777777",
)
LIMIT: dict[str, Any] = {
    "color": "#555555",
    "linestyle": (0, (1, 1.5)),
    "linewidth": 1.1,
    "zorder": 3,
}
# Policies often coincide, so each has its own stroke, and the thinner is drawn over the thicker.
_STROKES: dict[str, dict[str, Any]] = {
    "surge": {"linewidth": 1.2},
    "nominal": {"linewidth": 3.0, "alpha": 0.55},
    "robust": {"linewidth": 1.4, "linestyle": (0, (3.5, 1.5))},
    "lookahead": {"linewidth": 2.0},
    "offline": {"linewidth": 0.7},
    "tariff": {"linewidth": 1.7},
    "flat": {"linewidth": 1.3, "linestyle": (0, (6, 1.5, 1, 1.5))},
}
_OTHER_DASHES = ((5, 1.5, 1, 1.5), (2, 2), (7, 3))


def colours(policies: Iterable[str]) -> dict[str, str]:
    spare = itertools.cycle(OTHER_COLOURS)
    return {name: POLICY_COLOURS.get(name) or next(spare) for name in policies}


def looks(policies: Iterable[str]) -> dict[str, dict[str, Any]]:
    """How each policy's line is drawn. One that is alone needs no stroke of its own."""
    coloured, dashes, found = colours(policies), itertools.cycle(_OTHER_DASHES), {}
    for name, colour in coloured.items():
        stroke = _STROKES.get(name) or {"linewidth": 1.1, "linestyle": (0, next(dashes))}
        stroke = stroke if len(coloured) > 1 else {"linewidth": 1.1}
        found[name] = {"color": colour, "zorder": 2.5 - stroke["linewidth"] / 10, **stroke}
    return found


def shortened(words: str, most: int) -> str:
    """On one line, and cut in the middle, since long names tend to differ at an end."""
    words = "".join(letter if letter >= " " else " " for letter in words)
    return (
        words
        if len(words) <= most
        else f"{words[: most // 2]}…{words[len(words) - (most - 1) // 2 :]}"
    )


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every figure that pyplot still has open."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """Leave pyplot, and let the notebook draw this as it does any figure."""
        from matplotlib import pyplot

        if "inline" in mpl.get_backend():
            pyplot.close(self)


def new_figure(*, shown: bool) -> Figure:
    """A figure that `pyplot.show` and notebooks know of, or else one for a file alone."""
    layout = ConstrainedLayoutEngine(w_pad=0.08, wspace=0.06)
    if not shown:
        return Figure(layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(layout=layout, FigureClass=_ShownOnce)


def label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x, parse_math=False, fontsize=9)
    axes.set_ylabel(y, parse_math=False, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)


def legend(owner: Axes | Figure, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend whose labels stay text, even with a `$` or a leading `_`."""
    made = owner.legend(
        list(entries.values()), ["label"] * len(entries), frameon=False, fontsize=8, **options
    )
    for text, words in zip(made.get_texts(), entries, strict=True):
        text.set(text=shortened(words, 40), parse_math=False)


def legend_above(axes: Axes, entries: Mapping[str, Artist]) -> None:
    """In as many columns as fit over half the figure's width."""
    columns = min(64 // (min(max(map(len, entries)), 40) + 6), 4)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    legend(axes, entries, ncols=columns, columnspacing=1.2, handlelength=1.6, **place)


def from_zero(axes: Axes, top: float | None = None) -> None:
    """Leave a little room below 0, so that a line there is not lost in the axis."""
    top = top or (axes.dataLim.ymax if axes.dataLim.ymax > 0 else 1.0)
    axes.set_ylim(-0.03 * top, 1.06 * top)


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
                # Laying out takes as long as drawing, and once is enough.
                figure.set_layout_engine("none")
            files[name] = by_format[kind]
    return files
