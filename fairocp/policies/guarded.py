"""What every one-window controller does: keep the fairness ledger, and give way in order of rank."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.vertex import Pair
from fairocp.blocks.controls import first_move
from fairocp.errors import FairocpWarning, InputError
from fairocp.policies.messages import Observation
from fairocp.problems.ledger import Ledger
from fairocp.problems.window import CUSHION, WindowProblem
from fairocp.scenario.system import TOLERANCE, System


class Guarded:
    """A subclass fills the window problem from an observation, between `_open` and `_decide`."""

    name = ""

    def __init__(self, system: System, problem: WindowProblem, indices: int) -> None:
        self._system, self._problem, self._indices = system, problem, indices
        self._guard = system.barrier.guard
        self._cushion = CUSHION if self._guard else 1.0
        self._floor_rates = system.dropout_rates(system.control.price_min)
        self._needs_reserve = bool(self._floor_rates.any()) and math.isfinite(system.threshold)
        self.reset()

    def reset(self) -> None:
        """Forget the past, to start again from the scenario's initial state."""
        self._ledger = Ledger(self._system, self._indices)
        self._price, self._admission = self._system.initial.price, self._system.initial.admission
        self._time: float | None = None
        self._vouched = False
        """Whether the last window was held as decided, and is known to have kept I within θ."""
        self._warned: set[str] = set()
        self._problem.condensed.point[:] = 0.0

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(
                f"{self.name}, t = {self._time:g}: {message}", FairocpWarning, stacklevel=4
            )

    def _open(self, observation: Observation) -> bool:
        """Take in the time, the held controls and the service queue. Returns whether a window has passed."""
        system, control, before = self._system, self._system.control, self._time
        if before is not None and abs(observation.time - before - system.step) > system.step / 2:
            raise InputError(
                f"time {observation.time:g} does not follow {before:g} by one decision window ({system.step:g}); "
                "step once a window, or reset() to start again"
            )
        price = self._price if observation.price is None else observation.price
        admission = self._admission if observation.admission is None else observation.admission
        if price is not None and not control.price_min <= price <= control.price_max:
            raise InputError(f"price {price:g} is outside control.price_min and control.price_max")
        if admission is not None and admission > control.admission_max:
            raise InputError(f"admission {admission:g} is above control.admission_max")
        if observation.service_rate is None and system.service_varies:
            raise InputError(
                "service.max_rate varies in time, so each observation needs its service_rate"
            )
        self._vouched = self._vouched and (price, admission) == (self._price, self._admission)
        self._time, self._price, self._admission = observation.time, price, admission
        self._queue = observation.queue
        self._service_rate = (
            system.peak_service if observation.service_rate is None else observation.service_rate
        )
        if before is None:
            self._check_barrier_start(observation)
        return before is not None

    def _check_barrier_start(self, observation: Observation) -> None:
        system = self._system
        served = self._service_rate * min(observation.queue / system.critical_queue, 1)
        inflow = (self._admission or 0.0) * observation.waiting
        psi = served - inflow + system.barrier.lambda1 * (system.capacity - observation.queue)
        if psi < 0:
            rest = "the guard holds it instead" if self._guard else "and the guard is off"
            self._warn(
                "start",
                f"ψ1 = {psi:.3g} < 0, so the barrier alone cannot hold the capacity; {rest}",
            )

    def _decide(
        self,
        most_waiting: float,
        floor_cost: tuple[Array, Array],
        shrink: float = 1.0,
        plan: Pair | None = None,
    ) -> tuple[float, float, str]:
        """Solve the window. A `plan` caps both controls and takes the barrier's place.

        `floor_cost` is what `Ledger.reserve_cap` takes, and the budget is divided by `shrink`.
        """
        system, problem = self._system, self._problem
        problem.set_queue(self._queue, self._service_rate, most_waiting)
        problem.admission_before[0] = self._admission or 0.0
        problem.capacity[0] = max(system.capacity, self._queue) if self._guard else math.inf
        excess = self._ledger.unfairness() - system.threshold
        allowance = np.maximum(self._ledger.allowance(problem.horizon), 0.0) / shrink
        if not self._guard:
            allowance[:, :-1], excess = math.inf, 0.0
        elif excess > 1e-8:
            allowance[:] = 0.0
        cap = (
            self._ledger.reserve_cap(*floor_cost) / shrink
            if self._guard and self._needs_reserve
            else None
        )

        low, high = first_move(system, self._price, self._admission)
        over_capacity = self._guard and self._queue > system.capacity * (1 + TOLERANCE)
        found = None
        # The ledger's bound on I can be looser than the last window's own. Spending nothing then holds the limit.
        if not over_capacity and (self._vouched or excess <= TOLERANCE / 2):
            found = self._best(allowance, cap, low, high, plan)
        if found is None:
            found = self._safest(over_capacity), "fallback"
        (price, admission), status = found
        tolerance = 1e-9 * system.control.price_max, 1e-9 * system.control.admission_max
        within = low[0] - tolerance[0] <= price <= high[0] + tolerance[0]
        if status != "fallback" and not (
            within and low[1] - tolerance[1] <= admission <= high[1] + tolerance[1]
        ):
            status = "rate_limit"
            self._warn(
                "rate",
                "a rate limit gives way to capacity or fairness; such steps are marked rate_limit",
            )
        self._price, self._admission, self._vouched = price, admission, status != "fallback"
        return price, admission, status

    def _ranges(self, low: Pair, high: Pair, plan: Pair | None) -> Iterator[tuple[Pair, Pair]]:
        """Bounds on the controls, from the most wanted to the least."""
        control = self._system.control
        floor = control.price_min, 0.0
        wanted = high
        if plan is not None:
            wanted = min(max(plan[0], low[0]), high[0]), min(max(plan[1], low[1]), high[1])
            yield low, wanted
        yield low, high
        yield floor, wanted
        yield floor, (wanted[0], control.admission_max)

    def _best(
        self, allowance: Array, cap: Array | None, low: Pair, high: Pair, plan: Pair | None
    ) -> tuple[Pair, str] | None:
        """The limits outrank the reserve, that outranks the rate limits, and those the barrier."""
        problem, floor = self._problem, self._system.control.price_min
        barriers = [False] if plan is not None else [True, False] if self._guard else [True]
        reserved = allowance
        if cap is not None and (cap < allowance[:, -1]).any():
            reserved = allowance.copy()
            reserved[:, -1] = np.minimum(allowance[:, -1], cap)
        attempts = []
        for lowest, highest in dict.fromkeys(self._ranges(low, high, plan)):
            attempts += [(reserved, lowest, highest, barrier) for barrier in barriers]
            if reserved is not allowance and lowest[0] == floor:
                attempts += [
                    (allowance, lowest, (floor, highest[1]), barrier) for barrier in barriers
                ]
        for attempt in attempts:
            problem.allowance[:], lowest, highest, barrier = attempt
            problem.barrier_slack[0] = 0.0 if barrier else math.inf
            if answer := problem.solve(lowest, highest, confirm=attempt is attempts[-1]):
                return answer, "ok" if barrier == barriers[0] else "no_barrier"
        return None

    def _safest(self, over_capacity: bool) -> Pair:
        """The lowest price, which loses the fewest users, and as much admission as the capacity allows."""
        system, problem = self._system, self._problem
        floor, answer = system.control.price_min, None
        if not over_capacity:
            problem.allowance[:], problem.barrier_slack[0] = math.inf, math.inf
            problem.capacity[0] = max(system.capacity, self._queue)
            answer = problem.solve((floor, 0.0), (floor, system.control.admission_max))
        limit = "the fairness limit" if self._guard else "the fairness limit or the barrier"
        limit = "the capacity limit" if over_capacity else limit
        self._warn(
            "fallback",
            f"no control is sure to hold {limit}; applying the lowest price and as much admission as the capacity "
            "allows, and marking such steps fallback",
        )
        return answer or (floor, 0.0)
