"""Problem 1 on a receding horizon, from aggregates and a forecast. Every step passes through `robust`'s limits."""

import dataclasses

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.backends.vertex import Pair
from fairocp.errors import InputError
from fairocp.plant.simulator import Plant
from fairocp.policies.estimate import MixEstimate
from fairocp.policies.messages import Decision, Forecast, Observation
from fairocp.policies.planner import RATE_LIMITED_MARGIN, Planner, spans
from fairocp.policies.robust import Robust
from fairocp.scenario.schema import Initial
from fairocp.scenario.schema import Lookahead as Settings
from fairocp.scenario.system import System

SURPRISE = 0.35
"""Plan again early when arrivals or service are this far from the plan's, relative to the larger."""


class Lookahead(Robust):
    name = "lookahead"

    def __init__(
        self, system: System, settings: Settings, route: Route, forecast: Forecast | None = None
    ) -> None:
        self._windows, self._between = spans(system, settings)
        self._forecast, self._planner = forecast, None
        super().__init__(system, route)
        self._planner = Planner(system, self._estimate.classes, self._windows, route)

    def reset(self) -> None:
        super().reset()
        self._estimate = MixEstimate(self._system)
        self._current: Plant | None = None
        self._age = self._between
        self._recent: list[float] = []
        if self._planner:
            self._planner.reset()

    def step(self, observation: Observation) -> Decision:
        decision = super().step(observation)
        if self._current is None and decision.status in ("ok", "no_barrier"):
            return dataclasses.replace(decision, status="no_plan")
        return decision

    def _plan(self, observation: Observation) -> Pair | None:
        if self._recent:
            assert self._price is not None and self._admission is not None
            self._estimate.update(observation, self._price, self._admission, self._recent[-1])
        told = observation.arrival_rate
        # Persistence averages out noise, and forgets the past at a real change.
        if self._recent and _far(told, sum(self._recent) / len(self._recent)):
            self._recent = []
        self._recent = [*self._recent[-9:], told]
        if self._age >= self._between or self._surprised(told):
            self._replan(observation)
        self._age += 1
        return (
            None
            if self._current is None
            else self._follow(self._current, self._age - 1, observation)
        )

    def _surprised(self, told: float) -> bool:
        plan = self._current
        if plan is None or self._age < self._between / 16:
            return False
        system = self._system
        overspent = np.max(self._ledger.booked - self._booked - plan.spent[self._age]) / (
            system.threshold or 1.0
        )
        overfull = (self._queue - plan.queue[self._age]) / system.capacity
        if system.rate_limited and max(overspent, overfull / 2) > RATE_LIMITED_MARGIN / 2:
            return True
        return self._age >= self._between / 4 and (
            _far(told, plan.case.arrivals[self._age].sum())
            or _far(self._service_rate, plan.case.service_rates[0])
        )

    def _replan(self, observation: Observation) -> None:
        assert self._planner is not None
        old, estimate = self._current, self._estimate
        self._current = self._planner.plan(
            Initial.model_construct(
                queue=observation.queue, price=self._price, admission=self._admission
            ),
            estimate.waiting(observation.waiting),
            self._expected(observation)[:, None] * estimate.split,
            self._service_rate,
            self._ledger,
            None if old is None else (old.price[self._age :], old.admission[self._age :]),
        )
        self._age, self._booked = 0, self._ledger.booked
        if self._current is None:
            self._warn(
                "plan",
                "Ipopt found no plan; acting as robust until the next, with such steps marked no_plan",
            )

    def _expected(self, observation: Observation) -> Array:
        """The total arrival rate in each window of the plan. The first is known."""
        rates = np.full(self._windows, sum(self._recent) / len(self._recent))
        if self._forecast is not None:
            answer = self._forecast(observation.time + self._system.step * np.arange(self._windows))
            try:
                rates[:] = answer
            except (TypeError, ValueError):
                raise InputError(
                    f"the forecast must return a rate for each of its {self._windows} times"
                ) from None
            if not (valid := np.isfinite(rates) & (rates >= 0)).all():
                raise InputError(
                    f"the forecast at t = {observation.time:g} has the rate {rates[valid.argmin()]:g}"
                )
        rates[0] = observation.arrival_rate
        return rates

    def _follow(self, plan: Plant, k: int, observation: Observation) -> Pair:
        """The planned price, and the admission rate that brings the service queue to where the plan has it."""
        system, admission = self._system, float(plan.admission[k])
        top = system.control.admission_max
        if admission >= 0.99 * top:
            return float(plan.price[k]), top
        planned = plan.waiting[k].sum() + plan.case.arrivals[k].sum() * system.step / 2
        actual = observation.waiting + observation.arrival_rate * system.step / 2
        if admission > 0 and actual > 0 and planned > 0:
            # A small inflow is never more than doubled, so that a shut gate stays shut.
            inflow = admission * planned
            behind = (plan.queue[k] - observation.queue) / system.step
            admission = float(np.clip(inflow + behind, 0, 2 * inflow) / actual)
        return float(plan.price[k]), min(admission, top)


def _far(one: float, other: float) -> bool:
    return bool(abs(one - other) > SURPRISE * max(one, other))
