"""What Problems 2 and 4 share: one window's model, built once and solved at every step."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pyomo.core as pyo

from fairocp.backends import ipopt, tuning, vertex
from fairocp.backends.condense import Condensed
from fairocp.backends.names import Route
from fairocp.backends.vertex import Verdict
from fairocp.blocks import barrier, controls, fairness, revenue, scaling, service
from fairocp.blocks.demand import Demand, DropoutRate
from fairocp.blocks.mesh import Mesh
from fairocp.problems.ledger import LookBack
from fairocp.scenario.controls import ControlRange, Controls
from fairocp.scenario.system import System

POINTS = 4
STIFFNESS = 0.5
"""The most that any rate times an element's length may be: four points then err by under 1e-5."""
CUSHION = 1 + 5e-5
"""The guard plans for this many more users than there are, which covers that error."""
SERVICE_ELEMENTS = 16
"""The most elements that a fast service may ask for. Beyond that, its line is flattened instead."""
TIE_BREAK = 1e-4
"""Of the highest price, what admitting a user is worth at price 0: too little to move a price."""
IPOPT_EXCESS = 1e-8
"""How far an answer from Ipopt may break a scaled row; far inside the cushion."""


def _elements(system: System) -> int:
    decay = system.service(system.peak_service).slope
    decay = min(decay, SERVICE_ELEMENTS * STIFFNESS / system.step)
    return math.ceil(max(system.fastest_drain, decay) * system.step / STIFFNESS)


def _define_objective(mesh: Mesh, demand: Demand, system: System) -> None:
    """Revenue, with ties broken towards admitting users, and then towards higher controls."""
    model, control = mesh.model, system.control
    (earned,) = revenue.window_revenues(mesh, demand, bonus=TIE_BREAK * control.price_max)
    typical = control.price_max * system.peak_service * system.step
    height = model.price[0] / control.price_max + model.admission[0] / control.admission_max
    model.objective = pyo.Objective(
        expr=earned + TIE_BREAK**2 * typical * height, sense=pyo.maximize
    )
    scaling.define_scaling(model, system, objective=typical)


class WindowProblem:
    """One window's Pyomo model, and views of its Params that a controller fills before `solve`.

    `dropouts(model)` gives the dropout function of each demand queue, `support` the queues in each
    fairness index, and `admitted` those that feed the service (all, by default).
    """

    def __init__(
        self,
        system: System,
        route: Route,
        dropouts: Callable[[pyo.ConcreteModel], Sequence[DropoutRate]],
        support: Sequence[Sequence[int]],
        admitted: Sequence[int] = (),
    ) -> None:
        self.system, self.route = system, route
        self.model = model = pyo.ConcreteModel("one window")
        self.mesh = mesh = Mesh(model, 1, system.step, POINTS, _elements(system))
        controls.define_controls(model, system)
        demand = Demand(mesh, dropouts(model), admitted)
        service.define_service_queue(mesh, demand)
        service.define_service_line(mesh)
        fairness.define_fairness(mesh, demand, system, support)
        mesh.discretise()
        service.define_capacity_limit(mesh, system.capacity)
        fairness.define_fairness_limit(mesh, system)
        barrier.define_barrier(mesh, demand, system)
        _define_objective(mesh, demand, system)

        self.look_back = LookBack(mesh, system)
        self.condensed = Condensed(model, [model.price[0], model.admission[0]])
        view = self.condensed.values
        self.waiting = view(model.demand.initial)
        self.arrivals = view(model.demand.arrivals)
        self.weights = view(model.fairness.weight)
        self.allowance = view(model.fairness.allowance).reshape(len(support), -1)
        self.capacity = view(model.service.capacity)
        self.barrier_slack = view(model.barrier.slack)
        self.admission_before = view(model.barrier.admission_before)
        self._queue = view(model.service.initial)
        self._line = view(model.service.line)
        self._scales = Controls(*self.condensed.scales.tolist())

    def set_queue(self, queue: float, service_rate: float, most_waiting: float) -> None:
        """Set q, and the chord of μ over the queues that this window can reach within capacity."""
        system, step = self.system, self.system.step
        law = system.service(service_rate)
        low = law.least_left(queue, step)
        most_admitted = system.control.admission_max * most_waiting * step
        high = min(queue + most_admitted, max(system.capacity, queue))
        intercept, slope = law.chord(low, high, steepest=STIFFNESS * self.mesh.elements / step)
        self._queue[0] = queue
        self._line[:] = intercept, slope

    def solve(self, allowed: ControlRange, *, confirm: bool = False) -> Controls | None:
        """The best controls within a range, or None. With `confirm`, only Ipopt may say None."""
        if self.route.name == "auto":
            low, high = self._scaled(allowed.low), self._scaled(allowed.high)
            verdict = vertex.solve(self.condensed, low, high)
            if verdict is Verdict.SOLVED:
                price, admission = self.condensed.point.tolist()
                scales = self._scales
                return allowed.clip(Controls(price / scales.price, admission / scales.admission))
            if verdict is Verdict.INFEASIBLE and self.system.linear and not confirm:
                return None
        return self._solve_with_ipopt(allowed)

    def _scaled(self, decision: Controls) -> tuple[float, float]:
        return decision.price * self._scales.price, decision.admission * self._scales.admission

    @cached_property
    def _ipopt(self) -> ipopt.Solver:
        return ipopt.bind(self.model, self.route, tuning.PRECISELY)

    def _solve_with_ipopt(self, allowed: ControlRange) -> Controls | None:
        self.condensed.publish()
        controls.bound_window(self.model, 0, allowed)
        price, admission = self.model.price[0], self.model.admission[0]
        price.value, admission.value = allowed.clip(Controls(price.value, admission.value))
        if not self._ipopt.solve().converged:
            return None
        answer = allowed.clip(Controls(price.value, admission.value))
        return answer if self._worst_excess(answer) <= IPOPT_EXCESS else None

    def _worst_excess(self, decision: Controls) -> float:
        """By how much these controls break the scaled rows; negative if they hold them all."""
        self.condensed.point[:] = self._scaled(decision)
        _objective, *rows = self.condensed.evaluate()[:, -1]
        return float(np.max(rows))
