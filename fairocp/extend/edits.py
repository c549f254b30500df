"""The scenario that an edited model now describes, so that the replay and the bound follow it."""

import math
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.extend.blueprint import PARAMS, refusal
from fairocp.extend.building import ExtendedProblem
from fairocp.model.system import Case
from fairocp.ocp.problem1 import fill, read
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario
from fairocp.scenario.schema import Scenario

Overrides = dict[str, object]

ROUNDING = 1e-9
"""Two ways of working out a weight or an allowance agree to within this."""
MIDDLING_THRESHOLD = 1e3
"""Any θ above the initial unfairness shows what the past takes from each allowance."""


class Edited(NamedTuple):
    scenario: Scenario
    lifted: list[str]
    """Which of `capacity` and `fairness` the model no longer holds throughout."""


def follow_edits(problem: ExtendedProblem, built_from: Scenario) -> Edited:
    """Give the problem the case that its model describes, or refuse what no scenario can."""
    model, blueprint = problem.model, problem.blueprint
    blueprint.check_equations()
    if list(model.time) != problem.mesh.times:
        raise refusal("model.time has new points", "offline.points")
    if "price_hold" in blueprint.lifted_limits() or "price_move" in blueprint.changed_params():
        raise refusal("the price's hold was changed", "control.price_hold")
    _check_service_rate(problem)
    overrides = _plant(problem, built_from) | _ranges(model, built_from)
    overrides |= _threshold(problem, built_from)
    try:
        scenario = load_scenario(built_from, overrides)
    except InputError as error:
        raise InputError(f"the edited model is no valid scenario: {error}") from None
    case = case_of(scenario)
    _follow_weights(problem, case)
    problem.case, problem.system = case, case.system

    lifted = blueprint.lifted_limits()
    allowance = problem.allowance(case.system)
    raised = (read(model.fairness.allowance) > allowance.ravel() + ROUNDING).any()
    holds = {
        "capacity": "service.limit" not in lifted,
        "fairness": "fairness.limit" not in lifted and not raised,
    }
    return Edited(scenario, [limit for limit, held in holds.items() if not held])


def _check_service_rate(problem: ExtendedProblem) -> None:
    block = problem.model.service
    for t in problem.mesh.times[1:]:
        rate, max_rate = block.rate[t], block.max_rate[problem.mesh.window(t)]
        if rate.fixed or rate.bounds != (None, max_rate.value):
            raise refusal(f"{rate.name} was bounded or fixed", "service.max_rate")


def _plant(problem: ExtendedProblem, scenario: Scenario) -> Overrides:
    model, changed = problem.model, problem.blueprint.changed_params()
    names = problem.system.names

    def profile(rates: Array) -> object:
        if (rates == rates[0]).all():
            return float(rates[0])
        return {"rates": rates, "interval": scenario.control.decision_window}

    overrides: Overrides = {}
    if "demand.arrivals" in changed:
        overrides["noise"] = 0.0  # The Param holds the rates with their noise.
        by_class = read(model.demand.arrivals).reshape(-1, len(names)).T
        for name, rates in zip(names, by_class, strict=True):
            overrides[f"classes.{name}.demand"] = profile(rates)
    if "demand.initial" in changed:
        for name, waiting in zip(names, read(model.demand.initial), strict=True):
            overrides[f"classes.{name}.initial_waiting"] = waiting
    if "service.max_rate" in changed:
        overrides["service.max_rate"] = profile(read(model.service.max_rate))
    for name in ("service.initial", "service.capacity"):
        if name in changed:
            overrides[PARAMS[name]] = float(model.find_component(name).value)
    return overrides


def _ranges(model: pyo.ConcreteModel, scenario: Scenario) -> Overrides:
    """Wider bounds widen the scenario's ranges. Narrower ones are constraints like any other."""
    control = scenario.control
    lowest_price, highest_price = _extremes(model.price, "control.price_min and control.price_max")
    lowest_admission, highest_admission = _extremes(model.admission, "control.admission_max")
    if lowest_admission < 0:
        raise InputError("an admission rate runs from 0 to control.admission_max, not below 0")
    overrides: Overrides = {}
    if lowest_price < control.price_min:
        overrides["control.price_min"] = lowest_price
    if highest_price > control.price_max:
        overrides["control.price_max"] = highest_price
    if highest_admission > control.admission_max:
        overrides["control.admission_max"] = highest_admission
    return overrides


def _extremes(control: pyo.Var, keys: str) -> tuple[float, float]:
    ends = [end for one in control.values() for end in ([one.value] if one.fixed else one.bounds)]
    if None in ends:
        raise refusal(f"{control.name} has no bound", keys)
    return float(min(ends)), float(max(ends))


def _threshold(problem: ExtendedProblem, scenario: Scenario) -> Overrides:
    """Allowances that have all moved alike are a new θ."""
    if "fairness.allowance" not in problem.blueprint.changed_params():
        return {}
    middling = load_scenario(scenario, {"fairness.threshold": MIDDLING_THRESHOLD})
    taken = MIDDLING_THRESHOLD - problem.allowance(case_of(middling).system).ravel()
    thresholds = read(problem.model.fairness.allowance) + taken
    if np.isinf(thresholds).all():
        return {"fairness.threshold": math.inf}
    alike = np.isfinite(thresholds).all() and np.ptp(thresholds) <= ROUNDING
    return {"fairness.threshold": float(thresholds.max())} if alike else {}


def _follow_weights(problem: ExtendedProblem, case: Case) -> None:
    """The weights follow from the arrivals, so they are ours to set."""
    weights = read(problem.model.fairness.weight)
    before, now = problem.weights(problem.case), problem.weights(case)
    if not any(np.allclose(weights, ours.ravel(), ROUNDING, 0) for ours in (before, now)):
        raise refusal("fairness.weight was changed", PARAMS["fairness.weight"])
    fill(problem.model.fairness.weight, now)
