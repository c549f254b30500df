"""What the three routes to Ipopt share: the outcome of a solve, and the steps around one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.backends.names import Options
from fairocp.backends.program import Program

Monitor = Callable[[], bool]
"""Called at each iteration; true stops the solve."""

Inputs = dict[str, Array]


class OptionRefused(Exception):
    """Ipopt does not take one of the options. `bind` finds out which."""


@dataclass(frozen=True)
class Outcome:
    """How a solve ended: `converged`, `stopped` (by a limit or a monitor), `infeasible` or `failed`.

    The model holds the last iterate after the first two, duals after the first, and is untouched otherwise.
    """

    status: str
    message: str
    iterations: int | None
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def has_point(self) -> bool:
        return self.status in ("converged", "stopped")


class Solver:
    """A model bound to a route. It is compiled again only when a variable has been fixed or freed."""

    def __init__(self, model: Any, options: Options) -> None:
        self.program, self.options = Program(model), options
        self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        raise NotImplementedError

    @without_gc
    def solve(self, *, iterations: int | None = None, monitor: Monitor | None = None) -> Outcome:
        began = time.perf_counter()
        if self.program.stale():
            self.program = Program(self.program.model)
            self._prepare()
        inputs = self.program.read()
        if reason := self.program.presolve(inputs):
            outcome = Outcome("infeasible", reason, 0)
        elif not self.program.variables:
            self.program.write(inputs["x0"], inputs["p"], self.program.g_scale * 0.0)
            outcome = Outcome("converged", "Every variable is fixed", 0)
        else:
            outcome = self._run(inputs, iterations, monitor)
        return replace(outcome, seconds=time.perf_counter() - began)
