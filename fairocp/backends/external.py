"""Pyomo's external functions inside a CasADi graph.

Ipopt needs only two derivatives, so a call is written as its Taylor series to second order about
the point where it is evaluated. The function supplies the coefficients, and CasADi the chain rule.
"""

import casadi as ca
import numpy as np
from pyomo.core import ExternalFunction

from fairocp.arrays import Array

Literals = tuple[tuple[int, object], ...]
"""The arguments that are not numbers, such as strings, each with its position."""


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


class External:
    """An external function as an operation on vectors of `count` numeric arguments."""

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
