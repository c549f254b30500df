"""Linear programs, solved by HiGHS. No claim rests on HiGHS's word: see `linear`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np

from fairocp.arrays import Array
from fairocp.backends.linear import LinearForm, Scaled, on_unit_box

Method = Mapping[str, str | int | float]
"""A set of HiGHS options."""
Stop = Callable[[], bool]

_INTERIOR: Method = {
    # Any duals give a bound, so there is no need for a vertex, or for many digits.
    "run_crossover": "off",
    "presolve": "off",
    "ipm_optimality_tolerance": 1e-5,
    # A solve that is going well needs under a hundred.
    "ipm_iteration_limit": 300,
}
ATTEMPTS: Sequence[Method] = (
    # HiPO would spend a quarter of its time on finding that the normal equations are the smaller.
    {"solver": "hipo", "hipo_system": "normaleq", **_INTERIOR},
    {"solver": "ipx", **_INTERIOR, "presolve": "on"},
    {"solver": "simplex"},
)
"""HiPO's time grows in step with a staircase LP; the other two take over where it fails."""

CLOSE_ENOUGH = 2e-3
"""A bound within this share of the solver's own objective is not worth another attempt."""


@dataclass(frozen=True)
class LinearOutcome:
    message: str
    """HiGHS's last status."""
    bound: float | None = None
    """Proven for the model's maximum. None if it is infeasible, or if HiGHS gave no duals."""
    infeasible: bool = False
    """True only with a certificate."""
    solved: bool = False
    """Whether the bound is close to the maximum, so that the duals are shadow prices too."""


class _Answer(NamedTuple):
    """What one run of HiGHS claims, in the terms of the original form."""

    message: str
    infeasible: bool
    point: Array | None
    duals: Array | None


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """The constructor calls this, and some releases print a banner here."""
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


def _as_highs_lp(form: LinearForm) -> highspy.HighsLp:
    """HiGHS minimises, so the signs of the objective and of the duals are turned."""
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = form.matrix.shape
    lp.col_cost_ = -form.gain
    lp.col_lower_, lp.col_upper_ = form.low, form.high
    lp.row_lower_, lp.row_upper_ = form.row_low, form.row_high
    lp.a_matrix_.start_ = form.matrix.indptr
    lp.a_matrix_.index_ = form.matrix.indices
    lp.a_matrix_.value_ = form.matrix.data
    return lp


def _run(scaled: Scaled, method: Method, stop: Stop) -> _Answer:
    highs = _QuietHighs()
    for name, setting in {"output_flag": False, "threads": 1, **method}.items():
        if highs.setOptionValue(name, setting) == highspy.HighsStatus.kError:
            return _Answer(f"This build lacks {name} = {setting}", False, None, None)
    if highs.passModel(_as_highs_lp(scaled.form)) == highspy.HighsStatus.kError:
        return _Answer("Model error", False, None, None)
    for callback in (highs.cbIpmInterrupt, highs.cbSimplexInterrupt):
        callback.subscribe(lambda event: event.interrupt(stop()))
    highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    return _Answer(
        message=highs.modelStatusToString(status),
        infeasible=status == highspy.HighsModelStatus.kInfeasible,
        point=scaled.point(np.array(solution.col_value)) if solution.value_valid else None,
        duals=scaled.duals(-np.array(solution.row_dual)) if solution.dual_valid else None,
    )


class LinearProgram:
    """A maximisation whose variables all have finite bounds. `solve` may run in another thread."""

    def __init__(self, form: LinearForm) -> None:
        self.form = form
        self.point = form.low
        """The point that came with the best bound, or else the lower bounds."""
        self._duals = np.zeros(len(form.row_low))

    @cached_property
    def _rescaled(self) -> Scaled:
        return on_unit_box(self.form)

    def _plans(self, methods: Sequence[Method]) -> Iterator[tuple[Scaled, Method]]:
        """Every method on both forms. The model's own units come first if they are sound."""
        own = Scaled(self.form)
        if self.form.well_scaled:
            yield from ((own, method) for method in methods)
        yield from ((self._rescaled, method) for method in methods)
        if not self.form.well_scaled:
            yield from ((own, method) for method in methods)

    def solve(self, stop: Stop, attempts: Sequence[Method] = ATTEMPTS) -> LinearOutcome:
        """Keep the best bound of all attempts, until one settles the matter or `stop()` is true."""
        if not self.form.finite:
            return LinearOutcome("The program's numbers are not all finite")
        message = "Stopped before it began"
        best = math.inf
        refutation_tried = False
        for scaled, method in self._plans(attempts):
            if stop():
                break
            answer = _run(scaled, method, stop)
            message = answer.message
            if answer.duals is not None:
                best = self._keep_best(answer, best)
            if best < math.inf and self._attains(answer, best):
                return LinearOutcome(message, best, solved=True)
            if answer.infeasible and not refutation_tried:
                refutation_tried = True
                if self._refute(attempts, stop):
                    return LinearOutcome(message, infeasible=True)
        if not refutation_tried and self._refute(attempts, stop):
            return LinearOutcome("Infeasible", infeasible=True)
        return LinearOutcome(message, best if best < math.inf else None)

    @property
    def duals(self) -> Array:
        """Those that gave the best bound."""
        return self.form.usable(self._duals)

    def _keep_best(self, answer: _Answer, best: float) -> float:
        """The lowest of `best`, the answer's bound, and the bound that the box gives alone."""
        assert answer.duals is not None
        for duals in (answer.duals, np.zeros_like(answer.duals)):
            if (bound := self.form.bound(duals)) < best:
                best = bound
                self._duals = duals
                if answer.point is not None and np.isfinite(answer.point).all():
                    self.point = answer.point
        return best

    def _attains(self, answer: _Answer, bound: float) -> bool:
        if answer.infeasible or answer.point is None:
            return False
        value = self.form.gain @ answer.point + self.form.offset
        size = max(abs(bound), float(abs(self.form.gain) @ abs(answer.point)))
        return bool(abs(bound - value) <= CLOSE_ENOUGH * size < math.inf)

    def _refute(self, methods: Sequence[Method], stop: Stop) -> bool:
        """Look for a certificate of infeasibility among the duals of the elastic program."""
        elastic = Scaled(self._rescaled.form.elastic(), row_units=self._rescaled.row_units)
        for method in methods:
            if stop():
                break
            duals = _run(elastic, method, stop).duals
            if duals is not None and self.form.refuted_by(duals):
                return True
        return False

    def gain(self, columns: Array) -> float:
        """d objective / d upper bound, summed over these variables."""
        return float(self.form.reduced_gains(self._duals)[columns].clip(0).sum())
