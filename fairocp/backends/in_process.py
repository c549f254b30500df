"""What the two routes that call Ipopt as a library share: monitors, Ctrl-C and the last iterate."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends import tuning
from fairocp.backends.names import Options
from fairocp.backends.program import Inputs
from fairocp.backends.solver import Monitor, Outcome, Solver


class Iterate(NamedTuple):
    """Where Ipopt ended, in the program's scaled terms."""

    x: Array
    multipliers: Array
    """Of the constraints."""
    bound_multipliers: Array
    """Positive at an upper bound, and negative at a lower one."""


class Ending(NamedTuple):
    status: str
    message: str
    iterate: Iterate


class InProcess(Solver):
    def _library_options(self) -> Options:
        options = {**tuning.IN_PROCESS, **self.options}
        if options.get("nlp_scaling_method") == "user-scaling":
            # The model's factors are applied in compiling, so Ipopt has nothing left to do.
            options["nlp_scaling_method"] = "none"
        return options

    def _optimise(self, inputs: Inputs, stop: Monitor) -> Ending:
        """Run Ipopt, and ask `stop` at each iteration."""
        raise NotImplementedError

    def iterate(
        self, inputs: Inputs, iterations: int | None, monitor: Monitor | None
    ) -> tuple[Outcome, Iterate]:
        """Run Ipopt, and leave the model untouched."""
        count = -1  # Ipopt also reports its starting point.

        def stop() -> bool:
            nonlocal count
            count += 1
            return bool(monitor and monitor()) or (iterations is not None and count >= iterations)

        with _interrupts_deferred() as interrupted:
            ending = self._optimise(inputs, lambda: interrupted() or stop())
        status = ending.status if np.isfinite(ending.iterate.x).all() else "failed"
        return Outcome(status, ending.message, max(count, 0)), ending.iterate

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        outcome, last = self.iterate(inputs, iterations, monitor)
        if outcome.has_point:
            self.program.write(last.x, inputs["p"], last.multipliers if outcome.converged else None)
        return outcome


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[Monitor]:
    """Let Ctrl-C end the solve at its next iteration, and raise it then.

    Raised within an iteration, it would make CasADi print a trace.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    pressed = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
