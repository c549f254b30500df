"""An `ipopt` executable, through Pyomo's plug-in."""

import io
import logging
import os
import shutil
from pathlib import Path

import pyomo.core as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept

from fairocp.backends.program import Inputs
from fairocp.backends.solver import Monitor, Outcome, Solver
from fairocp.errors import InputError

_STATUSES = {"optimal": "converged", "maxIterations": "stopped", "infeasible": "infeasible"}


def find_executable() -> str | None:
    """`ipopt` on PATH, or where `idaes get-extensions` puts it."""
    usual = (
        os.path.expandvars(r"%LOCALAPPDATA%\idaes")
        if os.name == "nt"
        else os.path.expanduser("~/.idaes")
    )  # noqa: PTH111
    folders = os.pathsep.join(
        str(Path(home, "bin")) for home in (os.environ.get("IDAES_DATA"), usual) if home
    )
    return shutil.which("ipopt") or shutil.which("ipopt", path=folders)


class Executable(Solver):
    """A monitor is asked only before a solve, and iterations are not counted."""

    def _prepare(self) -> None:
        from pyomo.environ import SolverFactory

        executable = find_executable()
        if executable is None:
            raise InputError(
                "solver ipopt: no `ipopt` on PATH or in the IDAES folder; see `fairocp solvers`"
            )
        self._solver = SolverFactory("ipopt", executable=executable)

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        model = self.program.model
        options = {
            name: int(s) if isinstance(s, float) and _is_count(s) else s
            for name, s in self.options.items()
        }
        if monitor and monitor():
            iterations = 0
        if iterations is not None:
            options["max_iter"] = min(iterations, int(options.get("max_iter", iterations)))
        if model.component("scaling_factor"):
            options.setdefault("nlp_scaling_method", "user-scaling")
        with LoggingIntercept(log := io.StringIO(), "pyomo", logging.WARNING):
            try:
                results = self._solver.solve(model, options=options, load_solutions=False)
            except ApplicationError as error:
                last_words = log.getvalue().strip().rpartition("\n")[2].strip()
                return Outcome("failed", " ".join(f"{error}: {last_words}".split()), None)
            condition = str(results.solver.termination_condition)
            outcome = Outcome(_STATUSES.get(condition, "failed"), condition, None)
            if outcome.has_point:
                model.solutions.load_from(results)
            if outcome.status == "stopped" and isinstance(model.component("dual"), pyo.Suffix):
                model.dual.clear()
        return outcome


def _is_count(number: float) -> bool:
    """Whether to write it with no decimal point, which options of either kind accept."""
    return number.is_integer() and abs(number) < 2**31
