"""Linear programs in Pyomo, solved by HiGHS, with a bound that does not rest on the solver's tolerances."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

from fairocp.arrays import Array


@dataclass(frozen=True)
class LinearOutcome:
    """`bound` is proven for the model's maximum. It is None if HiGHS did not finish, or found no feasible point."""

    message: str
    bound: float | None = None
    infeasible: bool = False


class LinearProgram:
    """A maximisation whose variables all have finite bounds. `solve` touches no Pyomo object, so it may run in
    another thread; `load` then gives the model its solution, and `dual` reads a constraint's."""

    def __init__(self, model: Any) -> None:
        form = LinearStandardFormCompiler().write(model, mixed_form=True, set_sense=None)
        self._columns, self._matrix = form.columns, form.A.tocsc()
        self._rows = [row.constraint for row in form.rows]
        self._gain, self._offset = form.c.toarray()[0], float(form.c_offset[0])
        self._low, self._high = np.array([column.bounds for column in form.columns], dtype=float).T
        self._sides = np.array([row.bound_type for row in form.rows])
        self._right = np.array(form.rhs, dtype=float)
        self._point: Array = np.zeros(0)
        self._duals: Array = np.zeros(0)

    def solve(self, stop: Callable[[], bool], attempts: list[dict[str, Any]]) -> LinearOutcome:
        """Try each set of HiGHS options in turn, until one gives an answer or `stop()` is true."""
        for options in attempts:
            highs = self._highs(options, stop)
            highs.run()
            status = highs.getModelStatus()
            message, solution = highs.modelStatusToString(status), highs.getSolution()
            if status == highspy.HighsModelStatus.kInfeasible:
                return LinearOutcome(message, infeasible=True)
            if status == highspy.HighsModelStatus.kOptimal:
                self._point, self._duals = np.array(solution.col_value), -np.array(solution.row_dual)
                return LinearOutcome(message, self._weak_duality())
            if stop():
                break
        return LinearOutcome(message)

    def _highs(self, options: dict[str, Any], stop: Callable[[], bool]) -> Any:
        highs, lp = highspy.Highs(), highspy.HighsLp()
        for name, setting in {"output_flag": False, "threads": 1, **options}.items():
            highs.setOptionValue(name, setting)
        lp.num_row_, lp.num_col_ = self._matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = -self._gain, self._low, self._high
        lp.row_lower_ = np.where(self._sides <= 0, self._right, -math.inf)
        lp.row_upper_ = np.where(self._sides >= 0, self._right, math.inf)
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = (
            self._matrix.indptr,
            self._matrix.indices,
            self._matrix.data,
        )
        highs.passModel(lp)
        highs.cbIpmInterrupt += lambda event: event.interrupt(stop())
        return highs

    def _weak_duality(self) -> float:
        """For any y of the right signs, c·x ≤ y·b + max over the box of (c − Aᵀy)·x."""
        duals = np.where(self._duals * self._sides >= 0, self._duals, 0.0)
        reduced = self._gain - self._matrix.T @ duals
        terms = np.concatenate([duals * self._right, np.maximum(reduced * self._low, reduced * self._high)])
        return math.fsum(terms) + self._offset + 1e-13 * float(abs(terms).sum())

    def load(self) -> None:
        for column, number in zip(self._columns, self._point.tolist(), strict=True):
            column.set_value(number, skip_validation=True)

    def dual(self, constraint: Any) -> float:
        """d objective / d right-hand side, summed over an indexed constraint."""
        return float(self._duals[[row.parent_component() is constraint for row in self._rows]].sum())
