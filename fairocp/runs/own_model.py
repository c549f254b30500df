"""Pyomo models that a user may change, and the solve that brings Problem 1 to the plant."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyomo.core as pyo

from fairocp.backends import ipopt
from fairocp.backends.names import Options, Route
from fairocp.bound.upper import UpperBound, bound_details
from fairocp.control.controller import Composed
from fairocp.control.fluid.guard import Guard
from fairocp.control.loop import Run
from fairocp.control.messages import Decision, Observation
from fairocp.control.offline import closed_loop
from fairocp.errors import FairocpWarning, InputError, NoSolutionError, noted_warnings
from fairocp.extend.evaluator import Evaluator
from fairocp.extend.extension import Extend, Extension
from fairocp.extend.problem import Blueprint, ExtendedProblem, follow_edits
from fairocp.extend.solving import LocalSolver, Solved, bounded_case, objective_form
from fairocp.extend.window import copy_for_users
from fairocp.model.settings import Users
from fairocp.model.system import Case
from fairocp.ocp import service
from fairocp.ocp.bounds import bounds_lifted, define_bounds
from fairocp.ocp.controls import bound_window
from fairocp.ocp.problem1 import check_size
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import limits_broken
from fairocp.progress import Advance, progress_bar
from fairocp.results.result import Result
from fairocp.runs.api import checked_schedule
from fairocp.runs.catalogue import Setting, controller_of, require_constancy
from fairocp.runs.runner import Runner, checked_route, recording
from fairocp.scenario.case import assumed_of, case_of, truth_of
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.search import starts
from fairocp.search.repair import repair
from fairocp.summary import Findings, ShadowPrices

_ORIGIN = "_fairocp_origin"
LIMITS = ("capacity", "fairness")


@dataclass
class Origin:
    """What a model was built from. It travels with the model, and with its clones."""

    scenario: Scenario
    problem: ExtendedProblem
    tie_break: pyo.Expression
    bounded: bool


def build_offline_model(
    scenario: Source,
    *,
    start: Result | None = None,
    extend: Extend | None = None,
    bounded: bool = False,
) -> pyo.ConcreteModel:
    """Build Problem 1 as a discretised pyomo.dae model. docs/model.md names its parts.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    start : Result, optional
        A run whose controls are the first guess. By default, the best of `nominal` and the rules.
    extend : callable, optional
        Called with the model before it is discretised, to add to it.
    bounded : bool, default False
        Whether the model is for a global solver. Each of our variables then has finite bounds that
        cut off no feasible point, and price levels are binary variables.

    Returns
    -------
    pyomo.environ.ConcreteModel
        The model, with every variable at the first guess.

    Raises
    ------
    InputError
        If the scenario is not valid or is too large, if `start` does not fit it, or if `extend`
        fails or changes the plant.
    """
    # This registers Pyomo's writers, solvers and transformations, which the commands never need.
    import pyomo.environ  # noqa: F401

    given = load_scenario(scenario)
    require_constancy(case_of(given), "build_offline_model")
    loaded = truth_of(given)
    extension = Extension(loaded, extend)
    case = case_of(loaded)
    check_size(case)
    if case.system.posting.levels and not bounded:
        raise InputError(
            "control.price_levels makes Problem 1 discrete, which one Ipopt model cannot state; "
            'use run(scenario, "offline", extend=...), or bounded=True and a global solver'
        )
    problem = ExtendedProblem(case, loaded.offline.points, extension)
    if start is None:
        guess = _first_guess(case, loaded)
    else:
        held = start.trajectory.iloc[:-1]
        guess = Plant.replay(case, *checked_schedule(case, held["price"], held["admission"]))
    if extend is None:
        problem.start_from(guess)
    else:
        Evaluator(problem).start_from(guess)
    service.define_tie_break(problem.mesh, case.system)
    origin = Origin(recording(loaded, extend), problem, problem.model.service.tie_break, bounded)
    if bounded:
        # It changes no schedule's value, and a global solver would branch on each of its products.
        origin.tie_break.set_value(0.0)
        define_bounds(problem)
        problem.blueprint = Blueprint(problem.model, case.system)
    setattr(problem.model, _ORIGIN, origin)
    return problem.model


def _nominal_run(case: Case) -> Plant:
    fluid = replace(case, system=replace(case.system, users=Users()))
    return closed_loop("nominal", fluid)


def _first_guess(case: Case, scenario: Scenario) -> Plant:
    rules = (plant for _, plant in starts.from_the_surrogate(case, scenario.offline.effort))
    return max(_nominal_run(case), *rules, key=lambda plant: plant.objective)


def build_window_model(
    scenario: Source, observation: Observation | Sequence[Observation], policy: str = "robust"
) -> pyo.ConcreteModel:
    """Build Problem 2 or Problem 4 as a Pyomo model, whose optimum is the controller's decision.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    observation : Observation, or a sequence of them
        What is measured now, with `initial.unfairness` as the past. Or all that was measured so
        far, a window apart: the model is then that of the last.
    policy : {"robust", "nominal"}, default "robust"
        Problem 4, or Problem 2. The second needs a `ClassObservation`.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Discretised and unsolved. The decision is `price[0]` and `admission[0]`. Constraints that
        the controller leaves out in this step are deactivated.

    Raises
    ------
    InputError
        If an argument is not valid, or the scenario has whole users.
    """
    loaded = load_scenario(scenario)
    if policy not in ("nominal", "robust"):
        raise InputError(
            f"policy must be nominal (Problem 2) or robust (Problem 4), not {policy!r}"
        )
    if loaded.users.kind == "whole":
        raise InputError('Problems 2 and 4 are fluid models, so users.kind cannot be "whole"')
    seen = list(observation) if isinstance(observation, Sequence) else [observation]
    if not (seen and all(isinstance(one, Observation) for one in seen)):
        raise InputError("observation must be a fairocp.Observation, or a list of them")
    controller = controller_of(loaded, policy, Route())
    assert isinstance(controller, Composed) and isinstance(controller.safety, Guard)
    decisions = [controller.step(one) for one in seen]
    prices, decision = [loaded.initial.price, *(one.price for one in decisions)], decisions[-1]
    problem = controller.safety.problem
    model = copy_for_users(problem, assumed_of(loaded))
    model.now.value = seen[-1].time
    before = prices[-2] if seen[-1].price is None else seen[-1].price
    model.price_before.value = loaded.control.price_min if before is None else before
    bound_window(model, 0, problem.allowed)
    model.price[0].value, model.admission[0].value = problem.allowed.low
    for row in model.component_data_objects(pyo.Constraint):
        if pyo.value(row.upper) == math.inf:
            row.deactivate()
    # Pyomo's writer would warn of the factors on those.
    model.scaling_factor.direction = pyo.Suffix.LOCAL
    if problem.has_peaks:  # A local solver would climb the nearest, and not the highest.
        _start_at(model, decision)
    return model


def _start_at(model: pyo.ConcreteModel, decision: Decision) -> None:
    """Give a window's model these controls, and the states that follow from them."""
    price, admission = model.price[0], model.admission[0]
    price.fix(decision.price)
    admission.fix(decision.admission)
    ipopt.bind(model, Route()).solve()
    price.unfix()
    admission.unfix()


def solve_offline_model(
    model: pyo.ConcreteModel,
    *,
    solver: str = "auto",
    solver_options: Options | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a model from `build_offline_model` once, locally, and replay it on the plant.

    The replay and the bound follow the model's edits, as docs/extend.md lists them.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        The model, with whatever was changed or added. It is left with the solution and its duals.
    solver, solver_options, progress
        As for `run`.

    Returns
    -------
    Result
        The replay, whose `scenario` has the edits in it.

    Raises
    ------
    InputError
        If the model did not come from `build_offline_model`, if the plant cannot follow an edit, or
        if Ipopt cannot take a part of the model.
    NoSolutionError
        If Ipopt does not converge.
    """
    origin = getattr(model, _ORIGIN, None)
    if not isinstance(origin, Origin):
        raise InputError(
            "this model did not come from build_offline_model; bind_solver takes any Pyomo model"
        )
    route = checked_route(solver, solver_options)
    unbounded = bounds_lifted(origin.problem) if origin.bounded else contextlib.nullcontext()
    with _set_aside(origin.tie_break), unbounded:
        return _solve_and_replay(origin, route, progress)


@contextlib.contextmanager
def _set_aside(tie_break: pyo.Expression) -> Iterator[None]:
    """It is there for other solvers. Ours mends q afterwards, whatever the objective is."""
    charge = tie_break.expr
    tie_break.set_value(0.0)
    try:
        yield
    finally:
        tie_break.set_value(charge)


def _solve_and_replay(origin: Origin, route: Route, progress: bool | None) -> Result:
    began, problem = time.perf_counter(), origin.problem
    before = problem.case
    scenario, lifted = follow_edits(problem, origin.scenario)
    evaluator = Evaluator(problem)
    if not problem.case.same_as(before):
        _start_anew(evaluator, scenario)

    form = objective_form(problem, evaluator.additions)
    if lifted:
        form = (
            f"the {lifted[0]} limit was lifted, and it covers only schedules that hold the limits"
        )
    upper = UpperBound(bounded_case(problem.case, evaluator.additions.box(), form))
    try:
        with progress_bar("Ipopt iterations", None, progress) as advance:
            held = [limit for limit in LIMITS if limit not in lifted]
            solved = _solve(LocalSolver(evaluator, route, held), evaluator, advance)
        evaluator.serve_at_full_speed()
        plant, verdict = solved.plant, solved.verdict
        assert plant is not None and verdict is not None
        admissible = not (limits_broken(plant) or verdict.breaches)
        findings = bound_details(
            upper, plant, admissible=admissible, objective=verdict.objective, form=form
        )
    finally:
        upper.cancel()

    with noted_warnings() as noted:
        _warn_of_surprises(problem, solved, held)
    run = replace(Run.of_schedule(plant, findings | _about(problem, plant)), verdict=verdict)
    runner = Runner(Setting(scenario, problem.case, route, progress))
    return runner.result("offline", run, began, noted)


def _start_anew(evaluator: Evaluator, scenario: Scenario) -> None:
    """The model's values are those of another plant, so they are no start for this one."""
    case = evaluator.problem.case
    kept = repair(case, *evaluator.problem.controls())
    evaluator.start_from(max(kept, _first_guess(case, scenario), key=lambda plant: plant.objective))


def _solve(solver: LocalSolver, evaluator: Evaluator, advance: Advance) -> Solved:
    """Solve from the model's present values, or failing that from `nominal`'s run."""

    def monitor() -> bool:
        advance()
        return False

    solved = solver.solve(monitor=monitor)
    if not solved.outcome.converged:
        evaluator.start_from(_nominal_run(evaluator.problem.case))
        solved = solver.solve(monitor=monitor)
    if not solved.outcome.converged:
        raise NoSolutionError(f"Ipopt found no solution of this model: {solved.outcome.message}")
    return solved


def _about(problem: ExtendedProblem, plant: Plant) -> Findings:
    findings = Findings(collocation_error=problem.errors(plant), shadow_prices=None)
    if prices := problem.shadow_prices():
        findings["shadow_prices"] = ShadowPrices(
            capacity=prices["capacity"], fairness=prices["fairness"], source="collocation"
        )
    return findings


def _warn_of_surprises(problem: ExtendedProblem, solved: Solved, held: list[str]) -> None:
    """The last net, for whatever has made the model differ from the plant."""
    assert solved.plant is not None and solved.verdict is not None
    messages = []
    if what := problem.unexplained_error(solved.plant):
        messages.append(
            f"the model and its replay disagree on {what}, which is more than collocation "
            "explains; the figures are the replay's, but the schedule is not the optimum that "
            "the model claims"
        )
    broken = [f"the {limit} limit" for limit in limits_broken(solved.plant) if limit in held]
    if broken := broken + solved.verdict.broken:
        messages.append(
            f"the model holds {', '.join(broken)}, but its replay does not; try more offline.points"
        )
    for message in messages:
        warnings.warn(message, FairocpWarning, stacklevel=4)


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
