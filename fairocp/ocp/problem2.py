"""Problem 2: the best controls for one window, in a model that is built once for every step.

Problem 4 is the same model with other demand queues.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends import vertex
from fairocp.backends.condensed import Condensed
from fairocp.backends.names import Route
from fairocp.model.behaviour import Law
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.system import System
from fairocp.ocp import controls, fairness, revenue, scaling, service
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh
from fairocp.ocp.service import define_barrier
from fairocp.ocp.solving import IPOPT_EXCESS, WindowSolver

POINTS = 4
STIFFNESS = 0.5
"""The most that any rate times an element's length may be: four points then err by under 1e-5."""
CUSHION = 1 + 5e-5
"""The guard plans for this many more users than there are, which covers that error."""
SERVICE_ELEMENTS = 16
"""The most elements that a fast service may ask for. Beyond that, its line is flattened instead."""
MOST_EVEN_ELEMENTS = 40
"""A window that needs more is graded, which resolves the same rates with far fewer."""
LEAST_SERVED = 1e-3
"""Of the typical service rate. Bookings count on this much even in an outage, to stay smooth."""
BACKLOG_GROWTH = 4
"""A problem that is built anew allows for this many times the backlog, so that few are."""
PEAK_RANGES, LEVEL = 8, 1e-4
"""The prices are searched for other peaks in so many ranges. At a peak, the scaled objective's
tangent rises by less than this over one."""
TIE_BREAK = 1e-4
"""Of the highest price, what admitting a user is worth at price 0: too little to move a price."""


class ClassQueues(NamedTuple):
    """How a window begins, with each class in view."""

    waiting: Array
    arrivals: Array
    weights: Array
    """Of the fairness limit (index, class)."""


def cushion_of(system: System) -> float:
    return CUSHION if system.barrier.guard else 1.0


def values_bookings(system: System) -> bool:
    return system.quoted or system.behaviour.balks


def _elements(system: System) -> int:
    decay = system.service(system.first_service_rate).slope
    decay = min(decay, SERVICE_ELEMENTS * STIFFNESS / system.step)
    return math.ceil(max(system.fastest_drain, decay) * system.step / STIFFNESS)


def _define_objective(
    mesh: Mesh, demand: Demand, system: System, counted: Mapping[int, float]
) -> None:
    """Revenue less costs, with ties broken towards admitting users, and then higher controls.

    With `chooses_price` at 0 it is the window's revenue alone, which rises with both controls.
    """
    model, control = mesh.model, system.control
    (earned,) = revenue.window_revenues(mesh, demand, bonus=TIE_BREAK * control.price_max)
    if values_bookings(system):
        admitted = model.admission[0] * sum(w * demand.total(t) for t, w in mesh.quadrature(0))
        booked = revenue.bookings(model, system, model.backlog)
        earned += model.chooses_price * (booked - model.price[0] * admitted)
    if system.costs.waiting or system.costs.dropout:
        earned -= model.chooses_price * revenue.costs(mesh, demand, system, counted)
    typical = revenue.typical_objective(system)
    height = model.price[0] / control.price_max + model.admission[0] / control.admission_max
    model.objective = pyo.Objective(
        expr=earned + TIE_BREAK**2 * typical * height, sense=pyo.maximize
    )
    scaling.define_scaling(model, system, objective=typical)


def _define_distance(model: pyo.ConcreteModel, system: System) -> None:
    """Another objective: how far the controls are from `wanted`, in units of their ranges."""
    model.wanted = pyo.Param(Controls._fields, mutable=True, initialize=0.0)
    price = (model.price[0] - model.wanted["price"]) / system.spans.price
    admission = (model.admission[0] - model.wanted["admission"]) / system.spans.admission
    model.objective = pyo.Objective(expr=(price**2 + admission**2) / 2)
    scaling.define_scaling(model, system, objective=1.0)
    model.scaling_factor.set_value(model.price, 1 / system.spans.price, expand=False)


class WindowProblem(WindowSolver):
    """One window's Pyomo model, and views of its Params that a controller fills before `solve`.

    `laws(model)` gives the behaviour in each demand queue, and `support` the queues in
    each fairness index. `counted` has the share of each queue's dropouts that is charged for.
    `admitted` and `drained_as` are as in `Demand`. With `nearest` it seeks no revenue, but the
    controls that are nearest to `wanted`.
    """

    def __init__(
        self,
        system: System,
        route: Route,
        laws: Callable[[pyo.ConcreteModel], Sequence[Law]],
        support: Sequence[Sequence[int]],
        counted: Mapping[int, float],
        admitted: Sequence[int] = (),
        drained_as: Mapping[int, int] | None = None,
        nearest: bool = False,
    ) -> None:
        model = pyo.ConcreteModel("one window")
        elements = _elements(system)
        graded = elements > MOST_EVEN_ELEMENTS
        self.mesh = mesh = Mesh(model, 1, system.step, POINTS, elements, graded=graded)
        model.backlog = pyo.Param(mutable=True, initialize=0.0)
        model.chooses_price = pyo.Param(mutable=True, initialize=1.0)
        controls.define_controls(model, system)
        demand = Demand(mesh, laws(model), admitted, drained_as, lambda _: model.backlog)
        service.define_service_queue(mesh, demand, system.capacity)
        service.define_service_line(mesh)
        fairness.define_fairness(mesh, demand, system, support)
        mesh.discretise()
        service.define_capacity_limit(mesh)
        service.define_inflow_limit(mesh, demand)
        fairness.define_fairness_limit(mesh, system)
        fairness.define_spending_cap(mesh)
        define_barrier(mesh, demand, system)
        if nearest:
            _define_distance(model, system)
        else:
            _define_objective(mesh, demand, system, counted)

        self.look_back = fairness.look_back(mesh, system)
        self.condensed = Condensed(model, [model.price[0], model.admission[0]])
        super().__init__(model, system, route, self.condensed, nearest=nearest)
        view = self.condensed.values
        self.wanted = view(model.wanted) if nearest else np.zeros(2)
        self.waiting = view(model.demand.initial)
        self.arrivals = view(model.demand.arrivals)
        self.weights = view(model.fairness.weight)
        self.allowance = view(model.fairness.allowance).reshape(len(model.fairness.indices), -1)
        self.spending_cap = view(model.fairness.cap)
        self.most_inflow = view(model.service.most_inflow)
        self.chooses_price = view(model.chooses_price)
        self.capacity = view(model.service.capacity)
        self.barrier_slack = view(model.barrier.slack)
        self.admission_before = view(model.barrier.admission_before)
        self.backlog = view(model.backlog)
        self.likely_arrivals, self._most_served = np.zeros(len(system.classes)), np.zeros(1)
        if values_bookings(system) and not nearest:
            self.likely_arrivals = view(model.bookings.arrivals)
            self._most_served = view(model.bookings.most_served)
        if system.fairness.by_trickle:
            self._trickle = view(model.trickle.initial)
            view(model.trickle.arrivals)[:] = cushion_of(system)
        self._queue = view(model.service.initial)
        self._line = view(model.service.line)
        self.has_peaks = system.behaviour.balks and len(system.classes) > 1 and not nearest
        """Whether the objective can have several."""
        self.flattened = False
        """Whether the service is too fast for the mesh, so that the model serves more slowly."""

    def __reduce__(self) -> tuple[object, ...]:
        """Compiled functions cannot be pickled, so they are built again, and given their values."""
        guess = [one.value for one in self.model.component_data_objects(pyo.Var)]
        condensed = self.condensed
        state = condensed.point.copy(), condensed.parameters.copy(), condensed.active.copy(), guess
        return type(self), (self.system, self.route, self.nearest), state

    def __setstate__(self, state: tuple[Array, Array, list[int], list[float | None]]) -> None:
        condensed = self.condensed
        condensed.point[:], condensed.parameters[:], condensed.active, guess = state
        for variable, value in zip(self.model.component_data_objects(pyo.Var), guess, strict=True):
            variable.set_value(value, skip_validation=True)

    def resolving(self, backlog: float) -> Self:
        """This problem; or a new one, if the backlog drives users away too fast for its mesh."""
        system = self.system
        if backlog <= system.backlog_scale or not system.behaviour.impatient_of_backlog:
            return self
        if replace(system, backlog_scale=backlog).fastest_drain * self.mesh.shortest <= STIFFNESS:
            return self
        return self.built_for(replace(system, backlog_scale=BACKLOG_GROWTH * backlog))

    def built_for(self, system: System) -> Self:
        return type(self)(system, self.route, self.nearest)  # type: ignore[call-arg, arg-type]

    def set_demand(self, queues: Any) -> None:
        """Fill in the demand queues and their weights, from what an estimator knows of them."""
        raise NotImplementedError

    def set_trickle(self, trickle: Array) -> None:
        if self.system.fairness.by_trickle:
            self._trickle[:] = trickle * cushion_of(self.system)

    def set_queue(self, queue: float, service_rate: float, most_waiting: float) -> None:
        """Set q, and the chord of μ over the queues that this window can reach within capacity."""
        system, step = self.system, self.system.step
        law = system.service(service_rate)
        low = law.least_left(queue, step)
        most_admitted = system.control.admission_max * most_waiting * step
        high = min(queue + most_admitted, max(system.capacity, queue))
        steepest = STIFFNESS / self.mesh.shortest
        intercept, slope = law.chord(low, high, steepest)
        self.flattened = slope == steepest
        self._queue[0] = queue
        self._most_served[0] = max(law.rate(system.capacity), LEAST_SERVED * system.service_scale)
        self._line[:] = intercept, slope

    def solve(self, allowed: ControlRange, *, confirm: bool = False) -> Controls | None:
        """Each class that balks can give the bookings a peak of its own. The highest is taken."""
        best = super().solve(allowed, confirm=confirm)
        if best and self.has_peaks and self.chooses_price[0]:
            for prices in self._other_peaks(allowed, best):
                other = super().solve(allowed.at_prices(*prices))
                best = max(other or best, best, key=self.merit)
            self.allowed, self.condensed.point[:] = allowed, self._scaled(best)  # The next start.
        return best

    def _other_peaks(self, allowed: ControlRange, found: Controls) -> list[tuple[float, float]]:
        """Ranges of the price, each of which may hold a better answer."""
        lowest, width = allowed.low.price, (allowed.high.price - allowed.low.price) / PEAK_RANGES
        if not width:
            return []
        to_beat, rise = self._tangent(found, width)
        # A price that still gains by rising is held down by a limit, and so is any higher one.
        count = int((found.price - lowest) / width) if rise > LEVEL else PEAK_RANGES
        prices = [min(lowest + at * width, allowed.high.price) for at in range(count + 1)]
        tangents = [self._tangent(found._replace(price=price), width) for price in prices]
        return [
            (low, high)
            for (low, high), ((merit, rise), (_, later)) in zip(
                pairwise(prices), pairwise(tangents), strict=True
            )
            if rise > 0 and (later <= 0 or high == allowed.high.price) and merit + rise > to_beat
            if not low <= found.price <= high
        ]

    def _tangent(self, decision: Controls, width: float) -> tuple[float, float]:
        """The merit, and what a price that is higher by `width` adds to it, to first order."""
        slope, _, cost = self.condensed.evaluate_at(*self._scaled(decision))[0].tolist()
        return -cost, -slope * width * self._scales.price

    def holds(self, decision: Controls, within: float = IPOPT_EXCESS) -> bool:
        self.condensed.evaluate_at(*self._scaled(decision))
        return self.condensed.worst()[1] <= within

    def merit(self, decision: Controls) -> float:
        return -float(self.condensed.evaluate_at(*self._scaled(decision))[0, -1])

    def accepts(self, decision: Controls) -> bool:
        return self.holds(decision, vertex.FEASIBLE)

    def _publish(self) -> None:
        self.condensed.publish()


class NominalProblem(WindowProblem):
    """Its demand queues are the classes themselves."""

    def __init__(self, system: System, route: Route, nearest: bool = False) -> None:
        counted, laws = dict.fromkeys(range(len(system.classes)), 1.0), system.behaviour.laws
        super().__init__(system, route, lambda _: laws, system.support, counted, nearest=nearest)
        self._terms = np.array([m * len(system.classes) + i for m, i in self.model.fairness.terms])

    def set_demand(self, queues: ClassQueues) -> None:
        cushion = cushion_of(self.system)
        self.waiting[:], self.arrivals[:] = queues.waiting * cushion, queues.arrivals * cushion
        self.weights[:] = queues.weights.take(self._terms)
        self.likely_arrivals[:] = queues.arrivals
