"""A built-in controller: an estimator, a policy that proposes, and a safety filter.

The estimator turns observations into bounds and a best guess. The policy may use the guess to
propose controls. The filter alone decides, from the bounds, so no policy can break its promise.
"""

import math
from typing import TYPE_CHECKING, NamedTuple, Protocol

from fairocp.control.estimators import Estimator
from fairocp.control.following import Timetable
from fairocp.control.messages import Decision, Observation
from fairocp.control.step import Proposal, Step
from fairocp.model.controls import Controls
from fairocp.model.fairness import Caution
from fairocp.model.system import System

if TYPE_CHECKING:
    import pandas as pd

NEARLY_LOWEST = 1e-3
"""A price within this share of the range earns as little as the lowest."""
SHORTEST_SPELL = 10
"""A spell at the lowest price is long if it outlasts a fairness window, and this many windows."""


class Strictness(NamedTuple):
    """How a safety filter will count losses, for a plan to allow for."""

    overstating: float = 1.0
    """The factor by which it counts an expected loss too heavily."""
    caution: Caution | None = None


class SafetyFilter(Protocol):
    def reset(self) -> None: ...

    def open(self, step: Step) -> None:
        """Work out what the window may spend, once the estimator has seen it."""

    def strictness(self) -> Strictness: ...

    def decide(self, step: Step, proposal: Proposal | None) -> tuple[Controls, int | None]:
        """Safe controls, and the quota. Without a proposal, the best for this one window."""

    def why_lowest(self, step: Step) -> str | None:
        """What ruled out a price above the lowest that was just decided; None if nothing did."""


class Policy:
    """This one proposes nothing, and so leaves each window to the filter."""

    timetable: Timetable | None = None
    """The prices that it has posted in advance."""
    observes_classes = False

    def reset(self) -> None:
        """Forget the past."""

    def check(self, observation: Observation) -> None:
        """Refuse an observation before anything has changed."""

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal | None:
        return None

    def review(self, step: Step) -> None:
        """See what has become of the proposal."""

    def plan_table(self) -> "pd.DataFrame | None":
        return None


class Composed:
    """`system` is what the controller assumes. It never sees the plant's own."""

    def __init__(
        self, name: str, system: System, estimator: Estimator, policy: Policy, safety: SafetyFilter
    ) -> None:
        self.name, self._system = name, system
        self._estimator, self._policy, self.safety = estimator, policy, safety
        self.observes_classes = estimator.observes_classes or policy.observes_classes
        self.reset()

    def reset(self) -> None:
        """Forget the past, to start again from the scenario's initial state."""
        self._step = Step(self.name, self._system)
        self._spell = 0
        """The windows in which a higher price was wanted, since one was last posted."""
        for part in (self._estimator, self._policy, self.safety):
            part.reset()

    def step(self, observation: Observation) -> Decision:
        step = self._step
        self._policy.check(observation)
        self._estimator.check(observation)
        step.begin(observation)
        self._estimator.see(step)
        self.safety.open(step)
        proposal = self._policy.propose(step, self.safety)
        chosen, quota = self.safety.decide(step, proposal)
        if proposal and proposal.promised and chosen.price < proposal.price - step.price_rounding:
            step.mark("price_cut")
        self._watch_spell(step, proposal, chosen.price)
        step.end(chosen, quota)
        self._policy.review(step)
        ranges = self._estimator.waiting_range
        return Decision(*chosen, step.status, ranges, quota, step.tally.unfairness)

    def _watch_spell(self, step: Step, proposal: Proposal | None, price: float) -> None:
        """Warn if the filter holds the price at its lowest for long, while users come."""
        low, high = self._system.control_range
        lowest = low.price + NEARLY_LOWEST * (high.price - low.price)
        wanted = high.price if not proposal or proposal.held_by else min(proposal.price, high.price)
        if price > lowest:
            self._spell = 0
        elif wanted > lowest and step.seen.arrival_rate:
            self._spell += 1
        if self._spell > max(math.ceil(self._system.lag), SHORTEST_SPELL):
            self._spell = 0
            if reason := self.safety.why_lowest(step) or (proposal and proposal.held_by):
                message = f"held at the lowest price for over a fairness window, because {reason}"
                step.warn("lowest", message)

    @property
    def plan(self) -> "pd.DataFrame | None":
        """The run that the current plan expects, a row for each window; None without a plan."""
        return self._policy.plan_table()

    @property
    def timetable(self) -> Timetable | None:
        return self._policy.timetable
