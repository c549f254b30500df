"""The upper bound on revenue, solved in a thread while the search goes on."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fairocp.arrays import Array
from fairocp.backends.highs import LinearOutcome, LinearProgram
from fairocp.plant.simulator import Plant
from fairocp.problems.relaxation import Relaxation
from fairocp.scenario.system import Case


class Ceiling:
    """Starts at once, and gives up when `stop()` is true. Read it after `wait`."""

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
        """What no admissible policy can beat, if HiGHS found it."""
        bound = self.wait().bound
        return None if bound is None else max(bound, 0.0) * self._relaxation.money

    def controls(self) -> tuple[Array, Array]:
        self._program.load()
        return self._relaxation.controls()

    def shadow_prices(self) -> dict[str, float] | None:
        return (
            None
            if self._relaxation.boxed_in
            else self._relaxation.shadow_prices(self._program.gain)
        )


def bound_details(ceiling: Ceiling | None, plant: Plant, *, admissible: bool) -> dict[str, Any]:
    """The summary's `upper_bound` and `gap`, or else the reason for `no_bound`."""
    if not admissible:
        reason = "it covers only schedules that hold the limits"
    elif ceiling is None:
        reason = "the search ended before it was built"
    elif (bound := ceiling.revenue) is None:
        reason = f"HiGHS: {ceiling.wait().message}"
    else:
        system = plant.system
        rounding = 1e-6 * system.control.price_max * system.service_scale * system.step
        return {
            "upper_bound": bound,
            "gap": 1 - float(plant.revenue[-1]) / bound if bound > rounding else 0.0,
        }
    return {"upper_bound": None, "gap": None, "no_bound": reason}
