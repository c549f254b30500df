"""Problem 1: the best controls over many windows, as a pyomo.dae model."""

import contextlib
import math
from collections.abc import Iterable, Iterator

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.limits import MAX_OFFLINE_CLASS_WINDOWS
from fairocp.model.ledger import Ledger
from fairocp.model.service import utilisation
from fairocp.model.system import Case, System
from fairocp.ocp import controls, fairness, revenue, scaling, service
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh, radau_nodes
from fairocp.plant.fluid import Plant
from fairocp.process import without_gc
from fairocp.summary import CollocationError

LEAST_ERROR = 2e-3
"""What a solver's tolerances may add to the error of collocation. That is at most about half the
turnover of an element with one Radau point, and a twentieth of its cube with more."""
MOST_ELEMENTS = 3
"""For users who see the price, whose gate is often very fast. Radau collocation damps what it
cannot resolve and loses no user, and the search refines a mesh whose replay differs."""
AT_A_BOUND = 5e-4
"""An interior-point method stops about this share of the range short of a bound that binds."""


def check_size(case: Case, user: str = "offline", remedy: str = "leave offline out") -> None:
    size = case.arrivals.size
    if size > MAX_OFFLINE_CLASS_WINDOWS:
        raise InputError(
            f"horizon: {size:,} windows times classes is over the limit of "
            f"{MAX_OFFLINE_CLASS_WINDOWS:,} for {user}; lengthen control.decision_window, shorten "
            f"the horizon or {remedy}"
        )


def elements_for(system: System) -> int:
    """Finite elements a window, so that no demand queue turns over more than once within one."""
    elements = math.ceil(system.fastest_drain * system.step)
    return elements if system.as_in_paper else min(elements, MOST_ELEMENTS)


class HorizonProblem:
    """The Pyomo `model` of a case. `load` gives it another, and `start_from` a first guess."""

    @without_gc
    def __init__(self, case: Case, points: int, elements: int | None = None) -> None:
        system = case.system
        self.model = model = pyo.ConcreteModel("Problem 1")
        elements = elements or elements_for(system)
        self.mesh = mesh = Mesh(model, case.windows, system.step, points, elements)
        self.past = 0
        """The first windows, in which everything is given."""
        controls.define_controls(model, system)
        controls.define_rate_limits(model, system)
        controls.define_price_hold(model, system)
        demand = Demand(mesh, system.behaviour.laws)
        if system.quoted:
            demand.define_quotes()
        service.define_service_queue(mesh, demand, system.capacity)
        fairness.define_fairness(mesh, demand, system, system.support)
        revenue.declare_objective(model)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._load_plant(case)
        self._discretise()
        service.define_service_pieces(mesh, system.critical_queue)
        service.define_capacity_limit(mesh)
        fairness.define_fairness_limit(mesh, system)
        revenue.define_revenue(mesh, demand, system)
        scaling.define_scaling(model, system, objective=revenue.typical_objective(system))
        self._look_back = fairness.look_back(mesh, system)
        fill(model.fairness.allowance, self.allowance(system))

    def _discretise(self) -> None:
        self.mesh.discretise()

    def load(self, case: Case, ledger: Ledger | None = None) -> None:
        """Set the demand, the start and the fairness already spent (by default, the scenario's)."""
        self._load_plant(case)
        fill(self.model.fairness.allowance, self.allowance(case.system, ledger))

    def _load_plant(self, case: Case) -> None:
        model, system = self.model, case.system
        self.case, self.system = case, system
        fill(model.demand.arrivals, case.arrivals)
        fill(model.demand.initial, system.initial_waiting)
        if system.quoted:
            model.demand.first_quote.set_value(system.first_quote)
        if system.fairness.by_trickle:
            fill(model.trickle.initial, system.initial_trickle)
        fill(model.service.max_rate, case.service_rates)
        fill(model.fairness.weight, self.weights(case))
        model.service.initial.set_value(system.initial.queue)
        controls.bound_window(model, 0, system.first_range)
        controls.load_price_hold(model, system)

    def weights(self, case: Case) -> Array:
        """The values of `fairness.weight` in a case."""
        indices, classes = np.array(list(self.model.fairness.terms)).T
        return case.weights[:, indices, classes]

    def allowance(self, system: System, ledger: Ledger | None = None) -> Array:
        """The values of `fairness.allowance` after a ledger's past, or else the scenario's."""
        ledger = ledger or Ledger(system)
        return np.maximum(ledger.allowance(self._look_back), 0.0)

    def draw_in(self, capacity: float, fairness: float) -> None:
        """Tighten the limits by these amounts, to make room for the error of collocation."""
        limit = self.model.service.capacity
        limit.set_value(limit.value - capacity)
        for allowance in self.model.fairness.allowance.values():
            allowance.set_value(max(allowance.value - fairness, 0.0))

    @contextlib.contextmanager
    def limits_restored(self) -> Iterator[None]:
        """Afterwards, undo whatever was drawn in."""
        model = self.model
        capacity, allowance = model.service.capacity.value, read(model.fairness.allowance)
        try:
            yield
        finally:
            model.service.capacity.set_value(capacity)
            fill(model.fairness.allowance, allowance)

    def start_from(self, plant: Plant) -> None:
        """Set each of our variables that is not fixed from a run on the plant."""
        for variable, numbers in self.values_in(plant, exact=False):
            assign(variable.values(), numbers.ravel().tolist())

    def serve_at_full_speed(self) -> None:
        """A solve may leave q too long wherever that costs nothing. Shorten it to what μ gives."""
        block = self.model.service
        found = service.at_full_speed(self.mesh, self.system.critical_queue)
        for variable, numbers in zip((block.queue, block.rate, block.change), found, strict=True):
            assign(variable.values(), numbers.tolist())

    def values_in(self, plant: Plant, *, exact: bool = True) -> list[tuple[pyo.Var, Array]]:
        """Each of our variables, with its values in a run. Unless `exact`, q is interpolated."""
        model, mesh, case = self.model, self.mesh, plant.case
        within_element = radau_nodes(mesh.points)[1:]
        nodes = (np.arange(mesh.elements)[:, None] + within_element).ravel() / mesh.elements
        # For each point of the mesh: its window, and the share of that window that has passed.
        k = np.append(0, np.repeat(np.arange(mesh.windows), len(nodes)))
        share = np.append(0.0, np.tile(nodes, mesh.windows))

        flow, elapsed = plant.flow(k), share[:, None] * mesh.step
        waiting, limit = flow.waiting(elapsed), case.system.fairness
        queue = plant.queue[k] + share * np.diff(plant.queue)[k]
        if exact:
            queue = plant.queue_at(k, share * mesh.step)
        # A recorded past can jump at the decision times, where it was measured.
        waiting[mesh.at_decisions] = plant.waiting
        if exact or self.past:
            queue[mesh.at_decisions] = plant.queue
        served = case.service_rates[k] * utilisation(queue, case.system.critical_queue)
        counted = plant.counted(k)
        spent = plant.spent[k] + limit.spending(case.weights[k], limit.harm(counted, elapsed))
        spending = limit.spending(case.weights[k], limit.harming(counted, elapsed))
        # The ledger speaks for the past, so the model's own account starts at its end.
        spent = np.where((k < self.past)[:, None], 0.0, spent - plant.spent[self.past])
        optional = []
        if case.system.quoted:
            owing = flow.owing(plant.owed[k], plant.price[k, None])
            optional += [
                (model.demand.owed, owing.waiting(elapsed).T),
                (model.demand.owed_change, owing.change(elapsed).T),
            ]
        if limit.by_trickle:
            trickle = counted.waiting(elapsed)
            trickle[mesh.at_decisions] = plant.trickle
            optional += [
                (model.trickle.waiting, trickle.T),
                (model.trickle.change, counted.change(elapsed).T),
            ]
        return [
            *optional,
            (model.price, plant.price),
            (model.admission, plant.admission),
            (model.demand.waiting, waiting.T),
            (model.demand.change, flow.change(elapsed).T),
            (model.service.queue, queue),
            (model.service.rate, served),
            (model.service.change, plant.admission[k] * waiting.sum(1) - served),
            (model.fairness.spent, spent.T),
            (model.fairness.change, spending.T),
        ]

    @contextlib.contextmanager
    def prices_on_levels(self) -> Iterator[None]:
        """With price levels, fix the prices on their present levels while Ipopt finds the rest."""
        posting = self.system.posting
        # A solver leaves a price a little under a level: less than 1% of the way to the next.
        hair = np.diff(posting.levels).min(initial=self.system.control.price_max) / 100
        pinned = [one for one in self.model.price.values() if posting.levels and not one.fixed]
        for price in pinned:
            price.fix(float(posting.round_down(price.value + hair)), skip_validation=True)
        try:
            yield
        finally:
            for price in pinned:
                price.unfix()

    def controls(self) -> tuple[Array, Array]:
        """The model's prices and admission rates, within their bounds."""
        low, high = self.system.control_range
        prices = read(self.model.price).clip(low.price, high.price)
        # A solver holds a price only to its tolerance, so each hold takes that of its last window.
        holds = self.system.posting.holds(len(prices))
        prices = prices[np.searchsorted(holds, holds, side="right") - 1]
        admissions = read(self.model.admission).clip(low.admission, high.admission)
        return prices, admissions

    def postable_controls(self) -> tuple[Array, Array]:
        """The same, with a held price that is a hair from an end of its range put on that end."""
        prices, admissions = self.controls()
        system = self.system
        if system.posting.hold == 1 or system.posting.levels or system.control.price_rate_limit:
            return prices, admissions
        low, high = system.control.price_min, system.control.price_max
        movable = (system.posting.holds(len(prices)) > 0) | system.posting.may_change(0)
        for end in (low, high):
            prices[movable & (abs(prices - end) <= AT_A_BOUND * (high - low))] = end
        return prices, admissions

    def errors(self, plant: Plant) -> CollocationError:
        """How far the model, at full speed, is from its replay at the decision times."""
        model, mesh = self.model, self.mesh
        spent = read(model.fairness.spent).reshape(-1, len(mesh.times)).T[mesh.at_decisions]
        queue, _, _ = service.at_full_speed(mesh, self.system.critical_queue)
        earned = float(plant.revenue[-1])
        drift = spent - plant.spent
        a_window_ago = np.maximum(np.arange(len(drift)) - math.ceil(self.system.lag), 0)
        return {
            "revenue": abs(pyo.value(model.demand.revenue) - earned) / earned if earned else 0.0,
            "queue": float(abs(queue[mesh.at_decisions] - plant.queue).max())
            / self.system.capacity,
            "unfairness": float(abs(drift - drift[a_window_ago]).max()),
        }

    def unexplained_error(self, plant: Plant) -> str | None:
        """What the model and a replay of its controls differ on by more than collocation can."""
        model, mesh = self.model, self.mesh
        turnover = min(self.system.fastest_drain * mesh.step / mesh.elements, 1)
        explained = LEAST_ERROR + (turnover / 2 if mesh.points == 1 else turnover**3 / 20)
        users = self.system.service_scale * mesh.step
        waiting = read(model.demand.waiting).reshape(-1, len(mesh.times)).T[mesh.at_decisions]
        errors = {
            "the demand queues": abs(waiting - plant.waiting).max() / (plant.waiting.max() + users),
            "the revenue": abs(pyo.value(model.demand.revenue) - plant.revenue[-1])
            / (plant.revenue[-1] + users * self.system.control.price_max),
        }
        found = [f"{what} by {error:.1%}" for what, error in errors.items() if error > explained]
        return " and ".join(found) or None

    def shadow_prices(self) -> dict[str, float] | None:
        """d revenue / d limit from the duals of the last solve, if it converged."""
        model = self.model
        if not model.dual:
            return None

        def worth(block: pyo.Block) -> float:
            rows = (block.component("limit") or {}).values()
            return max(sum(model.dual.get(row, 0.0) for row in rows), 0.0)

        return {"capacity": worth(model.service), "fairness": worth(model.fairness)}


def read(component: pyo.Var | pyo.Param) -> Array:
    return np.array([entry.value for entry in component.values()], dtype=float)


def assign(variables: Iterable[VarData], numbers: Iterable[float]) -> None:
    """Set those that are not fixed."""
    for entry, number in zip(variables, numbers, strict=True):
        if not entry.fixed:
            entry.set_value(number, skip_validation=True)


def fill(parameter: pyo.Param, numbers: Array) -> None:
    for entry, number in zip(parameter.values(), numbers.ravel().tolist(), strict=True):
        entry.set_value(number)
