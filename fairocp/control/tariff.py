"""Posting a schedule's prices, and admitting by feedback within `robust`'s limits."""

import dataclasses

from fairocp.backends.names import Route
from fairocp.control.following import follow
from fairocp.control.messages import Decision, Observation
from fairocp.control.robust import Robust
from fairocp.control.stepper import MOVE_ROUNDING
from fairocp.errors import InputError
from fairocp.model.controls import Controls
from fairocp.model.system import System
from fairocp.plant.fluid import Plant
from fairocp.plant.record import price_changes
from fairocp.summary import TariffRow


@dataclasses.dataclass(frozen=True)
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

    def marked(self, decision: Decision, k: int) -> Decision:
        """A price under the posted one is marked when it is set."""
        system = self.schedule.system
        posted = self.schedule.price[k] - MOVE_ROUNDING * system.control.price_max
        if decision.price < posted and system.posting.may_change(k) and decision.status == "ok":
            return dataclasses.replace(decision, status="price_cut")
        return decision


class Tariff(Robust):
    name = "tariff"

    def __init__(self, system: System, route: Route, schedule: Plant, steers: bool = True) -> None:
        self.timetable, self._steers = Timetable(schedule), steers
        super().__init__(system, route)

    def step(self, observation: Observation) -> Decision:
        k = self.timetable.window_at(observation.time)
        return self.timetable.marked(super().step(observation), k)

    def _plan(self, observation: Observation) -> Controls:
        schedule, k = self.timetable.schedule, self._window
        if self._steers:
            return follow(schedule, k, observation)
        return Controls(float(schedule.price[k]), float(schedule.admission[k]))
