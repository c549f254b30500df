"""The `System` that a controller may know, and the `Case` that it will meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fairocp.arrays import Array
from fairocp.model.behaviour import Behaviour, Factors, UserClass, scaled
from fairocp.model.controls import ControlRange, Controls, Posting
from fairocp.model.fairness import FairnessLimit
from fairocp.model.service import ServiceLaw
from fairocp.model.settings import Barrier, Control, Costs, Initial, Robust, Surge, Users

TOLERANCE = 1e-6
"""A limit counts as held within this: relative for the queue, absolute for the unfairness."""


@dataclass(frozen=True)
class System:
    """What is known of the service and its users at time 0: no demand, and no later service rate.

    Controllers are built from this alone, so they cannot read the future.
    """

    classes: tuple[UserClass, ...]
    control: Control
    posting: Posting
    costs: Costs
    users: Users
    barrier: Barrier
    surge: Surge
    robust: Robust
    initial: Initial
    first_service_rate: float
    """μ* in the first window."""
    service_scale: float
    """A typical μ*, never zero, by which models are scaled and sized."""
    service_varies: bool
    """Whether μ* is given as a profile, so that each observation must state it."""
    critical_queue: float
    capacity: float
    fairness: FairnessLimit
    backlog_scale: float = 0.0
    """A large backlog, by which meshes and tables are sized for users who see it."""
    trickle: tuple[float, ...] = ()
    """y at time 0, for a plan that starts within a run."""

    @cached_property
    def step(self) -> float:
        """The decision window T_d."""
        return self.control.decision_window

    def time_of(self, k: int) -> float:
        """Decision time k as a table shows it, without the product's rounding error."""
        return float(f"{k * self.step:.15g}")

    @cached_property
    def whole(self) -> bool:
        """Whether users come one at a time."""
        return self.users.kind == "whole"

    @property
    def room_gate(self) -> bool:
        """Whether the plant itself keeps whole users out of a full queue."""
        return self.whole and self.users.gate == "room"

    @property
    def places(self) -> int:
        """The whole users who fit in the service queue."""
        return math.floor(self.capacity)

    @cached_property
    def behaviour(self) -> Behaviour:
        return Behaviour(self.classes)

    @cached_property
    def quoted(self) -> bool:
        """Whether users pay the price that they saw on arrival."""
        return self.control.charge == "quoted"

    @property
    def first_quote(self) -> float:
        """What each user who waits at time 0 owes under a quote."""
        return self.control.price_min if self.initial.price is None else self.initial.price

    @cached_property
    def as_in_paper(self) -> bool:
        """Whether nobody balks, minds the backlog or holds a quote."""
        return not (self.behaviour.balks or self.behaviour.sees_backlog or self.quoted)

    @cached_property
    def has_base_loss(self) -> bool:
        """Whether the unfairness can rise at the lowest price."""
        lowest, behaviour = self.control_range.low.price, self.behaviour
        loses = behaviour.dropout(lowest).any() or behaviour.balking(lowest).any()
        return bool(loses or behaviour.sees_backlog or self.fairness.waiting_weight)

    @cached_property
    def threshold(self) -> float:
        """θ."""
        return self.fairness.threshold

    @cached_property
    def lag(self) -> float:
        """T_I in decision windows, exactly whole where only rounding says otherwise."""
        lag = self.fairness.window / self.step
        return float(round(lag)) if math.isclose(lag, round(lag), rel_tol=1e-10) else lag

    @cached_property
    def names(self) -> list[str]:
        return [user.name for user in self.classes]

    @cached_property
    def initial_waiting(self) -> Array:
        return np.array([user.initial_waiting for user in self.classes])

    @cached_property
    def initial_trickle(self) -> Array:
        return np.array(self.trickle) if self.trickle else np.zeros(len(self.classes))

    @cached_property
    def largest_moves(self) -> Controls:
        """How far the price may move from one hold to the next, and α from window to window."""
        return Controls(
            (self.control.price_rate_limit or math.inf) * (self.step * self.posting.hold),
            (self.control.admission_rate_limit or math.inf) * self.step,
        )

    @cached_property
    def full_range(self) -> ControlRange:
        """What any policy may do."""
        control = self.control
        return ControlRange(
            Controls(control.price_min, 0.0), Controls(control.price_max, control.admission_max)
        )

    @cached_property
    def spans(self) -> Controls:
        """The width of each control's range, never zero."""
        low, high = self.full_range
        return Controls(high.price - low.price or high.price, high.admission)

    def distance(self, one: Controls, other: Controls) -> float:
        """In units of each control's range."""
        price, admission = one.price - other.price, one.admission - other.admission
        return math.hypot(price / self.spans.price, admission / self.spans.admission)

    @cached_property
    def control_range(self) -> ControlRange:
        """The same for a policy that keeps to the price levels."""
        (low, high), levels = self.full_range, self.posting.levels
        if not levels:
            return self.full_range
        return ControlRange(low._replace(price=levels[0]), high._replace(price=levels[-1]))

    @cached_property
    def first_range(self) -> ControlRange:
        """What the rate limits, and a hold that is running, allow in the first window."""
        allowed = self.range_after(self.initial.price, self.initial.admission)
        if self.initial.price is None or self.posting.may_change(0):
            return allowed
        return allowed.at_price(self.initial.price)

    def range_after(self, price: float | None, admission: float | None) -> ControlRange:
        """What the rate limits allow after these controls. One that is None may go anywhere."""
        if not self.rate_limited:
            return self.control_range
        (low_price, low_admission), (high_price, high_admission) = self.control_range
        moves = self.largest_moves
        if price is not None:
            reachable = (price - moves.price, price + moves.price)
            low_price, high_price = [min(max(end, low_price), high_price) for end in reachable]
        if admission is not None:
            low_admission = max(low_admission, admission - moves.admission)
            high_admission = min(high_admission, admission + moves.admission)
        return ControlRange(
            Controls(low_price, low_admission), Controls(high_price, high_admission)
        )

    @cached_property
    def rate_limited(self) -> bool:
        return min(self.largest_moves) < math.inf

    @cached_property
    def fastest_drain(self) -> float:
        """The most that any f_i + α can be, up to `backlog_scale`."""
        fastest = self.behaviour.dropout(self.control.price_max, self.backlog_scale).max()
        return self.control.admission_max + float(fastest)

    def service(self, max_rate: float) -> ServiceLaw:
        """μ(q) in a window with this μ*."""
        return ServiceLaw(max_rate, self.critical_queue)

    def dropout_table(self, points: int) -> tuple[Array, Array]:
        """Evenly spaced prices over the allowed range, and a row of dropout rates for each."""
        prices = np.linspace(self.control.price_min, self.control.price_max, points)
        return prices, self.behaviour.dropout_at(prices)

    def with_limit(self, **changes: Any) -> "System":
        """The same system, with these fields of its fairness limit changed."""
        return replace(self, fairness=replace(self.fairness, **changes))

    def scaled(self, factors: Factors) -> "System":
        """The same system, with users who differ from its own by these factors."""
        return replace(self, classes=tuple(scaled(user, factors) for user in self.classes))

    def of_classes(self, chosen: Sequence[int]) -> "System":
        return replace(self, classes=tuple(self.classes[i] for i in chosen), trickle=())

    def planned_as(self, chosen: Sequence[int]) -> tuple["System", Array]:
        """The system in which these classes stand for all, and a matrix from them to its classes.

        Every trickle counts, so with those the other classes stay, and have no users.
        """
        if self.fairness.by_trickle:
            return self, np.eye(len(self.classes))[list(chosen)]
        return self.of_classes(chosen), np.eye(len(chosen))

    def starting_at(
        self, initial: Initial, waiting: Array, trickle: Array | None = None
    ) -> "System":
        """The same system from another state, with these demand queues and trickles."""
        users = zip(self.classes, waiting.tolist(), strict=True)
        classes = tuple(user.model_copy(update={"initial_waiting": count}) for user, count in users)
        trickles = (
            tuple(trickle.tolist()) if trickle is not None and self.fairness.by_trickle else ()
        )
        return replace(self, classes=classes, initial=initial, trickle=trickles)

    def within(self, allowed: ControlRange) -> "System":
        """The same system with narrower ranges, and with those of its levels that fit in them."""
        low, high = allowed
        ranges = {"price_min": low.price, "price_max": high.price, "admission_max": high.admission}
        levels = tuple(level for level in self.posting.levels if low.price <= level <= high.price)
        if self.posting.levels and not levels:
            return self
        posting = replace(self.posting, levels=levels)
        return replace(self, control=self.control.model_copy(update=ranges), posting=posting)

    @cached_property
    def support(self) -> list[list[int]]:
        """For each fairness index, the classes that can count towards it."""
        return self.fairness.support(np.full(len(self.classes), self.service_scale))


@dataclass(frozen=True, eq=False)
class Case:
    """A system with the arrival rates (window, class) and service rates μ* (window) to come."""

    system: System
    arrivals: Array
    service_rates: Array
    assumed: "Case | None" = None
    """What the controllers were built for, if this case differs from it."""
    differs_from: int = 0
    """The first window in which it does."""

    @classmethod
    def steady(cls, system: System, arrivals: Array, service_rate: float, windows: int) -> "Case":
        return cls(system, np.tile(arrivals, (windows, 1)), np.full(windows, service_rate))

    @property
    def windows(self) -> int:
        return len(self.arrivals)

    def behaviour_in(self, k: int) -> Behaviour:
        early = self.assumed is not None and k < self.differs_from
        return (self.stated if early else self).system.behaviour

    @property
    def stated(self) -> "Case":
        """As the controllers were told of it."""
        return self.assumed or self

    @cached_property
    def known_as(self) -> list[int] | None:
        """Each class's place among the `stated` ones; None if those lack one."""
        names, known = self.system.names, self.stated.system.names
        return list(map(known.index, names)) if set(names) <= set(known) else None

    def same_as(self, other: "Case") -> bool:
        return (
            self.system == other.system
            and np.array_equal(self.arrivals, other.arrivals)
            and np.array_equal(self.service_rates, other.service_rates)
        )

    @cached_property
    def weights(self) -> Array:
        """The fairness weights (window, index, class)."""
        return self.system.fairness.weights_by_window(self.arrivals, len(self.system.support))
