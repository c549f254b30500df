"""A small Pyomo model as explicit functions of a few decisions, with every other variable eliminated."""

from typing import Any

import casadi as ca
import numpy as np

from fairocp.arrays import Array
from fairocp.backends.program import Program


def _solve_linear(matrix: Any, sample: Array, right: Any) -> list[Any]:
    """Symbolic Gaussian elimination: sparse pivots that are not small in `sample`, the matrix at one point."""
    size = len(sample)
    rows: list[dict[int, Any]] = [{size: right[i]} for i in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry
    left, pivots = set(range(size)), []
    while left:
        users = {j: [i for i in left if j in rows[i]] for j in range(size)}
        largest = {
            j: max((abs(sample[i, j]) for i in found), default=0.0) for j, found in users.items()
        }
        _, _, row, column = min(
            (not rows[i][j].is_constant(), (len(rows[i]) - 2) * (len(found) - 1), i, j)
            for j, found in users.items()
            for i in found
            if abs(sample[i, j]) >= 0.1 * largest[j] > 0
        )
        left.remove(row)
        pivots.append((row, column))
        for i in set(users[column]) - {row}:
            factor = rows[i].pop(column) / rows[row][column]
            sample[i] -= sample[i, column] / sample[row, column] * sample[row]
            for j, entry in rows[row].items():
                if j != column:
                    rows[i][j] = rows[i].get(j, 0) - factor * entry
    solution: list[Any] = [None] * size
    for row, column in reversed(pivots):
        known = sum(
            entry * solution[j] for j, entry in rows[row].items() if j not in (column, size)
        )
        solution[column] = (rows[row][size] - known) / rows[row][column]
    return solution


class Condensed:
    """The objective and the inequalities of a model, and their gradients, as functions of `decisions`.

    The equalities must fix all other variables through a chain of linear systems, as collocation equations do
    once the controls are given. Inequalities must have the form `expression <= bound`.
    """

    def __init__(self, model: Any, decisions: list[Any]) -> None:
        self._program = program = Program(model, scalar=True)
        numbers = {id(variable): at for at, variable in enumerate(program.variables)}
        free = [numbers[id(decision)] for decision in decisions]
        states = sorted(set(numbers.values()) - set(free))
        equal = [at for at, constraint in enumerate(program.constraints) if constraint.equality]
        unequal = sorted(set(range(len(program.constraints))) - set(equal))
        self.scales = program.x_scale[free]
        inputs = program.read()
        self.parameters = inputs["p"]

        y, residuals = program.x[states, 0], (program.g - program.upper)[equal, 0]
        order, solutions = self._eliminate(residuals, y, inputs)
        rows = ca.vertcat(program.f, program.g[unequal, 0])
        _, (rows,) = ca.substitute_inplace([y[order, 0]], [ca.vertcat(*solutions)], [rows], False)
        u = program.x[free, 0]
        table = ca.horzcat(ca.jacobian(rows, u), rows - ca.vertcat(0, program.upper[unequal, 0]))
        function = ca.Function("condensed", [u, program.p], [ca.densify(table).T], {"cse": True})

        self.point, self._table = np.zeros(len(free)), np.zeros(table.shape)
        self._buffer, self._call = function.buffer()
        self._buffer.set_arg(0, self.point.data)
        self._buffer.set_arg(1, self.parameters.data)
        self._buffer.set_res(0, self._table.data)

    def _eliminate(
        self, residuals: Any, y: Any, inputs: dict[str, Array]
    ) -> tuple[list[int], list[Any]]:
        program, jacobian = self._program, ca.jacobian(residuals, y)
        sample = ca.Function("sample", [program.x, program.p], [jacobian])(
            inputs["x0"], inputs["p"]
        ).sparse()
        _, rows, columns, starts, *_ = jacobian.sparsity().btf()
        order: list[int] = []
        solutions: list[Any] = []
        for first, last in zip(starts, starts[1:], strict=False):
            equations, unknowns = rows[first:last], columns[first:last]
            block = y[unknowns, 0]
            constant = ca.substitute(residuals[equations, 0], block, ca.SX.zeros(len(unknowns)))
            matrix = jacobian[equations, unknowns]
            if ca.depends_on(matrix, block):
                raise ValueError(f"the equalities are not linear in {block}")
            solutions += _solve_linear(matrix, sample[equations][:, unknowns].toarray(), -constant)
            order += unknowns
        return order, solutions

    def values(self, parameter: Any) -> Array:
        """A writable view of a mutable Param's entries. The model itself sees them only after `publish`."""
        entries = list(parameter.values())
        for at, candidate in enumerate(self._program.parameters):
            if candidate is entries[0]:
                return self.parameters[at : at + len(entries)]
        return np.zeros(len(entries))

    def publish(self) -> None:
        for parameter, number in zip(
            self._program.parameters, self.parameters.tolist(), strict=True
        ):
            if not parameter.is_expression_type():
                parameter.set_value(number)

    def evaluate(self) -> Array:
        """At the scaled `point`: a row for the objective to minimise, then one for each inequality c ≤ 0.

        A row holds the gradient, then the value. The array is overwritten by the next call.
        """
        self._call()
        return self._table
