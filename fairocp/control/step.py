"""The decision at hand, as every part of a controller sees it, and the marks that it can get."""

import math
import warnings
from typing import NamedTuple

from fairocp.control.messages import Observation
from fairocp.control.tally import Tally
from fairocp.errors import FairocpWarning, InputError
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.flows import admission_met
from fairocp.model.settings import Initial
from fairocp.model.system import System

MOVE_ROUNDING = 1e-9
"""The share of a control's range by which a move may pass its rate limit unmarked."""

STATUSES = (
    "ok",
    "no_barrier",
    "filtered",
    "no_plan",
    "unexplained",
    "rate_limit",
    "price_cut",
    "unmet",
    "fallback",
    "over_limit",
)
"""From the lightest to the gravest. A step gets the gravest that applies."""


class Proposal(NamedTuple):
    """What a policy asks of a window. The safety filter may change either control."""

    price: float
    admission: float
    quota: float | None = None
    """For whole users. Without one, all are admitted who fit."""
    patience: float = 0.0
    """For whole users: if this share of the price cannot be had, nobody is admitted."""
    longest_queue: float = math.inf
    """A limit on q, which counts where it is under the capacity."""
    promised: bool = False
    """Whether users were told this price, so that a lower one is a cut."""
    held_by: str | None = None
    """What keeps the policy itself from asking for a higher price."""


class Step:
    """`begin` takes in each observation, and `end` the controls that were decided."""

    seen: Observation
    before: Observation | None
    """The last observation; None at the first step."""
    last: Controls
    """The controls of the last window, once one has passed."""

    def __init__(self, name: str, system: System) -> None:
        self._name, self.system = name, system
        self.price, self.admission = system.initial.price, system.initial.admission
        """The controls of the last window."""
        self.quota: int | None = None
        self.price_rounding = MOVE_ROUNDING * system.control.price_max
        self._time: float | None = None
        self._warned: set[str] = set()
        self.tally = Tally(system)

    def begin(self, observation: Observation) -> None:
        self._check(observation)
        self.count(observation)
        told = observation.service_rate
        self.service_rate = self.system.first_service_rate if told is None else told
        self.window = round(observation.time / self.system.step)
        """The number of the coming window."""
        self.held_price = None if self.system.posting.may_change(self.window) else self.price
        """The price of a hold that is running."""
        self.smooth = self.system.range_after(self.price, self.admission)
        """What the rate limits allow."""

    def count(self, observation: Observation) -> None:
        """The part of `begin` that keeps the count of I, and that refuses nothing."""
        self.before = None if self._time is None else self.seen
        self.seen, self._time, self.status = observation, observation.time, "ok"
        decided = self.price, self.admission
        if observation.price is not None:
            self.price = observation.price
        if observation.admission is not None:
            self.admission = observation.admission
        self.as_decided = decided == (self.price, self.admission)
        """Whether the last window was held as it was decided."""
        if not (self.as_decided or self.price is None or self.admission is None):
            self.last = Controls(self.price, self.admission)
        if self.before and self.system.fairness.by_trickle:
            self.tally.count_trickles(self.last.price, self.admission_met, self.last_backlog)
        elif self.before:
            self.tally.count(self.before, observation, self.waited)
        if self.tally.over:
            self.mark("over_limit")
            if "over_limit" not in self._warned:
                self.warn("over_limit", self._over_limit())

    def _over_limit(self) -> str:
        system = self.system
        message = (
            f"by its own count the unfairness is {self.tally.unfairness:.4g}, over "
            f"fairness.threshold {system.threshold:g}; such steps are marked over_limit"
        )
        if system.whole:
            message += f", and up to {100 * system.users.risk:g}% of all are within users.risk"
        return message

    def end(self, chosen: Controls, quota: int | None) -> None:
        self.last, self.quota = chosen, quota
        self.price, self.admission = chosen

    def _check(self, observation: Observation) -> None:
        system, control = self.system, self.system.control
        time, price, admission = observation.time, observation.price, observation.admission
        if self._time is not None and abs(time - self._time - system.step) > system.step / 2:
            raise InputError(
                f"time {time:g} does not follow {self._time:g} by one decision window "
                f"({system.step:g}); step once a window, or reset() to start again"
            )
        if price is not None and not control.price_min <= price <= control.price_max:
            raise InputError(f"price {price:g} is outside control.price_min and control.price_max")
        if admission is not None and admission > control.admission_max:
            raise InputError(f"admission {admission:g} is above control.admission_max")
        if observation.service_rate is None and system.service_varies:
            raise InputError(
                "service.max_rate varies in time, so each observation needs its service_rate"
            )

    @property
    def last_backlog(self) -> float:
        """The backlog that was posted with the last window's price."""
        return (self.before or self.seen).waiting

    @property
    def admitted(self) -> float:
        """The users who were admitted in the last window, by the balance of the backlog."""
        seen, before = self.seen, self.before or self.seen
        arrived = before.arrival_rate * self.system.step if seen.arrived is None else seen.arrived
        return max(before.waiting + arrived - seen.dropped - seen.waiting, 0.0)

    @property
    def waited(self) -> float:
        """∫ z over the last window, as it was measured or else as the counts suggest."""
        if self.seen.waited is not None:
            return self.seen.waited
        by_backlog = (self.last_backlog + self.seen.waiting) / 2 * self.system.step
        return max(by_backlog, self.admitted / self.admission) if self.admission else by_backlog

    @property
    def admission_met(self) -> float:
        """The α that the trickles met in the last window."""
        posted = self.last.admission
        return admission_met(self.admitted, self.waited, posted) if self.system.whole else posted

    @property
    def initial(self) -> Initial:
        """The present, as the start of a plan."""
        return Initial.model_construct(
            queue=self.seen.queue, price=self.price, admission=self.admission
        )

    def mark(self, status: str) -> None:
        if STATUSES.index(status) > STATUSES.index(self.status):
            self.status = status

    def warn(self, topic: str, message: str) -> None:
        """Warn of each topic once a run."""
        if topic not in self._warned:
            self._warned.add(topic)
            message = f"{self._name}, t = {self._time:g}: {message}"
            warnings.warn(message, FairocpWarning, stacklevel=5)

    def mark_moves(
        self, chosen: Controls, trouble: str | None = None, *, extended: bool = False
    ) -> None:
        """Mark controls that cut a held price or break a rate limit."""
        if self.held_price is not None and chosen.price < self.held_price:
            self.mark("price_cut")
        elif self.system.rate_limited and not self._within(self.smooth, chosen):
            cause = (
                "to capacity, fairness or extend_window" if extended else "to capacity or fairness"
            )
            cause = f"because {trouble}" if trouble else cause
            self.warn("rate", f"a rate limit gives way {cause}; such steps are marked rate_limit")
            self.mark("rate_limit")

    def _within(self, allowed: ControlRange, chosen: Controls) -> bool:
        nearest = allowed.clip(chosen)
        rounding = MOVE_ROUNDING * self.system.control.admission_max
        return (
            abs(chosen.price - nearest.price) <= self.price_rounding
            and abs(chosen.admission - nearest.admission) <= rounding
        )
