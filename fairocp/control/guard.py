"""The guard: what keeps both limits at all times under `nominal`, `robust` and `lookahead`.

A ledger bounds what the past still counts in the unfairness. What is left is the coming window's
budget, and the window's problem finds the best controls within it and within the capacity. If there
are none, wishes are given up in order of rank: the barrier, the rate limits, and then the reserve
for base dropout. The limits themselves never are. docs/guarantee.md has the argument.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.control.messages import Decision, Observation
from fairocp.control.stepper import Stepper
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.fairness import ratio_ceiling
from fairocp.model.settings import Initial
from fairocp.model.system import TOLERANCE, Case, System
from fairocp.ocp.problem2 import CUSHION, WindowProblem

SPENT = 1e-8
"""A ledger this far over θ leaves nothing to spend. Less than that is the solver's rounding."""
FAST_SERVICE = 2
"""A service queue that settles this many times faster than λ1 + λ2 needs no slow approach."""


class Outlook(NamedTuple):
    """What the guard must know of the coming windows, beside what is in the window's problem."""

    most_waiting: float
    """An upper bound on z in this window."""
    base_cost: Array
    """The most that a waiting user adds to each integrand at the lowest price, within T_I + T_d."""
    most_arriving: float
    """An upper bound on K within T_I + T_d."""
    most_expected: float
    """The same for the K that the controller will then have to allow for."""
    overbooking: float = 1.0
    """The factor by which the ledger may come to overstate a window's dropouts."""
    overweighting: float = 1.0
    """The factor by which a dropout's weight exceeds that at the expected K."""

    @property
    def overstating(self) -> float:
        """The factor by which the guard will count an expected dropout too heavily."""
        return self.overbooking * self.overweighting


class Attempt(NamedTuple):
    """One version of the window's problem."""

    spending_cap: Array | float
    allowed: ControlRange
    barrier: bool


class Guard(Stepper):
    """A subclass fills the window's problem from an observation, between `_open` and `_decide`."""

    def __init__(self, system: System, problem: WindowProblem, indices: int) -> None:
        self._problem, self._on = problem, system.barrier.guard
        self._cushion = CUSHION if self._on else 1.0
        super().__init__(system, indices)
        has_base_dropout = bool(self._base_rates.any())
        self._keeps_reserve = self._on and has_base_dropout and math.isfinite(system.threshold)

    def reset(self) -> None:
        super().reset()
        self._known_fair = False
        """Whether the last window was held as decided, and is known to have kept I within θ."""
        self._queue_cap = math.inf
        """A limit on q that a plan asks for, which counts where it is under the capacity."""
        self._problem.condensed.point[:] = 0.0

    def _open(self, observation: Observation) -> bool:
        decided = self._price, self._admission
        passed = super()._open(observation)
        self._known_fair = self._known_fair and decided == (self._price, self._admission)
        if not passed:
            self._check_barrier_start(observation)
        return passed

    def _check_barrier_start(self, observation: Observation) -> None:
        system = self._system
        served = system.service(self._service_rate).rate(observation.queue)
        inflow = (self._admission or 0.0) * observation.waiting
        psi = served - inflow + system.barrier.lambda1 * (system.capacity - observation.queue)
        if psi < 0:
            rest = "the guard holds it instead" if self._on else "and the guard is off"
            message = f"ψ1 = {psi:.3g} < 0, so the barrier alone cannot hold the capacity; {rest}"
            self._warn("start", message)

    def _decide(self, outlook: Outlook, plan: Controls | None = None) -> Decision:
        """Solve the window. A `plan` caps both controls, and takes the barrier's place."""
        system, problem = self._system, self._problem
        problem.set_queue(self._queue, self._service_rate, outlook.most_waiting)
        problem.admission_before[0] = self._admission or 0.0
        problem.trouble = None

        overfull = self._on and self._queue > system.capacity * (1 + TOLERANCE)
        excess = self._ledger.unfairness() - system.threshold if self._on else 0.0
        # The ledger's bound on I can be looser than the last window's own, which still stands.
        fair = self._known_fair or excess <= TOLERANCE / 2
        smooth = system.range_after(self._price, self._admission)
        decision = None
        if fair and not overfull:
            problem.allowance[:] = self._allowance(excess) / outlook.overbooking
            decision = self._choose(outlook, smooth, plan)
        if decision is None:
            decision = self._fall_back(tried=fair and not overfull, overfull=overfull)
        elif mark := self._marked(
            Controls(decision.price, decision.admission), smooth, problem.trouble
        ):
            decision = dataclasses.replace(decision, status=mark)
        self._price, self._admission = decision.price, decision.admission
        self._known_fair = decision.status != "fallback"
        return decision

    def _choose(
        self, outlook: Outlook, smooth: ControlRange, plan: Controls | None
    ) -> Decision | None:
        """A held price is kept while any admission rate allows, and is otherwise only lowered."""
        system, cap = self._system, self._spending_cap(outlook)
        posting, held = system.posting, self._held_price
        # A price that was chosen with the future in view must not be second-guessed by one window.
        self._problem.counts_costs[0] = plan is None and posting.hold == 1

        def within(wanted: ControlRange, lowest_price: float) -> Decision | None:
            ranges = self._ranges(wanted, lowest_price, plan)
            return self._first_feasible(cap, ranges, wants_barrier=plan is None)

        lowest = system.control_range.low.price
        if not posting.restricted:
            return within(smooth, lowest)
        if held is not None:
            if decision := within(smooth.at_price(held), held):
                return decision
            smooth = smooth.at_prices(lowest, max(held, lowest))
        if plan is not None:
            smooth = smooth.at_prices(smooth.low.price, smooth.clip(plan).price)
        if posting.hold > 1 and (plan is None or held is not None):
            smooth = smooth.at_prices(smooth.low.price, self._keepable_price(outlook, smooth))
        free = within(smooth, lowest)
        if free is None or not posting.levels:
            return free
        for level in self._levels_by_preference(free.price, smooth):
            if decision := within(smooth.at_price(level), level):
                return decision
        return None

    def _levels_by_preference(self, best_price: float, smooth: ControlRange) -> list[float]:
        """From the best price downwards, but those that keep the rate limit before the others."""
        rounding, levels = self._price_rounding, self._system.posting.levels
        ceiling = max(smooth.high.price + rounding, levels[0])
        under = [level for level in levels[::-1] if level <= min(best_price + rounding, ceiling)]
        over = [level for level in levels if best_price + rounding < level <= ceiling]
        in_reach = [level for level in under if level >= smooth.low.price - rounding]
        return in_reach + over * (not in_reach) + under[len(in_reach) :]

    def _expected_case(self, initial: Initial, windows: int) -> Case:
        """The likely course of demand and service from now on. No guarantee rests on it."""
        raise NotImplementedError

    def _keepable_price(self, outlook: Outlook, smooth: ControlRange) -> float:
        from fairocp.search.posted import keepable_price  # Only a held price needs Numba.

        posting = self._system.posting
        initial = Initial.model_construct(queue=self._queue, admission=self._admission)
        case = self._expected_case(initial, posting.hold - posting.elapsed(self._window))

        def reserve(waiting: Array) -> Array:
            if not self._keeps_reserve:
                return np.zeros((len(waiting), 1))
            return np.array(
                [self._ledger.reserve(self._base_ratios(outlook, one)) for one in waiting]
            )

        prices = smooth.low.price, smooth.high.price
        case = dataclasses.replace(case, overbooking=outlook.overstating)
        return keepable_price(case, self._ledger, prices, reserve)

    def _allowance(self, excess: float) -> Array:
        """What the window may have added to each fairness index by each of its rows."""
        allowance = np.maximum(self._ledger.allowance(self._problem.look_back), 0.0)
        if not self._on:
            allowance[:, :-1] = math.inf  # The paper checks the window's end alone.
        elif excess > SPENT:
            allowance[:] = 0.0
        return allowance

    def _spending_cap(self, outlook: Outlook) -> Array | None:
        """What the window may add to each index, and still leave a reserve for base dropout."""
        if not self._keeps_reserve:
            return None
        ratios = self._base_ratios(outlook, outlook.most_waiting)
        return self._ledger.reserve_cap(ratios) / outlook.overbooking

    def _base_ratios(self, outlook: Outlook, waiting: float) -> Array:
        """Bounds on each integrand at the lowest price, for each window of the next T_I."""
        system = self._system
        windows_between = np.arange(math.ceil(system.lag))
        arrived = (outlook.most_arriving * windows_between + outlook.most_expected) * system.step
        ratios = outlook.overbooking * np.outer(outlook.base_cost, waiting + arrived)
        # Those windows will be planned with the cushion too, and their model errs by less than it.
        return np.asarray(np.minimum(ratios, ratio_ceiling(system)) * CUSHION**2)

    def _ranges(
        self, smooth: ControlRange, lowest_price: float, plan: Controls | None
    ) -> list[ControlRange]:
        """Ranges of the controls, from the most wanted to the least."""
        lowest = Controls(lowest_price, 0.0)
        wanted = smooth.high if plan is None else smooth.clip(plan)
        ranges = [
            ControlRange(smooth.low, wanted),
            smooth,
            ControlRange(lowest, wanted),
            ControlRange(lowest, Controls(wanted.price, self._system.control.admission_max)),
        ]
        return list(dict.fromkeys(ranges))

    def _attempts(
        self, cap: Array | None, ranges: list[ControlRange], barriers: list[bool]
    ) -> Iterator[Attempt]:
        """The limits outrank the reserve, that outranks the rate limits, and those the barrier."""
        lowest_price = self._system.control_range.low.price
        for allowed in ranges:
            for barrier in barriers:
                yield Attempt(math.inf if cap is None else cap, allowed, barrier)
            if cap is not None and allowed.low.price <= lowest_price:
                # The reserve is there to be spent at the lowest price.
                cheapest = allowed.at_price(lowest_price)
                for barrier in barriers:
                    yield Attempt(math.inf, cheapest, barrier)

    def _first_feasible(
        self, cap: Array | None, ranges: list[ControlRange], *, wants_barrier: bool
    ) -> Decision | None:
        barriers = [True, False] if wants_barrier and self._on else [wants_barrier]
        attempts = list(self._attempts(cap, ranges, barriers))
        for attempt in attempts:
            if answer := self._solve(attempt, confirm=attempt is attempts[-1]):
                return Decision(*answer, "ok" if attempt.barrier == wants_barrier else "no_barrier")
        return None

    def _solve(self, attempt: Attempt, *, confirm: bool) -> Controls | None:
        """The better of two ways to hold the capacity: by a model of q, or by the inflow alone."""
        system, problem = self._system, self._problem
        problem.spending_cap[:] = attempt.spending_cap
        capacity = min(system.capacity, self._queue_cap)
        problem.capacity[0] = max(capacity, self._queue) if self._on else math.inf
        problem.barrier_slack[0] = 0.0 if attempt.barrier else math.inf
        problem.most_inflow[0] = math.inf
        by_queue = problem.solve(attempt.allowed, confirm=confirm)
        if by_queue == attempt.allowed.high or not self._service_is_fast(attempt.barrier):
            return by_queue
        # q cannot pass the capacity while no more is admitted than a full queue serves.
        problem.capacity[0] = problem.barrier_slack[0] = math.inf
        problem.most_inflow[0] = system.service(self._service_rate).rate(capacity)
        by_inflow = problem.solve(attempt.allowed)
        return max(filter(None, (by_queue, by_inflow)), key=problem.merit, default=None)

    def _service_is_fast(self, barrier: bool) -> bool:
        """Whether the model of q, or the barrier on it, would hold back users for no reason."""
        gains = self._system.barrier.lambda1 + self._system.barrier.lambda2
        outruns_barrier = self._system.service(self._service_rate).slope > FAST_SERVICE * gains
        return self._on and (self._problem.flattened or (barrier and outruns_barrier))

    def _fall_back(self, *, tried: bool, overfull: bool) -> Decision:
        """The lowest price, which loses the fewest users, and all the admission that fits."""
        system, problem = self._system, self._problem
        lowest = system.control_range.low
        # If admitting nobody at the lowest price meets the last attempt, no limit is at fault.
        if tried and (problem.holds(lowest) if self._on else problem.trouble):
            cause = (
                f"the step was not solved ({problem.trouble or 'Ipopt found no feasible point'})"
            )
        elif overfull:
            cause = "no control is sure to hold the capacity limit"
        else:
            cause = "no control is sure to hold the fairness limit"
            cause += "" if self._on else " or the barrier"
        answer = None
        if not overfull:
            problem.allowance[:] = problem.spending_cap[:] = math.inf
            problem.barrier_slack[0] = problem.most_inflow[0] = math.inf
            problem.capacity[0] = max(system.capacity, self._queue)
            answer = problem.solve(system.control_range.at_price(lowest.price))
        admission = "as much admission as the capacity allows" if answer else "no admission"
        self._warn(
            "fallback",
            f"{cause}; applying the lowest price and {admission}, and marking such steps fallback",
        )
        return Decision(*(answer or lowest), "fallback")
