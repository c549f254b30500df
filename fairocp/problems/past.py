"""A Problem 1 whose first windows have already happened, for planning with a user's extension."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from fairocp.plant.simulator import Plant
from fairocp.problems.additions import Rule
from fairocp.problems.blueprint import VARIABLES
from fairocp.problems.ledger import Ledger
from fairocp.problems.problem1_offline import HorizonProblem, fill

Index = tuple[Any, ...]
"""Of a variable. A user's sets can hold anything."""
StateKey = tuple[str, Index]
"""A state's name, and its index without the time."""


def _position(variable: pyo.Var, index_set: pyo.Set) -> int | None:
    """Where in a variable's index this set stands."""
    position = 0
    for subset in variable.index_set().subsets() if variable.is_indexed() else ():
        if subset is index_set:
            return position
        position += subset.dimen if isinstance(subset.dimen, int) else 1
    return None


def _index(entry: VarData) -> Index:
    index = entry.index()
    return index if isinstance(index, tuple) else (index,)


class Past:
    """Tells what belongs to the first `problem.past` windows, and fixes it."""

    def __init__(self, problem: HorizonProblem) -> None:
        self._problem, self._model = problem, problem.model
        self._present = problem.mesh.decision_times[problem.past]
        self._positions: dict[int, tuple[int | None, int | None]] = {}

    def holds(self, entry: VarData) -> bool:
        """A variable that is indexed by neither the time nor the windows belongs to no time."""
        variable, model = entry.parent_component(), self._model
        if id(variable) not in self._positions:
            found = _position(variable, model.time), _position(variable, model.windows)
            self._positions[id(variable)] = found
        of_time, of_window = self._positions[id(variable)]
        if of_time is not None:
            return bool(_index(entry)[of_time] <= self._present)
        return of_window is not None and _index(entry)[of_window] < self._problem.past

    def settles(self, rule: Rule) -> bool:
        """Whether no plan can change this rule any more."""
        return all(map(self.holds, rule.variables))

    def fix(self, plant: Plant) -> None:
        """Fix our variables up to the present at a run's values, and drop their equations."""
        for variable, numbers in self._problem.values_in(plant):
            for entry, number in zip(variable.values(), numbers.ravel().tolist(), strict=True):
                if self.holds(entry):
                    entry.bounds = None, None
                    entry.fix(number)
        for row in self._model.component_data_objects(pyo.Constraint, active=True):
            if next(identify_variables(row.body, include_fixed=False), None) is None:
                row.deactivate()

    def load_budget(self, ledger: Ledger) -> None:
        """Start the fairness limit's rows at the present, where the ledger's account ends."""
        problem = self._problem
        allowance = problem.allowance(problem.system, ledger)
        past_rows = allowance.shape[1] // problem.mesh.windows * problem.past
        fill(self._model.fairness.allowance, np.roll(allowance, past_rows, axis=1))


def own_states(model: pyo.ConcreteModel) -> Iterator[tuple[StateKey, float, VarData]]:
    """Each entry of each variable of the user's that has a derivative, with its time."""
    ours = {id(model.find_component(name)) for name in VARIABLES}
    derivatives = (
        one for one in model.component_objects(pyo.Var) if isinstance(one, DerivativeVar)
    )
    for state in {id(one): one for one in map(DerivativeVar.get_state_var, derivatives)}.values():
        position = _position(state, model.time)
        if id(state) in ours or position is None:
            continue
        for entry in state.values():
            index = _index(entry)
            key = state.name, index[:position] + index[position + 1 :]
            yield key, float(index[position]), entry


def carry_states(problem: HorizonProblem, values: dict[StateKey, float]) -> None:
    """Start the user's states at these values, in place of their own initial conditions."""
    model = problem.model
    starts = {id(entry): (key, entry) for key, time, entry in own_states(model) if not time}
    our_rows = set(map(id, problem.blueprint.own_rows()))
    ours = {id(model.find_component(name)) for name in VARIABLES}
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.equality and id(row) not in our_rows:
            variables = identify_variables(row.body)
            own = [id(one) for one in variables if id(one.parent_component()) not in ours]
            if own and all(one in starts and starts[one][0] in values for one in own):
                row.deactivate()
    for key, entry in starts.values():
        if key in values:
            entry.bounds = None, None
            entry.fix(values[key], skip_validation=True)
