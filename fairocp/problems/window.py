"""Problems 2 and 4: the best price and admission rate for one window, built once and solved at every step."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from fairocp.backends import ipopt, tuning, vertex
from fairocp.backends.condense import Condensed
from fairocp.backends.names import Route
from fairocp.backends.vertex import Pair, Verdict
from fairocp.blocks import barrier, controls, fairness, revenue, scaling, service
from fairocp.blocks.demand import Demand, DropoutRate
from fairocp.blocks.mesh import Mesh
from fairocp.problems.ledger import Horizon
from fairocp.scenario.system import System, dropout_rate

POINTS = 4
STIFFNESS = 0.5
"""The most that any rate times an element's length may be. Four Radau points then err by under 1e-5."""
CUSHION = 1 + 5e-5
"""The guard plans for this many more users than there are, which covers that error."""
TIE_BREAK = 1e-4


def class_dropouts(system: System) -> list[DropoutRate]:
    return [partial(dropout_rate, user) for user in system.classes]


class WindowProblem:
    """One window's Pyomo model, and views of its Params that a controller fills before each `solve`.

    `dropouts(model)` gives the dropout function of each demand queue, `support` the queues in each fairness
    index, and `admitted` those that feed the service (all, by default).
    """

    def __init__(
        self,
        system: System,
        route: Route,
        dropouts: Callable[[Any], Sequence[DropoutRate]],
        support: Sequence[Sequence[int]],
        admitted: Sequence[int] = (),
    ) -> None:
        self.system, self.route = system, route
        control, step = system.control, system.step
        fade = min(system.peak_service / system.critical_queue, 16 * STIFFNESS / step)
        self.model = model = pyo.ConcreteModel("one window")
        self.mesh = mesh = Mesh(
            model, 1, step, POINTS, math.ceil(max(system.fastest_drain, fade) * step / STIFFNESS)
        )
        controls.define_controls(model, system)
        demand = Demand(mesh, dropouts(model), admitted)
        service.define_service_queue(mesh, demand)
        service.define_service_line(mesh)
        fairness.define_fairness(mesh, demand, system, support)
        mesh.discretise()
        service.define_capacity_limit(mesh, system.capacity)
        fairness.define_fairness_limit(mesh, system)
        barrier.define_barrier(mesh, demand, system)
        # With the bonus, admitting a user still counts at price 0.
        (earned,) = revenue.window_revenues(mesh, demand, bonus=TIE_BREAK * control.price_max)
        typical = control.price_max * system.peak_service * step
        lean = model.price[0] / control.price_max + model.admission[0] / control.admission_max
        model.objective = pyo.Objective(
            expr=earned + TIE_BREAK**2 * typical * lean, sense=pyo.maximize
        )
        scaling.define_scaling(model, system, objective=typical)

        self.horizon = Horizon(mesh, system)
        self.condensed = Condensed(model, [model.price[0], model.admission[0]])
        values = self.condensed.values
        self.waiting, self.arrivals = values(model.demand.initial), values(model.demand.arrivals)
        self.weights = values(model.fairness.weight)
        self.allowance = values(model.fairness.allowance).reshape(len(support), -1)
        self.capacity, self.barrier_slack = (
            values(model.service.capacity),
            values(model.barrier.slack),
        )
        self.admission_before = values(model.barrier.admission_before)
        self._queue, self._line = values(model.service.initial), values(model.service.line)
        self._scales: Pair = tuple(self.condensed.scales.tolist())

    def set_queue(self, queue: float, service_rate: float, most_waiting: float) -> None:
        """Set q, and the chord of μ over all the queue lengths that this window can reach within capacity."""
        system, step = self.system, self.system.step
        critical = system.critical_queue
        fade = service_rate / critical
        low = max(queue - service_rate * step, queue * math.exp(-fade * step))
        high = min(
            queue + system.control.admission_max * most_waiting * step, max(system.capacity, queue)
        )
        at_low, at_high = min(fade * low, service_rate), min(fade * high, service_rate)
        slope = (at_high - at_low) / (high - low) if high > low * (1 + 1e-9) else 0.0
        slope = min(slope, STIFFNESS * self.mesh.elements / step)
        self._queue[0], self._line[0], self._line[1] = queue, at_low - slope * low, slope

    def solve(self, low: Pair, high: Pair, *, confirm: bool = False) -> Pair | None:
        """The best (price, admission) within bounds, or None. With `confirm`, only Ipopt may say None."""
        a, b = self._scales
        if self.route.name == "auto":
            verdict = vertex.solve(
                self.condensed, (low[0] * a, low[1] * b), (high[0] * a, high[1] * b)
            )
            if verdict is Verdict.SOLVED:
                price, admission = self.condensed.point.tolist()
                return _clip((price / a, admission / b), low, high)
            if verdict is Verdict.INFEASIBLE and self.system.linear and not confirm:
                return None
        return self._solve_with_ipopt(low, high)

    @cached_property
    def _ipopt(self) -> ipopt.Solver:
        return ipopt.bind(self.model, self.route, tuning.PRECISELY)

    def _solve_with_ipopt(self, low: Pair, high: Pair) -> Pair | None:
        self.condensed.publish()
        decisions = self.model.price[0], self.model.admission[0]
        for variable, lowest, highest in zip(decisions, low, high, strict=True):
            variable.bounds = (lowest, highest)
            variable.set_value(min(max(variable.value, lowest), highest))
        if not self._ipopt.solve().converged:
            return None
        answer = _clip((decisions[0].value, decisions[1].value), low, high)
        return answer if self.excesses(answer).max() <= 1e-8 else None

    def excesses(self, decision: Pair) -> np.ndarray:
        """By how much each scaled inequality is broken at these controls; negative where it holds."""
        self.condensed.point[:] = np.multiply(decision, self._scales)
        return self.condensed.evaluate()[1:, 2]


def _clip(point: Pair, low: Pair, high: Pair) -> Pair:
    return min(max(point[0], low[0]), high[0]), min(max(point[1], low[1]), high[1])


def nominal_problem(system: System, route: Route) -> WindowProblem:
    """Problem 2: a demand queue for each class."""
    return WindowProblem(system, route, lambda _: class_dropouts(system), system.support)
