"""A pause of the garbage collector.

Building a large model makes objects by the million and frees none, so the collector only slows it.
"""

import contextlib
from collections.abc import Iterator

from pyomo.common.gc_manager import PauseGC


@contextlib.contextmanager
def _paused() -> Iterator[None]:
    with PauseGC():
        yield


without_gc = _paused()
"""A decorator."""
