"""Three routes to Ipopt behind one interface: bind a model once, then solve it as often as needed."""

import contextlib
import io
from functools import lru_cache
from typing import Any

import pyomo.core as pyo

from fairocp.backends.casadi_route import Casadi
from fairocp.backends.cyipopt_route import Cyipopt
from fairocp.backends.executable import Executable, find_executable
from fairocp.backends.names import Options, Route
from fairocp.backends.solver import Monitor, OptionRefused, Outcome, Solver
from fairocp.errors import InputError

__all__ = ["Monitor", "Outcome", "Solver", "bind", "check_route", "find_executable"]

_ROUTES: dict[str, type[Solver]] = {
    "auto": Casadi,
    "casadi": Casadi,
    "cyipopt": Cyipopt,
    "ipopt": Executable,
}


def bind(model: Any, route: Route, defaults: Options | None = None) -> Solver:
    """Prepare `model` for repeated solves. The route's own options outrank `defaults`."""
    options = {**(defaults or {}), **route.options}
    if options:
        check_route(Route(route.name, options))
    return _ROUTES[route.name](model, options)


def check_route(route: Route) -> None:
    """Raise `InputError` if the route is not installed, or if its Ipopt refuses one of the options."""
    for name, setting in route.options.items():
        if isinstance(setting, bool) or not isinstance(setting, str | int | float):
            raise InputError(
                f'Ipopt option {name} must be a number or a word such as "yes", not {setting!r}'
            )
    where = route.name, find_executable() if route.name == "ipopt" else None
    options = tuple(route.options.items())
    if _works(*where, options) or not _works(*where, ()):
        return
    # Options are tried together first, because some need each other, as `linear_solver` may need `hsllib`.
    refused = [option for option in options if not _works(*where, (option,))] or options
    raise InputError(
        f"solver {route.name}: Ipopt refuses {', '.join(f'`{name} {setting}`' for name, setting in refused)}; "
        "the name is unknown, the value is not allowed, or this build of Ipopt lacks it"
    )


@lru_cache(maxsize=256)
def _works(route: str, _executable: str | None, options: tuple[tuple[str, Any], ...]) -> bool:
    """Whether a trivial problem can be run under these options. Some are refused only once a solve begins."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.limit = pyo.Constraint(expr=model.x**2 <= 4)
    model.objective = pyo.Objective(expr=(model.x - 1) ** 2)
    trial = {
        name: 0 if name == "print_level" and setting in range(13) else setting
        for name, setting in options
    }
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            outcome = _ROUTES[route](model, trial).solve()
    except OptionRefused:
        return False
    return outcome.status != "failed" or bool(outcome.iterations)
