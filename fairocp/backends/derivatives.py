"""The derivatives that pyomo.dae's discretisation defines outright, which a solver need never see.

Substituting them takes about half of the variables and equalities out of a collocation model.
"""

from typing import Any, NamedTuple

from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar


class Definition(NamedTuple):
    constraint: Any
    derivative: Any
    formula: Any


def is_free(variable: Any) -> bool:
    return not variable.fixed and variable.lower is None and variable.upper is None


def definitions(constraints: list[Any]) -> list[Definition]:
    """The discretisation equations `derivative == formula` whose derivative is neither fixed nor bounded."""
    found, defined = [], {}
    for constraint in constraints:
        owner = constraint.parent_component()
        if id(owner) not in defined:
            name, _, suffix = owner.local_name.rpartition("_disc_")
            derivative = owner.parent_block().component(name) if suffix == "eq" else None
            of_a_state = isinstance(derivative, DerivativeVar) and not isinstance(
                derivative.get_state_var(), DerivativeVar
            )
            defined[id(owner)] = derivative if of_a_state else None
        if (derivative := defined[id(owner)]) is not None and isinstance(
            constraint.expr, EqualityExpression
        ):
            left, right = constraint.expr.args
            if left is derivative[constraint.index()] and is_free(left):
                found.append(Definition(constraint, left, right))
    return found
