import gc

import pytest


def pytest_collection_finish():
    """Otherwise each collection of garbage walks through all of Pyomo and pandas again."""
    gc.freeze()


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than these runs."""
    monkeypatch.setattr(
        "fairocp.report.style.render", lambda figure, names: dict.fromkeys(names, b"")
    )
