"""The Ipopt in CasADi's wheel, which is the default route."""

import contextlib
import io
import re
from functools import cache

import casadi as ca

from fairocp.backends import tuning
from fairocp.backends.in_process import Ending, InProcess, Iterate
from fairocp.backends.program import Inputs
from fairocp.backends.solver import Monitor, OptionRefused
from fairocp.backends.threads import one_blas_thread

_STATUSES = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Feasible_Point_Found": "converged",
    "Infeasible_Problem_Detected": "infeasible",
    "User_Requested_Stop": "stopped",
    "Maximum_Iterations_Exceeded": "stopped",
    "Maximum_CpuTime_Exceeded": "stopped",
    "Maximum_WallTime_Exceeded": "stopped",
}


@cache
def bundled_version() -> tuple[int, ...]:
    """The version of the wheel's Ipopt, which it tells only in the log of a solve."""
    x = ca.SX.sym("x")
    settings = {"ipopt": {**tuning.IN_PROCESS, **tuning.WITH_A_LOG}, "print_time": False}
    with contextlib.redirect_stdout(io.StringIO()) as log:
        ca.nlpsol("version", "ipopt", {"x": x, "f": x**2}, settings)()
    found = re.search(r"Ipopt version (\d+)\.(\d+)\.(\d+)", log.getvalue())
    return tuple(map(int, found.groups())) if found else ()


class _Callback(ca.Callback):
    """Asks `stop` at each iteration. Its inputs are empty, so that no iterate is copied."""

    def __init__(self) -> None:
        super().__init__()
        self.stop: Monitor = lambda: False
        self.raised: BaseException | None = None
        self.construct("monitor", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: list[ca.DM]) -> list[int]:
        try:
            return [int(self.stop())]
        except BaseException as error:
            self.raised = error
            return [1]


class Casadi(InProcess):
    def _prepare(self) -> None:
        program = self.program
        self._callback = _Callback()
        settings = {
            "ipopt": self._library_options(),
            "print_time": False,
            "calc_lam_p": False,
            "show_eval_warnings": False,
            "iteration_callback": self._callback,
        }
        problem = {"x": program.x, "p": program.p, "f": program.f, "g": program.g}
        try:
            self._solver = ca.nlpsol("ipopt", "ipopt", problem, settings)
        except RuntimeError as error:
            if any(word in str(error).lower() for word in ("option", "type mismatch")):
                raise OptionRefused from error
            raise

    def _optimise(self, inputs: Inputs, stop: Monitor) -> Ending:
        self._callback.stop = stop
        self._callback.raised = None
        with one_blas_thread():
            answer = self._solver(**inputs)
        if self._callback.raised:
            raise self._callback.raised
        message = self._solver.stats()["return_status"]
        if message == "NonIpopt_Exception_Thrown":  # How CasADi reports Ctrl-C.
            raise KeyboardInterrupt
        last = Iterate(
            x=answer["x"].full().ravel(),
            multipliers=answer["lam_g"].full().ravel(),
            bound_multipliers=answer["lam_x"].full().ravel(),
        )
        return Ending(_STATUSES.get(message, "failed"), message, last)
