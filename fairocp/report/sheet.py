"""A figure for a paper: panels over one x axis at a given size, with a key and no title."""

import math
import textwrap
from collections.abc import Mapping, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairocp.errors import InputError
from fairocp.report import style

Size = float | Sequence[float]

COLUMN, PAGE = 3.5, 7.2
"""The usual widths in a journal, in inches."""
NARROWEST, PANEL_AREA, PANEL_SHAPE = 1.7, 3.7, 2.2
"""Of a panel with its labels: inches, square inches, and its width over its height."""
HOLE = 0.4
"""An empty place in the grid is as bad as panels whose shape is off by half."""
FONT, LETTERS_AN_INCH = 8, 15
THINNER = 0.7
"""Lines that suit a screen would hide each other in a column."""


def inches(size: Size | None, panels: int) -> tuple[float, float]:
    """A width alone gets the height that the panels need."""
    try:
        if size is None or isinstance(size, float | int):
            width = float(PAGE if size is None else size)
            size = width, max(0.7 + panels * PANEL_AREA / max(width, COLUMN), 2.0)
        width, height = map(float, size)
        if min(width, height) >= 1 and width + height <= 200:
            return width, height
    except (TypeError, ValueError):
        pass
    raise InputError(f"size must be a width or (width, height), of 1 to 100 inches, not {size!r}")


def lay_out(figure: Figure, panels: int, size: tuple[float, float], columns: int = 0) -> list[Axes]:
    """Unless they are given, in as many columns as give the panels the best shape."""
    width, height = size

    def misfit(columns: int) -> float:
        rows = math.ceil(panels / columns)
        shape = width / columns / (height / rows)
        return abs(math.log(shape / PANEL_SHAPE)) + HOLE * (rows * columns - panels)

    columns = columns or min(range(1, max(int(width / NARROWEST), 1) + 1), key=misfit)
    figure.set_size_inches(width, height)
    grid = figure.add_gridspec(math.ceil(panels / columns), columns)
    first = figure.add_subplot(grid[0])
    return [first, *(figure.add_subplot(grid[at], sharex=first) for at in range(1, panels))]


def _key_columns(entries: Mapping[str, Artist], width: float) -> int:
    """Even rows, of as many as fit. An entry's line takes the room of six letters."""
    fitting = int(width * LETTERS_AN_INCH / (min(max(map(len, entries)), 40) + 6))
    return math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))


def finish(figure: Figure, key: Mapping[str, Artist], foot: str = "") -> Figure:
    """Fit the labels and the lines of drawn panels to the size, and add the key and the foot."""
    width = figure.get_figwidth()
    for at, axes in enumerate(figure.axes):
        grid = axes.get_gridspec()
        assert grid is not None
        axes.xaxis.label.set_fontsize(FONT)
        axes.yaxis.label.set_fontsize(FONT)
        axes.yaxis.get_offset_text().set_fontsize(FONT - 1)
        axes.tick_params(labelsize=FONT - 1)
        if at + grid.ncols < len(figure.axes):
            axes.tick_params(labelbottom=False)
            axes.set_xlabel("")
        for line in axes.lines:
            line.set_linewidth(THINNER * line.get_linewidth())
    if key:
        ncols = _key_columns(key, width)
        style.legend(figure, key, loc="outside upper center", ncols=ncols, columnspacing=1.2)
    if foot:
        lines = textwrap.fill(foot, int(width * LETTERS_AN_INCH * 1.15))
        figure.supxlabel(lines, fontsize=FONT - 1, color="#555555", parse_math=False)
    figure.draw_without_rendering()  # Only now is the room for each label known.
    for axes in figure.axes:
        across, up = axes.get_position().size * figure.get_size_inches() * LETTERS_AN_INCH
        axes.xaxis.label.set_text(textwrap.fill(axes.get_xlabel(), max(int(across), 12)))
        if len(words := axes.get_ylabel()) > up:
            axes.yaxis.label.set_text(_in_two_lines(words))
    figure.align_ylabels()
    return figure


def _in_two_lines(words: str) -> str:
    gaps = [at for at, letter in enumerate(words) if letter in " _"]
    cut = min(gaps, key=lambda at: abs(2 * at - len(words)), default=len(words))
    return f"{words[:cut]}\n{words[cut:].lstrip()}".strip()
