"""Problem 1 on a receding horizon, from aggregates and a forecast, within `robust`'s limits."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.control.estimate import MixEstimate
from fairocp.control.following import follow, plan_table
from fairocp.control.forecast import Forecaster
from fairocp.control.messages import Decision, Forecast, Observation
from fairocp.control.planner import (
    RATE_LIMITED_MARGIN,
    Plan,
    Planner,
    RulePlanner,
    Situation,
    is_due,
    spans,
)
from fairocp.control.robust import Robust
from fairocp.model.controls import Controls
from fairocp.model.settings import Initial
from fairocp.model.system import System
from fairocp.plant.fluid import Plant
from fairocp.scenario.schema import Lookahead as Settings

if TYPE_CHECKING:
    import pandas as pd


SOONEST_FOR_DRIFT = 1 / 16
"""The share of the time between plans that must pass before one is renewed for its drift."""


class Lookahead(Robust):
    name = "lookahead"

    def __init__(
        self,
        system: System,
        settings: Settings,
        route: Route,
        forecast: Forecast | None = None,
        planner: RulePlanner | None = None,
    ) -> None:
        self._spans = spans(system, settings)
        self._forecaster = Forecaster(settings, system.step, forecast)
        self._planner = planner or Planner(
            system, MixEstimate(system).classes, self._spans.plan, route
        )
        super().__init__(system, route)

    def reset(self) -> None:
        super().reset()
        self._planner.reset()
        self._current: Plan | None = None
        self._age = self._spans.between_plans
        """The windows since the last plan. A first one is due at once."""
        self._forecaster.reset()

    @property
    def plan(self) -> "pd.DataFrame | None":
        """The run that the current plan expects, a row for each window; None without a plan."""
        return self._current and plan_table(self._current.run, self._window + 1 - self._age)

    @property
    def _looks_ahead(self) -> bool:
        return True

    def step(self, observation: Observation) -> Decision:
        decision = super().step(observation)
        plan = self._current
        unplanned = plan is None or plan.unsolved or plan.broken
        if unplanned and decision.status in ("ok", "no_barrier"):
            return dataclasses.replace(decision, status="no_plan")
        return decision

    def _plan(self, observation: Observation) -> Controls | None:
        self._forecaster.see(observation.arrival_rate)
        if self._planner.follows_each_class:
            self._planner.observe(
                self._situation(observation, np.array([observation.arrival_rate]))
            )
        if self._plan_is_due(observation.arrival_rate):
            self._replan(observation)
        k = self._age
        self._age += 1
        if (plan := self._current) is None:
            return None
        if plan.may_adjust_admission:
            return follow(plan.run, k, observation)
        return Controls(float(plan.run.price[k]), float(plan.run.admission[k]))

    def _plan_is_due(self, arrival_rate: float) -> bool:
        age, plan = self._age, self._current and self._current.run
        if is_due(plan, age, self._spans, self._window, arrival_rate, self._service_rate):
            return True
        if plan is None or age < SOONEST_FOR_DRIFT * self._spans.between_plans:
            return False
        system = self._system
        return system.rate_limited and system.posting.hold == 1 and self._has_drifted(plan)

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
        if self._planner.follows_each_class:
            waiting, split = map(self._estimate.among_all_classes, (waiting, split))
        initial = Initial.model_construct(
            queue=observation.queue, price=self._price, admission=self._admission
        )
        arrivals = arrival_rates[:, None] * split
        overstating = self._outlook(observation.waiting).overstating
        return Situation(
            observation.time,
            initial,
            waiting,
            arrivals,
            self._service_rate,
            self._ledger,
            overstating,
        )

    def _replan(self, observation: Observation) -> None:
        rest = None
        if self._current is not None:
            old = self._current.run
            rest = old.price[self._age :], old.admission[self._age :]
        now = self._situation(observation, self._forecaster.expected(observation, self._spans.plan))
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
