"""A planned run: following it by feedback, and showing it as a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fairocp.arrays import Array
from fairocp.control.messages import Observation
from fairocp.control.step import Proposal
from fairocp.errors import InputError
from fairocp.model.flows import Real
from fairocp.model.system import System
from fairocp.plant.fluid import Plant
from fairocp.plant.record import price_changes
from fairocp.summary import TariffRow

if TYPE_CHECKING:
    import pandas as pd


FULLY_OPEN = 0.99
"""A planned admission rate above this share of the highest means to admit everyone."""

Following = Callable[[Plant, int, Observation], Proposal]


def follow(plan: Plant, k: int, observation: Observation) -> Proposal:
    """The planned price of window k, and the admission rate that brings q to the plan's."""
    step, highest = plan.system.step, plan.system.control.admission_max
    price, admission = float(plan.price[k]), float(plan.admission[k])
    # Under a quote, nobody pays more for being kept waiting.
    no_reason_to_wait = plan.system.quoted and not plan.system.control.admission_rate_limit
    if admission >= FULLY_OPEN * highest or no_reason_to_wait:
        return Proposal(price, highest)
    planned_waiting = plan.waiting[k].sum() + plan.case.arrivals[k].sum() * step / 2
    waiting = observation.waiting + observation.arrival_rate * step / 2
    if admission > 0 and waiting > 0 and planned_waiting > 0:
        inflow = admission * planned_waiting
        shortfall = (plan.queue[k] - observation.queue) / step
        # The inflow is never more than doubled, so that a pause between pulses stays a pause.
        admission = float(np.clip(inflow + shortfall, 0, 2 * inflow) / waiting)
    return Proposal(price, min(admission, highest))


def follow_by_quota(plan: Plant, k: int, observation: Observation) -> Proposal:
    """The planned price of window k, and a quota that brings q to the plan's."""
    control = plan.system.control
    price, admission = float(plan.price[k]), float(plan.admission[k])
    if control.admission_rate_limit or admission >= FULLY_OPEN * control.admission_max:
        return follow(plan, k, observation)
    inflow = float((admission * plan.exposure[k]).sum())
    shortfall = float(plan.queue[k]) - observation.queue
    # A pause between pulses stays a pause, unless the service is about to run dry.
    most = 2 * inflow + max(min(plan.queue[k], plan.system.critical_queue) - observation.queue, 0)
    return Proposal(price, control.admission_max, min(max(inflow + shortfall, 0.0), most))


def follow_by_room(plan: Plant, k: int, observation: Observation) -> Proposal:
    """A room gate stops at a full queue by itself, so it is open unless the plan holds back."""
    system = plan.system
    held_back = min(plan.waiting[k + 1].sum(), system.capacity - plan.queue[k + 1])
    if held_back > plan.admission[k] * plan.exposure[k].sum():
        return follow(plan, k, observation)
    return Proposal(float(plan.price[k]), system.control.admission_max)


def following_for(system: System) -> Following:
    if not system.whole:
        return follow
    return follow_by_room if system.room_gate else follow_by_quota


def as_planned(plan: Plant, k: int, observation: Observation) -> Proposal:
    """Without feedback, for a plan whose admission rates a user's constraints depend on."""
    return Proposal(float(plan.price[k]), float(plan.admission[k]))


def plan_table(plan: Plant, first_window: int) -> "pd.DataFrame":
    columns = plan.case.arrivals.sum(1), plan.waiting[:-1].sum(1), plan.queue[:-1]
    return plan_rows(plan.system, first_window, plan.price, plan.admission, *columns)


def plan_rows(system: System, first_window: int, prices: Array, *others: Real) -> "pd.DataFrame":
    """Each window's controls and expected demand, and the queues at its start."""
    import pandas as pd  # It is slow to import, and a live loop may never ask.

    times = [system.time_of(first_window + k) for k in range(len(prices))]
    names = "t", "price", "admission", "arrival_rate", "waiting", "queue"
    return pd.DataFrame(dict(zip(names, (times, prices, *others), strict=True)))


@dataclass(frozen=True)
class Timetable:
    """The posted prices. `schedule` is a run on the expected demand."""

    schedule: Plant

    def rows(self) -> list[TariffRow]:
        """Each price, with the times at which it starts and ends."""
        schedule = self.schedule
        firsts = [0, *price_changes(schedule).tolist()]
        times = [schedule.system.time_of(k) for k in (*firsts, schedule.window)]
        return [
            TariffRow(start=start, end=end, price=float(schedule.price[k]))
            for k, start, end in zip(firsts, times, times[1:], strict=False)
        ]

    def window_at(self, time: float) -> int:
        step, windows = self.schedule.system.step, self.schedule.window
        if (k := round(time / step)) >= windows:
            raise InputError(f"time {time:g} is past the tariff's horizon, {windows * step:g}")
        return k
