"""The upper bound on revenue, solved in a thread while the search goes on. See docs/bound.md."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from fairocp.arrays import Array
from fairocp.backends.highs import LinearOutcome, LinearProgram
from fairocp.plant.simulator import Plant
from fairocp.problems.reach import most_revenue
from fairocp.problems.relaxation import Relaxation
from fairocp.scenario.system import Case
from fairocp.summary import Findings


class Ceiling:
    """Starts at once, and gives up when `stop()` is true. Reading it waits for the solve."""

    def __init__(self, case: Case, stop: Callable[[], bool] = lambda: False) -> None:
        self._relaxation = Relaxation(case)
        self._program = LinearProgram(self._relaxation.model)
        self._cancelled = cancelled = threading.Event()
        pool = ThreadPoolExecutor(1)
        self._future = pool.submit(self._program.solve, lambda: cancelled.is_set() or stop())
        pool.shutdown(wait=False)

    def cancel(self) -> None:
        self._cancelled.set()

    def wait(self) -> LinearOutcome:
        try:
            return self._future.result()
        except (RuntimeError, MemoryError) as error:
            return LinearOutcome(repr(error))

    @property
    def revenue(self) -> float | None:
        """What no admissible policy can beat. None only if it is proven that there is none."""
        outcome, relaxation = self.wait(), self._relaxation
        if outcome.infeasible:
            return None
        bounds = []
        if outcome.bound is not None:
            bounds.append(max(outcome.bound, 0.0) * relaxation.money)
        if not outcome.solved:
            bounds.append(most_revenue(relaxation.case, relaxation.reach))
        return min(bounds)

    def controls(self) -> tuple[Array, Array]:
        """Prices and admission rates from the relaxation, as a start for the search."""
        self.wait()
        self._program.load()
        return self._relaxation.controls()

    def shadow_prices(self) -> dict[str, float] | None:
        """d bound / d limit, where the duals can be trusted to give it."""
        if self._relaxation.boxed_in or not self.wait().solved:
            return None
        return self._relaxation.shadow_prices(self._program.gain)


def bound_details(ceiling: Ceiling | None, plant: Plant, *, admissible: bool) -> Findings:
    """The bound, and the gap to the run on `plant`. Without a `ceiling`, the closed form serves."""
    if not admissible:
        reason = "it covers only schedules that hold the limits"
        return Findings(upper_bound=None, gap=None, no_bound=reason)
    bound = ceiling.revenue if ceiling else None
    if bound is None:
        bound = most_revenue(plant.case)
    # Only a bound of exactly 0 proves that earning nothing is optimal.
    gap = 1 - float(plant.revenue[-1]) / bound if bound > 0 else 0.0
    details = Findings(upper_bound=bound, gap=gap)
    if ceiling is None:
        details["loose_bound"] = "the search ended before the relaxation was built"
    elif not ceiling.wait().solved:
        details["loose_bound"] = f"HiGHS did not solve the relaxation: {ceiling.wait().message}"
    return details
