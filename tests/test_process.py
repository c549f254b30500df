import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from fairocp import process


def test_a_wait_returns_to_python_until_the_work_is_done(monkeypatch):
    """Only there does Windows deliver Ctrl-C."""
    future, timeouts = Future(), []

    def wait(_, timeout=None):
        timeouts.append(timeout)
        if len(timeouts) == 3:
            future.set_result("done")

    monkeypatch.setattr(threading.Event, "wait", wait)
    assert process.result_of(future) == "done"
    assert len(timeouts) == 3 and max(timeouts) < 1


def test_a_map_keeps_its_order_and_raises_its_errors():
    with ThreadPoolExecutor(2) as pool:
        assert process.map_on(pool, int, "312") == [3, 1, 2]
        with pytest.raises(ValueError, match="'x'"):
            process.map_on(pool, int, "1x")
