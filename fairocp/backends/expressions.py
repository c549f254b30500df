"""From Pyomo expression trees to CasADi.

A discretised model repeats a few shapes of expression thousands of times. Each tree is flattened to its shape
and its leaves, and each shape is then built once, on whole vectors of leaves.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numvalue import native_numeric_types, value

from fairocp.errors import InputError

_FUNCTIONS = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
]  # noqa: SIM905
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms) if terms else 0.0,
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "negation": operator.neg,
    **{name: getattr(ca, name) for name in _FUNCTIONS},
}
_NODES = (
    (pyomo_expr.SumExpression, "sum"),
    (pyomo_expr.ProductExpression, "product"),
    (pyomo_expr.DivisionExpression, "division"),
    (pyomo_expr.PowExpression, "power"),
    (pyomo_expr.NegationExpression, "negation"),
    (pyomo_expr.UnaryFunctionExpression, "function"),
)

Shape = tuple[str | tuple[str, int], ...]
_MONOMIAL: Shape = (("product", 2), "constant", "variable")


def _kind(node: Any) -> str:
    if node.__class__ in native_numeric_types or not hasattr(node, "is_variable_type"):
        return "constant"
    if node.is_variable_type():
        return "variable"
    if node.is_named_expression_type():
        return "named"
    if not node.is_expression_type():
        return "parameter" if node.is_parameter_type() and hasattr(node, "index") else "constant"
    return next((kind for base, kind in _NODES if isinstance(node, base)), "other")


def terms(expression: Any) -> list[Any]:
    """The terms of a sum, through any sums within it. A long objective repeats a few shapes, as constraints do."""
    found, stack = [], [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, pyomo_expr.SumExpression) and node.args:
            stack.extend(node.args[::-1])
        else:
            found.append(node)
    return found


class Leaves:
    """The variables, parameters and named expressions met so far, numbered in that order.

    Fixed variables count as parameters, and so does a non-smooth function of parameters alone.
    """

    def __init__(self) -> None:
        self.found: dict[str, list[Any]] = {"variable": [], "parameter": [], "named": []}
        self._numbers: dict[int, int] = {}
        self._free: dict[int, float] = {}
        self._kinds: dict[type, str] = {}

    def number(self, kind: str, leaf: Any) -> int:
        number = self._numbers.get(id(leaf))
        if number is None:
            # A Param's entries stay side by side, so that a caller can set them as one slice.
            whole = (
                kind == "parameter" and leaf.is_parameter_type() and not leaf.is_expression_type()
            )
            for item in (
                leaf.parent_component().values()
                if whole and leaf is not leaf.parent_component()
                else [leaf]
            ):
                self._numbers[id(item)] = len(self.found[kind])
                self.found[kind].append(item)
            number = self._numbers[id(leaf)]
        return number

    def flatten(self, expression: Any, owner: Any) -> tuple[Shape, list[float]]:
        """The tree in prefix order, and the value or number of each leaf."""
        shape: list[str | tuple[str, int]] = []
        leaves: list[float] = []
        stack, kinds, free = [expression], self._kinds, self._free
        while stack:
            node = stack.pop()
            # The commonest nodes come first: this loop is most of the time that compiling takes.
            if (known := free.get(id(node))) is not None:
                shape.append("variable")
                leaves.append(known)
                continue
            if node.__class__ is pyomo_expr.MonomialTermExpression:
                factor, variable = node.args
                if (
                    factor.__class__ in (float, int)
                    and (known := free.get(id(variable))) is not None
                ):
                    shape += _MONOMIAL
                    leaves += factor, known
                    continue
            kind = kinds.get(node.__class__) or kinds.setdefault(node.__class__, _kind(node))
            if kind == "function":
                kind = node.getname() if node.getname() in _FUNCTIONS else "other"
            if kind in _OPERATIONS:
                arguments = node.args
                shape.append((kind, len(arguments)))
                stack.extend(arguments[::-1])
                continue
            if kind == "other" and not node.is_fixed():
                raise InputError(
                    f"{owner.name} uses {node.getname()}, which is not a smooth expression that Ipopt can take"
                )
            if kind == "other" or (kind == "variable" and node.fixed):
                kind = "parameter"
            shape.append(kind)
            leaves.append(float(value(node)) if kind == "constant" else self.number(kind, node))
            if kind == "variable":
                free[id(node)] = leaves[-1]
        return tuple(shape), leaves


class Rows:
    """A vector of expressions, grouped by shape."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves = leaves
        self._groups: dict[Shape, tuple[list[int], list[list[float]]]] = defaultdict(
            lambda: ([], [])
        )
        self.count = 0

    def add(self, expression: Any, owner: Any) -> list[int]:
        """Append an expression, and return the numbers of the named expressions that it uses."""
        constant = expression.__class__ in (float, int)
        shape, leaves = (
            (("constant",), [float(expression)])
            if constant
            else self._leaves.flatten(expression, owner)
        )
        rows, table = self._groups[shape]
        rows.append(self.count)
        table.append(leaves)
        self.count += 1
        if "named" not in shape:
            return []
        kinds = (token for token in shape if isinstance(token, str))
        return [int(leaf) for kind, leaf in zip(kinds, leaves, strict=True) if kind == "named"]

    @property
    def size(self) -> int:
        """The number of vector operations that `build` takes."""
        return sum(map(len, self._groups))

    def build(self, symbols: dict[str, Any]) -> Any:
        """The CasADi vector, given a vector of symbols for each kind of leaf."""
        matrix = type(symbols["variable"])
        parts, order = [matrix(0, 1)], []
        for shape, (rows, table) in self._groups.items():
            columns = list(np.array(table).T)
            stack: list[Any] = []
            for token in reversed(shape):
                if token == "constant":
                    column = columns.pop()
                    stack.append(ca.DM(column[0] if (column == column[0]).all() else column))
                elif isinstance(token, str):
                    stack.append(symbols[token][columns.pop().astype(int).tolist(), 0])
                else:
                    stack.append(_OPERATIONS[token[0]](*[stack.pop() for _ in range(token[1])]))
            part = matrix(stack.pop())
            parts.append(part if part.numel() == len(rows) else ca.repmat(part, len(rows), 1))
            order += rows
        stacked = ca.densify(ca.vertcat(*parts))
        return stacked[np.argsort(order).tolist(), 0] if order else stacked
