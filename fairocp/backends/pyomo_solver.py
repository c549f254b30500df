"""The bundled Ipopt behind Pyomo's usual solver interface, as like the executable as it can be."""

import contextlib
import io
import math
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO, cast

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver, SolverResults

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.casadi_route import Casadi, bundled_version
from fairocp.backends.in_process import Iterate
from fairocp.backends.names import AMPL_OPTIONS, PLUGIN, Options, Route, Setting, typed
from fairocp.backends.program import Inputs, Program
from fairocp.backends.pyomo_results import results_of, solutions_of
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
    "report_timing",
    "row_order",
    "skip_trivial_constraints",
    "solnfile",
    "symbolic_solver_labels",
}
"""Keywords of `solve` that callers pass for an executable's files. There are none here."""


class BundledIpopt(OptSolver):
    """What `pyo.SolverFactory("fairocp_ipopt")` gives. Its `options` apply to every solve."""

    def __init__(self, **keywords: object) -> None:
        super().__init__(**{**keywords, "type": PLUGIN})
        for capability in ("linear", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[capability] = True

    def _get_version(self) -> tuple[int, ...]:
        return (*bundled_version(), 0)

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
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError(
                f"{PLUGIN} needs a concrete model of pyomo.environ, or one block of it"
            )
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        chosen = ipopt.options_for(Route("casadi", _for_the_library(given)))
        if tee or logfile:
            chosen = {**tuning.WITH_A_LOG, **chosen}

        with _log_to(tee, logfile):
            solver = _AnyModel(model, chosen)
            outcome, last = solver.attempt(began + (timelimit or math.inf))
        imported = {name for name, _ in pyo.active_import_suffix_generator(model)}
        results = results_of(solver.program, outcome, last, {*imported, *suffixes})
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


class _AnyModel(Casadi):
    """The default route, for all that the executable takes."""

    def _compile(self, model: BlockData) -> Program:
        scaled = self.options.get("nlp_scaling_method") in (None, "user-scaling")
        return Program(model, general=True, scaled=scaled)

    def attempt(self, deadline: float) -> tuple[Outcome, Iterate | None]:
        """Solve, and leave the model untouched."""
        program = self.program
        inputs = program.read()
        if reason := program.presolve(inputs):
            return Outcome("infeasible", reason, 0), None
        if not program.variables:
            nothing = Iterate(inputs["x0"], np.zeros(len(program.constraints)), np.zeros(0))
            return Outcome("converged", "Every variable is fixed", 0), nothing
        self._add_warm_start(inputs)
        return self.iterate(inputs, None, lambda: time.perf_counter() > deadline)

    def _add_warm_start(self, inputs: Inputs) -> None:
        """The multipliers that the model exports. Ipopt uses them with `warm_start_init_point`."""
        program = self.program
        exported = dict(pyo.active_export_suffix_generator(program.model))

        def read(name: str, items: list[pyo.Component]) -> Array:
            suffix = exported.get(name)
            return np.array([0.0 if suffix is None else suffix.get(one, 0.0) for one in items])

        duals = read("dual", program.constraints)
        slopes = read("ipopt_zL_in", program.variables) + read("ipopt_zU_in", program.variables)
        inputs["lam_g0"] = -duals * program.f_scale / program.g_scale
        inputs["lam_x0"] = -slopes * program.f_scale / program.x_scale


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
