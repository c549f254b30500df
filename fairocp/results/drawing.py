"""Plots as files, drawn here or in another process. Matplotlib uses one core."""

import contextlib
import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from typing import TYPE_CHECKING, Protocol

from fairocp.results.result import plot_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Files = dict[str, bytes]
Helper = Callable[..., "Future[Files]"] | None
"""An executor's `submit`."""


class Drawable(Protocol):
    def _draw(self, *, shown: bool) -> "Figure": ...


def warm_up() -> None:
    importlib.import_module("fairocp.report.timelines")
    importlib.import_module("matplotlib.backends.backend_agg")


class Drawings:
    """The plots of a comparison and of its policies, for the page and in the given formats."""

    def __init__(self, formats: Sequence[str], helper: Helper = None) -> None:
        self._names = ["page.png", *plot_files("plot", formats)]
        self._helper = helper
        self._begun: dict[Drawable, Future[Files]] = {}

    def begin(self, subject: Drawable) -> None:
        """Hand it to the helper, if there is one."""
        if self._helper:
            with contextlib.suppress(BrokenExecutor):
                self._begun[subject] = self._helper(_rendered, subject, self._names)

    def of(self, subject: Drawable) -> Files:
        """What the helper has not drawn, for whatever reason, is drawn here."""
        begun = self._begun.get(subject)
        if begun and not begun.exception():
            return begun.result()
        return _rendered(subject, self._names)


def _rendered(subject: Drawable, names: Sequence[str]) -> Files:
    from fairocp.report.style import render

    return render(subject._draw(shown=False), names)
