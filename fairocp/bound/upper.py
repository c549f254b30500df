"""The upper bound on the objective, solved in a thread beside the search. See docs/bound.md."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple

from fairocp.arrays import Array
from fairocp.backends.highs import LinearOutcome, LinearProgram
from fairocp.bound.quotes import QuoteProgram
from fairocp.bound.reach import most_revenue
from fairocp.bound.relaxation import Relaxation
from fairocp.bound.tight import TightRelaxation
from fairocp.bound.tolls import TollSearch
from fairocp.model.system import Case, System
from fairocp.plant.fluid import Plant
from fairocp.process import result_of
from fairocp.summary import Findings


class ObjectiveForm(NamedTuple):
    """objective ≤ factor × (revenue, less costs if `with_costs`) + rest."""

    factor: float = 1.0
    rest: float = 0.0
    with_costs: bool = True


OUR_OBJECTIVE = ObjectiveForm()


class UpperBound:
    """Starts at once, and gives up when `stop()` is true. Reading it waits for the solve."""

    def __init__(
        self, case: Case, stop: Callable[[], bool] = lambda: False, *, tight: bool = False
    ) -> None:
        """It assumes both limits, the hold and the levels; a `tight` one also the rate limits."""
        self.case = case
        self._relaxation: Relaxation | QuoteProgram
        self._program: LinearProgram | TollSearch
        if case.system.quoted:
            self._relaxation = QuoteProgram(case, rate_limits=tight)
            self._program = TollSearch(self._relaxation)
        else:
            kind = TightRelaxation if tight and can_tighten(case.system) else Relaxation
            self._relaxation = kind(_on_levels(case))
            self._program = LinearProgram(self._relaxation.form())
        self._cancelled = cancelled = threading.Event()
        pool = ThreadPoolExecutor(1)
        self._future = pool.submit(self._program.solve, lambda: cancelled.is_set() or stop())
        pool.shutdown(wait=False)

    def cancel(self) -> None:
        self._cancelled.set()

    def ready_within(self, seconds: float) -> bool:
        return bool(wait([self._future], seconds).done)

    def wait(self) -> LinearOutcome:
        try:
            return result_of(self._future)
        except (RuntimeError, MemoryError) as error:
            return LinearOutcome(repr(error))

    @property
    def objective(self) -> float | None:
        """What no covered run can beat. None only if it is proven that there is none."""
        outcome, relaxation = self.wait(), self._relaxation
        if outcome.infeasible:
            return None
        bounds = []
        if outcome.bound is not None:
            costs = self.case.system.costs
            least = -math.inf if costs.waiting or costs.dropout or costs.unserved else 0.0
            bounds.append(max(outcome.bound, least) * relaxation.money)
        if not outcome.solved:
            bounds.append(most_revenue(relaxation.case, relaxation.reach))
        return min(bounds)

    def controls(self) -> tuple[Array, Array]:
        """Prices and admission rates from the relaxation, as a start for the search."""
        self.wait()
        return self._relaxation.controls(self._program.point)

    def shadow_prices(self) -> dict[str, float] | None:
        """d bound / d limit, where the duals can be trusted to give it."""
        relaxation, program = self._relaxation, self._program
        # For other users, even a bound within 1% can have slopes that are far from the optimum's.
        if not self.case.system.as_in_paper or relaxation.boxed_in or not self.wait().solved:
            return None
        assert isinstance(program, LinearProgram)
        return relaxation.shadow_prices(program.gain)


def can_tighten(system: System) -> bool:
    """Whether a `tight` bound has rows that the plain one lacks."""
    return system.rate_limited if system.quoted else system.as_in_paper


def _on_levels(case: Case) -> Case:
    system = case.system
    if not (system.posting.levels and system.control_range.high.price):
        return case
    return replace(case, system=system.within(system.control_range))


def relative_gap(objective: float, bound: float) -> float:
    """1 − objective / bound where both are positive, and of the larger in size otherwise."""
    size = max(abs(bound), abs(objective))
    return (bound - objective) / size if size else 0.0


def bound_details(
    upper: UpperBound | None,
    plant: Plant,
    *,
    admissible: bool,
    objective: float | None = None,
    form: ObjectiveForm | str = OUR_OBJECTIVE,
    tighter: UpperBound | None = None,
) -> Findings:
    """The bound, and the gap to the run on `plant`. Without an `upper`, the closed form serves.

    A user's `objective` comes with its `form`, or with the reason why it has none.
    """
    if isinstance(form, str) or not admissible:
        reason = form if isinstance(form, str) else "it covers only schedules that hold the limits"
        return Findings(upper_bound=None, gap=None, no_bound=reason)
    ours = upper.objective if upper else None
    if ours is None:
        ours = most_revenue(plant.case)
    tight = tighter.objective if tighter and tighter.wait().solved else None
    ours = ours if tight is None else min(ours, tight)
    bound = form.factor * ours + form.rest
    achieved = plant.objective if objective is None else objective
    details = Findings(upper_bound=bound, gap=relative_gap(achieved, bound))
    if tight is not None:
        details["tight_bound"] = True
    if upper is None:
        details["loose_bound"] = "the search ended before the relaxation was built"
    elif not upper.wait().solved:
        details["loose_bound"] = f"HiGHS did not solve the relaxation: {upper.wait().message}"
    return details
