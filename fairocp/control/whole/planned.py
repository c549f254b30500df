"""`lookahead` and `tariff` for whole users. Each passes a wish to `robust`'s guard."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fairocp.arrays import Array
from fairocp.control.estimate import MixEstimate
from fairocp.control.following import FULLY_OPEN, follow, plan_table
from fairocp.control.forecast import Forecaster
from fairocp.control.messages import Decision, Forecast, Observation
from fairocp.control.planner import Situation, is_due, spans
from fairocp.control.tariff import Timetable
from fairocp.control.whole.planner import LiveRule, WholePlanner
from fairocp.control.whole.pricing import Wish
from fairocp.control.whole.robust import WholeRobust
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.plant.fluid import Plant
from fairocp.scenario.schema import Lookahead

if TYPE_CHECKING:
    import pandas as pd


TARIFF_DEVIATIONS, MOST_MARGIN = 1.0, 0.5
"""A tariff leaves this many standard deviations of a fairness window's dropouts unspent. With
twice as many its prices are cut less often, but under light load it earns a fifth less."""


def tariff_margin(expected: Case) -> float:
    """As a share of θ."""
    system = expected.system
    demand = max(float(expected.arrivals.sum(1).mean()), system.demand_floor)
    allowed = system.threshold * system.fairness_window * demand
    return min(TARIFF_DEVIATIONS / math.sqrt(allowed), MOST_MARGIN) if allowed else 0.0


def follow_by_quota(plan: Plant, k: int, observation: Observation) -> Wish:
    """The planned price of window k, and a quota that brings q to the plan's."""
    control = plan.system.control
    price, admission = float(plan.price[k]), float(plan.admission[k])
    if control.admission_rate_limit or admission >= FULLY_OPEN * control.admission_max:
        return Wish(*follow(plan, k, observation))
    inflow = float((admission * plan.exposure[k]).sum())
    shortfall = float(plan.queue[k]) - observation.queue
    # A pause between pulses stays a pause, unless the service is about to run dry.
    most = 2 * inflow + max(min(plan.queue[k], plan.system.critical_queue) - observation.queue, 0)
    return Wish(price, control.admission_max, min(max(inflow + shortfall, 0.0), most))


class WholeLookahead(WholeRobust):
    name = "lookahead"

    def __init__(self, system: System, settings: Lookahead, forecast: Forecast | None) -> None:
        self._spans = spans(system, settings)
        self._forecaster = Forecaster(settings, system.step, forecast)
        self._planner = WholePlanner(system, MixEstimate(system).classes)
        super().__init__(system)

    def reset(self) -> None:
        super().reset()
        self._planner.reset()
        self._forecaster.reset()
        self._run: Plant | None = None
        self._rule: LiveRule | None = None
        self._age = self._spans.between_plans

    @property
    def plan(self) -> "pd.DataFrame | None":
        """The run that the current plan expects, a row for each window; None before a step."""
        return self._run and plan_table(self._run, self._window + 1 - self._age)

    def _wish(self, observation: Observation) -> Wish:
        self._forecaster.see(observation.arrival_rate)
        seen = observation.arrival_rate, self._service_rate
        if is_due(self._run, self._age, self._spans, self._window, *seen):
            rates = self._forecaster.expected(observation, self._spans.plan)
            self._run, self._rule = self._planner.plan_with(self._situation(rates), self._caution())
            self._age = 0
        k = self._age
        self._age += 1
        if self._rule is not None:
            return self._rule.wish(k, self._situation(np.array([observation.arrival_rate])))
        assert self._run is not None
        return follow_by_quota(self._run, k, observation)

    def _situation(self, arrival_rates: Array) -> Situation:
        seen, mix = self._seen, self._mix
        initial = Initial.model_construct(
            queue=min(seen.queue, self._system.capacity),
            price=self._price,
            admission=self._admission,
        )
        error = self._system.robust.dropout_error
        return Situation(
            seen.time,
            initial,
            mix.waiting(seen.waiting),
            arrival_rates[:, None] * mix.split,
            self._service_rate,
            self._ledger,
            overstating=1 / (1 - error),
        )


class WholeTariff(WholeRobust):
    name = "tariff"

    def __init__(self, system: System, schedule: Plant) -> None:
        self.timetable = Timetable(schedule)
        super().__init__(system)

    def step(self, observation: Observation) -> Decision:
        k = self.timetable.window_at(observation.time)
        return self.timetable.marked(super().step(observation), k)

    def _wish(self, observation: Observation) -> Wish:
        return follow_by_quota(self.timetable.schedule, self._window, observation)
