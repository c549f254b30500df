"""Following a planned run by feedback."""

import numpy as np

from fairocp.plant.simulator import Plant
from fairocp.policies.messages import Observation
from fairocp.scenario.controls import Controls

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
