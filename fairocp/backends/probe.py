"""Which solvers work here: each is given a tiny problem with a known answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fairocp.backends.names import Route

_HOW_TO_GET = {
    "casadi": "pip install --force-reinstall casadi",
    "ipopt": "pip install idaes-pse && idaes get-extensions, or conda install -c conda-forge ipopt",
    "cyipopt": "conda install -c conda-forge cyipopt, or pip install cyipopt against a system Ipopt",
    "highs": "pip install --force-reinstall highspy",
}


@dataclass(frozen=True)
class Probe:
    """`detail` is one line: the version or the path that was found, or what went wrong and how to get the solver."""

    name: str
    works: bool
    detail: str


def probe() -> list[Probe]:
    """Try the three routes to Ipopt, and HiGHS. A solver that is missing or broken is a result, not an error."""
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
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, ModuleNotFoundError) and not found:
            reason = f"{error.name} is not installed"
        problem = f"{found} fails: {reason}" if found else reason
        return Probe(name, False, f"{problem}; get it with: {_HOW_TO_GET[name]}")
    return Probe(name, True, found)


def _find_casadi() -> str:
    import casadi

    return f"CasADi {casadi.__version__}, with its own Ipopt"


def _find_executable() -> str:
    from fairocp.backends.ipopt import find_executable

    path = find_executable()
    if path is None:
        raise FileNotFoundError("no ipopt on PATH or in the IDAES folder")
    return path


def _find_cyipopt() -> str:
    import cyipopt

    return f"cyipopt {cyipopt.__version__}, with Ipopt {'.'.join(map(str, cyipopt.IPOPT_VERSION))}"


def _find_highs() -> str:
    import highspy

    return f"HiGHS {highspy.HIGHS_VERSION_MAJOR}.{highspy.HIGHS_VERSION_MINOR}.{highspy.HIGHS_VERSION_PATCH}"


def _check_ipopt(route: str) -> None:
    """The largest x + y in the disc x² + y² ≤ 2 is 2."""
    import pyomo.environ as pyo

    from fairocp.backends.ipopt import bind

    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.0)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 2)
    model.objective = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    outcome = bind(model, Route(route)).solve(iterations=100)
    _expect(2.0, pyo.value(model.objective) if outcome.converged else None, outcome.message)


def _check_highs() -> None:
    """The largest 2x + y in the unit square with x + y ≤ 1.5 is 2.5."""
    import pyomo.environ as pyo

    from fairocp.backends.highs import LinearProgram

    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    model.total = pyo.Constraint(expr=model.x + model.y <= 1.5)
    model.objective = pyo.Objective(expr=2 * model.x + model.y, sense=pyo.maximize)
    outcome = LinearProgram(model).solve(lambda: False, [{}])
    _expect(2.5, outcome.bound, outcome.message)


def _expect(known: float, answer: float | None, message: str) -> None:
    if answer is None:
        raise RuntimeError(f"the test problem was not solved ({message})")
    if not math.isclose(answer, known, rel_tol=1e-5):
        raise RuntimeError(f"the test problem's answer is {known:g}, not {answer:g}")
