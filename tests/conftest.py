import gc
import os
import signal

import pytest

# The tests fill every core already, and idle BLAS threads spin in each process that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure():
    # A shell starts a background job with Ctrl-C ignored, which our processes would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Otherwise each collection of garbage walks through all of Pyomo and pandas again."""
    gc.freeze()
    gc.set_threshold(50_000)  # As the command does.


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than these runs."""
    monkeypatch.setattr(
        "fairocp.report.style.render", lambda figure, names: dict.fromkeys(names, b"")
    )
