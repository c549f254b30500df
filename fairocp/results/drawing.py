"""A result's plot as files, drawn here or in another process. Matplotlib uses one core."""

import contextlib
import importlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial

from fairocp.results.result import Result, draw

Files = dict[str, bytes]
Helper = Callable[..., "Future[Files]"] | None
"""An executor's `submit`."""


def warm_up() -> None:
    importlib.import_module("fairocp.report.timelines")
    importlib.import_module("matplotlib.backends.backend_agg")


def drawing(result: Result, names: Sequence[str], helper: Helper) -> Callable[[], Files]:
    """Returns the function that gives the files. If the helper fails, that draws them itself."""
    here = partial(_rendered, result, names)
    future = None
    with contextlib.suppress(Exception):
        future = helper(here) if helper else None

    def files() -> Files:
        return future.result() if future and not future.exception() else here()

    return files


def _rendered(result: Result, names: Sequence[str]) -> Files:
    from fairocp.report.style import render

    return render(draw(result, shown=False), names)
