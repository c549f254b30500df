"""Problem 1 as a user may change it: by `extend` before it is discretised, or by edits after.

A change to the plant or its limits becomes a change to the scenario, or is refused with the key.
"""

import contextlib
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet, Integral

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.extend.extension import Extension, users_errors
from fairocp.model.system import Case, System
from fairocp.ocp import service
from fairocp.ocp.mesh import Mesh
from fairocp.ocp.problem1 import HorizonProblem, fill, read
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario
from fairocp.scenario.schema import Scenario

EQUATIONS = {
    "demand.balance": "classes.NAME.demand, price_sensitivity, dropout or balking",
    "demand.change_disc_eq": "offline.points",
    "demand.start": "classes.NAME.initial_waiting",
    "demand.owed_balance": "control.charge",
    "demand.owed_change_disc_eq": "offline.points",
    "demand.owed_start": "initial.price",
    "trickle.balance": "fairness.measure",
    "trickle.change_disc_eq": "offline.points",
    "trickle.start": "fairness.measure",
    "service.balance": "service.max_rate or service.critical_queue",
    "service.unsaturated": "service.critical_queue",
    "service.first_rate": "initial.queue",
    "service.change_disc_eq": "offline.points",
    "service.start": "initial.queue",
    "fairness.balance": "fairness.measure, fairness.window or fairness.waiting_weight",
    "fairness.change_disc_eq": "offline.points",
    "fairness.start": "initial.unfairness",
}
"""The plant's own equations, each with the scenario keys that change it."""

LIMITS = {
    "service.limit": "service.capacity",
    "fairness.limit": "fairness.threshold",
    "price_hold": "control.price_hold",
    "price_rate_limit": "control.price_rate_limit",
    "admission_rate_limit": "control.admission_rate_limit",
}
"""Constraints that the plant does not need, so that a user may lift them."""

PARAMS = {
    "price_move": "control.price_hold",
    "demand.arrivals": "classes.NAME.demand",
    "demand.initial": "classes.NAME.initial_waiting",
    "demand.first_quote": "initial.price",
    "trickle.arrivals": "fairness.measure",
    "trickle.initial": "fairness.measure",
    "service.initial": "initial.queue",
    "service.max_rate": "service.max_rate",
    "service.capacity": "service.capacity",
    "fairness.weight": "fairness.measure or fairness.demand_floor",
    "fairness.allowance": "fairness.threshold",
}

STATES = (
    "demand.waiting",
    "demand.change",
    "service.queue",
    "service.rate",
    "service.change",
    "fairness.spent",
    "fairness.change",
)
_OF_QUOTES = ("demand.owed", "demand.first_quote")
QUOTES = ("demand.owed", "demand.owed_change")
TRICKLES = ("trickle.waiting", "trickle.change")


def states_of(system: System) -> tuple[str, ...]:
    return STATES + QUOTES * system.quoted + TRICKLES * system.fairness.by_trickle


def variables_of(system: System) -> tuple[str, ...]:
    return ("price", "admission", *states_of(system))


def refusal(what: str, key: str) -> InputError:
    return InputError(f"{what}, which the plant cannot follow; set {key} in the scenario instead")


class Blueprint:
    """Our components and their contents at one moment. A clone of the model gets its own."""

    def __init__(self, model: pyo.ConcreteModel, system: System) -> None:
        self._model = model
        self._variables = variables_of(system)
        names = [*EQUATIONS, *LIMITS, *PARAMS, *self._variables]
        # A user may give these names to components of their own where we do not use them.
        moves, held = system.largest_moves, system.posting.hold > 1
        used = {
            "price_hold": held,
            "price_move": held,
            "price_rate_limit": moves.price < math.inf,
            "admission_rate_limit": moves.admission < math.inf,
        }
        used |= {name: system.quoted for name in names if name.startswith(_OF_QUOTES)}
        used |= {name: system.fairness.by_trickle for name in names if name.startswith("trickle.")}
        found = {name: model.find_component(name) for name in names if used.get(name, True)}
        self._components = {name: part for name, part in found.items() if part is not None}
        self._rows = {
            name: [(row, row.expr) for row in part.values()]
            for name, part in self._components.items()
            if part.ctype is pyo.Constraint
        }
        self._params = {name: self._values(name) for name in PARAMS if name in self._components}

    def _values(self, name: str) -> list[float]:
        return [entry.value for entry in self._components[name].values()]

    def _in_place(self, name: str) -> bool:
        return self._model.find_component(name) is self._components[name]

    def _intact(self, name: str) -> bool:
        """Whether every row of a constraint is still there, active, and as it was."""
        part = self._components[name]
        if not (self._in_place(name) and part.parent_block().active):
            return False
        present = set(map(id, part.values()))
        return all(
            id(row) in present and row.active and row.expr is expression
            for row, expression in self._rows[name]
        )

    def own_rows(self) -> Iterator[ConstraintData]:
        """Those of our constraints that have not been rewritten."""
        for rows in self._rows.values():
            yield from (row for row, expression in rows if row.expr is expression)

    def lifted_limits(self) -> list[str]:
        return [name for name in LIMITS if name in self._rows and not self._intact(name)]

    def changed_params(self) -> list[str]:
        return [name for name, values in self._params.items() if self._values(name) != values]

    def check_equations(self) -> None:
        """Refuse a model whose equations are no longer the plant's."""
        for name in EQUATIONS:
            if name in self._components and not self._intact(name):
                raise refusal(f"{name} was changed or deactivated", EQUATIONS[name])
        for name in PARAMS:
            if name in self._components and not self._in_place(name):
                raise refusal(f"the Param {name} was replaced", PARAMS[name])
        for name in self._variables:
            if not self._in_place(name):
                raise InputError(
                    f"the Var {name} was replaced; change its bounds or fix it instead"
                )

    def check_untouched(self) -> None:
        """Refuse an `extend` that changed the plant or its limits, which all policies share."""
        self.check_equations()
        for name in [*self.changed_params(), *self.lifted_limits()]:
            key = (PARAMS | LIMITS)[name]
            raise InputError(
                f"extend changed {name}, but every policy must meet the same plant and limits; "
                f"set {key} in the scenario instead"
            )


class ExtendedProblem(HorizonProblem):
    """Problem 1 as a user may change it. `blueprint` tells our parts from theirs."""

    def __init__(self, case: Case, points: int, extension: Extension) -> None:
        self._extension: Extension | None = extension
        super().__init__(case, points)
        self.blueprint = Blueprint(self.model, case.system)
        self._ours = ComponentSet(map(self.model.find_component, variables_of(case.system)))

    def is_ours(self, variable: VarData) -> bool:
        return variable.parent_component() in self._ours

    def _discretise(self) -> None:
        # The user's function is dropped once it is used, so that the model can still be pickled.
        extension, self._extension = self._extension, None
        assert extension is not None
        # A user's rules may ask for our rates at time 0, so discretising adds their equations.
        self.mesh.skips_start = False
        service.define_first_rate(self.mesh, self.system.critical_queue)
        _extend_and_discretise(self.mesh, self.system, extension)


def _extend_and_discretise(mesh: Mesh, system: System, extension: Extension) -> None:
    model = mesh.model
    model.scenario = extension.scenario
    model.class_index = {name: i for i, name in enumerate(system.names)}
    model.now = extension.now
    model.window_of = mesh.window
    if extension.function is None:
        mesh.discretise()
        return

    before = Blueprint(model, system)
    with users_errors("extend"):
        extension.function(model)
    before.check_untouched()
    _check_time(mesh)
    _check_ranges(model, system)
    edges = mesh.times
    # Discretising calls the user's rules again, at the new points.
    with users_errors("extend"), _objective_kept(model), _integrals_kept(model):
        mesh.discretise()
        _run_skipped_rules(model)
    for name in states_of(system):
        _spread_bounds(model.find_component(name), edges, mesh)


def _check_time(mesh: Mesh) -> None:
    if list(mesh.model.time) != mesh.times:
        raise refusal("extend added points to model.time", "offline.points")
    for other in mesh.model.component_objects(ContinuousSet):
        if other is not mesh.model.time:
            raise InputError(f"extend added the ContinuousSet {other.name}; use model.time")


def _check_ranges(model: pyo.ConcreteModel, system: System) -> None:
    low, high = system.control_range
    for control, lowest, highest, keys in (
        (model.price, low.price, high.price, "control.price_min or control.price_max"),
        (model.admission, low.admission, high.admission, "control.admission_max"),
    ):
        for entry in control.values():
            ends = [entry.value] if entry.fixed else entry.bounds
            if not all(end is not None and lowest <= end <= highest for end in ends):
                raise InputError(
                    f"extend takes {entry.name} outside [{lowest:g}, {highest:g}], but every "
                    f"policy must have the same range; set {keys} in the scenario instead"
                )
    for entry in model.service.rate.values():
        if entry.fixed or entry.bounds != (None, None):
            raise refusal("extend bounds or fixes service.rate", "service.max_rate")


@contextlib.contextmanager
def _objective_kept(model: pyo.ConcreteModel) -> Iterator[None]:
    """In a model with an Integral, pyomo.dae rebuilds each objective as it was first declared."""
    declared = model.component_data_objects(pyo.Objective)
    kept = [
        (objective, objective.expr, objective.sense, objective.active)
        for objective in declared
        if not objective.parent_component().is_indexed()
    ]
    yield
    for objective, expression, sense, active in kept:
        objective.set_value(expression)
        objective.set_sense(sense)
        if not active:
            objective.deactivate()


@contextlib.contextmanager
def _integrals_kept(model: pyo.ConcreteModel) -> Iterator[None]:
    """pyomo.dae gives an indexed Integral new entries, and leaves the old ones in use."""
    indexed = [integral for integral in model.component_objects(Integral) if integral.is_indexed()]
    entries = [(integral, index, old) for integral in indexed for index, old in integral.items()]
    yield
    for integral, index, old in entries:
        old.set_value(integral[index])


def _run_skipped_rules(model: pyo.ConcreteModel) -> None:
    """pyomo.dae takes a KeyError in a rule for a wish to skip the point. Let it be raised."""
    for constraint in model.component_objects(pyo.Constraint, active=True):
        if constraint.is_indexed() and constraint.rule is not None:
            indices = constraint.index_set()
            if any(subset is model.time for subset in indices.subsets()):
                for index in set(indices) - set(constraint):
                    constraint.rule(constraint.parent_block(), index)


def _spread_bounds(state: pyo.Var, edges: list[float], mesh: Mesh) -> None:
    """Give the new points within an element the bounds that both of its ends have."""
    rows = dict.fromkeys(index[:-1] if isinstance(index, tuple) else () for index in state)
    for row in rows:
        for element, (start, end) in enumerate(pairwise(edges)):
            (first_low, first_high), (low, high) = (
                state[*row, start].bounds,
                state[*row, end].bounds,
            )
            for t in mesh.times[element * mesh.points + 1 : (element + 1) * mesh.points]:
                if first_low is not None and low is not None:
                    state[*row, t].setlb(min(first_low, low))
                if first_high is not None and high is not None:
                    state[*row, t].setub(max(first_high, high))


Overrides = dict[str, object]

ROUNDING = 1e-9
"""Two ways of working out a weight or an allowance agree to within this."""
MIDDLING_THRESHOLD = 1e3
"""Any θ above the initial unfairness shows what the past takes from each allowance."""


class Edited(NamedTuple):
    scenario: Scenario
    lifted: list[str]
    """Which of `capacity` and `fairness` the model no longer holds throughout."""


def follow_edits(problem: ExtendedProblem, built_from: Scenario) -> Edited:
    """Give the problem the case that its model describes, or refuse what no scenario can."""
    model, blueprint = problem.model, problem.blueprint
    blueprint.check_equations()
    if list(model.time) != problem.mesh.times:
        raise refusal("model.time has new points", "offline.points")
    if "price_hold" in blueprint.lifted_limits() or "price_move" in blueprint.changed_params():
        raise refusal("the price's hold was changed", "control.price_hold")
    for name in {"trickle.arrivals", "trickle.initial"} & set(blueprint.changed_params()):
        raise refusal(f"{name} was changed", PARAMS[name])
    _check_service_rate(problem)
    overrides = _plant(problem, built_from) | _ranges(model, built_from)
    overrides |= _threshold(problem, built_from)
    try:
        scenario = load_scenario(built_from, overrides)
    except InputError as error:
        raise InputError(f"the edited model is no valid scenario: {error}") from None
    case = case_of(scenario)
    _follow_weights(problem, case)
    problem.case, problem.system = case, case.system

    lifted = blueprint.lifted_limits()
    allowance = problem.allowance(case.system)
    raised = (read(model.fairness.allowance) > allowance.ravel() + ROUNDING).any()
    holds = {
        "capacity": "service.limit" not in lifted,
        "fairness": "fairness.limit" not in lifted and not raised,
    }
    return Edited(scenario, [limit for limit, held in holds.items() if not held])


def _check_service_rate(problem: ExtendedProblem) -> None:
    block = problem.model.service
    for t, rate in block.rate.items():
        highest = block.max_rate[problem.mesh.window(t)].value if t else None
        if rate.fixed or rate.bounds != (None, highest):
            raise refusal(f"{rate.name} was bounded or fixed", "service.max_rate")


def _plant(problem: ExtendedProblem, scenario: Scenario) -> Overrides:
    model, changed = problem.model, problem.blueprint.changed_params()
    names = problem.system.names

    def profile(rates: Array) -> object:
        if (rates == rates[0]).all():
            return float(rates[0])
        return {"rates": rates, "interval": scenario.control.decision_window}

    overrides: Overrides = {}
    if "demand.arrivals" in changed:
        overrides["noise"] = 0.0  # The Param holds the rates with their noise.
        by_class = read(model.demand.arrivals).reshape(-1, len(names)).T
        for name, rates in zip(names, by_class, strict=True):
            overrides[f"classes.{name}.demand"] = profile(rates)
    if "demand.initial" in changed:
        for name, waiting in zip(names, read(model.demand.initial), strict=True):
            overrides[f"classes.{name}.initial_waiting"] = waiting
    if "service.max_rate" in changed:
        overrides["service.max_rate"] = profile(read(model.service.max_rate))
    for name in ("service.initial", "service.capacity", "demand.first_quote"):
        if name in changed:
            overrides[PARAMS[name]] = float(model.find_component(name).value)
    return overrides


def _ranges(model: pyo.ConcreteModel, scenario: Scenario) -> Overrides:
    """Wider bounds widen the scenario's ranges. Narrower ones are constraints like any other."""
    control = scenario.control
    lowest_price, highest_price = _extremes(model.price, "control.price_min and control.price_max")
    lowest_admission, highest_admission = _extremes(model.admission, "control.admission_max")
    if lowest_admission < 0:
        raise InputError("an admission rate runs from 0 to control.admission_max, not below 0")
    overrides: Overrides = {}
    if lowest_price < control.price_min:
        overrides["control.price_min"] = lowest_price
    if highest_price > control.price_max:
        overrides["control.price_max"] = highest_price
    if highest_admission > control.admission_max:
        overrides["control.admission_max"] = highest_admission
    return overrides


def _extremes(control: pyo.Var, keys: str) -> tuple[float, float]:
    ends = [end for one in control.values() for end in ([one.value] if one.fixed else one.bounds)]
    if None in ends:
        raise refusal(f"{control.name} has no bound", keys)
    return float(min(ends)), float(max(ends))


def _threshold(problem: ExtendedProblem, scenario: Scenario) -> Overrides:
    """Allowances that have all moved alike are a new θ."""
    if "fairness.allowance" not in problem.blueprint.changed_params():
        return {}
    middling = load_scenario(scenario, {"fairness.threshold": MIDDLING_THRESHOLD})
    taken = MIDDLING_THRESHOLD - problem.allowance(case_of(middling).system).ravel()
    thresholds = read(problem.model.fairness.allowance) + taken
    if np.isinf(thresholds).all():
        return {"fairness.threshold": math.inf}
    alike = np.isfinite(thresholds).all() and np.ptp(thresholds) <= ROUNDING
    return {"fairness.threshold": float(thresholds.max())} if alike else {}


def _follow_weights(problem: ExtendedProblem, case: Case) -> None:
    """The weights follow from the arrivals, so they are ours to set."""
    weights = read(problem.model.fairness.weight)
    before, now = problem.weights(problem.case), problem.weights(case)
    if not any(np.allclose(weights, ours.ravel(), ROUNDING, 0) for ours in (before, now)):
        raise refusal("fairness.weight was changed", PARAMS["fairness.weight"])
    fill(problem.model.fairness.weight, now)
