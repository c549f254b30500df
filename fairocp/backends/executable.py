"""An `ipopt` executable, run on Pyomo's NL file in a folder of its own.

Before Ipopt 3.14 the command line takes only some of the options. Every version takes all of them
from an `ipopt.opt` in its working folder, and with a folder of our own no other such file is read.
"""

import io
import logging
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.opt.plugins.sol import ResultsReader_sol
from pyomo.repn.plugins.nl_writer import NLWriter, NLWriterInfo

from fairocp.backends import tuning
from fairocp.backends.names import AMPL_OPTIONS, Options
from fairocp.backends.program import Inputs
from fairocp.backends.pyomo_results import solutions_of
from fairocp.backends.solver import Monitor, Outcome, Solver
from fairocp.errors import InputError

_STATUSES = {"optimal": "converged", "maxIterations": "stopped", "infeasible": "infeasible"}
_ITERATIONS = re.compile(r"^Number of Iterations\.*: *(\d+)", re.MULTILINE)
_WRITING = {
    # Constraints with no free variable are left out, for the reason in `Program.presolve`.
    "skip_trivial_constraints": True,
    # Ipopt's answer is to be about the model as it stands.
    "scale_model": False,
    "linear_presolve": False,
}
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


def version_of(executable: str) -> str | None:
    """The program's own name and version, such as "Ipopt 3.13.2"."""
    try:
        done = subprocess.run(
            [executable, "-v"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_VERSION_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(r"\w+ \d+(\.\d+)+", done.stdout.decode(errors="replace"))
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


def _symbols(written: NLWriterInfo) -> pyo.SymbolMap:
    """The model's components, by the names that Pyomo's reader gives to Ipopt's answer."""
    symbols = pyo.SymbolMap()
    for letter, items in (("v", written.variables), ("c", written.constraints)):
        symbols.addSymbols((item, f"{letter}{at}") for at, item in enumerate(items))
    return symbols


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
        if not written.variables:
            return Outcome("converged", "No variable changes anything", 0)

        try:
            done = self._start(folder, options)
        except OSError as error:
            return Outcome("failed", f"Ipopt did not start: {error}", None)
        output = done.stdout.decode(errors="replace")
        counted = _ITERATIONS.search(output)
        iterations = int(counted[1]) if counted else None
        answer = folder / "model.sol"
        if not answer.exists() or done.returncode < 0:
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
            results._smap = _symbols(written)
            solutions_of(model).load_from(results)
        if outcome.status == "stopped" and isinstance(model.component("dual"), pyo.Suffix):
            model.dual.clear()
        return outcome

    def _start(self, folder: Path, options: Options) -> subprocess.CompletedProcess[bytes]:
        command = [self._executable, "model.nl", "-AMPL"]
        lines = []
        for name, setting in options.items():
            if name in AMPL_OPTIONS:
                command.append(f"{name}={_written(name, setting)}")
            else:
                lines.append(f"{name} {_written(name, setting)}\n")
        (folder / "ipopt.opt").write_bytes(os.fsencode("".join(lines)))
        # This variable is one more source of stray options.
        environment = {
            name: text for name, text in os.environ.items() if name.lower() != "ipopt_options"
        }
        return subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
