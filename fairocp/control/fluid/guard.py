"""The safety filter for a fluid, which keeps both limits at all times.

A ledger bounds what the past still counts in the unfairness. What is left is the coming window's
budget, and the window's problem finds the best controls within it and within the capacity. If there
are none, aims are given up in order of rank: the barrier, the rate limits, and then the reserve
for base dropout. The limits themselves never are. docs/guarantee.md has the argument.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from fairocp.arrays import Array
from fairocp.control.controller import Strictness
from fairocp.control.fluid.estimators import ByClass, FromAggregates
from fairocp.control.fluid.reserve import Reserve
from fairocp.control.step import Proposal, Step
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.ledger import reserve_cap
from fairocp.model.system import TOLERANCE
from fairocp.ocp.problem2 import WindowProblem, values_bookings
from fairocp.ocp.solving import WindowSolver

if TYPE_CHECKING:
    from fairocp.search.surrogate import Surrogate

SPENT = 1e-8
"""A ledger this far over θ leaves nothing to spend. Less than that is the solver's rounding."""
RESERVE_MARGIN = 0.1
"""Of what the reserve leaves, the share that a held price keeps against noise."""
DOUBTED_CAPACITY = 0.99
"""The share that is used once the model has been contradicted, in case more users stay."""
SPEEDING = 2
"""The most by which a pace grows in a window, so that one without losses sets off no spree."""
FAST_SERVICE = 2
"""A service queue that settles this many times faster than λ1 + λ2 needs no slow approach."""


class Attempt(NamedTuple):
    """One version of the window's problem."""

    spending_cap: Array | float
    allowed: ControlRange
    barrier: bool
    safest: bool = False
    """Whether this is the action that the reserve was kept for."""


class Extended(Protocol):
    """A window's problem with a user's additions."""

    problem: WindowProblem

    def at(self, step: Step, *, lenient: bool) -> WindowSolver:
        """For this step. A `lenient` one breaks the user's constraints, as little as it can."""


Extending = Callable[[WindowProblem], Extended] | None


class Guard:
    """`problem` is Problem 2 for an estimator by class, and Problem 4 for one from aggregates."""

    def __init__(
        self,
        estimator: ByClass | FromAggregates,
        problem: WindowProblem,
        extending: Extending = None,
    ) -> None:
        self._estimator, self._first_problem, system = estimator, problem, problem.system
        self._extending, self._extended = extending, extending and extending(problem)
        self._on = system.barrier.guard
        self._keeps_reserve = self._on and system.has_base_loss and math.isfinite(system.threshold)

    def reset(self) -> None:
        self._known_fair = False
        """Whether the last window was held as decided, and is known to have kept I within θ."""
        self._take(self._first_problem)
        self._problem.condensed.point[:], self._problem.condensed.active = 0.0, []
        self._pace: Array | float = self._system.threshold / self._system.lag
        """What the last window was let spend, for the worst mix."""

    def _take(self, problem: WindowProblem) -> None:
        self._problem, self._system = problem, problem.system
        self._reserve = Reserve.of(problem.system)

    def open(self, step: Step) -> None:
        estimator = self._estimator
        if estimator.system.classes is not self._system.classes:
            self._take(self._problem.built_for(estimator.system))
        self._problem = problem = self._problem.resolving(step.seen.waiting)
        self._solver: WindowSolver = problem
        self._step, self._ledger, self._outlook = step, estimator.ledger, estimator.outlook
        self._known_fair = self._known_fair and step.as_decided and estimator.explained
        if not step.before:
            self._check_barrier_start(step)
        problem.backlog[0] = step.seen.waiting
        problem.set_demand(estimator.queues)
        problem.set_trickle(estimator.trickle)
        problem.set_queue(step.seen.queue, step.service_rate, self._outlook.most_waiting)
        problem.admission_before[0] = step.admission or 0.0
        problem.trouble = None

    @property
    def problem(self) -> WindowProblem:
        """After a step with no extension, its optimum is the decision."""
        return self._problem

    def strictness(self) -> Strictness:
        return Strictness(self._outlook.overstating)

    def why_lowest(self, step: Step) -> str | None:
        if not self._known_fair:
            return "no control is sure to hold the limits"
        if self._took_safest:
            return "the reserve for users who are lost at any price takes the whole fairness budget"
        if self._system.threshold - self._ledger.unfairness() <= TOLERANCE:
            return "the fairness budget is spent"
        if self._system.posting.levels:
            return "no higher level fits the fairness budget"
        return "no higher price could be kept for a hold" if self._system.posting.hold > 1 else None

    def _check_barrier_start(self, step: Step) -> None:
        system, seen = self._system, step.seen
        served = system.service(step.service_rate).rate(seen.queue)
        inflow = (step.admission or 0.0) * seen.waiting
        psi = served - inflow + system.barrier.lambda1 * (system.capacity - seen.queue)
        if psi < 0:
            rest = "the guard holds it instead" if self._on else "and the guard is off"
            message = f"ψ1 = {psi:.3g} < 0, so the barrier alone cannot hold the capacity; {rest}"
            step.warn("start", message)

    def decide(self, step: Step, proposal: Proposal | None) -> tuple[Controls, None]:
        """Solve the window. A proposal caps both controls, and takes the barrier's place."""
        system, problem = self._system, self._problem
        plan = proposal and Controls(proposal.price, proposal.admission)
        capacity = system.capacity * (DOUBTED_CAPACITY if self._estimator.doubt > 1 else 1.0)
        self._capacity = min(capacity, proposal.longest_queue if proposal else math.inf)
        overfull = self._on and step.seen.queue > system.capacity * (1 + TOLERANCE)
        excess = self._ledger.unfairness() - system.threshold if self._on else 0.0
        # The ledger's bound on I can be looser than the last window's own, which still stands.
        fair = self._known_fair or excess <= TOLERANCE / 2
        chosen = None
        if fair and not overfull:
            problem.allowance[:] = self._allowance(excess)
            cap = self._spending_cap()
            paces = plan is None and values_bookings(system) and not system.posting.restricted
            paced = self._paced(cap) if paces and cap is not None else cap
            if self._extending:
                chosen = self._choose_extended(plan, paced, cap)
            else:
                chosen = self._choose(plan, paced, barrier=plan is None)
        self._known_fair = chosen is not None
        if chosen is None:
            return self._fall_back(tried=fair and not overfull, overfull=overfull), None
        step.mark_moves(chosen, self._solver.trouble, extended=bool(self._extending))
        return chosen, None

    def _choose_extended(
        self, plan: Controls | None, paced: Array | None, cap: Array | None
    ) -> Controls | None:
        """Only the limits and the reserve outrank a user's constraints."""
        assert self._extending and self._extended
        if self._extended.problem is not self._problem:
            self._extended = self._extending(self._problem)
        step, barrier = self._step, plan is None
        self._solver = self._extended.at(step, lenient=False)
        chosen = self._choose(plan, paced, barrier=barrier)
        if chosen is None and paced is not cap:
            chosen = self._choose(plan, cap, barrier=barrier)
        if chosen is not None:
            return chosen
        self._solver = self._extended.at(step, lenient=True)
        chosen = self._choose(plan, cap, barrier=barrier and not self._on)
        outcome = "coming as close as the limits allow"
        if chosen is None:
            outcome, self._solver = f"leaving it out ({self._solver.trouble})", self._problem
            chosen = self._choose(plan, paced, barrier=barrier)
        if chosen is not None:
            step.mark("unmet")
            step.warn(
                "unmet", f"extend_window cannot be met; {outcome}, and marking such steps unmet"
            )
        return chosen

    def _choose(
        self, plan: Controls | None, cap: Array | None, *, barrier: bool
    ) -> Controls | None:
        """A held price is kept while any admission rate allows, and is otherwise only lowered."""
        system = self._system
        posting, held, smooth = system.posting, self._step.held_price, self._step.smooth
        # A price that was chosen with the future in view must not be second-guessed by one window.
        self._problem.chooses_price[0] = plan is None and posting.hold == 1

        def within(wanted: ControlRange, lowest_price: float) -> Controls | None:
            ranges = self._ranges(wanted, lowest_price, plan)
            return self._first_feasible(cap, ranges, wants_barrier=barrier)

        lowest = system.control_range.low.price
        if not posting.restricted:
            return within(smooth, lowest)
        if held is not None:
            if chosen := within(smooth.at_price(held), held):
                return chosen
            smooth = smooth.at_prices(lowest, max(held, lowest))
        if plan is not None:
            smooth = smooth.at_prices(smooth.low.price, smooth.clip(plan).price)
        # A plan knows neither the reserve nor the worst split, which matter most with balking.
        unplanned = plan is None or held is not None or system.behaviour.balks
        if posting.hold > 1 and unplanned:
            smooth = smooth.at_prices(smooth.low.price, self._keepable_price(smooth))
        if not posting.levels:
            return within(smooth, lowest)
        # This solve only finds where the best price lies, so whatever it gave up leaves no mark.
        status, free = self._step.status, within(smooth, lowest)
        self._step.status = status
        for level in self._levels_by_preference(free.price, smooth) if free else ():
            if chosen := within(smooth.at_price(level), level):
                return chosen
        return None

    def _paced(self, cap: Array) -> Array:
        """Bookings rise ever less with the loss, so an even pace earns more than an early spree."""
        even = self._system.threshold / self._system.lag
        if self._step.before and even:
            self._pace = self._pace * even / np.maximum(self._ledger.newest(), even / SPEEDING)
        self._pace = np.maximum(np.minimum(self._pace, cap), even)
        return np.minimum(self._pace, cap)

    def _levels_by_preference(self, best_price: float, smooth: ControlRange) -> list[float]:
        """From the best price downwards, but those that keep the rate limit before the others."""
        rounding, levels = self._step.price_rounding, self._system.posting.levels
        ceiling = max(smooth.high.price + rounding, levels[0])
        under = [level for level in levels[::-1] if level <= min(best_price + rounding, ceiling)]
        over = [level for level in levels if best_price + rounding < level <= ceiling]
        in_reach = [level for level in under if level >= smooth.low.price - rounding]
        # A user's constraint can rule out the lower levels, and allow a higher one.
        tries_over = not in_reach or self._solver is not self._problem
        return in_reach + over * tries_over + under[len(in_reach) :]

    def _keepable_price(self, smooth: ControlRange) -> float:
        from fairocp.search.posted import keepable_price  # Only a held price needs Numba.

        case = self._estimator.rest_of_hold(self._step)
        case = replace(case, system=case.system.with_limit(overbooking=self._outlook.overstating))
        return keepable_price(
            case, self._ledger, (smooth.low.price, smooth.high.price), self._reserved
        )

    def _reserved(self, plant: "Surrogate", prices: Array) -> Array:
        """What this guard will keep back of each expected window's room (schedule, index)."""
        from fairocp.search.posted import MARGIN

        system, batch = self._system, plant.batch
        reserved = np.zeros(batch.room.shape)
        if self._keeps_reserve:
            backlogs = plant.backlogs()
            ratios = np.array([self._reserve.ratios(each, self._outlook) for each in backlogs])
            cap = reserve_cap(system, plant.remaining(), ratios)
            # The search's margin is a share of θ, and so too wide for what a large reserve leaves.
            margin = RESERVE_MARGIN * (system.threshold - ratios.mean(-1))
            spared = np.maximum(MARGIN * system.threshold - margin, 0.0)
            reserved = np.maximum(batch.room - cap - spared, 0.0)
        knows_the_split = self._estimator.observes_classes or system.fairness.by_trickle
        if system.behaviour.balks and not knows_the_split:
            # Each window must be safe even if all who arrive are of the class that balks most.
            shares = plant.system.behaviour.balking_at(prices, plant.backlogs().max())
            arrivals = plant.case.arrivals[0]
            further = shares.max(1) * arrivals.sum() - shares @ arrivals
            reserved += (further * plant.case.weights[0].max() / system.lag)[:, None]
        return reserved

    def _allowance(self, excess: float) -> Array:
        """What the window may have added to each fairness index by each of its rows."""
        allowance = np.maximum(self._ledger.allowance(self._problem.look_back), 0.0)
        if not self._on:
            allowance[:, :-1] = math.inf  # The paper checks the window's end alone.
        elif excess > SPENT:
            allowance[:] = 0.0
        return allowance / self._outlook.overbooking

    def _spending_cap(self) -> Array | None:
        """What the window may add to each index, and still leave a reserve for base dropout."""
        if not self._keeps_reserve:
            return None
        ledger, outlook = self._ledger, self._outlook
        ratios = self._reserve.ratios(outlook.most_waiting, outlook)
        cap = reserve_cap(self._system, ledger.remaining(), ratios, ledger.first_forgotten())
        return cap / outlook.overbooking

    def _ranges(
        self, smooth: ControlRange, lowest_price: float, plan: Controls | None
    ) -> list[ControlRange]:
        """Ranges of the controls, from the most wanted to the least."""
        lowest = Controls(lowest_price, 0.0)
        if plan is None and smooth.low == lowest and not self._system.rate_limited:
            return [smooth]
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
        for allowed in ranges if cap is None else map(self._not_holding_back, ranges):
            for barrier in barriers:
                yield Attempt(math.inf if cap is None else cap, allowed, barrier)
            if cap is not None and allowed.low.price <= lowest_price:
                # The reserve is there to be spent at the lowest price.
                safest = self._admitting_enough(allowed.at_price(lowest_price))
                for barrier in barriers:
                    yield Attempt(math.inf, safest, barrier, safest=True)

    def _not_holding_back(self, allowed: ControlRange) -> ControlRange:
        """The range, less admission rates that let z outgrow what the reserve assumes."""
        counts_waiting = self._system.fairness.waiting_weight
        if not counts_waiting or self._reserve.may_hold_back(
            self._outlook, self._step.service_rate
        ):
            return allowed
        return self._admitting_enough(allowed)

    def _admitting_enough(self, allowed: ControlRange) -> ControlRange:
        """The range, with no less admission than the reserve counted on."""
        step = self._step
        least = self._reserve.admission(
            step.seen.waiting, self._outlook.arriving, step.service_rate
        )
        return ControlRange(
            *(Controls(price, max(admission, least)) for price, admission in allowed)
        )

    def _first_feasible(
        self, cap: Array | None, ranges: list[ControlRange], *, wants_barrier: bool
    ) -> Controls | None:
        barriers = [True, False] if wants_barrier and self._on else [wants_barrier]
        attempts = list(self._attempts(cap, ranges, barriers))
        for attempt in attempts:
            if answer := self._solve(attempt, confirm=attempt is attempts[-1]):
                if attempt.barrier != wants_barrier:
                    self._step.mark("no_barrier")
                self._took_safest = attempt.safest
                return answer
        return None

    def _solve(self, attempt: Attempt, *, confirm: bool) -> Controls | None:
        """The better of two ways to hold the capacity: by a model of q, or by the inflow alone."""
        solver = self._solver
        self._pose(attempt)
        by_queue = solver.solve(attempt.allowed, confirm=confirm)
        stuck = attempt.safest and not (by_queue or attempt.barrier)
        if by_queue == attempt.allowed.high or not (
            stuck or self._service_is_fast(attempt.barrier)
        ):
            return by_queue
        to_beat = solver.merit(by_queue) if by_queue else -math.inf
        self._pose(attempt, by_inflow=True)
        by_inflow = solver.solve(attempt.allowed)
        if by_inflow and solver.merit(by_inflow) > to_beat:
            return by_inflow
        self._pose(attempt)  # The problem is left as the one whose answer was taken.
        return by_queue

    def _pose(self, attempt: Attempt, *, by_inflow: bool = False) -> None:
        system, problem = self._system, self._problem
        capacity = system.capacity if attempt.safest else self._capacity
        problem.spending_cap[:] = attempt.spending_cap
        if by_inflow:
            # q cannot pass the capacity while no more is admitted than a full queue serves.
            problem.capacity[0] = problem.barrier_slack[0] = math.inf
            problem.most_inflow[0] = system.service(self._step.service_rate).rate(capacity)
        else:
            problem.capacity[0] = max(capacity, self._step.seen.queue) if self._on else math.inf
            problem.barrier_slack[0] = 0.0 if attempt.barrier else math.inf
            problem.most_inflow[0] = math.inf

    def _service_is_fast(self, barrier: bool) -> bool:
        """Whether the model of q, or the barrier on it, would hold back users for no reason."""
        if not barrier:
            return self._on and self._problem.flattened
        gains = self._system.barrier.lambda1 + self._system.barrier.lambda2
        outruns_barrier = self._system.service(self._step.service_rate).slope > FAST_SERVICE * gains
        return self._on and (self._problem.flattened or outruns_barrier)

    def _fall_back(self, *, tried: bool, overfull: bool) -> Controls:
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
        problem.allowance[:] = problem.spending_cap[:] = math.inf
        problem.barrier_slack[0] = problem.most_inflow[0] = math.inf
        problem.capacity[0] = max(system.capacity, self._step.seen.queue)
        allowed = system.control_range.at_price(lowest.price)
        problem.wanted[:] = allowed.high
        answer = None if overfull else problem.solve(allowed)
        if answer is None:
            problem.allowed = ControlRange(lowest, lowest)
        admission = "as much admission as the capacity allows" if answer else "no admission"
        self._step.mark("fallback")
        self._step.warn(
            "fallback",
            f"{cause}; applying the lowest price and {admission}, and marking such steps fallback",
        )
        return answer or lowest
