"""Ipopt as a library, with derivatives from CasADi: the one in CasADi's wheel, or cyipopt's."""

import contextlib
import ctypes
import io
import os
import re
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from fairocp.arrays import Array
from fairocp.backends import tuning
from fairocp.backends.expressions import Symbolic
from fairocp.backends.names import Options
from fairocp.backends.program import Inputs, Program
from fairocp.backends.solver import Monitor, OptionRefused, Outcome, Solver
from fairocp.errors import InputError
from fairocp.process import interrupts_go_to, silence

_STATUSES = {
    # CasADi gives Ipopt's name for an ending, and cyipopt its number.
    ("Solve_Succeeded", 0): "converged",
    ("Solved_To_Acceptable_Level", 1): "converged",
    ("Feasible_Point_Found", 6): "converged",
    ("Infeasible_Problem_Detected", 2): "infeasible",
    ("User_Requested_Stop", 5): "stopped",
    ("Maximum_Iterations_Exceeded", -1): "stopped",
    ("Maximum_CpuTime_Exceeded", -4): "stopped",
    ("Maximum_WallTime_Exceeded", -5): "stopped",
}
_USUAL_MAX_ITER = 3000
"""Ipopt's default."""
_STDOUT = 1
"""The file descriptor."""


class Iterate(NamedTuple):
    """Where Ipopt ended, in the program's scaled terms."""

    x: Array
    multipliers: Array
    """Of the constraints."""
    bound_multipliers: Array
    """Positive at an upper bound, and negative at a lower one."""


class _InProcess(Solver):
    """What the two routes share: monitors, Ctrl-C and the last iterate."""

    def _library_options(self) -> Options:
        options = {**tuning.IN_PROCESS, **self.options}
        if options.get("nlp_scaling_method") == "user-scaling":
            # The model's factors are applied in compiling, so Ipopt has nothing left to do.
            options["nlp_scaling_method"] = "none"
        return options

    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str | int, str, Iterate]:
        """Run Ipopt, asking `stop` at each iteration, for its ending, its words and its point."""
        raise NotImplementedError

    def iterate(
        self, inputs: Inputs, iterations: int | None, monitor: Monitor | None
    ) -> tuple[Outcome, Iterate | None]:
        """Solve, and leave the model untouched."""
        if reason := self.program.presolve(inputs):
            return Outcome("infeasible", reason, 0), None
        if not self.program.variables:
            nothing = Iterate(inputs["x0"], np.zeros(len(inputs["lbg"])), np.zeros(0))
            return Outcome("converged", "Every variable is fixed", 0), nothing

        count = -1  # Ipopt also reports its starting point.
        interrupted = threading.Event()

        def stop() -> bool:
            nonlocal count
            count += 1
            spent = iterations is not None and count >= iterations
            return interrupted.is_set() or bool(monitor and monitor()) or spent

        # Raised within an iteration, Ctrl-C would make CasADi print a trace.
        with interrupts_go_to(lambda *_: interrupted.set()):
            ending, message, last = self._optimise(inputs, stop)
        if interrupted.is_set():
            raise KeyboardInterrupt
        status = next((status for known, status in _STATUSES.items() if ending in known), "failed")
        if not np.isfinite(last.x).all():
            status = "failed"
        return Outcome(status, message, max(count, 0)), last

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        program = self.program
        outcome, last = self.iterate(inputs, iterations, monitor)
        lost = outcome.iterations == _USUAL_MAX_ITER and "max_iter" not in self.options
        if program.parameters and (outcome.status == "failed" or lost):
            # A Param's value can undo a term, as p = 0 does p log x, whose domain still holds
            # Ipopt back. With the Params compiled in as constants, such a term is gone.
            again = type(self)(Program(program.model, general=True), self.options)
            return again.solve(iterations=iterations, monitor=monitor)
        if last and outcome.has_point:
            program.write(last.x, inputs["p"], last.multipliers if outcome.converged else None)
        return outcome


@cache
def _blas() -> ctypes.CDLL | None:
    """The wheel's own OpenBLAS, if it has one. threadpoolctl does not know it by this name."""
    copies = Path(ca.__file__).parent.glob("libcasadi-tp-openblas.*")
    # The wheel holds several copies, and the one that Ipopt loads ends in ".0".
    for path in sorted(copies, key=lambda path: path.suffix != ".0"):
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(str(path))
            if hasattr(library, "openblas_set_num_threads"):
                return library
    return None


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """MUMPS gives it only small blocks, on which more threads just wait."""
    if "OPENBLAS_NUM_THREADS" in os.environ or (library := _blas()) is None:
        yield
        return
    before = library.openblas_get_num_threads()
    library.openblas_set_num_threads(1)
    try:
        yield
    finally:
        library.openblas_set_num_threads(before)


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


class Casadi(_InProcess):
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

    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str | int, str, Iterate]:
        self._callback.stop = stop
        self._callback.raised = None
        with _one_blas_thread():
            answer = self._solver(**inputs)
        if self._callback.raised:
            raise self._callback.raised
        message = self._solver.stats()["return_status"]
        if message == "NonIpopt_Exception_Thrown":  # How CasADi reports Ctrl-C.
            raise KeyboardInterrupt
        last = Iterate(*(answer[name].full().ravel() for name in ("x", "lam_g", "lam_x")))
        return message, message, last


class Cyipopt(_InProcess):
    """Through cyipopt's own interface: Pyomo's plug-in for it needs a library that pip lacks."""

    def _prepare(self) -> None:
        try:
            import cyipopt
        except ImportError as error:
            raise InputError(
                f"solver cyipopt is not installed ({error}); see `fairocp solvers`"
            ) from None
        self._make_problem = cyipopt.Problem
        options = self._library_options()
        self._settings = {name: _typed(name, setting) for name, setting in options.items()}

        x, p, f, g = self.program.x, self.program.p, self.program.f, self.program.g
        weight = type(x).sym("weight")
        multipliers = type(x).sym("multipliers", g.numel())
        jacobian = ca.jacobian(g, x)
        full_hessian, _ = ca.hessian(weight * f + ca.dot(multipliers, g), x)
        hessian = ca.tril(full_hessian)
        self._functions = {
            "objective": ca.Function("objective_", [p, x], [f]),
            "gradient": ca.Function("gradient_", [p, x], [ca.densify(ca.gradient(f, x))]),
            "constraints": ca.Function("constraints_", [p, x], [g]),
            "jacobian": ca.Function("jacobian_", [p, x], [jacobian]),
            "hessian": ca.Function("hessian_", [p, x, multipliers, weight], [hessian]),
        }
        self._jacobian_pattern = _pattern(jacobian)
        self._hessian_pattern = _pattern(hessian)

    def _optimise(self, inputs: Inputs, stop: Monitor) -> tuple[str | int, str, Iterate]:
        evaluators = {
            name: _evaluator(function, inputs["p"]) for name, function in self._functions.items()
        }
        callbacks = SimpleNamespace(**evaluators)
        callbacks.objective = lambda x: evaluators["objective"](x).item()
        callbacks.jacobianstructure = lambda: self._jacobian_pattern
        callbacks.hessianstructure = lambda: self._hessian_pattern
        callbacks.intermediate = lambda *_: not stop()
        problem = self._make_problem(
            n=len(inputs["x0"]),
            m=len(inputs["lbg"]),
            problem_obj=callbacks,
            lb=inputs["lbx"],
            ub=inputs["ubx"],
            cl=inputs["lbg"],
            cu=inputs["ubg"],
        )
        for name, setting in self._settings.items():
            problem.add_option(name, setting)
        x, report = problem.solve(inputs["x0"])
        last = Iterate(x, report["mult_g"], report["mult_x_U"] - report["mult_x_L"])
        return report["status"], report["status_msg"].decode(), last


def _pattern(matrix: Symbolic) -> tuple[Array, ...]:
    """The rows and the columns of the nonzeros."""
    return tuple(np.array(matrix.sparsity().get_triplet(), dtype=int))


def _evaluator(function: ca.Function, parameters: Array) -> Callable[..., Array]:
    """The function's nonzeros at a point. Buffers spare CasADi's slow conversions."""
    buffer, call = function.buffer()

    def evaluate(*point: Array | float) -> Array:
        arguments = [np.ascontiguousarray(one, dtype=float) for one in (parameters, *point)]
        nonzeros = np.zeros(function.nnz_out(0))
        for at, argument in enumerate(arguments):
            buffer.set_arg(at, argument.data)
        buffer.set_res(0, nonzeros.data)
        call()
        return nonzeros

    return evaluate


@cache
def _typed(name: str, setting: str | float) -> str | float:
    """The setting in the type that cyipopt wants. It tells `1` from `1.0`, and profiles do not."""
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
    """Ipopt explains a refused option on the process's standard output, at any print level."""
    saved = os.dup(_STDOUT)
    try:
        silence(_STDOUT)
        yield
    finally:
        os.dup2(saved, _STDOUT)
        os.close(saved)
