"""Posting a schedule's prices, and admitting by feedback within `robust`'s limits."""

import dataclasses

from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.plant.simulator import Plant
from fairocp.policies.following import follow
from fairocp.policies.messages import Decision, Observation
from fairocp.policies.robust import Robust
from fairocp.scenario.controls import Controls
from fairocp.scenario.system import System
from fairocp.search.repair import price_changes
from fairocp.summary import TariffRow


class Tariff(Robust):
    """`schedule` is a run on the expected demand. A price under it is marked as it is cut."""

    name = "tariff"

    def __init__(self, system: System, route: Route, schedule: Plant, steers: bool = True) -> None:
        self._schedule, self._steers = schedule, steers
        super().__init__(system, route)

    @property
    def tariff_rows(self) -> list[TariffRow]:
        """Each price, with the times at which it starts and ends."""
        schedule, step = self._schedule, self._system.step
        firsts = [0, *price_changes(schedule).tolist()]
        times = [float(f"{k * step:.15g}") for k in (*firsts, schedule.window)]
        return [
            TariffRow(start=start, end=end, price=float(schedule.price[k]))
            for k, start, end in zip(firsts, times, times[1:], strict=False)
        ]

    def step(self, observation: Observation) -> Decision:
        k = round(observation.time / self._system.step)
        if k >= self._schedule.window:
            end = self._schedule.window * self._system.step
            raise InputError(f"time {observation.time:g} is past the tariff's horizon, {end:g}")
        decision = super().step(observation)
        posted = float(self._schedule.price[k])
        undercut = decision.price < posted - self._price_rounding
        if undercut and self._system.posting.may_change(k) and decision.status == "ok":
            return dataclasses.replace(decision, status="price_cut")
        return decision

    def _plan(self, observation: Observation) -> Controls:
        k = round(observation.time / self._system.step)
        if self._steers:
            return follow(self._schedule, k, observation)
        return Controls(float(self._schedule.price[k]), float(self._schedule.admission[k]))
