"""From Pyomo expression trees to CasADi.

A discretised model repeats a few shapes of expression thousands of times. Each tree is flattened to
its shape and its leaves, and each shape is then built once, on whole vectors of leaves.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

import casadi as ca
import numpy as np
from pyomo.core import ExternalFunction
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.numvalue import (
    NumericConstant,
    NumericValue,
    is_fixed,
    native_numeric_types,
    value,
)

from fairocp.arrays import Array
from fairocp.errors import InputError

Literals = tuple[tuple[int, object], ...]
"""The arguments that are not numbers, such as strings, each with its position."""


Symbolic: TypeAlias = "ca.SX | ca.MX"
Node: TypeAlias = "NumericValue | float"
"""A Pyomo expression, or any part of one."""

Token: TypeAlias = "str | tuple[str | _External, int]"
Shape = tuple[Token, ...]
"""A tree in prefix order: the kind of each leaf, and each operation with its count of arguments."""

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS = ("exp", "log", "log10", "sqrt", *_TRIGONOMETRIC, *(f"a{f}" for f in _TRIGONOMETRIC))


def _holds(argument: Symbolic, *numbers: float) -> bool:
    """Whether this is a constant, and one of its entries is among these numbers."""
    return isinstance(argument, ca.DM) and bool(np.isin(argument.full(), numbers).any())


def _product(left: Symbolic, right: Symbolic) -> Symbolic:
    if isinstance(left, ca.DM) and isinstance(right, ca.DM):
        # As for Pyomo's writer, 0 log 0 is 0.
        return ca.if_else(ca.logic_or(left == 0, right == 0), 0, left * right)
    return left * right


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    if _holds(base, 0):
        # The slope of 0ˣ is 0 for x > 0, where CasADi's formula gives 0ˣ log 0.
        return ca.if_else(ca.logic_and(base == 0, exponent > 0), 0, base**exponent)
    return base**exponent


_OPERATIONS: dict[str, Callable[..., Symbolic]] = {
    "sum": lambda *terms: reduce(operator.add, terms) if terms else 0.0,
    "product": _product,
    "division": operator.truediv,
    "power": _power,
    "negation": operator.neg,
    "Expr_if": ca.if_else,
    **{name: getattr(ca, name) for name in _FUNCTIONS},
}
_KINKS: dict[str, Callable[..., Symbolic]] = {
    "abs": ca.fabs,
    "ceil": ca.ceil,
    "floor": ca.floor,
    "Expr_if": ca.if_else,  # On a free variable.
    "==": ca.eq,
    "<": ca.lt,
    "<=": ca.le,
    "< <": lambda low, x, high: ca.lt(low, x) * ca.lt(x, high),
    "< <=": lambda low, x, high: ca.lt(low, x) * ca.le(x, high),
    "<= <": lambda low, x, high: ca.le(low, x) * ca.lt(x, high),
    "<= <=": lambda low, x, high: ca.le(low, x) * ca.le(x, high),
}
"""Not smooth, but an executable takes them, with the derivatives of the piece that it is on."""
_NODES = (
    (pyomo_expr.SumExpression, "sum"),
    (pyomo_expr.ProductExpression, "product"),
    (pyomo_expr.DivisionExpression, "division"),
    (pyomo_expr.PowExpression, "power"),
    (pyomo_expr.NegationExpression, "negation"),
    (pyomo_expr.UnaryFunctionExpression, "function"),
    (pyomo_expr.Expr_ifExpression, "Expr_if"),
)
_MONOMIAL: Shape = (("product", 2), "constant", "variable")


def _kind(node: NumericValue) -> str:
    """What all nodes of this one's class are: a kind of leaf, an operation, or "other"."""
    if node.__class__ in native_numeric_types or not hasattr(node, "is_variable_type"):
        return "constant"
    if node.is_variable_type():
        return "variable"
    if node.is_named_expression_type():
        return "named"
    if not node.is_expression_type():
        return "parameter" if node.is_parameter_type() and hasattr(node, "index") else "constant"
    return next((kind for base, kind in _NODES if isinstance(node, base)), "other")


def _kink(node: NumericValue) -> str | None:
    """The node's key in `_KINKS`, if it has one."""
    if isinstance(node, pyomo_expr.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, pyomo_expr.RangedExpression):
        return " ".join("<" if strict else "<=" for strict in node.strict)
    if isinstance(node, pyomo_expr.EqualityExpression):
        return "=="
    if isinstance(node, pyomo_expr.UnaryFunctionExpression | pyomo_expr.Expr_ifExpression):
        return node.getname() if node.getname() in _KINKS else None
    return None


def _is_literal(argument: Node) -> bool:
    """Whether an external function's argument is to be passed on as it is, as a string is."""
    if argument.__class__ in native_numeric_types:
        return False
    return not isinstance(argument, NumericValue) or isinstance(argument, NumericConstant)


def terms(expression: Node) -> list[Node]:
    """The terms of a sum, through any sums, names and constant factors within it.

    A long objective then repeats a few shapes, as constraints do.
    """
    found = []
    stack: list[tuple[Node, NumericValue]] = [(1, expression)]
    while stack:
        factor, node = stack.pop()
        kind = _kind(node)
        if kind == "sum" and node.args:
            stack.extend((factor, term) for term in node.args[::-1])
        elif kind == "named":
            stack.append((factor, node.expr))
        elif kind == "negation":
            stack.append((-factor, node.args[0]))
        elif kind == "product" and _kind(node.args[0]) in ("constant", "parameter"):
            stack.append((factor * node.args[0], node.args[1]))
        else:
            found.append(factor * node)
    return found


def _numbered_together(kind: str, leaf: NumericValue) -> list[NumericValue]:
    """A Param's entries stay side by side, so that a caller can set them as one slice."""
    of_a_param = kind == "parameter" and leaf.is_parameter_type() and not leaf.is_expression_type()
    if not of_a_param or leaf is leaf.parent_component():
        return [leaf]
    entries = leaf.parent_component().values()
    return [
        one for one in entries if one is leaf or type(one(exception=False)) in native_numeric_types
    ]


def value_of(leaf: NumericValue) -> float:
    number = value(leaf, exception=False)
    if number is None:
        raise InputError(f"{leaf} has no value")
    return float(number)


class _Coefficients(ca.Callback):
    """From the arguments to: the same again, the value, the gradient and the Hessian."""

    def __init__(self, function: ExternalFunction, literals: Literals, count: int) -> None:
        super().__init__()
        self._function = function
        self._literals = dict(literals)
        self._count = count
        self._numeric = [at for at in range(count + len(literals)) if at not in self._literals]
        self.construct("external", {"never_inline": True})

    def get_n_out(self) -> int:
        return 4

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._count)

    def get_sparsity_out(self, output: int) -> ca.Sparsity:
        count = self._count
        return ca.Sparsity.dense(*[(count, 1), (1, 1), (count, 1), (count, count)][output])

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(
        self, name: str, inputs: list[str], outputs: list[str], options: dict[str, object]
    ) -> ca.Function:
        """Zero: to CasADi's differentiation, the coefficients of a series are constants."""
        shapes = [self.sparsity_in(0), *map(self.sparsity_out, range(self.n_out()))]
        symbols = [ca.SX.sym(label, shape) for label, shape in zip(inputs, shapes, strict=True)]
        zeros = [ca.SX.zeros(shape.numel(), self._count) for shape in shapes[1:]]
        return ca.Function(name, symbols, zeros, inputs, outputs, options)

    def eval(self, inputs: list[ca.DM]) -> list[ca.DM | Array | float]:
        (point,) = inputs
        given = {**self._literals, **dict(zip(self._numeric, point.nonzeros(), strict=True))}
        arguments = [given[at] for at in range(len(given))]
        try:
            value, gradient, triangle = self._function.evaluate_fgh(arguments)
        except (ArithmeticError, ValueError):
            # Outside the function's domain. Ipopt then tries a shorter step.
            return [point, np.nan, np.zeros(self._count), np.zeros((self._count, self._count))]
        # The Hessian comes as one triangle, in the order of NumPy's lower one.
        size = len(gradient)
        hessian = np.zeros((size, size))
        hessian[np.tril_indices(size)] = triangle
        hessian += np.tril(hessian, -1).T
        numeric = self._numeric
        return [point, value, np.array(gradient)[numeric], hessian[np.ix_(numeric, numeric)]]


class _External:
    """An external function as an operation on vectors of `count` numeric arguments.

    Ipopt needs only two derivatives, so a call is written as its Taylor series to second order
    about the point of evaluation. The function gives the coefficients, and CasADi the chain rule.
    """

    def __init__(self, function: ExternalFunction, literals: Literals, count: int) -> None:
        self._coefficients = _Coefficients(function, literals, count)

    def __call__(self, *arguments: ca.SX) -> ca.SX:
        length = max(argument.numel() for argument in arguments)
        table = ca.horzcat(*(argument + ca.SX.zeros(length) for argument in arguments))
        return ca.vertcat(*(self._series(table[row, :].T) for row in range(length)))

    def _series(self, point: ca.SX) -> ca.SX:
        centre, value, gradient, hessian = self._coefficients(point)
        step = point - centre
        return value + ca.dot(gradient, step) + ca.bilin(hessian, step, step) / 2


class Leaves:
    """The variables, parameters and named expressions met so far, numbered in that order.

    Fixed variables count as parameters, and so does a non-smooth function of parameters alone.
    Kinks and external functions of free variables are refused. If `general` they are taken, and
    every parameter is a constant at its present value.
    """

    def __init__(self, *, general: bool = False) -> None:
        self._general = general
        self.irregular = False
        """Whether a kink or an external function has been met."""
        self.cancelling = False
        """Whether a constant that undoes an operation has been built, as in 0 × log x or x¹."""
        self._externals: dict[tuple[int, Literals, int], _External] = {}
        self.found: dict[str, list[NumericValue]] = {"variable": [], "parameter": [], "named": []}
        self._numbers: dict[int, int] = {}
        self._free_numbers: dict[int, float] = {}
        self._kinds: dict[type, str] = {}

    def number(self, kind: str, leaf: NumericValue) -> int:
        if id(leaf) not in self._numbers:
            for item in _numbered_together(kind, leaf):
                if id(item) not in self._numbers:
                    self._numbers[id(item)] = len(self.found[kind])
                    self.found[kind].append(item)
        return self._numbers[id(leaf)]

    def flatten(self, expression: Node, owner: ComponentData) -> tuple[Shape, list[float]]:
        """The tree's shape, and the value or number of each leaf. Errors name the `owner`."""
        shape: list[Token] = []
        leaves: list[float] = []
        stack: list[NumericValue] = [expression]
        kinds, free = self._kinds, self._free_numbers
        while stack:
            node = stack.pop()
            # The commonest nodes come first: this loop is most of the time that compiling takes.
            if (known := free.get(id(node))) is not None:
                shape.append("variable")
                leaves.append(known)
                continue
            if node.__class__ is pyomo_expr.MonomialTermExpression:
                factor, variable = node.args
                known = free.get(id(variable))
                if known is not None and factor.__class__ in (float, int):
                    shape += _MONOMIAL
                    leaves += factor, known
                    continue

            kind = kinds.get(node.__class__) or kinds.setdefault(node.__class__, _kind(node))
            if kind == "function":
                kind = node.getname() if node.getname() in _FUNCTIONS else "other"
            if kind == "Expr_if":
                if is_fixed(node.args[0]) and self._general:
                    stack.append(node.args[1 if value_of(node.args[0]) else 2])
                    continue
                kind = kind if is_fixed(node.args[0]) else "other"
            if kind in _OPERATIONS:
                arguments = node.args
                shape.append((kind, len(arguments)))
                stack.extend(arguments[::-1])
                continue
            if kind == "other" and not node.is_fixed():
                operation, arguments = self._irregular_operation(node, owner)
                shape.append((operation, len(arguments)))
                stack.extend(arguments[::-1])
                continue

            if kind == "other" or (kind == "variable" and node.fixed):
                kind = "parameter"
            if kind == "parameter" and self._general:
                kind = "constant"
            shape.append(kind)
            leaves.append(value_of(node) if kind == "constant" else self.number(kind, node))
            if kind == "variable":
                free[id(node)] = leaves[-1]
        return tuple(shape), leaves

    def _irregular_operation(
        self, node: NumericValue, owner: ComponentData
    ) -> tuple[str | _External, list[Node]]:
        """A kink or an external function, and its numeric arguments."""
        self.irregular = True
        if self._general and (kink := _kink(node)):
            return kink, list(node.args)
        if self._general and isinstance(node, pyomo_expr.ExternalFunctionExpression):
            numeric = [argument for argument in node.args if not _is_literal(argument)]
            literals = tuple(
                (at, value(argument))
                for at, argument in enumerate(node.args)
                if _is_literal(argument)
            )
            key = id(node._fcn), literals, len(numeric)
            if key not in self._externals:
                self._externals[key] = _External(node._fcn, literals, len(numeric))
            return self._externals[key], numeric
        raise InputError(
            f"{owner.name} uses {node.getname()}, "
            "which is not a smooth expression that Ipopt can take"
        )


@dataclass
class _Group:
    """The expressions of one shape: where each stands in the vector, and its leaves."""

    positions: list[int] = field(default_factory=list)
    leaves: list[list[float]] = field(default_factory=list)


class ExpressionVector:
    """A vector of expressions, grouped by shape."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves = leaves
        self._groups: dict[Shape, _Group] = defaultdict(_Group)
        self.count = 0

    def add(self, expression: Node, owner: ComponentData) -> list[int]:
        """Append an expression, and return the numbers of the named expressions that it uses."""
        shape: Shape
        if expression.__class__ in (float, int):
            shape, leaves = ("constant",), [float(expression)]
        else:
            shape, leaves = self._leaves.flatten(expression, owner)
        group = self._groups[shape]
        group.positions.append(self.count)
        group.leaves.append(leaves)
        self.count += 1
        if "named" not in shape:
            return []
        kinds = (token for token in shape if isinstance(token, str))
        return [int(leaf) for kind, leaf in zip(kinds, leaves, strict=True) if kind == "named"]

    @property
    def size(self) -> int:
        """The number of vector operations that `build` takes."""
        return sum(map(len, self._groups))

    def build(self, symbols: dict[str, Symbolic]) -> Symbolic:
        """The CasADi vector, given a vector of symbols for each kind of leaf."""
        matrix = type(symbols["variable"])
        parts = [matrix(0, 1)]
        positions = []
        for shape, group in self._groups.items():
            part = matrix(self._evaluate(shape, group, symbols))
            count = len(group.positions)
            parts.append(part if part.numel() == count else ca.repmat(part, count, 1))
            positions += group.positions
        stacked = ca.densify(ca.vertcat(*parts))
        return stacked[np.argsort(positions).tolist(), 0] if positions else stacked

    def _evaluate(self, shape: Shape, group: _Group, symbols: dict[str, Symbolic]) -> Symbolic:
        """All of a group's expressions at once. Read backwards, a shape is a stack program."""
        columns = list(np.array(group.leaves).T)
        stack: list[Symbolic] = []
        cancels, polynomial = False, True
        for token in reversed(shape):
            if token == "constant":
                numbers = columns.pop()
                all_equal = (numbers == numbers[0]).all()
                stack.append(ca.DM(numbers[0] if all_equal else numbers))
            elif isinstance(token, str):
                stack.append(symbols[token][columns.pop().astype(int).tolist(), 0])
            else:
                name, count = token
                operation = (
                    (_OPERATIONS.get(name) or _KINKS[name]) if isinstance(name, str) else name
                )
                arguments = [stack.pop() for _ in range(count)]
                cancels |= _cancels(name, arguments)
                polynomial &= _is_polynomial(name, arguments)
                stack.append(operation(*arguments))
        # A polynomial is defined everywhere, so its needless terms do no harm.
        self._leaves.cancelling |= cancels and not polynomial
        return stack.pop()


def _cancels(operation: "str | _External", arguments: list[Symbolic]) -> bool:
    if operation == "power":
        return _holds(arguments[0], 0) or _holds(arguments[1], 0, 1)
    return operation in ("product", "division") and any(_holds(one, 0) for one in arguments)


def _is_polynomial(operation: "str | _External", arguments: list[Symbolic]) -> bool:
    if operation in ("power", "division") and isinstance(last := arguments[1], ca.DM):
        return operation == "division" or all(n > 1 and n.is_integer() for n in last.elements())
    return operation in ("sum", "product", "negation")
