"""Following a planned run by feedback."""

from typing import TYPE_CHECKING

import numpy as np

from fairocp.control.messages import Observation
from fairocp.model.controls import Controls
from fairocp.plant.fluid import Plant

if TYPE_CHECKING:
    import pandas as pd


FULLY_OPEN = 0.99
"""A planned admission rate above this share of the highest means to admit everyone."""


def follow(plan: Plant, k: int, observation: Observation) -> Controls:
    """The planned price of window k, and the admission rate that brings q to the plan's."""
    step, highest = plan.system.step, plan.system.control.admission_max
    price, admission = float(plan.price[k]), float(plan.admission[k])
    if admission >= FULLY_OPEN * highest:
        return Controls(price, highest)
    planned_waiting = plan.waiting[k].sum() + plan.case.arrivals[k].sum() * step / 2
    waiting = observation.waiting + observation.arrival_rate * step / 2
    if admission > 0 and waiting > 0 and planned_waiting > 0:
        inflow = admission * planned_waiting
        shortfall = (plan.queue[k] - observation.queue) / step
        # The inflow is never more than doubled, so that a pause between pulses stays a pause.
        admission = float(np.clip(inflow + shortfall, 0, 2 * inflow) / waiting)
    return Controls(price, min(admission, highest))


def plan_table(plan: Plant, first_window: int) -> "pd.DataFrame":
    """Each window's controls and expected demand, and the queues at its start."""
    import pandas as pd  # It is slow to import, and a live loop may never ask.

    windows = range(first_window, first_window + plan.window)
    columns = {
        "t": [plan.system.time_of(k) for k in windows],
        "price": plan.price,
        "admission": plan.admission,
        "arrival_rate": plan.case.arrivals.sum(1),
        "waiting": plan.waiting[:-1].sum(1),
        "queue": plan.queue[:-1],
    }
    return pd.DataFrame(columns)
