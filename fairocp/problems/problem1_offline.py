"""Problem 1 over many windows, as a pyomo.dae model."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo

import fairocp.limits as limits
from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.blocks import controls, fairness, revenue, scaling, service
from fairocp.blocks.demand import Demand
from fairocp.blocks.mesh import Mesh, radau_nodes
from fairocp.errors import InputError
from fairocp.plant import flows
from fairocp.plant.simulator import Plant
from fairocp.problems.ledger import Horizon, Ledger
from fairocp.problems.window import class_dropouts
from fairocp.scenario.system import Case, System


def check_size(case: Case) -> None:
    size = case.arrivals.size
    if size > limits.MAX_OFFLINE_CLASS_WINDOWS:
        raise InputError(
            f"horizon: {size:,} windows times classes is over the limit of {limits.MAX_OFFLINE_CLASS_WINDOWS:,} for "
            "offline; lengthen control.decision_window, shorten the horizon or leave offline out"
        )


def elements_for(system: System) -> int:
    """Finite elements a window, so that no demand queue turns over more than once within one."""
    return math.ceil(system.fastest_drain * system.step)


class HorizonProblem:
    """The Pyomo `model`, built once. `load` gives it a case, and `start_from` a first guess."""

    @without_gc
    def __init__(self, system: System, windows: int, points: int, elements: int) -> None:
        self.system = system
        self.model = model = pyo.ConcreteModel("Problem 1")
        self.mesh = mesh = Mesh(model, windows, system.step, points, elements)
        controls.define_controls(model, system)
        controls.define_rate_limits(model, system)
        demand = Demand(mesh, class_dropouts(system))
        service.define_service_queue(mesh, demand)
        fairness.define_fairness(mesh, demand, system, system.support)
        mesh.discretise()
        service.define_service_pieces(mesh, system.critical_queue)
        service.define_capacity_limit(mesh, system.capacity)
        fairness.define_fairness_limit(mesh, system)
        self._revenue = sum(revenue.window_revenues(mesh, demand))
        model.objective = pyo.Objective(expr=self._revenue, sense=pyo.maximize)
        scaling.define_scaling(
            model, system, system.control.price_max * system.peak_service * system.step
        )
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self.horizon = Horizon(mesh, system)

    def load(self, case: Case, ledger: Ledger | None = None) -> None:
        """Set the demand, the start and the fairness already spent (by default, the scenario's)."""
        model, system = self.model, case.system
        ledger = ledger or Ledger(system, len(system.support))
        rows, columns = np.array(list(model.fairness.terms)).T
        _fill(model.demand.arrivals, case.arrivals)
        _fill(model.demand.initial, system.initial_waiting)
        _fill(model.service.max_rate, case.service_rates)
        _fill(model.fairness.weight, case.weights[:, rows, columns])
        _fill(model.fairness.allowance, np.maximum(ledger.allowance(self.horizon), 0.0))
        model.service.initial.set_value(system.initial.queue)
        low, high = controls.first_move(system, system.initial.price, system.initial.admission)
        model.price[0].bounds, model.admission[0].bounds = zip(low, high, strict=True)

    def draw_in(self, capacity: float, fairness: float) -> None:
        """Tighten the limits by these amounts, to make room for the error of collocation."""
        limit = self.model.service.capacity
        limit.set_value(limit.value - capacity)
        for allowance in self.model.fairness.allowance.values():
            allowance.set_value(max(allowance.value - fairness, 0.0))

    def start_from(self, plant: Plant) -> None:
        """Set every variable from a run on the plant."""
        model, mesh, case = self.model, self.mesh, plant.case
        nodes = (
            np.arange(mesh.elements)[:, None] + radau_nodes(mesh.points)[1:]
        ).ravel() / mesh.elements
        k = np.append(0, np.repeat(np.arange(mesh.windows), len(nodes)))
        share = np.append(0.0, np.tile(nodes, mesh.windows))
        admission, arrivals = plant.admission[k], case.arrivals[k]
        flow = (
            plant.waiting[k],
            arrivals,
            plant.dropout[k] + admission[:, None],
            share[:, None] * mesh.step,
        )
        waiting, exposure = flows.waiting(*flow), flows.exposure(*flow)
        weights = case.weights[k] * plant.dropout[k, None] / case.system.fairness_window
        queue = plant.queue[k] + share * np.diff(plant.queue)[k]
        rate = case.service_rates[k] * np.minimum(queue / case.system.critical_queue, 1)
        inflow = admission * waiting.sum(1)
        for variable, numbers in (
            (model.price, plant.price),
            (model.admission, plant.admission),
            (model.demand.waiting, waiting.T),
            (model.demand.change, (arrivals - flow[2] * waiting).T),
            (model.service.queue, queue),
            (model.service.rate, rate),
            (model.service.change, inflow - rate),
            (model.fairness.spent, (plant.spent[k] + np.einsum("tmi,ti->tm", weights, exposure)).T),
            (model.fairness.change, np.einsum("tmi,ti->mt", weights, waiting)),
        ):
            for entry, number in zip(variable.values(), numbers.ravel().tolist(), strict=True):
                entry.set_value(number, skip_validation=True)

    def controls(self) -> tuple[Array, Array]:
        """The model's prices and admission rates, within their bounds."""
        model, control = self.model, self.system.control
        prices, admissions = (
            np.array([v.value for v in var.values()], float)
            for var in (model.price, model.admission)
        )
        return prices.clip(control.price_min, control.price_max), admissions.clip(
            0, control.admission_max
        )

    def errors(self, plant: Plant) -> dict[str, float]:
        """How far the model's states are from a replay of its controls, at the decision times."""
        model, times = self.model, self.mesh.decision_times
        spent = np.array(
            [[model.fairness.spent[m, t].value for m in model.fairness.indices] for t in times]
        )
        queue = np.array([model.service.queue[t].value for t in times])
        earned = float(plant.revenue[-1])
        drift, lag = spent - plant.spent, math.ceil(self.system.lag)
        return {
            "revenue": abs(pyo.value(self._revenue) - earned) / earned if earned else 0.0,
            # The model may serve more slowly than it could, so only a queue that is too short is an error.
            "queue": max(float((plant.queue - queue).max()), 0.0) / self.system.capacity,
            "unfairness": float(
                abs(drift - drift[np.maximum(np.arange(len(times)) - lag, 0)]).max()
            ),
        }

    def shadow_prices(self) -> dict[str, float] | None:
        """d revenue / d limit from the duals of the last solve, if it converged."""
        model = self.model
        if not model.dual:
            return None
        blocks = {"capacity": model.service, "fairness": model.fairness}
        return {
            name: max(sum(model.dual.get(row, 0.0) for row in b.limit.values()), 0.0)
            for name, b in blocks.items()
        }


def _fill(parameter: Any, numbers: Array) -> None:
    for entry, number in zip(parameter.values(), numbers.ravel().tolist(), strict=True):
        entry.set_value(number)
