"""A result's plot as files, drawn here or in another process. Matplotlib uses one core."""

import contextlib
import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future

from fairocp.results.result import Result, draw, plot_files

Files = dict[str, bytes]
Helper = Callable[..., "Future[Files]"] | None
"""An executor's `submit`."""


def warm_up() -> None:
    importlib.import_module("fairocp.report.timelines")
    importlib.import_module("matplotlib.backends.backend_agg")


class Drawings:
    """The plots of a comparison's policies, for the page and in the given formats."""

    def __init__(self, formats: Sequence[str], helper: Helper = None) -> None:
        self.names = ["page.png", *plot_files("plot", formats)]
        self._helper = helper
        self._begun: dict[Result, Future[Files]] = {}

    def begin(self, result: Result) -> None:
        """Hand a result to the helper, if there is one."""
        if self._helper:
            with contextlib.suppress(BrokenExecutor):
                self._begun[result] = self._helper(_rendered, result, self.names)

    def of(self, result: Result) -> Files:
        """What the helper has not drawn, for whatever reason, is drawn here."""
        begun = self._begun.get(result)
        return begun.result() if begun and not begun.exception() else _rendered(result, self.names)


def _rendered(result: Result, names: Sequence[str]) -> Files:
    from fairocp.report.style import render

    return render(draw(result, shown=False), names)
