"""Calling a user's `extend`, and discretising the model without losing what it did."""

import contextlib
from collections.abc import Iterator
from itertools import pairwise

import pyomo.core as pyo
from pyomo.dae import ContinuousSet, Integral

from fairocp.errors import InputError
from fairocp.extend.blueprint import Blueprint, refusal
from fairocp.extend.extension import Extension, users_errors
from fairocp.model.system import Case, System
from fairocp.ocp.mesh import Mesh
from fairocp.ocp.problem1 import HorizonProblem


class ExtendedProblem(HorizonProblem):
    """Problem 1 as a user may change it. `blueprint` tells our parts from theirs."""

    def __init__(self, case: Case, points: int, extension: Extension) -> None:
        self._extension: Extension | None = extension
        super().__init__(case, points)
        self.blueprint = Blueprint(self.model, case.system)

    def _discretise(self) -> None:
        # The user's function is dropped once it is used, so that the model can still be pickled.
        extension, self._extension = self._extension, None
        assert extension is not None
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
    for state in (model.demand.waiting, model.service.queue, model.fairness.spent):
        _spread_bounds(state, edges, mesh)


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
