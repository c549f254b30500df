"""Three routes to Ipopt behind one interface: bind a model once, then solve it as often as needed."""

import contextlib
import io
import logging
import os
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

import casadi as ca
import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends.names import Options, Route
from fairocp.backends.program import Program
from fairocp.errors import InputError

QUIET: Options = {"print_level": 0, "sb": "yes"}

Monitor = Callable[[], bool]
"""Called at each iteration; true stops the solve."""


@dataclass(frozen=True)
class Outcome:
    """How a solve ended: `converged`, `stopped` (by a limit or a monitor), `infeasible` or `failed`.

    The model holds the last iterate after the first two, duals after the first, and is untouched otherwise.
    """

    status: str
    message: str
    iterations: int | None
    seconds: float

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def has_point(self) -> bool:
        return self.status in ("converged", "stopped")


class Solver(Protocol):
    def solve(self, *, iterations: int | None = None, monitor: Monitor | None = None) -> Outcome: ...


def bind(model: Any, route: Route, defaults: Options | None = None) -> Solver:
    """Prepare `model` for repeated solves. The route's own options outrank `defaults`."""
    options = {**(defaults or {}), **route.options}
    if route.name == "ipopt":
        return _Executable(model, options)
    return (_Cyipopt if route.name == "cyipopt" else _Casadi)(model, {**QUIET, **options})


class _InProcess:
    """What the two routes through a compiled `Program` share."""

    def __init__(self, model: Any, options: Options) -> None:
        self.program, self.options = Program(model), options

    def _run(self, inputs: dict[str, Array], stop: Monitor) -> tuple[str, str, Array, Array]:
        raise NotImplementedError

    def solve(self, *, iterations: int | None = None, monitor: Monitor | None = None) -> Outcome:
        began, count = time.perf_counter(), -1

        def stop() -> bool:
            nonlocal count
            count += 1
            return bool(monitor and monitor()) or (iterations is not None and count >= iterations)

        status, message, x, multipliers = self._run(self.program.read(), stop)
        outcome = Outcome(status if np.isfinite(x).all() else "failed", message, max(count, 0), 0.0)
        if outcome.has_point:
            self.program.write(x, multipliers if outcome.converged else None)
        return Outcome(outcome.status, message, outcome.iterations, time.perf_counter() - began)


class _Callback(ca.Callback):
    """Asks `stop` at each iteration. Its inputs are empty, so that no iterate is copied."""

    def __init__(self) -> None:
        super().__init__()
        self.stop: Monitor = lambda: False
        self.raised: BaseException | None = None
        self.construct("monitor", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        try:
            return [int(self.stop())]
        except BaseException as error:
            self.raised = error
            return [1]


class _Casadi(_InProcess):
    def __init__(self, model: Any, options: Options) -> None:
        super().__init__(model, options)
        program, self._callback = self.program, _Callback()
        settings = {
            "ipopt": dict(options),
            "print_time": False,
            "calc_lam_p": False,
            "show_eval_warnings": False,
            "iteration_callback": self._callback,
        }
        problem = {"x": program.x, "p": program.p, "f": program.f, "g": program.g}
        with _option_errors(options), contextlib.redirect_stdout(io.StringIO()):
            self._solver = ca.nlpsol("ipopt", "ipopt", problem, settings)

    def _run(self, inputs: dict[str, Array], stop: Monitor) -> tuple[str, str, Array, Array]:
        self._callback.stop, self._callback.raised = stop, None
        if (inputs["lbx"] > inputs["ubx"]).any() or (inputs["lbg"] > inputs["ubg"]).any():
            return "infeasible", "A lower bound is above its upper bound", inputs["x0"], inputs["lbg"]
        with _option_errors(self.options):
            answer = self._solver(**inputs)
        if self._callback.raised:
            raise self._callback.raised
        message = self._solver.stats()["return_status"]
        if message == "NonIpopt_Exception_Thrown":  # How CasADi reports Ctrl-C.
            raise KeyboardInterrupt
        status = {
            "Solve_Succeeded": "converged",
            "Solved_To_Acceptable_Level": "converged",
            "Infeasible_Problem_Detected": "infeasible",
            "User_Requested_Stop": "stopped",
        }.get(message, "stopped" if message.startswith("Maximum_") else "failed")
        return status, message, answer["x"].full().ravel(), answer["lam_g"].full().ravel()


@contextlib.contextmanager
def _option_errors(options: Options) -> Any:
    try:
        yield
    except (RuntimeError, TypeError) as error:
        if "option" not in str(error).lower():
            raise
        reason = str(error).strip().splitlines()[-1].rpartition(".cpp:")[2].lstrip("0123456789: ")
        raise InputError(f"Ipopt refuses one of the options {dict(options)}: {reason}") from None


class _Cyipopt(_InProcess):
    """cyipopt's own interface, with derivatives from CasADi: Pyomo's plug-in needs a library that pip lacks."""

    def __init__(self, model: Any, options: Options) -> None:
        try:
            import cyipopt
        except ImportError as error:
            raise InputError(f"solver cyipopt is not installed ({error}); see `fairocp solvers`") from None
        super().__init__(model, options)
        self._problem, program = cyipopt.Problem, self.program
        x, p, f, g = program.x, program.p, program.f, program.g
        weight, multipliers = type(x).sym("weight"), type(x).sym("multipliers", g.numel())
        jacobian = ca.jacobian(g, x)
        hessian = ca.tril(ca.hessian(weight * f + ca.dot(multipliers, g), x)[0])
        first = {
            "objective": f,
            "gradient": ca.densify(ca.gradient(f, x)),
            "constraints": g,
            "jacobian": jacobian,
        }
        self._functions = {name: ca.Function(name + "_", [p, x], [output]) for name, output in first.items()}
        self._functions["hessian"] = ca.Function("hessian_", [p, x, multipliers, weight], [hessian])
        self._patterns = [np.array(m.sparsity().get_triplet(), dtype=int) for m in (jacobian, hessian)]

    def _run(self, inputs: dict[str, Array], stop: Monitor) -> tuple[str, str, Array, Array]:
        parameters = ca.DM(inputs["p"])

        def evaluator(function: Any) -> Callable[..., Array]:
            return lambda *point: np.array(function(parameters, *point).nonzeros())

        callbacks = SimpleNamespace(**{name: evaluator(f) for name, f in self._functions.items()})
        callbacks.objective = lambda x: float(self._functions["objective"](parameters, x))
        callbacks.jacobianstructure = lambda: tuple(self._patterns[0])
        callbacks.hessianstructure = lambda: tuple(self._patterns[1])
        callbacks.intermediate = lambda *_: not stop()
        bounds = (inputs[name] for name in ("lbx", "ubx", "lbg", "ubg"))
        problem = self._problem(len(inputs["x0"]), len(inputs["lbg"]), callbacks, *bounds)
        with _option_errors(self.options):
            for name, setting in self.options.items():
                problem.add_option(name, setting)
        x, report = problem.solve(inputs["x0"])
        statuses = {0: "converged", 1: "converged", 2: "infeasible"} | dict.fromkeys((5, -1, -4, -5), "stopped")
        return statuses.get(report["status"], "failed"), report["status_msg"].decode(), x, report["mult_g"]


def find_executable() -> str | None:
    """`ipopt` on PATH, or where `idaes get-extensions` puts it."""
    homes = [os.environ.get("IDAES_DATA"), Path(os.environ.get("LOCALAPPDATA", "."), "idaes")]
    homes = [homes[0], homes[1] if os.name == "nt" else Path.home() / ".idaes"]
    folders = os.pathsep.join(str(Path(home, "bin")) for home in homes if home)
    return shutil.which("ipopt") or shutil.which("ipopt", path=folders)


class _Executable:
    """An `ipopt` executable through Pyomo's plug-in. A monitor is asked only before a solve."""

    def __init__(self, model: Any, options: Options) -> None:
        from pyomo.environ import SolverFactory

        executable = find_executable()
        if executable is None:
            raise InputError("solver ipopt: no `ipopt` on PATH or in the IDAES folder; see `fairocp solvers`")
        self._model, self._options = model, options
        self._solver = SolverFactory("ipopt", executable=executable)

    def solve(self, *, iterations: int | None = None, monitor: Monitor | None = None) -> Outcome:
        from pyomo.common.errors import ApplicationError
        from pyomo.common.log import LoggingIntercept

        began, options = time.perf_counter(), dict(self._options)
        if iterations is not None or (monitor and monitor()):
            options["max_iter"] = 0 if monitor and monitor() else iterations or 0
        if self._model.component("scaling_factor"):
            options.setdefault("nlp_scaling_method", "user-scaling")
        with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
            try:
                results = self._solver.solve(self._model, options=options, load_solutions=False)
            except ApplicationError as error:
                return Outcome("failed", str(error), None, time.perf_counter() - began)
            condition = str(results.solver.termination_condition)
            statuses = {"optimal": "converged", "maxIterations": "stopped", "infeasible": "infeasible"}
            status = statuses.get(condition, "failed")
            if status in ("converged", "stopped"):
                self._model.solutions.load_from(results)
            if status == "stopped" and isinstance(self._model.component("dual"), pyo.Suffix):
                self._model.dual.clear()
        return Outcome(status, condition, None, time.perf_counter() - began)
