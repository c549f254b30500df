"""Problem 1 as a Pyomo model that a user may change, and the solve that brings it back to the plant."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.core as pyo

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.errors import InputError, NoSolutionError
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.problems import problem1_offline as horizon
from fairocp.scenario.schema import Scenario
from fairocp.scenario.system import Case
from fairocp.search import starts
from fairocp.search.repair import faults

_ORIGIN = "_fairocp_origin"


@dataclass
class Origin:
    """What a model was built from. It travels with the model, and with its clones."""

    scenario: Scenario
    case: Case
    problem: horizon.HorizonProblem


def build(scenario: Scenario, case: Case, start: Plant | None) -> Any:
    horizon.check_size(case)
    elements = horizon.elements_for(case.system)
    problem = horizon.HorizonProblem(case.system, case.windows, scenario.offline.points, elements)
    problem.load(case)
    if start is None:
        guesses = [starts.controller(case, "nominal", scenario.seed)]
        guesses += [plant for _, plant in starts.bred_rules(case, scenario.offline.effort)]
        start = max(guesses, key=lambda plant: plant.revenue[-1])
    problem.start_from(start)
    setattr(problem.model, _ORIGIN, Origin(scenario, case, problem))
    return problem.model


def origin_of(model: Any) -> Origin:
    origin = getattr(model, _ORIGIN, None)
    if not isinstance(origin, Origin):
        raise InputError(
            "this model did not come from build_offline_model; bind_solver takes any Pyomo model"
        )
    return origin


@contextlib.contextmanager
def _limits_restored(model: Any) -> Iterator[None]:
    before = [
        (limit, limit.value)
        for limit in (model.service.capacity, *model.fairness.allowance.values())
    ]
    try:
        yield
    finally:
        for limit, number in before:
            limit.set_value(number)


def solve(
    origin: Origin, route: Route, advance: Callable[[], None]
) -> tuple[Plant, dict[str, Any]]:
    """Solve from the model's present values, or failing that from `nominal`'s run.

    A repair could break the user's constraints. So where the replay exceeds a limit by the error of collocation,
    the limit is drawn in and the model solved again.
    """
    problem, case, system = origin.problem, origin.case, origin.case.system
    solver = ipopt.bind(problem.model, route, tuning.FROM_A_GOOD_START)

    def monitor() -> bool:
        advance()
        return False

    converge = partial(solver.solve, monitor=monitor)

    with _limits_restored(problem.model):
        outcome = converge()
        if not outcome.converged:
            problem.start_from(starts.controller(case, "nominal", origin.scenario.seed))
            outcome = converge()
        for attempt in range(5):
            if not outcome.converged:
                raise NoSolutionError(f"Ipopt found no solution of this model: {outcome.message}")
            plant = Plant.replay(case, *problem.controls())
            queue = float(peaks.queue_peaks(plant).max()) - system.capacity
            unfairness = float(peaks.unfairness_peaks(plant).max()) - system.threshold
            # A breach beyond the error of collocation means that the user has lifted that limit.
            errors = problem.errors(plant)
            small = queue <= (0.02 + 2 * errors["queue"]) * system.capacity
            small = small and unfairness <= 0.02 * system.threshold + 2 * errors["unfairness"]
            if not set(faults(plant)) - {"rate"} or not small or attempt == 4:
                break
            problem.draw_in(
                *(1.5 ** (attempt + 1) * max(excess, 0.0) for excess in (queue, unfairness))
            )
            outcome = converge()
    prices = problem.shadow_prices()
    return plant, {
        "objective": pyo.value(
            next(problem.model.component_data_objects(pyo.Objective, active=True))
        ),
        "collocation_error": problem.errors(plant),
        "shadow_prices": prices and {**prices, "source": "collocation"},
    }
