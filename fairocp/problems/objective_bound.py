"""What can be proven of a user's objective, given a bound on ours. See docs/extend.md."""

import math
from typing import NamedTuple

import pyomo.core as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from fairocp.problems.additions import Additions
from fairocp.problems.problem1_offline import HorizonProblem
from fairocp.scenario.system import TOLERANCE


class ObjectiveForm(NamedTuple):
    """objective ≤ factor × (revenue, less costs if `with_costs`) + rest."""

    factor: float = 1.0
    rest: float = 0.0
    with_costs: bool = True


OUR_OBJECTIVE = ObjectiveForm()


def objective_form(problem: HorizonProblem, additions: Additions) -> ObjectiveForm | str:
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
    problem: HorizonProblem, variable: VarData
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
