"""Three routes to Ipopt behind one interface: bind a model once, then solve it again and again."""

import contextlib
import io
from functools import lru_cache

import pyomo.core as pyo

from fairocp.backends import tuning
from fairocp.backends.executable import Executable, find_executable
from fairocp.backends.in_process import Casadi, Cyipopt
from fairocp.backends.names import Options, Route, Setting, read_options
from fairocp.backends.program import Program
from fairocp.backends.solver import Monitor, OptionRefused, Outcome, Solver
from fairocp.errors import InputError

__all__ = ["Monitor", "Outcome", "Solver", "bind", "check_route", "options_for", "takes"]

_ROUTES: dict[str, type[Solver]] = {
    "auto": Casadi,
    "casadi": Casadi,
    "cyipopt": Cyipopt,
    "ipopt": Executable,
}
_PRINT_LEVELS = range(13)


def bind(model: pyo.Block, route: Route, defaults: Options | None = None) -> Solver:
    """Prepare `model` for repeated solves, under `options_for(route, defaults)`."""
    return _ROUTES[route.name](Program(model), options_for(route, defaults))


def options_for(route: Route, defaults: Options | None = None) -> Options:
    """The user's options, over those of our own that this Ipopt takes beside them."""
    users = _users_options(route)
    ours = {**tuning.ALWAYS, **(defaults or {})}
    if takes(route.name, {**ours, **users}):
        return {**ours, **users}
    check_route(route)
    kept = dict(users)
    for name, setting in ours.items():
        if name not in kept and takes(route.name, {**kept, name: setting}):
            kept[name] = setting
    return kept


def check_route(route: Route) -> None:
    """Raise `InputError` if the route is not installed, or refuses one of the user's options."""
    options = _users_options(route)
    # Options are tried together first, since some need others: `linear_solver` may need `hsllib`.
    # An Ipopt that fails with no options at all is left to say so in its solves.
    if takes(route.name, options) or not takes(route.name, {}):
        return
    refused = [name for name in options if not takes(route.name, {name: options[name]})]
    listed = ", ".join(f"`{name} {options[name]}`" for name in refused or options)
    raise InputError(
        f"solver {route.name}: Ipopt refuses {listed}; "
        "the name is unknown, the value is not allowed, or this build of Ipopt lacks it"
    )


def _users_options(route: Route) -> Options:
    """The route's options, over those in the file that `option_file_name` names, if any."""
    for name, setting in route.options.items():
        is_word = isinstance(setting, str) and not set(setting) & set('"\n\r\0')
        if not is_word and (isinstance(setting, bool) or not isinstance(setting, int | float)):
            raise InputError(
                f'Ipopt option {name} must be a number or a word such as "yes", not {setting!r}'
            )
    options = dict(route.options)
    path = options.pop("option_file_name", "")
    from_file = dict(read_options(str(path))) if path else {}
    from_file.pop("option_file_name", None)
    return {**from_file, **options}


def takes(route: str, options: Options) -> bool:
    executable = find_executable() if route == "ipopt" else None
    return _trial(route, executable, tuple(options.items()))


@lru_cache(maxsize=256)
def _trial(route: str, _executable: str | None, options: tuple[tuple[str, Setting], ...]) -> bool:
    """Whether a trivial problem can be run under these options.

    Some are refused only once a solve begins. The executable is here as a key to the cache.
    """
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.limit = pyo.Constraint(expr=model.x**2 <= 4)
    model.objective = pyo.Objective(expr=(model.x - 1) ** 2)
    quiet = dict(options)
    if quiet.get("print_level") in _PRINT_LEVELS:
        quiet["print_level"] = 0
    if quiet.get("sb") == "no":
        quiet["sb"] = "yes"
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            outcome = _ROUTES[route](Program(model), quiet).solve()
    except OptionRefused:
        return False
    return outcome.status != "failed" or bool(outcome.iterations)
