"""The derivatives that pyomo.dae's discretisation defines outright, which a solver need never see.

Substituting them takes about half of the variables and equalities out of a collocation model.
"""

from typing import NamedTuple

from pyomo.core import Constraint
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, NumericValue
from pyomo.dae import DerivativeVar


class Definition(NamedTuple):
    """The `constraint` that says `derivative == formula`."""

    constraint: ConstraintData
    derivative: VarData
    formula: NumericValue


def is_free(variable: VarData) -> bool:
    return not variable.fixed and variable.lower is None and variable.upper is None


def _defined_by(equations: Constraint) -> DerivativeVar | None:
    """The first derivative whose discretisation equations these are, if any."""
    name, _, suffix = equations.local_name.rpartition("_disc_")
    derivative = equations.parent_block().component(name) if suffix == "eq" else None
    if not isinstance(derivative, DerivativeVar):
        return None
    return None if isinstance(derivative.get_state_var(), DerivativeVar) else derivative


def definitions(constraints: list[ConstraintData]) -> list[Definition]:
    """The discretisation equations whose derivative is neither fixed nor bounded."""
    found = []
    derivatives: dict[int, DerivativeVar | None] = {}
    for constraint in constraints:
        owner = constraint.parent_component()
        if id(owner) not in derivatives:
            derivatives[id(owner)] = _defined_by(owner)
        derivative = derivatives[id(owner)]
        if derivative is not None and isinstance(constraint.expr, EqualityExpression):
            left, right = constraint.expr.args
            if left is derivative[constraint.index()] and is_free(left):
                found.append(Definition(constraint, left, right))
    return found
