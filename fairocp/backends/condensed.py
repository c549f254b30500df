"""A Pyomo model with its states eliminated, which leaves formulas in a few decisions."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import Block, Param
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from fairocp.arrays import Array
from fairocp.backends.expressions import value_of
from fairocp.backends.native import Evaluation
from fairocp.backends.program import Inputs, Program

PIVOT_THRESHOLD = 0.1
"""The least size of a pivot beside the largest entry of its column, as is usual in sparse LU."""

_Entries = tuple[tuple[int, int], ...]
"""Entries of a matrix, each by its row and its column."""


class _Pivot(NamedTuple):
    """Pivots compare field by field, and the least is the best."""

    varies: bool
    """A constant can never pass through zero."""
    fill: int
    """Markowitz's count of the entries that it may create."""
    row: int
    column: int


def _best_pivot(varies: dict[int, dict[int, bool]], sample: Array) -> _Pivot:
    """`varies` has the rows that remain, and whether each of their nonzero entries varies."""
    candidates = []
    for column in range(len(sample)):
        sharing = [row for row, entries in varies.items() if column in entries]
        largest = max((abs(sample[row, column]) for row in sharing), default=0.0)
        for row in sharing:
            if abs(sample[row, column]) >= PIVOT_THRESHOLD * largest > 0:
                fill = (len(varies[row]) - 1) * (len(sharing) - 1)
                candidates.append(_Pivot(varies[row][column], fill, row, column))
    return min(candidates)


def _choose_pivots(matrix: ca.SX, nonzeros: _Entries, sample: Array) -> _Entries:
    """Rehearse the elimination on `sample`, which is the matrix at one point."""
    varies: dict[int, dict[int, bool]] = {i: {} for i in range(len(sample))}
    for (i, j), entry in zip(nonzeros, matrix.nonzeros(), strict=True):
        varies[i][j] = not entry.is_constant()
    pivots = []
    while varies:
        pivot = _best_pivot(varies, sample)
        row, column = pivot.row, pivot.column
        pivots.append((row, column))
        pivot_row = varies.pop(row)
        del pivot_row[column]
        for i in [i for i in varies if column in varies[i]]:
            factor_varies = varies[i].pop(column) or pivot.varies
            sample[i] -= sample[i, column] / sample[row, column] * sample[row]
            for j, entry_varies in pivot_row.items():
                varies[i][j] = varies[i].get(j, False) or factor_varies or entry_varies
    return tuple(pivots)


@lru_cache(maxsize=256)
def _elimination(nonzeros: _Entries, pivots: _Entries) -> ca.Function:
    """Gaussian elimination, from a matrix's nonzeros and a right side to the solution.

    Writing it out is slow, and a model has many systems of each shape, so it is kept.
    """
    size = len(pivots)
    entries, right_side = ca.SX.sym("entries", len(nonzeros)), ca.SX.sym("right", size)
    right = right_side.nonzeros()
    rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
    for (i, j), entry in zip(nonzeros, entries.nonzeros(), strict=True):
        rows[i][j] = entry

    for at, (row, column) in enumerate(pivots):
        for i in [i for i, _ in pivots[at + 1 :] if column in rows[i]]:
            factor = rows[i].pop(column) / rows[row][column]
            right[i] = right[i] - factor * right[row]
            for j, entry in rows[row].items():
                if j != column:
                    rows[i][j] = rows[i].get(j, 0) - factor * entry

    solution: dict[int, ca.SX] = {}
    for row, column in reversed(pivots):
        known = sum(entry * solution[j] for j, entry in rows[row].items() if j != column)
        solution[column] = (right[row] - known) / rows[row][column]
    unknowns = ca.vertcat(*(solution[column] for column in range(size)))
    return ca.Function("elimination", [entries, right_side], [unknowns])


def _solve_linear(matrix: ca.SX, sample: Array, right_side: ca.SX) -> ca.SX:
    """The solution as formulas. `sample`, the matrix at one point, guides the pivots."""
    nonzeros = tuple(zip(*matrix.sparsity().get_triplet(), strict=True))
    solve = _elimination(nonzeros, _choose_pivots(matrix, nonzeros, sample))
    return solve(matrix.nz[:], right_side)


def _sorted_rows(program: Program, limits: Sequence[ConstraintData]) -> list[list[int]]:
    """The equalities that fix the states; and the other rows with a lower, and an upper bound."""
    limiting = set(map(id, limits))
    equalities, from_below, from_above = [], [], []
    for at, row in enumerate(program.constraints):
        if row.equality and id(row) not in limiting:
            equalities.append(at)
            continue
        lower, _, upper = row.to_bounded_expression()
        if lower is not None:
            from_below.append(at)
        if upper is not None:
            from_above.append(at)
    return [equalities, from_below, from_above]


class Condensed:
    """A model's objective and inequalities, with their gradients, as functions of `decisions`.

    The equalities must fix all other variables through a chain of linear systems, as collocation
    equations do once the controls are given. Those among `limits` restrict the decisions instead.
    """

    def __init__(
        self, model: Block, decisions: list[VarData], limits: Sequence[ConstraintData] = ()
    ) -> None:
        self._program = program = Program(model, scalar=True)
        positions = {id(variable): at for at, variable in enumerate(program.variables)}
        free = [positions[id(decision)] for decision in decisions]
        dependent = sorted(set(positions.values()) - set(free))
        equalities, from_below, from_above = _sorted_rows(program, limits)
        inputs = program.read()
        self.scales = program.x_scale[free]
        self.parameters = inputs["p"]
        self.point = np.zeros(len(free))
        self.active: list[int] = []
        """The rows that were active in the last linearisation. The box's sides come last."""

        states = program.x[dependent, 0]
        residuals = (program.g - program.upper)[equalities, 0]
        order, solutions = self._eliminate(residuals, states, inputs)
        rows = ca.vertcat(program.f, program.g[from_above, 0], -program.g[from_below, 0])
        _, (rows,) = ca.substitute_inplace(
            [states[order, 0]], [ca.vertcat(*solutions)], [rows], False
        )
        # Common terms are merged before the derivatives triple the number to look through.
        rows = ca.cse(rows)

        controls = program.x[free, 0]
        values = rows - ca.vertcat(0, program.upper[from_above, 0], -program.lower[from_below, 0])
        table = ca.horzcat(ca.jacobian(rows, controls), values)
        # CasADi stores by columns and NumPy by rows, hence the transpose.
        outputs = [ca.densify(table).T]
        function = ca.Function("condensed", [controls, program.p], outputs)

        self._table = np.zeros(table.shape)
        self._values = self._table[1:, -1]
        self._evaluated = b"", b""
        self._evaluation = Evaluation(function, [self.point, self.parameters], self._table)

    def _eliminate(
        self, residuals: ca.SX, states: ca.SX, inputs: Inputs
    ) -> tuple[list[int], list[ca.SX]]:
        """An order of the states, and each as a formula in the decisions and the ones before it."""
        program = self._program
        jacobian = ca.jacobian(residuals, states)
        jacobian_at = ca.Function("sample", [program.x, program.p], [jacobian])
        sample = jacobian_at(inputs["x0"], inputs["p"])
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
            solutions.append(_solve_linear(matrix, sample[equations, unknowns].full(), -constant))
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

    def renew(self) -> None:
        """Copy them from it."""
        self.parameters[:] = list(map(value_of, self._program.parameters))

    def evaluate_at(self, x: float, y: float) -> Array:
        self.point[0], self.point[1] = x, y
        return self.evaluate()

    def evaluate(self) -> Array:
        """At the scaled `point`: a row for the objective to minimise, then one for each c ≤ 0.

        A row holds the gradient, then the value. The array is overwritten by the next call.
        """
        if (inputs := (self.point.tobytes(), self.parameters.tobytes())) != self._evaluated:
            self._evaluated = inputs
            self._evaluation.run()
        return self._table

    def worst(self) -> tuple[int, float]:
        """The highest c of the last evaluation, or one that is no number: its place and value."""
        at = int(self._values.argmax()) if len(self._values) else None
        return (0, -math.inf) if at is None else (at, self._values.item(at))
