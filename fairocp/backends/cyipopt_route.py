"""The Ipopt that cyipopt is linked to, with derivatives from CasADi.

This uses cyipopt's own interface: Pyomo's plug-in for it needs a library that pip lacks.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np

from fairocp.arrays import Array
from fairocp.backends.expressions import Symbolic
from fairocp.backends.in_process import Ending, InProcess, Iterate
from fairocp.backends.program import Inputs
from fairocp.backends.solver import Monitor, OptionRefused
from fairocp.errors import InputError

_STATUSES = {
    0: "converged",  # Solve_Succeeded
    1: "converged",  # Solved_To_Acceptable_Level
    6: "converged",  # Feasible_Point_Found
    2: "infeasible",  # Infeasible_Problem_Detected
    5: "stopped",  # User_Requested_Stop
    -1: "stopped",  # Maximum_Iterations_Exceeded
    -4: "stopped",  # Maximum_CpuTime_Exceeded
    -5: "stopped",  # Maximum_WallTime_Exceeded
}
_STDOUT = 1
"""The file descriptor."""


class Cyipopt(InProcess):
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

    def _optimise(self, inputs: Inputs, stop: Monitor) -> Ending:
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
        status = _STATUSES.get(report["status"], "failed")
        return Ending(status, report["status_msg"].decode(), last)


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
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDOUT)
        yield
    finally:
        os.dup2(saved, _STDOUT)
        os.close(saved)
