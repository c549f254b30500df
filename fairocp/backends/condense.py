"""A small Pyomo model as explicit functions of a few decisions, with its states eliminated."""

from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import Block, Param
from pyomo.core.base.var import VarData

from fairocp.arrays import Array
from fairocp.backends.program import Inputs, Program

PIVOT_THRESHOLD = 0.1
"""The least size of a pivot beside the largest entry of its column, as is usual in sparse LU."""

_SparseRow = dict[int, ca.SX]
"""The nonzero entries of an equation, by column."""


class _Pivot(NamedTuple):
    """Pivots compare field by field, and the least is the best."""

    varies: bool
    """A constant can never pass through zero."""
    fill: int
    """Markowitz's count of the entries that it may create."""
    row: int
    column: int


def _best_pivot(rows: list[_SparseRow], rows_with: dict[int, list[int]], sample: Array) -> _Pivot:
    candidates = []
    for column, sharing in rows_with.items():
        largest = max((abs(sample[row, column]) for row in sharing), default=0.0)
        for row in sharing:
            if abs(sample[row, column]) >= PIVOT_THRESHOLD * largest > 0:
                fill = (len(rows[row]) - 1) * (len(sharing) - 1)
                candidates.append(_Pivot(not rows[row][column].is_constant(), fill, row, column))
    return min(candidates)


def _solve_linear(matrix: ca.SX, sample: Array, right_side: ca.SX) -> list[ca.SX]:
    """Symbolic Gaussian elimination. `sample`, the matrix at one point, guides the pivots."""
    size = len(sample)
    right = [right_side[i] for i in range(size)]
    rows: list[_SparseRow] = [{} for _ in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry

    remaining = set(range(size))
    pivots = []
    while remaining:
        rows_with = {j: [i for i in remaining if j in rows[i]] for j in range(size)}
        pivot = _best_pivot(rows, rows_with, sample)
        row, column = pivot.row, pivot.column
        remaining.remove(row)
        pivots.append((row, column))
        for i in set(rows_with[column]) - {row}:
            factor = rows[i].pop(column) / rows[row][column]
            sample[i] -= sample[i, column] / sample[row, column] * sample[row]
            right[i] = right[i] - factor * right[row]
            for j, entry in rows[row].items():
                if j != column:
                    rows[i][j] = rows[i].get(j, 0) - factor * entry

    solution: dict[int, ca.SX] = {}
    for row, column in reversed(pivots):
        known = sum(entry * solution[j] for j, entry in rows[row].items() if j != column)
        solution[column] = (right[row] - known) / rows[row][column]
    return [solution[column] for column in range(size)]


class Condensed:
    """A model's objective and inequalities, with their gradients, as functions of `decisions`.

    The equalities must fix all other variables through a chain of linear systems, as collocation
    equations do once the controls are given. Inequalities must have the form `expression <= bound`.
    """

    def __init__(self, model: Block, decisions: list[VarData]) -> None:
        self._program = program = Program(model, scalar=True)
        positions = {id(variable): at for at, variable in enumerate(program.variables)}
        free = [positions[id(decision)] for decision in decisions]
        dependent = sorted(set(positions.values()) - set(free))
        equalities = [at for at, row in enumerate(program.constraints) if row.equality]
        inequalities = [at for at, row in enumerate(program.constraints) if not row.equality]
        inputs = program.read()
        self.scales = program.x_scale[free]
        self.parameters = inputs["p"]
        self.point = np.zeros(len(free))

        states = program.x[dependent, 0]
        residuals = (program.g - program.upper)[equalities, 0]
        order, solutions = self._eliminate(residuals, states, inputs)
        rows = ca.vertcat(program.f, program.g[inequalities, 0])
        _, (rows,) = ca.substitute_inplace(
            [states[order, 0]], [ca.vertcat(*solutions)], [rows], False
        )

        controls = program.x[free, 0]
        values = rows - ca.vertcat(0, program.upper[inequalities, 0])
        table = ca.horzcat(ca.jacobian(rows, controls), values)
        # CasADi stores by columns and NumPy by rows, hence the transpose.
        outputs = [ca.densify(table).T]
        function = ca.Function("condensed", [controls, program.p], outputs, {"cse": True})

        self._table = np.zeros(table.shape)
        self._buffer, self._call = function.buffer()
        self._buffer.set_arg(0, self.point.data)
        self._buffer.set_arg(1, self.parameters.data)
        self._buffer.set_res(0, self._table.data)

    def _eliminate(
        self, residuals: ca.SX, states: ca.SX, inputs: Inputs
    ) -> tuple[list[int], list[ca.SX]]:
        """An order of the states, and each as a formula in the decisions and the ones before it."""
        program = self._program
        jacobian = ca.jacobian(residuals, states)
        jacobian_at = ca.Function("sample", [program.x, program.p], [jacobian])
        sample = jacobian_at(inputs["x0"], inputs["p"]).sparse()
        _, rows, columns, block_starts, *_ = jacobian.sparsity().btf()
        order: list[int] = []
        solutions: list[ca.SX] = []
        for first, last in pairwise(block_starts):
            equations, unknowns = rows[first:last], columns[first:last]
            block = states[unknowns, 0]
            constant = ca.substitute(residuals[equations, 0], block, ca.SX.zeros(len(unknowns)))
            matrix = jacobian[equations, unknowns]
            if ca.depends_on(matrix, block):
                raise ValueError(f"the equalities are not linear in {block}")
            solutions += _solve_linear(matrix, sample[equations][:, unknowns].toarray(), -constant)
            order += unknowns
        return order, solutions

    def values(self, parameter: Param) -> Array:
        """A writable view of a mutable Param's entries. The model sees them after `publish`."""
        entries = list(parameter.values())
        for at, candidate in enumerate(self._program.parameters):
            if candidate is entries[0]:
                return self.parameters[at : at + len(entries)]
        return np.zeros(len(entries))

    def publish(self) -> None:
        """Copy the parameters' values to the Pyomo model."""
        numbers = self.parameters.tolist()
        for parameter, number in zip(self._program.parameters, numbers, strict=True):
            if not parameter.is_expression_type():
                parameter.set_value(number)

    def evaluate(self) -> Array:
        """At the scaled `point`: a row for the objective to minimise, then one for each c ≤ 0.

        A row holds the gradient, then the value. The array is overwritten by the next call.
        """
        self._call()
        return self._table
