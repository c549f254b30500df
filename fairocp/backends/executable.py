"""An `ipopt` executable, run on Pyomo's NL file in a folder of its own.

Before Ipopt 3.14 the command line takes only some of the options. Every version takes all of them
from an `ipopt.opt` in its working folder, and with a folder of our own no other such file is read.
"""

import contextlib
import io
import logging
import math
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.component import ComponentData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt.plugins.sol import ResultsReader_sol
from pyomo.repn.plugins.nl_writer import NLWriter

from fairocp.backends import tuning
from fairocp.backends.names import AMPL_OPTIONS, Options
from fairocp.backends.program import Inputs
from fairocp.backends.solver import Monitor, Outcome, Solver
from fairocp.errors import InputError
from fairocp.process import LONGEST_WAIT

_STATUSES = {"optimal": "converged", "maxIterations": "stopped", "infeasible": "infeasible"}
_ITERATIONS = re.compile(r"^Number of Iterations\.*: *(\d+)", re.MULTILINE)
_WRITING = {
    # Constraints with no free variable are left out, for the reason in `Program.presolve`.
    "skip_trivial_constraints": True,
    # Ipopt's answer is to be about the model as it stands.
    "scale_model": False,
    "linear_presolve": False,
}
_LIBRARY_PATHS = ("PATH",) if os.name == "nt" else ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
_LARGEST_INTEGER = 2**31 - 1
_VERSION_SECONDS = 20
"""Far more than any working program needs to print its version."""


def find_executable() -> str | None:
    """`ipopt` on PATH, or where `idaes get-extensions` puts it."""
    if os.name == "nt":
        usual = os.path.expandvars(r"%LOCALAPPDATA%\idaes")
    else:
        usual = os.path.expanduser("~/.idaes")  # noqa: PTH111, since Path's can raise.
    homes = (os.environ.get("IDAES_DATA"), usual)
    folders = os.pathsep.join(str(Path(home, "bin")) for home in homes if home)
    found = shutil.which("ipopt") or shutil.which("ipopt", path=folders)
    return found and str(Path(found).absolute())


def _environment(executable: str) -> dict[str, str]:
    """Ours, with the program's folder on the library path, where `import idaes` would put it."""
    # The variable `ipopt_options` is one more source of stray options.
    found = {name: text for name, text in os.environ.items() if name.lower() != "ipopt_options"}
    folders = [str(path.parent) for path in (Path(executable), Path(executable).resolve())]
    for name in _LIBRARY_PATHS:
        found[name] = os.pathsep.join(filter(None, dict.fromkeys([found.get(name), *folders])))
    return found


def _call(
    command: list[str], folder: Path | None = None, seconds: float = math.inf
) -> tuple[int, str]:
    """A program's exit status and output. It is killed on Ctrl-C, and after `seconds`."""
    deadline = time.monotonic() + seconds
    with subprocess.Popen(
        command,
        cwd=folder,
        env=_environment(command[0]),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        try:
            while time.monotonic() < deadline:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output, _ = process.communicate(timeout=LONGEST_WAIT)
                    return process.returncode, output.decode(errors="replace")
            raise TimeoutError
        finally:
            process.kill()


def version_of(executable: str) -> str | None:
    """The program's own name and version, such as "Ipopt 3.13.2"."""
    try:
        _, output = _call([executable, "-v"], seconds=_VERSION_SECONDS)
    except OSError:
        return None
    found = re.search(r"\w+ \d+(\.\d+)+", output)
    return found[0] if found else None


def _written(name: str, setting: str | float) -> str:
    """A setting as Ipopt reads it."""
    if not isinstance(setting, str):
        # With no decimal point, a whole number suits options of either kind.
        whole = abs(setting) <= _LARGEST_INTEGER and float(setting).is_integer()
        return str(int(setting) if whole else float(setting))
    # The user's paths start from our working folder, which is not Ipopt's.
    is_library = name in ("hsllib", "pardisolib") and Path(setting).exists()
    if setting and (name == "output_file" or is_library):
        setting = str(Path(setting).absolute())
    return setting if re.fullmatch(r"[^\s#]+", setting) else f'"{setting}"'


def symbols_for(
    variables: Sequence[ComponentData], constraints: Sequence[ComponentData]
) -> pyo.SymbolMap:
    """A model's components, by the names that Pyomo's reader gives to Ipopt's answer."""
    symbols = pyo.SymbolMap()
    for letter, items in (("v", variables), ("c", constraints)):
        symbols.addSymbols((item, f"{letter}{at}") for at, item in enumerate(items))
    return symbols


def solutions_of(block: pyo.Block) -> ModelSolutions:
    """What loads results into a block. A plain Block is given one, as Pyomo's own solvers do."""
    if not hasattr(block, "solutions"):
        block.solutions = ModelSolutions(block)
    return block.solutions


class Executable(Solver):
    """A monitor is asked only before a solve. Iterations are read from Ipopt's output."""

    def _prepare(self) -> None:
        executable = find_executable()
        if executable is None:
            raise InputError(
                "solver ipopt: no `ipopt` on PATH or in the IDAES folder; see `fairocp solvers`"
            )
        self._executable = executable

    def _run(self, inputs: Inputs, iterations: int | None, monitor: Monitor | None) -> Outcome:
        if reason := self.program.presolve(inputs):
            return Outcome("infeasible", reason, 0)
        if not self.program.variables:
            self.program.write(inputs["x0"], inputs["p"], np.zeros(len(inputs["lbg"])))
            return Outcome("converged", "Every variable is fixed", 0)
        options = dict(self.options)
        if monitor and monitor():
            iterations = 0
        if iterations is not None:
            options["max_iter"] = min(iterations, int(options.get("max_iter", iterations)))
        if self.program.scaled:
            options = {**tuning.SCALED_BY_SUFFIX, **options}
        # Pyomo logs a warning when it loads a stopped solve, which the outcome says already.
        with (
            tempfile.TemporaryDirectory(prefix="fairocp-") as folder,
            LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING),
        ):
            return self._run_in(Path(folder), options)

    def _run_in(self, folder: Path, options: Options) -> Outcome:
        model = self.program.model
        try:
            with (folder / "model.nl").open("w", newline="") as file:
                written = NLWriter().write(model, file, **_WRITING)
        except InfeasibleConstraintException as error:
            return Outcome("infeasible", " ".join(str(error).split()), 0)
        except AttributeError as error:  # Pyomo 6.11 trips over a condition on Params alone.
            return Outcome("failed", f"Pyomo could not write the model: {error}", None)
        if not written.variables:
            return Outcome("converged", "No variable changes anything", 0)

        try:
            exit_status, output = self._start(folder, options)
        except OSError as error:
            return Outcome("failed", f"Ipopt did not start: {error}", None)
        counted = _ITERATIONS.search(output)
        iterations = int(counted[1]) if counted else None
        answer = folder / "model.sol"
        if not answer.exists() or exit_status < 0:
            last_words = " ".join(output.strip().rpartition("\n")[2].split())
            return Outcome("failed", f"Ipopt gave no answer: {last_words}", iterations)

        imported = [name for name, _ in pyo.active_import_suffix_generator(model)]
        try:
            results = ResultsReader_sol()(str(answer), suffixes=imported)
        except ValueError:
            return Outcome("failed", "Ipopt's answer could not be read", iterations)
        condition = str(results.solver.termination_condition)
        outcome = Outcome(_STATUSES.get(condition, "failed"), condition, iterations)
        if outcome.has_point:
            results._smap = symbols_for(written.variables, written.constraints)
            solutions_of(model).load_from(results)
        if outcome.status == "stopped" and isinstance(model.component("dual"), pyo.Suffix):
            model.dual.clear()
        return outcome

    def _start(self, folder: Path, options: Options) -> tuple[int, str]:
        command = [self._executable, "model.nl", "-AMPL"]
        lines = []
        for name, setting in options.items():
            if name in AMPL_OPTIONS:
                command.append(f"{name}={_written(name, setting)}")
            else:
                lines.append(f"{name} {_written(name, setting)}\n")
        (folder / "ipopt.opt").write_bytes(os.fsencode("".join(lines)))
        return _call(command, folder)
