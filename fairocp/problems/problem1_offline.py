"""Problem 1: the best controls over many windows, as a pyomo.dae model."""

import math

import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.blocks import controls, fairness, revenue, scaling, service
from fairocp.blocks.demand import Demand, class_dropouts
from fairocp.blocks.mesh import Mesh, radau_nodes
from fairocp.errors import InputError
from fairocp.limits import MAX_OFFLINE_CLASS_WINDOWS
from fairocp.plant import flows
from fairocp.plant.simulator import Plant
from fairocp.problems.ledger import Ledger, LookBack
from fairocp.scenario.laws import utilisation
from fairocp.scenario.system import Case, System
from fairocp.summary import CollocationError


def check_size(case: Case) -> None:
    size = case.arrivals.size
    if size > MAX_OFFLINE_CLASS_WINDOWS:
        raise InputError(
            f"horizon: {size:,} windows times classes is over the limit of "
            f"{MAX_OFFLINE_CLASS_WINDOWS:,} for offline; lengthen control.decision_window, shorten "
            "the horizon or leave offline out"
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
        typical = system.control.price_max * system.service_scale * system.step
        scaling.define_scaling(model, system, objective=typical)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self.look_back = LookBack(mesh, system)

    def load(self, case: Case, ledger: Ledger | None = None) -> None:
        """Set the demand, the start and the fairness already spent (by default, the scenario's)."""
        model, system = self.model, case.system
        ledger = ledger or Ledger(system, len(system.support))
        indices, classes = np.array(list(model.fairness.terms)).T
        _fill(model.demand.arrivals, case.arrivals)
        _fill(model.demand.initial, system.initial_waiting)
        _fill(model.service.max_rate, case.service_rates)
        _fill(model.fairness.weight, case.weights[:, indices, classes])
        _fill(model.fairness.allowance, np.maximum(ledger.allowance(self.look_back), 0.0))
        model.service.initial.set_value(system.initial.queue)
        first_move = system.range_after(system.initial.price, system.initial.admission)
        controls.bound_window(model, 0, first_move)

    def draw_in(self, capacity: float, fairness: float) -> None:
        """Tighten the limits by these amounts, to make room for the error of collocation."""
        limit = self.model.service.capacity
        limit.set_value(limit.value - capacity)
        for allowance in self.model.fairness.allowance.values():
            allowance.set_value(max(allowance.value - fairness, 0.0))

    def start_from(self, plant: Plant) -> None:
        """Set every variable from a run on the plant."""
        for variable, numbers in self._values_in(plant):
            for entry, number in zip(variable.values(), numbers.ravel().tolist(), strict=True):
                entry.set_value(number, skip_validation=True)

    def _values_in(self, plant: Plant) -> list[tuple[pyo.Var, Array]]:
        """Each variable, with its values in a run."""
        model, mesh, case = self.model, self.mesh, plant.case
        within_element = radau_nodes(mesh.points)[1:]
        nodes = (np.arange(mesh.elements)[:, None] + within_element).ravel() / mesh.elements
        # For each point of the mesh: its window, and the share of that window that has passed.
        k = np.append(0, np.repeat(np.arange(mesh.windows), len(nodes)))
        share = np.append(0.0, np.tile(nodes, mesh.windows))

        admission, arrivals = plant.admission[k], case.arrivals[k]
        drain = plant.dropout[k] + admission[:, None]
        elapsed = share[:, None] * mesh.step
        waiting = flows.waiting(plant.waiting[k], arrivals, drain, elapsed)
        exposure = flows.exposure(plant.waiting[k], arrivals, drain, elapsed)
        queue = plant.queue[k] + share * np.diff(plant.queue)[k]
        served = case.service_rates[k] * utilisation(queue, case.system.critical_queue)
        weights = case.weights[k] * plant.dropout[k, None] / case.system.fairness_window
        spent = plant.spent[k] + np.einsum("tmi,ti->tm", weights, exposure)
        return [
            (model.price, plant.price),
            (model.admission, plant.admission),
            (model.demand.waiting, waiting.T),
            (model.demand.change, (arrivals - drain * waiting).T),
            (model.service.queue, queue),
            (model.service.rate, served),
            (model.service.change, admission * waiting.sum(1) - served),
            (model.fairness.spent, spent.T),
            (model.fairness.change, np.einsum("tmi,ti->mt", weights, waiting)),
        ]

    def controls(self) -> tuple[Array, Array]:
        """The model's prices and admission rates, within their bounds."""
        low, high = self.system.control_range
        prices = _read(self.model.price).clip(low.price, high.price)
        admissions = _read(self.model.admission).clip(low.admission, high.admission)
        return prices, admissions

    def errors(self, plant: Plant) -> CollocationError:
        """How far the model's states are from a replay of its controls, at the decision times."""
        model, mesh = self.model, self.mesh
        at_decisions = slice(None, None, mesh.points * mesh.elements)
        spent = _read(model.fairness.spent).reshape(-1, len(mesh.times)).T[at_decisions]
        queue = _read(model.service.queue)[at_decisions]
        earned = float(plant.revenue[-1])
        drift = spent - plant.spent
        a_window_ago = np.maximum(np.arange(len(drift)) - math.ceil(self.system.lag), 0)
        return {
            "revenue": abs(pyo.value(self._revenue) - earned) / earned if earned else 0.0,
            # The model may serve more slowly than it could, so only too short a queue is an error.
            "queue": max(float((plant.queue - queue).max()), 0.0) / self.system.capacity,
            "unfairness": float(abs(drift - drift[a_window_ago]).max()),
        }

    def shadow_prices(self) -> dict[str, float] | None:
        """d revenue / d limit from the duals of the last solve, if it converged."""
        model = self.model
        if not model.dual:
            return None

        def worth(limit: pyo.Constraint) -> float:
            return max(sum(model.dual.get(row, 0.0) for row in limit.values()), 0.0)

        return {"capacity": worth(model.service.limit), "fairness": worth(model.fairness.limit)}


def _read(component: pyo.Var | pyo.Param) -> Array:
    return np.array([entry.value for entry in component.values()], dtype=float)


def _fill(parameter: pyo.Param, numbers: Array) -> None:
    for entry, number in zip(parameter.values(), numbers.ravel().tolist(), strict=True):
        entry.set_value(number)
