"""Ipopt as a library, with derivatives from CasADi: the one in CasADi's wheel, or the one under cyipopt."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Options
from fairocp.backends.solver import Inputs, Monitor, OptionRefused, Outcome, Solver
from fairocp.backends.threads import one_blas_thread
from fairocp.errors import InputError

QUIET: Options = {"print_level": 0, "sb": "yes"}


class _InProcess(Solver):
    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str, str, Array, Array]:
        """The status, Ipopt's message, the last iterate and the multipliers of the constraints."""
        raise NotImplementedError

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        count = -1

        def stop() -> bool:
            nonlocal count
            count += 1
            return bool(monitor and monitor()) or (iterations is not None and count >= iterations)

        with _interrupts_deferred() as interrupted:
            status, message, x, multipliers = self._optimise(
                inputs, lambda: interrupted() or stop()
            )
        outcome = Outcome(status if np.isfinite(x).all() else "failed", message, max(count, 0))
        if outcome.has_point:
            self.program.write(x, inputs["p"], multipliers if outcome.converged else None)
        return outcome


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[Monitor]:
    """Let Ctrl-C end the solve at its next iteration, and raise it then. Within one, CasADi would print a trace."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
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


class Casadi(_InProcess):
    def _prepare(self) -> None:
        program, self._callback = self.program, _Callback()
        settings = {
            # MUMPS's scaling by matching can make a long chain of states look singular.
            "ipopt": {**QUIET, "mumps_permuting_scaling": 0, **self.options},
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

    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str, str, Array, Array]:
        self._callback.stop, self._callback.raised = stop, None
        with one_blas_thread():
            answer = self._solver(**inputs)
        if self._callback.raised:
            raise self._callback.raised
        message = self._solver.stats()["return_status"]
        if message == "NonIpopt_Exception_Thrown":  # How CasADi reports Ctrl-C.
            raise KeyboardInterrupt
        status = {
            "Solve_Succeeded": "converged",
            "Solved_To_Acceptable_Level": "converged",
            "Feasible_Point_Found": "converged",
            "Infeasible_Problem_Detected": "infeasible",
            "User_Requested_Stop": "stopped",
        }.get(message, "stopped" if message.startswith("Maximum_") else "failed")
        return status, message, answer["x"].full().ravel(), answer["lam_g"].full().ravel()


class Cyipopt(_InProcess):
    """cyipopt's own interface: Pyomo's plug-in for it needs a library that pip lacks."""

    def _prepare(self) -> None:
        try:
            import cyipopt
        except ImportError as error:
            raise InputError(
                f"solver cyipopt is not installed ({error}); see `fairocp solvers`"
            ) from None
        self._problem, program = cyipopt.Problem, self.program
        self._settings = {
            name: _typed(name, setting) for name, setting in {**QUIET, **self.options}.items()
        }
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
        self._functions = {
            name: ca.Function(name + "_", [p, x], [output]) for name, output in first.items()
        }
        self._functions["hessian"] = ca.Function("hessian_", [p, x, multipliers, weight], [hessian])
        self._patterns = [
            np.array(m.sparsity().get_triplet(), dtype=int) for m in (jacobian, hessian)
        ]

    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str, str, Array, Array]:
        evaluators = {
            name: _evaluator(function, inputs["p"]) for name, function in self._functions.items()
        }
        callbacks = SimpleNamespace(**evaluators)
        callbacks.objective = lambda x: evaluators["objective"](x).item()
        callbacks.jacobianstructure = lambda: tuple(self._patterns[0])
        callbacks.hessianstructure = lambda: tuple(self._patterns[1])
        callbacks.intermediate = lambda *_: not stop()
        bounds = (inputs[name] for name in ("lbx", "ubx", "lbg", "ubg"))
        problem = self._problem(len(inputs["x0"]), len(inputs["lbg"]), callbacks, *bounds)
        for name, setting in self._settings.items():
            problem.add_option(name, setting)
        x, report = problem.solve(inputs["x0"])
        statuses = (
            dict.fromkeys((0, 1, 6), "converged")
            | dict.fromkeys((5, -1, -4, -5), "stopped")
            | {2: "infeasible"}
        )
        return (
            statuses.get(report["status"], "failed"),
            report["status_msg"].decode(),
            x,
            report["mult_g"],
        )


def _evaluator(function: Any, parameters: Array) -> Callable[..., Array]:
    """The function's nonzeros at a point, through buffers: CasADi's own conversions cost more than the sums."""
    buffer, call = function.buffer()

    def evaluate(*point: Any) -> Array:
        arguments = [
            np.ascontiguousarray(argument, dtype=float) for argument in (parameters, *point)
        ]
        nonzeros = np.zeros(function.nnz_out(0))
        for at, argument in enumerate(arguments):
            buffer.set_arg(at, argument.data)
        buffer.set_res(0, nonzeros.data)
        call()
        return nonzeros

    return evaluate


@cache
def _typed(name: str, setting: str | float) -> str | float:
    """The setting in the type that cyipopt wants for this option: it tells `1` from `1.0`, which profiles do not."""
    import cyipopt

    unused = SimpleNamespace(objective=lambda _: 0.0, gradient=lambda x: x)
    problem = cyipopt.Problem(1, 0, unused)
    forms: list[str | float] = [setting]
    if isinstance(setting, int | float) and float(setting).is_integer():
        forms = [int(setting), float(setting)]
    for form in forms:
        with contextlib.suppress(TypeError, OverflowError), _native_output_hidden():
            problem.add_option(name, form)
            return form
    raise OptionRefused


@contextlib.contextmanager
def _native_output_hidden() -> Iterator[None]:
    """Ipopt explains a refused option on the process's standard output, whatever its print level."""
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
