"""Any controller as a policy behind a safety filter: its decisions are only proposals."""

import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from fairocp.control.controller import Policy, SafetyFilter
from fairocp.control.loop import check_kind, sees_classes
from fairocp.control.messages import PROPOSING, Controller
from fairocp.control.step import Proposal, Step
from fairocp.model.system import TOLERANCE

if TYPE_CHECKING:
    import pandas as pd


def _number(given: object) -> float:
    try:
        return float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _within(number: float, low: float, high: float) -> float:
    """What is no number counts as the lowest."""
    return min(number, high) if number > low else low


class Proposing(Policy):
    def __init__(self, controller: Controller) -> None:
        self._controller, self.observes_classes = controller, sees_classes(controller)
        self.timetable = getattr(controller, "timetable", None)

    def reset(self) -> None:
        if hasattr(self._controller, "reset"):
            self._controller.reset()

    def plan_table(self) -> "pd.DataFrame | None":
        return getattr(self._controller, "plan", None)

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal:
        seen, system = step.seen, step.system
        if step.before and (seen.price is None or seen.admission is None):
            # The controller would otherwise take it that its own decision was applied.
            seen = replace(seen, price=step.price, admission=step.admission)
        token = PROPOSING.set(True)
        try:
            decision = self._controller.step(seen)
        finally:
            PROPOSING.reset(token)
        check_kind(decision, system, seen.time)
        quota = None if decision.quota is None else _number(decision.quota)
        self._asked = asked = Proposal(_number(decision.price), _number(decision.admission), quota)
        self._status, (low, high) = decision.status, system.full_range
        return Proposal(
            _within(asked.price, low.price, high.price),
            _within(asked.admission, low.admission, high.admission),
            None if quota is None else math.floor(_within(quota, 0, sys.maxsize)),
            promised=self.timetable is not None,
        )

    def review(self, step: Step) -> None:
        """A change within `TOLERANCE`, such as a float32's rounding, leaves no mark."""
        asked, applied, highest = self._asked, step.last, step.system.full_range.high
        if not (
            abs(applied.price - asked.price) <= TOLERANCE * highest.price
            and abs(applied.admission - asked.admission) <= TOLERANCE * highest.admission
            and asked.quota in (None, step.quota)
        ):
            step.mark("filtered")
        elif step.status == "ok":
            step.status = self._status
