"""`lookahead`: plan over a receding horizon from aggregates and a forecast, and follow the plan."""

from typing import TYPE_CHECKING

import numpy as np

from fairocp.arrays import Array
from fairocp.control.controller import Policy, SafetyFilter, Strictness
from fairocp.control.estimators import MixEstimate
from fairocp.control.fluid.estimators import FromAggregates
from fairocp.control.following import FULLY_OPEN, plan_table
from fairocp.control.forecast import Forecaster, far_apart
from fairocp.control.planner import RATE_LIMITED_MARGIN, Plan, RulePlanner, Situation, Spans
from fairocp.control.step import Proposal, Step
from fairocp.control.whole.estimators import CountsInTotal
from fairocp.control.whole.pace import Paced
from fairocp.control.whole.planner import WholePlanner
from fairocp.model.system import System
from fairocp.plant.fluid import Plant

if TYPE_CHECKING:
    import pandas as pd

SOONEST_FOR_SURPRISE, SOONEST_FOR_DRIFT = 1 / 4, 1 / 16
"""The shares of the time between plans that must pass before an early one, to bound their cost."""
BEHIND = 0.25
"""Of a window's even share of the fairness budget. A plan that has spent so much less is behind."""
NEW_SPLIT = 0.15
"""With balking or base loss, a plan is renewed once a class's likely share moves this much."""
PULSING = 1.3
"""A plan is made for a fluid, and chance takes much of what pulses gain. So they must promise this
many times what a steady price does."""


class RecedingHorizon(Policy):
    def __init__(
        self,
        estimator: FromAggregates | CountsInTotal,
        forecaster: Forecaster,
        planner: RulePlanner,
        spans: Spans,
    ) -> None:
        self._estimator, self._forecaster = estimator, forecaster
        self._planner, self._spans = planner, spans
        self._planned_for = estimator.system

    def reset(self) -> None:
        self._planner.reset()
        self._forecaster.reset()
        self.plan: Plan | None = None
        self._age = self._spans.between_plans
        """The windows since the last plan. A first one is due at once."""

    def plan_table(self) -> "pd.DataFrame | None":
        return self.plan and plan_table(self.plan.run, self._first_window)

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal | None:
        self._forecaster.see(step.seen.arrival_rate)
        if self._planner.follows_each_class:
            self._planner.observe(self._present(step))
        if self._has_learnt() or self._is_due(step):
            self._replan(step, safety.strictness())
        plan, k = self.plan, self._age
        self._age += 1
        if plan is None or plan.unsolved or plan.broken:
            step.mark("no_plan")
        if plan is None:
            return None
        if plan.rule:
            return plan.rule(k, self._present(step))
        proposal = plan.following(plan.run, k, step.seen)._replace(longest_queue=plan.longest_queue)
        if self._is_behind(step.system, plan.run, k):
            top = step.system.control_range.high.price
            if step.system.fairness.waiting_weight:
                top = float(plan.run.price[: round(step.system.lag) + 1].max())
            return proposal._replace(price=top)
        return proposal

    def _is_behind(self, system: System, run: Plant, k: int) -> bool:
        """Whether to spend now what the reserve refused earlier. A plan does not know of that."""
        free = not (system.posting.restricted or system.rate_limited or system.behaviour.balks)
        if not (free and system.has_base_loss) or system.whole or self._planner.follows_each_class:
            return False
        # With linear dropout, a burst at an open gate gains nothing on the guard's even spending.
        if system.fairness.waiting_weight and system.behaviour.linear:
            return bool(run.admission[k] >= system.control.admission_max / 2)
        is_open = run.admission[k] >= FULLY_OPEN * system.control.admission_max
        return bool(is_open and self._overspent(run, k) < -BEHIND * system.threshold / system.lag)

    def _overspent(self, run: Plant, k: int) -> float:
        """In the index that the plan spends most."""
        since = self._estimator.ledger.booked - self._booked
        return float((since - run.spent[k])[run.spent[-1].argmax()])

    def _has_learnt(self) -> bool:
        """Whether the estimator has a new model of the users. If so, the planner gets it."""
        system, planner = self._estimator.system, self._planner
        if system is self._planned_for:
            return False
        self._planned_for, standing_in = system, self._estimator.mix.classes
        planner.plan_for(
            system if planner.follows_each_class else system.planned_as(standing_in)[0]
        )
        return True

    def _is_due(self, step: Step) -> bool:
        age, between, system = self._age, self._spans.between_plans, step.system
        if age >= between:
            return True
        if self.plan is None:
            return False
        run, hold = self.plan.run, system.posting.hold
        # A price that will be held is worth the latest news.
        if age >= run.window or (hold > 1 and not step.window % hold):
            return True
        if age >= SOONEST_FOR_SURPRISE * between and (
            far_apart(step.seen.arrival_rate, run.case.arrivals[age].sum())
            or far_apart(step.service_rate, run.case.service_rates[0])
        ):
            return True
        # A rule corrects itself, and a held price cannot be corrected.
        if self.plan.rule or hold > 1 or age < SOONEST_FOR_DRIFT * between:
            return False
        if (system.behaviour.balks or system.has_base_loss) and abs(
            self._estimator.mix.split - self._split
        ).max() > NEW_SPLIT:
            return True
        return system.rate_limited and self._has_drifted(step, run)

    def _has_drifted(self, step: Step, run: Plant) -> bool:
        """Whether the plant has used half of the plan's margin on θ, or all of that on q."""
        overspent = self._overspent(run, self._age)
        overfull = step.seen.queue - run.queue[self._age]
        return bool(
            overspent / (step.system.threshold or 1.0) > RATE_LIMITED_MARGIN / 2
            or overfull / step.system.capacity > RATE_LIMITED_MARGIN
        )

    def _present(self, step: Step) -> Situation:
        return self._situation(step, np.array([step.seen.arrival_rate]), Strictness())

    def _situation(self, step: Step, arrival_rates: Array, strictness: Strictness) -> Situation:
        mix, initial = self._estimator.mix, step.initial
        waiting, split = mix.waiting(step.seen.waiting), mix.split
        if self._planner.follows_each_class:
            assert isinstance(mix, MixEstimate)
            waiting, split = map(mix.among_all_classes, (waiting, split))
        elif step.system.fairness.by_trickle:
            waiting, split = np.array([waiting, split]) @ step.system.planned_as(mix.classes)[1]
        if step.system.whole and initial.queue > step.system.capacity:
            initial = initial.model_copy(update={"queue": step.system.capacity})
        arrivals, ledger = arrival_rates[:, None] * split, self._estimator.ledger
        now = Situation(
            step.seen.time, initial, waiting, arrivals, step.service_rate, ledger, *strictness
        )
        return now._replace(trickle=self._estimator.trickle)

    def _replan(self, step: Step, strictness: Strictness) -> None:
        rest = None
        if self.plan is not None:
            old = self.plan.run
            rest = old.price[self._age :], old.admission[self._age :]
        expected = self._forecaster.expected(step.seen, self._spans.plan)
        self.plan = plan = self._planner.plan(self._situation(step, expected, strictness), rest)
        self._age, self._first_window = 0, step.window
        self._split = self._estimator.mix.split
        self._booked = self._estimator.ledger.booked
        if plan is None:
            trouble = "Ipopt found no plan; acting as robust"
        elif plan.broken:
            names = ", ".join(plan.broken)
            trouble = f"found no plan that holds {names}; following the one that comes closest"
        elif plan.unsolved:
            trouble = "Ipopt found no plan; following the best guess"
        else:
            return
        step.warn("plan", f"{trouble} until the next, with such steps marked no_plan")


class PulsesOrPace(Policy):
    """For users who see the price but pay on admission. A steady price is best left to the pace."""

    def __init__(self, pulses: RecedingHorizon, pace: Paced) -> None:
        self._pulses, self._pace = pulses, pace

    def reset(self) -> None:
        self._pulses.reset()
        self._pace.reset()
        self._chosen: Policy = self._pace
        self._judged: Plan | None = None

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal | None:
        pulsed, paced = self._pulses.propose(step, safety), self._pace.propose(step, safety)
        plan = self._pulses.plan
        if plan is not None and plan is not self._judged:
            earning = plan.run.objective / (plan.run.window * step.system.step)
            pulsing = earning > PULSING * self._pace.earning
            self._judged, self._chosen = plan, self._pulses if pulsing else self._pace
        return paced if self._chosen is self._pace else pulsed

    def plan_table(self) -> "pd.DataFrame | None":
        return self._chosen.plan_table()


def pulses_or(
    pace: Paced, system: System, estimator: CountsInTotal, forecaster: Forecaster, spans: Spans
) -> Policy:
    planner = WholePlanner(system, estimator.mix.classes)
    pulses = RecedingHorizon(estimator, forecaster, planner, spans)
    return pulses if system.as_in_paper else PulsesOrPace(pulses, pace)
