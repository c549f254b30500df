"""What `offline` seeks on a model that a user extends, and its bound. See docs/extend.md."""

import math
from dataclasses import replace

import pyomo.core as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from fairocp.arrays import Array
from fairocp.backends import ipopt
from fairocp.backends.names import Route
from fairocp.bound.upper import ObjectiveForm
from fairocp.extend.additions import Additions, Box
from fairocp.extend.building import ExtendedProblem
from fairocp.extend.evaluator import Evaluator
from fairocp.extend.local import LocalSolver
from fairocp.model.controls import Schedule
from fairocp.model.settings import Costs
from fairocp.model.system import TOLERANCE, Case
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import limits_broken
from fairocp.search.candidates import Verdict
from fairocp.search.polish import Polished
from fairocp.search.repair import repair


class ExtendedPolisher:
    """Solves the user's model. It draws bounds in, where the plain polisher refines its mesh."""

    def __init__(self, evaluator: Evaluator, route: Route) -> None:
        self._evaluator, self._solver = evaluator, LocalSolver(evaluator, route)

    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished:
        problem = self._evaluator.problem
        self._evaluator.start_from(start)
        solved = self._solver.solve(iterations, monitor)
        if (replay := solved.plant) is None:
            return Polished(solved.outcome, problem.mesh.elements)
        # The repaired run is judged anew, so it cannot win if it breaks the user's constraints.
        broken = limits_broken(replay)
        return Polished(
            solved.outcome,
            problem.mesh.elements,
            plant=repair(problem.case, replay.price, replay.admission) if broken else replay,
            errors=problem.errors(replay),
            unrepaired=replay,
            shadow_prices=problem.shadow_prices(),
        )

    def refine(self, polished: Polished) -> bool:
        return False


class UsersGoal:
    """What `offline` seeks under a user's objective and constraints. It is the search's `Goal`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._box = evaluator, evaluator.additions.box()
        self.form = objective_form(evaluator.problem, evaluator.additions)
        self.maximises = evaluator.maximises
        self.bounded = bounded_case(evaluator.problem.case, self._box, self.form)
        self.narrowed = self._box.narrow(evaluator.problem.case, queue_too=True)

    def assess(self, plant: Plant) -> Verdict:
        return self._evaluator.assess(plant)

    def polisher(self, route: Route) -> ExtendedPolisher:
        return ExtendedPolisher(self._evaluator, route)

    def clip(self, prices: Array, admissions: Array) -> Schedule:
        return self._box.clip(prices, admissions)


def objective_form(problem: ExtendedProblem, additions: Additions) -> ObjectiveForm | str:
    """The form, by interval arithmetic on all but our own sums; or else why there is none."""
    if additions.objective.sense != pyo.maximize:
        return "the objective is minimised, and only revenue has a proven bound"
    holder, demand = pyo.ConcreteModel(), problem.model.demand
    holder.revenue, holder.costs = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    holder.others = pyo.VarList()
    stand_ins = {id(demand.revenue): holder.revenue, id(demand.costs): holder.costs}
    for variable in additions.in_objective:
        stand_ins[id(variable)] = stand_in = holder.others.add()
        stand_in.bounds = _range_on_the_plant(problem, variable)
    objective = replace_expressions(additions.objective.expr, stand_ins)

    parts = generate_standard_repn(objective, quadratic=False)
    nonlinear = 0.0 if parts.nonlinear_expr is None else parts.nonlinear_expr
    if any(variable is holder.revenue for variable in identify_variables(nonlinear)):
        return "the objective is not linear in the revenue"
    slopes = dict(zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True))
    factor = max(slopes.get(id(holder.revenue), 0.0), 0.0)
    with_costs = slopes.get(id(holder.costs)) == -factor
    covered = {id(holder.revenue)} if factor else set()
    covered |= {id(holder.costs)} if with_costs else set()
    linear = sum(slopes[id(one)] * one for one in parts.linear_vars if id(one) not in covered)
    rest = parts.constant + linear + nonlinear
    highest = rest if isinstance(rest, float | int) else compute_bounds_on_expr(rest)[1]
    if highest is None or not math.isfinite(highest):
        return (
            "the bounds of its variables do not limit what the objective adds to the revenue; a "
            "penalty on a variable that is declared non-negative would have one"
        )
    return ObjectiveForm(factor, highest, with_costs)


def _range_on_the_plant(
    problem: ExtendedProblem, variable: VarData
) -> tuple[float | None, float | None]:
    model, system, component = problem.model, problem.system, variable.parent_component()
    low, high = system.control_range
    ranges = [
        (model.price, (low.price, high.price)),
        (model.admission, (low.admission, high.admission)),
        (model.demand.waiting, (0.0, None)),
        (model.service.queue, (0.0, system.capacity * (1 + TOLERANCE))),
        (model.service.rate, (0.0, float(problem.case.service_rates.max()))),
        (model.fairness.spent, (0.0, None)),
    ]
    return next((bounds for ours, bounds in ranges if ours is component), variable.bounds)


def bounded_case(case: Case, box: Box, form: ObjectiveForm | str) -> Case:
    """The case whose bound serves a user's model: with only the controls that the model allows."""
    if isinstance(form, ObjectiveForm) and not form.with_costs:
        case = replace(case, system=replace(case.system, costs=Costs()))
    return box.narrow(case, queue_too=False)
