"""Problem 1 as we built it, so that a user's changes can be told from our own parts."""

import math
from collections.abc import Iterator

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData

from fairocp.errors import InputError
from fairocp.model.system import System

EQUATIONS = {
    "demand.balance": "classes.NAME.demand, price_sensitivity or dropout",
    "demand.change_disc_eq": "offline.points",
    "demand.start": "classes.NAME.initial_waiting",
    "service.balance": "service.max_rate or service.critical_queue",
    "service.unsaturated": "service.critical_queue",
    "service.change_disc_eq": "offline.points",
    "service.start": "initial.queue",
    "fairness.balance": "fairness.measure or fairness.window",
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
    "service.initial": "initial.queue",
    "service.max_rate": "service.max_rate",
    "service.capacity": "service.capacity",
    "fairness.weight": "fairness.measure or fairness.demand_floor",
    "fairness.allowance": "fairness.threshold",
}

VARIABLES = (
    "price",
    "admission",
    "demand.waiting",
    "demand.change",
    "service.queue",
    "service.rate",
    "service.change",
    "fairness.spent",
    "fairness.change",
)


def refusal(what: str, key: str) -> InputError:
    return InputError(f"{what}, which the plant cannot follow; set {key} in the scenario instead")


class Blueprint:
    """Our components and their contents at one moment. A clone of the model gets its own."""

    def __init__(self, model: pyo.ConcreteModel, system: System) -> None:
        self._model = model
        names = [*EQUATIONS, *LIMITS, *PARAMS, *VARIABLES]
        # A user may give these names to components of their own where we do not use them.
        moves, held = system.largest_moves, system.posting.hold > 1
        used = {
            "price_hold": held,
            "price_move": held,
            "price_rate_limit": moves.price < math.inf,
            "admission_rate_limit": moves.admission < math.inf,
        }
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
        for name in VARIABLES:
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
