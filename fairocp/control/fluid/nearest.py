"""The guard for a fluid as a plain filter: of the controls that it would accept, the nearest."""

import math
from collections.abc import Iterator
from dataclasses import replace

from fairocp.arrays import Array
from fairocp.control.fluid.estimators import FromAggregates
from fairocp.control.fluid.guard import Attempt, Extending, Guard
from fairocp.control.fluid.reserve import Reserve
from fairocp.control.step import Step
from fairocp.model.controls import ControlRange, Controls
from fairocp.ocp.problem2 import WindowProblem


class NearestGuard(Guard):
    """`problem` seeks the nearest controls. The run is expected to end at the `horizon`."""

    def __init__(
        self,
        estimator: FromAggregates,
        problem: WindowProblem,
        extending: Extending,
        horizon: float,
    ) -> None:
        super().__init__(estimator, problem, extending)
        self._horizon = horizon

    def _take(self, problem: WindowProblem) -> None:
        super()._take(problem)
        unlimited = self._system.control.model_copy(update={"admission_rate_limit": None})
        self._open_gate = Reserve.of(replace(self._system, control=unlimited))
        """Under a rate limit the reserve counts on no admission, yet users can be admitted."""

    def _check_barrier_start(self, step: Step) -> None:
        """It has no barrier."""

    def _choose(
        self, plan: Controls | None, cap: Array | None, *, barrier: bool
    ) -> Controls | None:
        assert plan is not None
        self._problem.wanted[:] = plan
        attempts: list[Attempt] = []
        for allowed in self._by_rank():
            attempts = list(self._attempts(cap, self._at_levels(allowed), [False]))
            if chosen := self._nearest(plan, attempts):
                return chosen
        # The last resort is the safest action, and only Ipopt may rule that out.
        last = min(attempts, key=lambda one: (one.allowed.low.price, not one.safest))
        self._took_safest = last.safest
        return self._solve(last, confirm=True)

    def _by_rank(self) -> Iterator[ControlRange]:
        """A held price and the rate limits are given up only if no controls keep them."""
        held, smooth = self._step.held_price, self._step.smooth
        lowest = self._system.control_range.low.price
        if held is not None:
            yield from self._ranges(smooth.at_price(held), held, None)
            smooth = smooth.at_prices(lowest, max(held, lowest))
        yield from self._ranges(smooth, lowest, None)

    def _at_levels(self, allowed: ControlRange) -> list[ControlRange]:
        low, high, rounding = allowed.low.price, allowed.high.price, self._step.price_rounding
        if not (levels := self._system.posting.levels) or low == high == self._step.held_price:
            return [allowed]
        return [allowed.at_price(one) for one in levels if low - rounding <= one <= high + rounding]

    def _nearest(self, wanted: Controls, attempts: list[Attempt]) -> Controls | None:
        """No answer is nearer than the nearest point of its range, so few need a solve."""
        distance, best, shortest = self._system.distance, None, math.inf
        if len(attempts) > 1:
            attempts = sorted(attempts, key=lambda one: distance(one.allowed.clip(wanted), wanted))
        for attempt in attempts:
            point = attempt.allowed.clip(wanted)
            if best and distance(point, wanted) >= shortest:
                break
            self._pose(attempt)
            answer = point if self._solver.accepts(point) else self._solve(attempt, confirm=False)
            if answer and (length := distance(answer, wanted)) < shortest:
                best, shortest, self._took_safest = answer, length, attempt.safest
        return best

    def _not_holding_back(self, allowed: ControlRange) -> ControlRange:
        """A policy may hold users back only while the open gate could still make up for it.

        An overload never gives that backlog back, unless a price can turn users away at the door.
        """
        step, outlook, system = self._step, self._outlook, self._system
        lasting = 0.0 if system.behaviour.balks else max(self._horizon - step.seen.time, 0.0)
        if self._open_gate.may_hold_back(outlook, step.service_rate, lasting):
            return allowed
        least = self._open_gate.admission(step.seen.waiting, outlook.arriving, step.service_rate)
        low, high = allowed
        return ControlRange(allowed.clip(low._replace(admission=least)), high)
