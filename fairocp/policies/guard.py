"""The guard: what keeps both limits at all times under `nominal`, `robust` and `lookahead`.

A ledger bounds what the past still counts in the unfairness. What is left is the coming window's
budget, and the window's problem finds the best controls within it and within the capacity. If there
are none, wishes are given up in order of rank: the barrier, the rate limits, and then the reserve
for base dropout. The limits themselves never are. docs/guarantee.md has the argument.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import FairocpWarning, InputError
from fairocp.policies.messages import Decision, Observation
from fairocp.problems.ledger import Ledger, ratio_ceiling
from fairocp.problems.window import CUSHION, WindowProblem
from fairocp.scenario.controls import ControlRange, Controls
from fairocp.scenario.schema import Initial
from fairocp.scenario.system import TOLERANCE, Case, System
from fairocp.search.holding import keepable_price

SPENT = 1e-8
"""A ledger this far over θ leaves nothing to spend. Less than that is the solver's rounding."""
MOVE_ROUNDING = 1e-9
"""The share of a control's range by which a move may pass its rate limit unmarked."""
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


class Guard:
    """A subclass fills the window's problem from an observation, between `_open` and `_decide`."""

    name = ""

    def __init__(self, system: System, problem: WindowProblem, indices: int) -> None:
        self._system, self._problem, self._indices = system, problem, indices
        self._on = system.barrier.guard
        self._cushion = CUSHION if self._on else 1.0
        self._base_rates = system.dropout_rates(system.control_range.low.price)
        self._price_rounding = MOVE_ROUNDING * system.control.price_max
        has_base_dropout = bool(self._base_rates.any())
        self._keeps_reserve = self._on and has_base_dropout and math.isfinite(system.threshold)
        self.reset()

    def reset(self) -> None:
        """Forget the past, to start again from the scenario's initial state."""
        self._ledger = Ledger(self._system, self._indices)
        self._price = self._system.initial.price
        self._admission = self._system.initial.admission
        self._time: float | None = None
        self._known_fair = False
        """Whether the last window was held as decided, and is known to have kept I within θ."""
        self._queue_cap = math.inf
        """A limit on q that a plan asks for, which counts where it is under the capacity."""
        self._warned: set[str] = set()
        self._problem.condensed.point[:] = 0.0

    def _warn(self, topic: str, message: str) -> None:
        """Warn of each topic once a run."""
        if topic not in self._warned:
            self._warned.add(topic)
            message = f"{self.name}, t = {self._time:g}: {message}"
            warnings.warn(message, FairocpWarning, stacklevel=4)

    def _open(self, observation: Observation) -> bool:
        """Take in the time, the held controls and the service. Returns whether a window passed."""
        self._check(observation)
        first = self._time is None
        price = self._price if observation.price is None else observation.price
        admission = self._admission if observation.admission is None else observation.admission
        as_decided = (price, admission) == (self._price, self._admission)
        self._known_fair = self._known_fair and as_decided
        self._time, self._queue = observation.time, observation.queue
        self._price, self._admission = price, admission
        told = observation.service_rate
        self._service_rate = self._system.first_service_rate if told is None else told
        if first:
            self._check_barrier_start(observation)
        return not first

    def _check(self, observation: Observation) -> None:
        system, control = self._system, self._system.control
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
        elif self._held_price is not None and decision.price < self._held_price:
            decision = Decision(decision.price, decision.admission, "price_cut")
        elif not self._is_within(smooth, decision):
            decision = Decision(decision.price, decision.admission, "rate_limit")
            cause = f"because {problem.trouble}" if problem.trouble else "to capacity or fairness"
            self._warn("rate", f"a rate limit gives way {cause}; such steps are marked rate_limit")
        self._price, self._admission = decision.price, decision.admission
        self._known_fair = decision.status != "fallback"
        return decision

    @property
    def _window(self) -> int:
        """The number of the coming window."""
        return round((self._time or 0.0) / self._system.step)

    @property
    def _held_price(self) -> float | None:
        """The price of a hold that is running."""
        return None if self._system.posting.may_change(self._window) else self._price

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

    def _is_within(self, allowed: ControlRange, decision: Decision) -> bool:
        control = self._system.control
        nearest = allowed.clip(Controls(decision.price, decision.admission))
        return (
            abs(decision.price - nearest.price) <= MOVE_ROUNDING * control.price_max
            and abs(decision.admission - nearest.admission) <= MOVE_ROUNDING * control.admission_max
        )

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
