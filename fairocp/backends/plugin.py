"""The bundled Ipopt behind Pyomo's usual solver interface, as like the executable as it can be."""

import contextlib
import io
import math
import os
import sys
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO, cast

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from fairocp.backends import ipopt, tuning
from fairocp.backends.executable import solutions_of, symbols_for
from fairocp.backends.in_process import Casadi, Iterate, bundled_version
from fairocp.backends.names import AMPL_OPTIONS, PLUGIN, Options, Route, Setting, typed
from fairocp.backends.program import Inputs, Program, entries, exported
from fairocp.backends.solver import Outcome
from fairocp.errors import InputError

_AMPL_SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
_ABOUT_FILES = {
    "column_order",
    "export_defined_variables",
    "export_nonlinear_variables",
    "file_determinism",
    "io_options",
    "keepfiles",
    "linear_presolve",
    "report_timing",
    "row_order",
    "scale_model",
    "select",
    "show_section_timing",
    "skip_trivial_constraints",
    "solnfile",
    "symbolic_solver_labels",
    "use_signal_handling",
}
"""Keywords of `solve` that callers pass for an executable and its files. There are none here."""
_CONDITIONS = {
    "converged": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "stopped": TerminationCondition.maxTimeLimit,
    "failed": TerminationCondition.internalSolverError,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Not_Enough_Degrees_Of_Freedom": TerminationCondition.other,
}
"""By an outcome's message, or else by its status."""
_SOLUTION_STATUSES = {
    "converged": SolutionStatus.optimal,
    "infeasible": SolutionStatus.infeasible,
    "stopped": SolutionStatus.stoppedByLimit,
}
"""Of the outcomes whose last point is worth returning."""


def register_solver() -> None:
    """Make ``pyo.SolverFactory("fairocp_ipopt")`` the Ipopt that comes with fairocp.

    It is then a normal Pyomo solver for any continuous model, with the usual ``options``,
    ``solve(model, tee=..., options=...)``, results object and suffixes, so Pyomo's own tools can
    use it. It needs no executable. Calling this again is harmless.

    See Also
    --------
    bind_solver : Compiles a model once, which is faster for many solves of the same model.

    Notes
    -----
    The solver's ``solve`` raises `InputError` for an option that Ipopt refuses, and for a model
    that it cannot take, such as one with integer variables.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import fairocp
    >>> fairocp.register_solver()
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var()
    >>> model.cost = pyo.Objective(expr=(model.x - 3) ** 2)
    >>> results = pyo.SolverFactory("fairocp_ipopt").solve(model)
    >>> pyo.check_optimal_termination(results), round(model.x.value, 6)
    (True, 3.0)
    """
    pyo.SolverFactory.register(PLUGIN, doc="The Ipopt that comes with fairocp")(BundledIpopt)


class BundledIpopt(OptSolver):
    """What `pyo.SolverFactory("fairocp_ipopt")` gives. Its `options` apply to every solve."""

    def __init__(self, **keywords: object) -> None:
        super().__init__(**{**keywords, "type": PLUGIN})
        for capability in ("linear", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[capability] = True

    def _get_version(self) -> tuple[int, ...]:
        return (*bundled_version(), 0)

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether this build has it, as in ``has_linear_solver("ma27")``."""
        return ipopt.takes("casadi", {"linear_solver": linear_solver})

    def solve(
        self,
        model: BlockData,
        *,
        tee: bool = False,
        options: Mapping[str, object] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | os.PathLike[str] | None = None,
        suffixes: Sequence[str] = (),
        **others: object,
    ) -> SolverResults:
        """Solve a model, or one block of it, from its present values.

        Parameters
        ----------
        model : ConcreteModel or Block
            Continuous, with at most one active objective.
        tee : bool
            Print Ipopt's log.
        options : mapping, optional
            Ipopt options for this solve, over the solver's own `options`.
        options_string : str
            More of them, as ``"name=value name=value"``.
        load_solutions : bool
            If false the model is untouched, until ``model.solutions.load_from(results)``.
        timelimit : float, optional
            Seconds after which the solve stops, with the condition ``maxTimeLimit``.
        logfile : path, optional
            Write Ipopt's log here.
        suffixes : sequence of str
            Suffixes to put in the results, besides those that the model imports.
        **others
            ``keepfiles``, ``symbolic_solver_labels`` and the like, which change nothing.

        Returns
        -------
        SolverResults
            Check it with ``pyo.check_optimal_termination``. As with the executable, the last point
            of an infeasible or stopped solve is loaded too, with a warning in Pyomo's log.

        Raises
        ------
        InputError
            For a model that Ipopt cannot take, a refused option, or an unknown keyword.
        ValueError
            From Pyomo, if Ipopt ended in an error and `load_solutions` is true.
        """
        began = time.perf_counter()
        if unknown := sorted(others.keys() - _ABOUT_FILES):
            raise InputError(f"{PLUGIN}: solve has no keyword {', '.join(unknown)}")
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        chosen = ipopt.options_for(Route("casadi", _for_the_library(given)))
        if tee or logfile:
            chosen = {**tuning.WITH_A_LOG, **chosen}

        deadline = began + (timelimit or math.inf)
        with _log_to(tee, logfile):
            program = Program(model, general=True, scaling=chosen.get("nlp_scaling_method"))
            outcome, last = Casadi(program, chosen).iterate(
                _with_warm_start(program), None, lambda: time.perf_counter() > deadline
            )
        imported = {name for name, _ in pyo.active_import_suffix_generator(model)}
        results = _results(program, outcome, last, {*imported, *suffixes})
        results.solver.name = PLUGIN
        results.solver.time = time.perf_counter() - began

        solutions = solutions_of(model)
        if load_solutions:
            solutions.load_from(results)
            results.solution.clear()
        return results


def _for_the_library(options: Mapping[str, object]) -> Options:
    """Options as they are written for the executable, in the form that the library takes."""
    found = {}
    for key, setting in options.items():
        name = _AMPL_SYNONYMS.get(key, key.removeprefix("OF_"))
        if name == "solver" or name in AMPL_OPTIONS or setting is None:
            continue
        if isinstance(setting, np.generic):
            setting = setting.item()
        if isinstance(setting, str | os.PathLike):
            setting = typed(os.fspath(setting))
        # Anything else is refused by name when the options are checked.
        found[name] = cast(Setting, setting)
    return found


def _with_warm_start(program: Program) -> Inputs:
    """Ipopt uses the multipliers that the model exports under `warm_start_init_point`."""
    model, variables = program.model, program.variables
    duals = entries(exported(model, "dual"), program.constraints, 0.0)
    slopes = sum(entries(exported(model, f"ipopt_z{side}_in"), variables, 0.0) for side in "LU")
    inputs = program.read()
    inputs["lam_g0"] = -duals * program.f_scale / program.g_scale
    inputs["lam_x0"] = -slopes * program.f_scale / program.x_scale
    return inputs


def _results(
    program: Program, outcome: Outcome, last: Iterate | None, suffixes: Collection[str]
) -> SolverResults:
    """Results that `model.solutions.load_from` can load, with the `suffixes` that are asked for."""
    condition = _CONDITIONS.get(outcome.message, _CONDITIONS[outcome.status])
    results = SolverResults()
    results.solver.status = SolverStatus.ok if outcome.converged else SolverStatus.warning
    if condition == TerminationCondition.internalSolverError:
        results.solver.status = SolverStatus.error
    results.solver.termination_condition = condition
    results.solver.message = outcome.message
    results.solver.iterations = outcome.iterations
    results.problem.name = program.model.name
    results.problem.number_of_variables = len(program.variables)
    results.problem.number_of_constraints = len(program.constraints)
    results.problem.number_of_objectives = int(program.objective is not None)
    if program.objective is not None:
        results.problem.sense = program.objective.sense

    results._smap = symbols_for(program.variables, program.constraints)
    results._smap_id = None
    if last and outcome.status in _SOLUTION_STATUSES:
        solution = results.solution.add()
        solution.status = _SOLUTION_STATUSES[outcome.status]
        solution.message = outcome.message
        for at, entry in enumerate(_variable_entries(program, last, suffixes)):
            solution.variable[f"v{at}"] = entry
        if "dual" in suffixes:
            for at, dual in enumerate(program.duals(last.multipliers).tolist()):
                solution.constraint[f"c{at}"] = {"Dual": dual}
    return results


def _variable_entries(
    program: Program, last: Iterate, suffixes: Collection[str]
) -> Iterator[dict[str, float]]:
    """Each value, and d objective / d bound for each bound that the variable has."""
    values = (last.x / program.x_scale).tolist()
    slopes = (-last.bound_multipliers * program.x_scale / program.f_scale).tolist()
    for at, variable in enumerate(program.variables):
        entry = {"Value": values[at]}
        at_upper = last.bound_multipliers[at] > 0
        if "ipopt_zL_out" in suffixes and variable.has_lb():
            entry["ipopt_zL_out"] = 0.0 if at_upper else slopes[at]
        if "ipopt_zU_out" in suffixes and variable.has_ub():
            entry["ipopt_zU_out"] = slopes[at] if at_upper else 0.0
        yield entry


class _Copies(io.TextIOBase):
    def __init__(self, streams: list[TextIO]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)


@contextlib.contextmanager
def _log_to(screen: bool, path: str | os.PathLike[str] | None) -> Iterator[None]:
    """CasADi prints Ipopt's log to `sys.stdout`. Send it to the screen, a file, both or neither."""
    with contextlib.ExitStack() as stack:
        streams = [sys.stdout] if screen else []
        if path:
            try:
                streams.append(stack.enter_context(Path(path).open("w", encoding="utf-8")))
            except OSError as error:
                raise InputError(f"cannot write the log {path}: {error.strerror}") from None
        stack.enter_context(contextlib.redirect_stdout(cast(TextIO, _Copies(streams))))
        yield
