"""Problem 1 as a Pyomo model that a user may change, and the solve that brings it to the plant."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

import pyomo.core as pyo

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Options, Route
from fairocp.errors import InputError, NoSolutionError
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.policies.catalogue import Setting
from fairocp.policies.loop import Run
from fairocp.policies.nominal import Nominal
from fairocp.policies.offline import schedule_of
from fairocp.problems.problem1_offline import HorizonProblem, check_size, elements_for
from fairocp.progress import Advance, progress_bar
from fairocp.results.result import Result
from fairocp.runs.api import replayed
from fairocp.runs.runner import Runner, checked_route
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.scenario.system import Case
from fairocp.search import starts
from fairocp.search.bound import Ceiling, bound_details
from fairocp.search.repair import limits_broken

_ORIGIN = "_fairocp_origin"

DRAWINGS_IN, DRAW_IN_GROWTH = 4, 1.5
"""A limit is drawn in by more than its breach, and by more again at each of a few tries."""
SMALL_BREACH = 0.02
"""A breach beyond this share and the error of collocation means that the limit was lifted."""


@dataclass
class Origin:
    """What a model was built from. It travels with the model, and with its clones."""

    scenario: Scenario
    case: Case
    problem: HorizonProblem

    def nominal_run(self) -> Plant:
        return schedule_of(Nominal(self.case.system, Route()), self.case, self.scenario.seed)


def build_offline_model(scenario: Source, *, start: Result | None = None) -> pyo.ConcreteModel:
    """Build Problem 1 as a discretised pyomo.dae model. docs/model.md names its parts.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    start : Result, optional
        A run whose controls are the first guess. By default, the best of `nominal` and the rules.

    Returns
    -------
    pyomo.environ.ConcreteModel
        The model, with every variable at the first guess.

    Raises
    ------
    InputError
        If the scenario is not valid or is too large, or if `start` does not fit it.
    """
    loaded = load_scenario(scenario)
    case = Case.of(loaded)
    check_size(case)
    elements = elements_for(case.system)
    problem = HorizonProblem(case.system, case.windows, loaded.offline.points, elements)
    problem.load(case)
    origin = Origin(loaded, case, problem)
    if start is None:
        rules = (plant for _, plant in starts.tuned_rules(case, loaded.offline.effort))
        guess = max(origin.nominal_run(), *rules, key=lambda plant: plant.revenue[-1])
    else:
        held = start.trajectory.iloc[:-1]
        guess = replayed(case, held["price"], held["admission"])
    problem.start_from(guess)
    setattr(problem.model, _ORIGIN, origin)
    return problem.model


def solve_offline_model(
    model: pyo.ConcreteModel,
    *,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a model from `build_offline_model` once, locally, and replay it on the plant.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        The model, with whatever was added to it. It is left holding the solution and its duals.
    solver, solver_options, progress
        As for `run`.

    Returns
    -------
    Result
        The replay. Its bound is that of the scenario as it stands, so it ignores what was added.

    Raises
    ------
    InputError
        If the model did not come from `build_offline_model`, or Ipopt cannot take a part of it.
    NoSolutionError
        If Ipopt does not converge.
    """
    began = time.perf_counter()
    origin = getattr(model, _ORIGIN, None)
    if not isinstance(origin, Origin):
        raise InputError(
            "this model did not come from build_offline_model; bind_solver takes any Pyomo model"
        )
    route = checked_route(solver, solver_options)
    ceiling = Ceiling(origin.case)
    try:
        with progress_bar("Ipopt iterations", None, progress) as advance, _limits_restored(model):
            plant = _solve(origin, route, advance)
        findings = bound_details(ceiling, plant, admissible=not limits_broken(plant))
    finally:
        ceiling.cancel()
    findings["objective"] = pyo.value(next(model.component_data_objects(pyo.Objective, True)))
    findings["collocation_error"] = origin.problem.errors(plant)
    prices = origin.problem.shadow_prices()
    findings["shadow_prices"] = prices and {**prices, "source": "collocation"}  # type: ignore
    runner = Runner(Setting(origin.scenario, origin.case, route, progress))
    return runner.result("offline", Run.of_schedule(plant, findings), began)


def bind_solver(
    model: pyo.ConcreteModel, *, solver: str = "auto", solver_options: Options | None = None
) -> ipopt.Solver:
    """Compile any smooth Pyomo model for Ipopt, to solve it as often as needed.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        A model within the rules of docs/solvers.md.
    solver, solver_options
        As for `run`.

    Returns
    -------
    Solver
        Each call of its `solve()` reads the mutable Params anew, and loads the answer.

    Raises
    ------
    InputError
        If Ipopt cannot take a part of the model, or refuses an option.
    """
    return ipopt.bind(model, checked_route(solver, solver_options))


@contextlib.contextmanager
def _limits_restored(model: pyo.ConcreteModel) -> Iterator[None]:
    limits = [model.service.capacity, *model.fairness.allowance.values()]
    before = [limit.value for limit in limits]
    try:
        yield
    finally:
        for limit, number in zip(limits, before, strict=True):
            limit.set_value(number)


def _solve(origin: Origin, route: Route, advance: Advance) -> Plant:
    """Solve from the model's present values, or failing that from `nominal`'s run.

    A repair could break the user's constraints. So where the replay exceeds a limit by the error of
    collocation, the limit is drawn in and the model solved again.
    """
    problem, system = origin.problem, origin.case.system
    solver = ipopt.bind(problem.model, route, tuning.FROM_A_GOOD_START)

    def monitor() -> bool:
        advance()
        return False

    outcome = solver.solve(monitor=monitor)
    if not outcome.converged:
        problem.start_from(origin.nominal_run())
        outcome = solver.solve(monitor=monitor)
    for attempt in range(DRAWINGS_IN + 1):
        if not outcome.converged:
            raise NoSolutionError(f"Ipopt found no solution of this model: {outcome.message}")
        plant = Plant.replay(origin.case, *problem.controls())
        queue = float(peaks.queue_peaks(plant).max()) - system.capacity
        unfairness = float(peaks.unfairness_peaks(plant).max()) - system.threshold
        errors = problem.errors(plant)
        lifted = (
            queue > (SMALL_BREACH + 2 * errors["queue"]) * system.capacity
            or unfairness > SMALL_BREACH * system.threshold + 2 * errors["unfairness"]
        )
        if lifted or attempt == DRAWINGS_IN or not limits_broken(plant):
            break
        boost = DRAW_IN_GROWTH ** (attempt + 1)
        problem.draw_in(boost * max(queue, 0.0), boost * max(unfairness, 0.0))
        outcome = solver.solve(monitor=monitor)
    return plant
