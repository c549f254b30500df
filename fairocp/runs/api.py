"""One run, a comparison, a replay, and a controller for a loop of one's own."""

import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Options, Route
from fairocp.control.loop import Run
from fairocp.control.messages import Controller, Forecast
from fairocp.control.names import GUARDED, Policies, Policy, by_name, name_of
from fairocp.errors import FairocpWarning, InputError, noted_warnings
from fairocp.extend.extension import Extend, check_function
from fairocp.model.controls import Schedule
from fairocp.model.system import TOLERANCE, Case
from fairocp.plant.fluid import Plant
from fairocp.plant.whole import WholePlant
from fairocp.results.comparison import Comparison
from fairocp.results.result import Result
from fairocp.runs import catalogue, comparing
from fairocp.runs.runner import Runner, checked_route
from fairocp.scenario.load import Source, load_scenario

if TYPE_CHECKING:
    from fairocp.runs.environment import Environment


def run(
    scenario: Source,
    policy: Policy,
    *,
    extend: Extend | None = None,
    extend_window: Extend | None = None,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Result:
    """Run one policy on the plant.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    policy : str, Controller or callable
        A built-in policy's name, a controller, or a function that makes one from the scenario.
    extend : callable, optional
        Called with each Problem 1 before it is discretised, to add to it. `lookahead` and `offline`
        then solve that model, and any policy's run is scored by it. See docs/extend.md.
    extend_window : callable, optional
        Called with the model of Problem 2 or 4, to add to it. `nominal`, `robust`, `lookahead`,
        `tariff` and any `guarded` policy then honour that in every step.
    solver : {"auto", "casadi", "cyipopt", "ipopt"}, default "auto"
        The route to Ipopt.
    solver_options : mapping, optional
        Ipopt's options, which outrank ours.
    progress : bool, optional
        Whether to show progress. By default a terminal or a notebook sees it.

    Returns
    -------
    Result
        The run's trajectory and summary. A run that breaks a limit is a result too.

    Raises
    ------
    InputError
        If an argument is not valid, the policy cannot take this scenario, or `extend` fails.
    NoSolutionError
        If `offline` or `tariff` finds no schedule that holds the limits, or `flat` no price.
    """
    ((name, policy),) = by_name([policy]).items()
    runner = Runner.of(
        scenario, checked_route(solver, solver_options), progress, extend, extend_window
    )
    catalogue.require_a_window({name: policy}, extend, extend_window)
    result, _ = runner.play(name, policy, {})
    return result


def compare(
    scenario: Source,
    policies: Policies | None = None,
    *,
    seeds: int = 1,
    jobs: int | None = None,
    free_optimum: bool = False,
    extend: Extend | None = None,
    extend_window: Extend | None = None,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run several policies on the same arrivals.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    policies : iterable or mapping, optional
        Policies as `run` takes them, or a dict of them by name. By default, each built-in one that
        can take the scenario, but for `tariff`; and `flat` only with balking or a quoted price.
    seeds : int, default 1
        How many seeds, counting up from the scenario's. With several, the table has means.
    jobs : int, optional
        Worker processes for several seeds; by default one for each core. With 1 there are none.
    free_optimum : bool, default False
        If the scenario has a price hold or levels, whether to run `offline` without them as well.
    extend, extend_window, solver, solver_options, progress
        As for `run`.

    Returns
    -------
    Comparison
        A result for each policy. One that finds no solution is listed in `failures` instead.

    Raises
    ------
    InputError
        If an argument is not valid, or a policy that was asked for cannot take this scenario.
    """
    return comparing.compare(
        scenario,
        policies,
        seeds=seeds,
        jobs=jobs,
        free_optimum=free_optimum,
        extend=extend,
        extend_window=extend_window,
        solver=solver,
        solver_options=solver_options,
        progress=progress,
    )


def replay(scenario: Source, prices: Sequence[float], admissions: Sequence[float]) -> Result:
    """Run a schedule from anywhere on the plant.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    prices, admissions : sequence of float
        The price and the admission rate of each decision window.

    Returns
    -------
    Result
        The run, under the policy name "replay". Steps that leave the hold, the levels or a rate
        limit are marked.

    Raises
    ------
    InputError
        If the schedule has the wrong length, or a control is outside the scenario's range.
    """
    began = time.perf_counter()
    runner = Runner.of(scenario, Route(), progress=False)
    case = runner.setting.case
    schedule, seed = checked_schedule(case, prices, admissions), runner.setting.scenario.seed
    whole = case.system.whole
    plant = WholePlant.replay(case, seed, *schedule) if whole else Plant.replay(case, *schedule)
    run = Run.of_schedule(plant)
    with noted_warnings() as noted:
        for status, key in (("off_hold", "price_hold"), ("off_levels", "price_levels")):
            if status in run.statuses:
                first = case.system.time_of(run.statuses.index(status))
                message = (
                    f"replay: the schedule leaves control.{key}, first at t = {first:g}; such "
                    f"steps are marked {status}"
                )
                warnings.warn(message, FairocpWarning, stacklevel=2)
    return runner.result("replay", run, began, noted)


def checked_schedule(case: Case, prices: Sequence[float], admissions: Sequence[float]) -> Schedule:
    low, high = case.system.full_range
    return (
        _checked("prices", prices, case.windows, low.price, high.price),
        _checked("admissions", admissions, case.windows, low.admission, high.admission),
    )


def _checked(name: str, given: Sequence[float], windows: int, low: float, high: float) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if values.shape != (windows,):
        raise InputError(
            f"{name} must hold {windows} numbers, one for each window, not {values.size}"
        )
    # Solvers overstep bounds by a hair.
    inside = (values >= low - TOLERANCE * high) & (values <= high * (1 + TOLERANCE))
    if not inside.all():
        at = inside.argmin()
        raise InputError(f"{name}[{at}] is {values[at]:g}, outside [{low:g}, {high:g}]")
    return values.clip(low, high)


def guarded(policy: Policy) -> Policy:
    """Put a policy behind `robust`'s guarantee, or for whole users its risk.

    A safe decision is applied unchanged. Otherwise the nearest safe one is, in units of each
    control's range, and the step is marked `filtered`. See docs/controllers.md.

    Parameters
    ----------
    policy : str, Controller or callable
        A policy as `run` takes it, but for `offline`.

    Returns
    -------
    callable
        A policy for `run`, `compare`, `sweep` and `make_controller`, named "guarded-" and the
        given one's name.

    Raises
    ------
    InputError
        If `policy` is no causal policy.
    """
    name_of(GUARDED + policy if policy == "offline" else policy)
    return catalogue.Guarded(policy)


def make_env(scenario: Source, *, guarded: bool = False) -> "Environment":
    """Make a Gymnasium environment of the plant. docs/how-to/learn.md has the details.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    guarded : bool, default False
        Whether each action passes through `robust`'s safety filter.

    Returns
    -------
    gymnasium.Env
        Its action is the price and the admission rate, each scaled to [−1, 1], and its reward is
        the window's objective. `info` has `queue` and `unfairness`.

    Raises
    ------
    InputError
        If Gymnasium is not installed, or the guard cannot take this scenario.
    """
    try:
        import gymnasium  # noqa: F401
    except ImportError:
        raise InputError("make_env needs Gymnasium: pip install 'fairocp[gym]'") from None
    from fairocp.runs.environment import Environment

    return Environment(scenario, guarded)


def make_controller(
    scenario: Source,
    policy: Policy,
    *,
    forecast: Forecast | None = None,
    extend: Extend | None = None,
    extend_window: Extend | None = None,
    solver: str = "auto",
    solver_options: Options | None = None,
) -> Controller:
    """Make a built-in causal policy, for a loop of your own.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    policy : {"surge", "nominal", "robust", "lookahead", "tariff", "flat"}, or a guarded policy
        Only `tariff` and `flat` read the expected demand, to find their prices.
    forecast : callable, optional
        For `lookahead`: maps an array of coming times to the total arrival rate from each on.
    extend : callable, optional
        As for `run`. Only `lookahead` and `tariff` use it; the others warn that they ignore it.
    extend_window, solver, solver_options
        As for `run`.

    Returns
    -------
    Controller
        An object whose `step` takes an `Observation` and returns a `Decision`.

    Raises
    ------
    InputError
        If an argument is not valid, or the policy cannot take this scenario.
    """
    route, name = checked_route(solver, solver_options), name_of(policy)
    check_function("extend_window", extend_window)
    catalogue.require_a_window({name: policy}, None, extend_window)
    controller = catalogue.controller_of(
        load_scenario(scenario), policy, route, forecast, extend, extend_window=extend_window
    )
    if extend is not None and name.removeprefix(GUARDED) not in ("lookahead", "tariff"):
        message = f"{name} solves no Problem 1, so it ignores extend; lookahead and tariff obey it"
        warnings.warn(message, FairocpWarning, stacklevel=2)
    return controller
