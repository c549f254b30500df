"""Problem 1 on a receding horizon, from aggregates and a forecast, within `robust`'s limits."""

import dataclasses
import math

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.plant.simulator import Plant
from fairocp.policies.estimate import MixEstimate
from fairocp.policies.extended_planner import ExtendedPlanner
from fairocp.policies.messages import Decision, Forecast, Observation
from fairocp.policies.planner import (
    RATE_LIMITED_MARGIN,
    Plan,
    Planner,
    RulePlanner,
    Situation,
    spans,
)
from fairocp.policies.robust import Robust
from fairocp.problems.extension import Extension
from fairocp.scenario.controls import Controls
from fairocp.scenario.schema import Initial
from fairocp.scenario.schema import Lookahead as Settings
from fairocp.scenario.system import System

SURPRISE = 0.35
"""Arrivals or service this far from the plan's, relative to the larger, are more than noise."""
REMEMBERED = 10
"""The windows that the forecast averages, which cuts their noise to a third."""
SOONEST_FOR_DRIFT, SOONEST_FOR_SURPRISE = 1 / 16, 1 / 4
"""Shares of the time between plans that must pass before an early one, which bounds their cost."""
FULLY_OPEN = 0.99
"""A planned admission rate above this share of the highest means to admit everyone."""


class Lookahead(Robust):
    name = "lookahead"

    def __init__(
        self,
        system: System,
        settings: Settings,
        route: Route,
        forecast: Forecast | None = None,
        extension: Extension | None = None,
    ) -> None:
        self._spans = spans(system, settings)
        self._forecast = forecast
        self._planner: RulePlanner
        if extension is None:
            self._planner = Planner(system, MixEstimate(system).classes, self._spans.plan, route)
        else:
            self._planner = ExtendedPlanner(system, self._spans.plan, route, extension)
        super().__init__(system, route)

    def reset(self) -> None:
        super().reset()
        self._planner.reset()
        self._estimate = MixEstimate(self._system)
        self._current: Plan | None = None
        self._age = self._spans.between_plans
        """The windows since the last plan. A first one is due at once."""
        self._recent: list[float] = []
        """The arrival rates of the last few windows."""

    def step(self, observation: Observation) -> Decision:
        decision = super().step(observation)
        plan = self._current
        unplanned = plan is None or plan.unsolved or plan.broken
        if unplanned and decision.status in ("ok", "no_barrier"):
            return dataclasses.replace(decision, status="no_plan")
        return decision

    def _plan(self, observation: Observation) -> Controls | None:
        if self._recent:
            assert self._price is not None and self._admission is not None
            self._estimate.update(observation, self._price, self._admission, self._recent[-1])
        self._remember(observation.arrival_rate)
        if isinstance(self._planner, ExtendedPlanner):
            self._planner.observe(
                self._situation(observation, np.array([observation.arrival_rate]))
            )
        if self._plan_is_due(observation.arrival_rate):
            self._replan(observation)
        k = self._age
        self._age += 1
        return None if self._current is None else self._follow(self._current, k, observation)

    def _remember(self, arrival_rate: float) -> None:
        """Persistence averages out noise, and forgets the past at a real change."""
        if self._recent and _far(arrival_rate, self._recent_mean()):
            self._recent = []
        self._recent = [*self._recent, arrival_rate][-REMEMBERED:]

    def _recent_mean(self) -> float:
        return sum(self._recent) / len(self._recent)

    def _plan_is_due(self, arrival_rate: float) -> bool:
        age, between = self._age, self._spans.between_plans
        plan = self._current and self._current.run
        if age >= between or (plan and age >= plan.window):
            return True
        if plan is None or age < SOONEST_FOR_DRIFT * between:
            return False
        if self._system.rate_limited and self._has_drifted(plan):
            return True
        return age >= SOONEST_FOR_SURPRISE * between and (
            _far(arrival_rate, plan.case.arrivals[age].sum())
            or _far(self._service_rate, plan.case.service_rates[0])
        )

    def _has_drifted(self, plan: Plant) -> bool:
        """Whether the plant has used half of the plan's margin on θ, or all of that on q."""
        system = self._system
        overspent = np.max(self._ledger.booked - self._booked - plan.spent[self._age])
        overfull = self._queue - plan.queue[self._age]
        return bool(
            overspent / (system.threshold or 1.0) > RATE_LIMITED_MARGIN / 2
            or overfull / system.capacity > RATE_LIMITED_MARGIN
        )

    def _situation(self, observation: Observation, arrival_rates: Array) -> Situation:
        waiting, split = self._estimate.waiting(observation.waiting), self._estimate.split
        if isinstance(self._planner, ExtendedPlanner):
            waiting, split = map(self._estimate.among_all_classes, (waiting, split))
        initial = Initial.model_construct(
            queue=observation.queue, price=self._price, admission=self._admission
        )
        arrivals = arrival_rates[:, None] * split
        return Situation(
            observation.time, initial, waiting, arrivals, self._service_rate, self._ledger
        )

    def _replan(self, observation: Observation) -> None:
        rest = None
        if self._current is not None:
            old = self._current.run
            rest = old.price[self._age :], old.admission[self._age :]
        now = self._situation(observation, self._expected(observation))
        self._current = plan = self._planner.plan(now, rest)
        self._age, self._booked = 0, self._ledger.booked
        self._queue_cap = math.inf if plan is None else plan.longest_queue
        if plan is None:
            trouble = "Ipopt found no plan; acting as robust"
        elif plan.broken:
            names = ", ".join(plan.broken)
            trouble = f"found no plan that holds {names}; following the one that comes closest"
        elif plan.unsolved:
            trouble = "Ipopt found no plan; following the best guess"
        else:
            return
        self._warn("plan", f"{trouble} until the next, with such steps marked no_plan")

    def _expected(self, observation: Observation) -> Array:
        """The total arrival rate in each window of the plan. The first is known."""
        windows = self._spans.plan
        rates = np.full(windows, self._recent_mean())
        if self._forecast is not None:
            answer = self._forecast(observation.time + self._system.step * np.arange(windows))
            try:
                rates[:] = answer
            except (TypeError, ValueError):
                raise InputError(
                    f"the forecast must return a rate for each of its {windows} times"
                ) from None
            if not (valid := np.isfinite(rates) & (rates >= 0)).all():
                wrong = rates[valid.argmin()]
                raise InputError(f"the forecast at t = {observation.time:g} has the rate {wrong:g}")
        rates[0] = observation.arrival_rate
        return rates

    def _follow(self, plan: Plan, k: int, observation: Observation) -> Controls:
        """The planned price, and the admission rate that brings q to where the plan has it."""
        run, step = plan.run, self._system.step
        price, admission = float(run.price[k]), float(run.admission[k])
        admission_max = self._system.control.admission_max
        highest = admission_max if plan.may_adjust_admission else admission
        if admission >= FULLY_OPEN * admission_max:
            return Controls(price, highest)
        planned_waiting = run.waiting[k].sum() + run.case.arrivals[k].sum() * step / 2
        waiting = observation.waiting + observation.arrival_rate * step / 2
        if plan.may_adjust_admission and admission > 0 and waiting > 0 and planned_waiting > 0:
            inflow = admission * planned_waiting
            shortfall = (run.queue[k] - observation.queue) / step
            # The inflow is never more than doubled, so that a pause between pulses stays a pause.
            admission = float(np.clip(inflow + shortfall, 0, 2 * inflow) / waiting)
        return Controls(price, min(admission, highest))


def _far(one: float, other: float) -> bool:
    return bool(abs(one - other) > SURPRISE * max(one, other))
