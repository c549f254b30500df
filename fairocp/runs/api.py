"""The functions that users call. Each takes whatever `load_scenario` takes as its scenario."""

import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fairocp.backends.names import Options
from fairocp.errors import FairocpWarning, InputError, NoSolutionError
from fairocp.plant.simulator import Plant
from fairocp.policies import catalogue
from fairocp.policies.catalogue import Policies, Policy
from fairocp.policies.messages import Controller, Forecast
from fairocp.progress import progress_bar
from fairocp.results.comparison import Comparison
from fairocp.results.result import Result
from fairocp.runs.runner import Run, Runner, checked_route, noted_warnings, refusal
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.system import Case

if TYPE_CHECKING:
    from fairocp.backends.ipopt import Solver


def _runner(source: Source, solver: str, options: Options | None, progress: bool | None) -> Runner:
    route = checked_route(solver, options)
    with noted_warnings() as noted:
        scenario = load_scenario(source)
    return Runner(scenario, Case.of(scenario), route, progress, noted)


def run(
    scenario: Source,
    policy: Policy,
    *,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Result:
    """Run one policy on the plant: a built-in's name, a controller, or a function that makes one from the scenario.

    `solver_options` go to Ipopt. Progress is shown on a terminal, unless `progress` says otherwise.
    """
    ((name, policy),) = catalogue.by_name([policy]).items()
    return _runner(scenario, solver, solver_options, progress).play(name, policy, {})[0]


def compare(
    scenario: Source,
    policies: Policies | None = None,
    *,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run several policies on the same arrivals: a list, a dict by name, or by default every built-in that can.

    A policy that finds no solution is listed in `failures`, and the others are kept.
    """
    named = catalogue.by_name(catalogue.POLICIES if policies is None else policies)
    runner = _runner(scenario, solver, solver_options, progress)
    skipped = {
        name: reason for name, policy in named.items() if (reason := refusal(runner.case, policy))
    }
    if skipped and policies is not None:
        raise InputError(next(iter(skipped.values())))
    results: dict[str, Result] = {}
    plants: dict[str, Plant] = {}
    failures: dict[str, str] = {}
    for name in sorted(named, key=lambda name: named[name] == "offline"):
        if name in skipped:
            continue
        try:
            results[name], plants[name] = runner.play(name, named[name], plants)
        except NoSolutionError as error:
            failures[name] = str(error)
            warnings.warn(
                f"{name} has no result; the other policies are kept", FairocpWarning, stacklevel=2
            )
    return Comparison(
        runner.scenario,
        {name: results[name] for name in named if name in results},
        failures,
        skipped,
    )


def _replayed(case: Case, prices: Sequence[float], admissions: Sequence[float]) -> Plant:
    control, series = case.system.control, []
    for name, given, low, high in (
        ("prices", prices, control.price_min, control.price_max),
        ("admissions", admissions, 0.0, control.admission_max),
    ):
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from None
        if values.shape != (case.windows,):
            raise InputError(
                f"{name} must hold {case.windows} numbers, one for each window, not {values.size}"
            )
        # Solvers overstep bounds by a hair.
        if not (inside := (values >= low - 1e-6 * high) & (values <= high * (1 + 1e-6))).all():
            raise InputError(
                f"{name}[{inside.argmin()}] is {values[inside.argmin()]:g}, outside [{low:g}, {high:g}]"
            )
        series.append(values.clip(low, high))
    return Plant.replay(case, *series)


def replay(scenario: Source, prices: Sequence[float], admissions: Sequence[float]) -> Result:
    """Run a schedule from anywhere on the plant: a price and an admission rate for each window."""
    began, runner = time.perf_counter(), _runner(scenario, "auto", None, False)
    return runner.result(
        "replay", Run.of_schedule(_replayed(runner.case, prices, admissions)), began, []
    )


def make_controller(
    scenario: Source,
    policy: str,
    *,
    forecast: Forecast | None = None,
    solver: str = "auto",
    solver_options: Options | None = None,
) -> Controller:
    """A built-in causal policy as an object with `step(observation) -> decision`. It never sees the demand tables.

    `forecast`, for `lookahead`, maps an array of coming times to the total arrival rates expected from each on.
    """
    return catalogue.built_in(
        load_scenario(scenario), policy, checked_route(solver, solver_options), forecast
    )


def build_offline_model(scenario: Source, *, start: Result | None = None) -> Any:
    """Problem 1 as a discretised pyomo.dae model. docs/model.md names its parts.

    Its variables hold a run of the controls in `start`, or by default the best of `nominal` and the pulse rules.
    """
    from fairocp.runs import own_model as custom

    loaded = load_scenario(scenario)
    case, held = Case.of(loaded), None if start is None else start.trajectory.iloc[:-1]
    return custom.build(
        loaded, case, None if held is None else _replayed(case, held["price"], held["admission"])
    )


def solve_offline_model(
    model: Any,
    *,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a model from `build_offline_model`, with whatever was added to it, and replay it on the plant.

    This is one local solve. The bound is that of the scenario as it stands, so it ignores what was added.
    """
    from fairocp.runs import own_model as custom
    from fairocp.search.bound import Ceiling, bound_details
    from fairocp.search.repair import faults

    began, origin, route = (
        time.perf_counter(),
        custom.origin_of(model),
        checked_route(solver, solver_options),
    )
    ceiling = Ceiling(origin.case)
    try:
        with progress_bar("Ipopt iterations", None, progress) as advance:
            plant, details = custom.solve(origin, route, advance)
        details = {
            **bound_details(ceiling, plant, admissible=not set(faults(plant)) - {"rate"}),
            **details,
        }
    finally:
        ceiling.cancel()
    runner = Runner(origin.scenario, origin.case, route, progress)
    return runner.result("offline", Run.of_schedule(plant, details), began, [])


def bind_solver(
    model: Any, *, solver: str = "auto", solver_options: Options | None = None
) -> "Solver":
    """Compile any smooth Pyomo model for Ipopt. Each `solve()` reads its mutable Params anew and loads the answer."""
    from fairocp.backends import ipopt

    return ipopt.bind(model, checked_route(solver, solver_options))
