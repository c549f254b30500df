"""Which solvers work here: each is given a tiny problem with a known answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fairocp.backends import tuning
from fairocp.backends.names import Route

_HOW_TO_GET = {
    "casadi": "pip install --force-reinstall casadi",
    "ipopt": "pip install idaes-pse && idaes get-extensions, or conda install -c conda-forge ipopt",
    "cyipopt": "conda install -c conda-forge cyipopt, or pip install cyipopt with a system Ipopt",
    "highs": "pip install --force-reinstall highspy",
}
_ACCURACY = 1e-4
"""Ten times the loosest tolerance that a solver is given here."""
_LONGEST_REASON = 200
"""In characters. A native library's complaint can fill a screen."""


@dataclass(frozen=True)
class Probe:
    name: str
    works: bool
    detail: str
    """One line: the version found, or what went wrong and how to get the solver."""


def probe() -> list[Probe]:
    """Try the three routes to Ipopt, and HiGHS. A broken one is a result, not an error."""
    return [
        _try("casadi", _find_casadi, partial(_check_ipopt, "casadi")),
        _try("ipopt", _find_executable, partial(_check_ipopt, "ipopt")),
        _try("cyipopt", _find_cyipopt, partial(_check_ipopt, "cyipopt")),
        _try("highs", _find_highs, _check_highs),
    ]


def _try(name: str, find: Callable[[], str], check: Callable[[], None]) -> Probe:
    found = ""
    try:
        found = find()
        check()
    except Exception as error:
        reason = " ".join(str(error).split())[:_LONGEST_REASON] or type(error).__name__
        if isinstance(error, ModuleNotFoundError) and not found:
            reason = f"{error.name} is not installed"
        problem = f"{found} fails: {reason}" if found else reason
        return Probe(name, False, f"{problem}; get it with: {_HOW_TO_GET[name]}")
    return Probe(name, True, found)


def _find_casadi() -> str:
    import casadi

    from fairocp.backends.in_process import bundled_version

    return f"Ipopt {_dotted(bundled_version())}, in CasADi {casadi.__version__}"


def _find_executable() -> str:
    from fairocp.backends.executable import find_executable, version_of

    path = find_executable()
    if path is None:
        raise FileNotFoundError("no ipopt on PATH or in the IDAES folder")
    version = version_of(path)
    return f"{version}, at {path}" if version else path


def _find_cyipopt() -> str:
    import cyipopt

    return f"Ipopt {_dotted(cyipopt.IPOPT_VERSION)}, in cyipopt {cyipopt.__version__}"


def _find_highs() -> str:
    import highspy

    version = highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR, highspy.HIGHS_VERSION_PATCH
    return f"HiGHS {_dotted(version)}"


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version)) or "of unknown version"


def _check_ipopt(route: str) -> None:
    """The largest x + y in the disc x² + y² ≤ 2 is 2, and it grows by ½ with the right-hand side.

    A real run needs our own options, scaling factors, a limit on iterations, and duals.
    """
    import pyomo.environ as pyo

    from fairocp.backends.ipopt import bind

    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.y = pyo.Var(initialize=0.0)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 2)
    model.objective = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.disc] = 2.0
    solver = bind(model, Route(route), {**tuning.FROM_A_GOOD_START, **tuning.PRECISELY})
    first_step = solver.solve(iterations=1)
    if first_step.status != "stopped":
        raise RuntimeError(f"the test problem was not begun ({first_step.message})")
    outcome = solver.solve()
    _expect(2.0, pyo.value(model.objective) if outcome.converged else None, outcome.message)
    _expect(0.5, model.dual.get(model.disc), "it has no duals")


def _check_highs() -> None:
    """The largest 2x + y in the unit square with x + y ≤ 1.5 is 2.5."""
    from fairocp.backends.highs import LinearProgram
    from fairocp.backends.linear import LinearModel

    model = LinearModel()
    x, y = model.variables(1, 0.0, 1.0), model.variables(1, 0.0, 1.0)
    model.at_most(x + y, 1.5)
    outcome = LinearProgram(model.maximising(2 * x + y)).solve(lambda: False)
    _expect(2.5, outcome.bound, outcome.message)


def _expect(known: float, answer: float | None, message: str) -> None:
    if answer is None:
        raise RuntimeError(f"the test problem was not solved ({message})")
    if not math.isclose(answer, known, rel_tol=_ACCURACY):
        raise RuntimeError(f"the test problem's answer is {known:g}, not {answer:g}")
