"""Linear programs in Pyomo, solved by HiGHS, with a bound that does not rest on the solver's tolerances."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from fairocp.arrays import Array

_INTERIOR = {
    "run_crossover": "off",
    "presolve": "off",
    "ipm_optimality_tolerance": 1e-5,
    "ipm_iteration_limit": 300,
}
ATTEMPTS: Sequence[Mapping[str, Any]] = (
    {"solver": "hipo", **_INTERIOR},
    {"solver": "ipx", **_INTERIOR, "presolve": "on"},
    {"solver": "simplex"},
)
"""HiPO's time grows in step with a staircase LP; the other two take over where it fails."""


@dataclass(frozen=True)
class LinearOutcome:
    """`bound` is proven for the model's maximum. It is None if HiGHS did not finish, or found no feasible point."""

    message: str
    bound: float | None = None
    infeasible: bool = False


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """The constructor calls this, and some releases print a banner here."""
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


class LinearProgram:
    """A maximisation whose variables all have finite bounds. `solve` touches no Pyomo object, so it may run in
    another thread; `load` then gives the model its solution, and `gain` reads its duals."""

    def __init__(self, model: Any) -> None:
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.MIXED_STANDARD_FORM, set_sense=None
        )
        self._columns, self._matrix = form.columns, form.A.tocsc()
        self._gain, self._offset = form.c.toarray()[0], float(form.c_offset[0])
        self._low, self._high = np.array([column.bounds for column in form.columns], dtype=float).T
        self._sides = np.array([row.bound_type for row in form.rows])
        self._right = np.array(form.rhs, dtype=float)
        self._point: Array = np.zeros(0)
        self._reduced: Array = np.zeros(0)

    def solve(
        self, stop: Callable[[], bool], attempts: Sequence[Mapping[str, Any]] = ATTEMPTS
    ) -> LinearOutcome:
        """Try each set of HiGHS options in turn, until one gives an answer or `stop()` is true."""
        message = "stopped before it began"
        for options in attempts:
            if stop():
                break
            highs = self._highs(options, stop)
            if highs is None:
                continue
            highs.run()
            status = highs.getModelStatus()
            message, solution = highs.modelStatusToString(status), highs.getSolution()
            if status == highspy.HighsModelStatus.kInfeasible:
                return LinearOutcome(message, infeasible=True)
            if solution.dual_valid and solution.value_valid:
                self._point = np.array(solution.col_value)
                bound, value = (
                    self._weak_duality(-np.array(solution.row_dual)),
                    self._gain @ self._point,
                )
                if abs(bound - self._offset - value) <= 2e-3 * abs(bound) + 1e-6:
                    return LinearOutcome(message, bound)
        return LinearOutcome(message)

    def _highs(self, options: Mapping[str, Any], stop: Callable[[], bool]) -> Any:
        """None if this build of HiGHS lacks one of the options."""
        highs, lp = _QuietHighs(), highspy.HighsLp()
        for name, setting in {"output_flag": False, "threads": 1, **options}.items():
            if highs.setOptionValue(name, setting) == highspy.HighsStatus.kError:
                return None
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
        for callback in (highs.cbIpmInterrupt, highs.cbSimplexInterrupt):
            callback.subscribe(lambda event: event.interrupt(stop()))
        return highs

    def _weak_duality(self, duals: Array) -> float:
        """For any y of the right signs, c·x ≤ y·b + max over the box of (c − Aᵀy)·x."""
        duals = np.where(duals * self._sides >= 0, duals, 0.0)
        self._reduced = reduced = self._gain - self._matrix.T @ duals
        terms = np.concatenate(
            [duals * self._right, np.maximum(reduced * self._low, reduced * self._high)]
        )
        return math.fsum(terms) + self._offset + 1e-13 * float(abs(terms).sum())

    def load(self) -> None:
        for column, number in zip(self._columns, self._point.tolist(), strict=True):
            column.set_value(number, skip_validation=True)

    def gain(self, variable: Any) -> float:
        """d objective / d upper bound, summed over an indexed Var."""
        return float(
            self._reduced[[column.parent_component() is variable for column in self._columns]]
            .clip(0)
            .sum()
        )
