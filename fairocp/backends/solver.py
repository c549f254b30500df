"""What the three routes to Ipopt share: the outcome of a solve, and the steps around one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from fairocp.backends.names import Options
from fairocp.backends.program import Inputs, Program
from fairocp.process import without_gc

Monitor = Callable[[], bool]
"""Called at each iteration; true stops the solve."""


class OptionRefused(Exception):
    """Ipopt does not take one of the options. `bind` finds out which."""


@dataclass(frozen=True)
class Outcome:
    """How a solve ended.

    Attributes
    ----------
    status : str
        ``"converged"``: the model holds a local optimum and its duals.
        ``"stopped"``, by a limit or a monitor: it holds the last iterate, and no duals.
        ``"infeasible"``: no feasible point was found from this start, and the model is untouched.
        ``"failed"``: anything else, and the model is untouched.
    message : str
        The solver's own words.
    iterations : int or None
        Ipopt's iterations, or None if the solver did not report them.
    seconds : float
        The time on the clock that the solve took.
    """

    status: str
    message: str
    iterations: int | None
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the model holds a local optimum."""
        return self.status == "converged"

    @property
    def has_point(self) -> bool:
        """Whether the model holds the solver's last iterate, optimal or not."""
        return self.status in ("converged", "stopped")


class Solver:
    """A Pyomo model bound to a route to Ipopt. `fairocp.bind_solver` makes one.

    The model is compiled again only when a variable has been fixed or freed.
    """

    def __init__(self, program: Program, options: Options) -> None:
        self.program = program
        self.options = options
        self._prepare()

    def _prepare(self) -> None:
        """Set up the route for a newly compiled `program`."""
        raise NotImplementedError

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        """Run Ipopt, and load what the outcome's status promises."""
        raise NotImplementedError

    @without_gc
    def solve(self, *, iterations: int | None = None, monitor: Monitor | None = None) -> Outcome:
        """Solve from the model's present values, Params and bounds, and load the answer.

        Parameters
        ----------
        iterations : int, optional
            Stop after this many iterations. A lower ``max_iter`` option still applies.
        monitor : callable, optional
            Called with no arguments at each iteration, and stops the solve by returning true.
            The ``ipopt`` route calls it only once, before the solve.

        Returns
        -------
        Outcome
            How the solve ended, and so what the model holds. A failed solve raises nothing.

        Raises
        ------
        InputError
            If a Param or a fixed variable has no value, or if freeing a variable has made the
            model one that Ipopt cannot take.
        """
        began = time.perf_counter()
        if self.program.stale():
            self.program = Program(self.program.model)
            self._prepare()
        inputs = self.program.read()
        outcome = self._run(inputs, iterations, monitor)
        return replace(outcome, seconds=time.perf_counter() - began)
