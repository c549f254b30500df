"""A scenario's demand, and what was read to get it, without running anything."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.data.reading import list_totals
from fairocp.scenario.case import window_means
from fairocp.scenario.schema import Scenario


@dataclass(frozen=True)
class Preview:
    """The expected demand, before any noise."""

    lines: list[str]
    """What was read, and each class's total."""
    edges: Array
    """The times at which the decision windows begin, and the horizon."""
    arrivals: pd.DataFrame
    """A row for each window, and a column of rates for each class."""
    service: Array
    """The service's highest rate in each window."""


def preview(scenario: Scenario) -> Preview:
    grid = scenario.control.decision_window, scenario.windows
    arrivals = pd.DataFrame(
        {user.name: window_means(user.demand, *grid) for user in scenario.classes}
    )
    totals = (arrivals.sum() * scenario.control.decision_window).to_dict()
    without_data = [
        "The scenario reads no demand file; it holds its own rates.",
        f"Arrivals from 0 to {scenario.horizon:g}: {list_totals(totals)}.",
    ]
    return Preview(
        lines=list(scenario.data_read or without_data),
        edges=np.arange(scenario.windows + 1) * scenario.control.decision_window,
        arrivals=arrivals,
        service=window_means(scenario.service.max_rate, *grid),
    )
