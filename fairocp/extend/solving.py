"""Solving a user's model: one local solve, and the goal and the bound of `offline`'s search.

A repair could break the user's constraints. So where a replay breaks something by the error of
collocation, that bound is drawn in and the model is solved again. See docs/extend.md.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Options, Route
from fairocp.bound.upper import ObjectiveForm
from fairocp.extend.additions import Additions, Box, Rule
from fairocp.extend.evaluator import Evaluation, Evaluator
from fairocp.extend.problem import ExtendedProblem
from fairocp.model.controls import Schedule
from fairocp.model.settings import Costs
from fairocp.model.system import TOLERANCE, Case
from fairocp.ocp import service
from fairocp.ocp.controls import bound_window
from fairocp.ocp.problem1 import assign, read
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import limits_broken
from fairocp.search.candidates import Verdict
from fairocp.search.polish import DRAW_IN_GROWTH, DRAWINGS_IN, Polished, draw_in_limits, together
from fairocp.search.repair import repair

IDLING = 0.01
"""A model whose queue is this share of the capacity over the replay's has served too slowly."""
DISAGREEMENT = 1e-3
"""A model's objective may differ from its replay's by this share before idling is suspected."""
EXACT = 1e-12
"""A rule whose body agrees with the replay's to this share has no error to make room for."""


@dataclass(frozen=True)
class Solved:
    """The last solve, with the iterations and seconds of all, and the replay of its point."""

    outcome: ipopt.Outcome
    plant: Plant | None = None
    verdict: Evaluation | None = None


class LocalSolver:
    """`limits` are those of `capacity` and `fairness` that the replay must hold."""

    def __init__(
        self,
        evaluator: Evaluator,
        route: Route,
        limits: Sequence[str] = ("capacity", "fairness"),
        options: Options = tuning.FROM_A_GOOD_START,
    ) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem
        self._route, self._limits, self._options = route, limits, options
        self._solver = self._bind()

    def _bind(self) -> ipopt.Solver:
        return ipopt.bind(self._problem.model, self._route, self._options)

    def replay(self) -> Plant:
        return Plant.replay(self._problem.case, *self._problem.controls())

    def solve_once(self, iterations: int) -> ipopt.Outcome:
        with self._problem.prices_on_levels():
            return self._solver.solve(iterations=iterations)

    def solve(self, iterations: int | None = None, monitor: ipopt.Monitor | None = None) -> Solved:
        """Solve from the model's present values. Its bounds are as they were afterwards."""
        solver, outcomes = self._solver, []
        with self._restored(), self._on_levels(iterations, monitor):
            for attempt in range(DRAWINGS_IN + 1):
                outcomes.append(solver.solve(iterations=iterations, monitor=monitor))
                outcome = together(outcomes)
                if not outcome.has_point:
                    return Solved(outcome)
                plant = self.replay()
                verdict = self._evaluator.assess(plant)
                if not outcome.converged or attempt == DRAWINGS_IN:
                    break
                boost = DRAW_IN_GROWTH ** (attempt + 1)
                if self._stop_idling(plant, verdict) or self._draw_in_rules(verdict, boost):
                    draw_in_limits(self._problem, plant, self._limits, boost)
                    solver = self._bind()
                elif not draw_in_limits(self._problem, plant, self._limits, boost):
                    break
        return Solved(outcome, plant, verdict)

    @contextlib.contextmanager
    def _on_levels(self, iterations: int | None, monitor: ipopt.Monitor | None) -> Iterator[None]:
        """Levels that break a user's rule are first moved to those under a free solve's prices."""
        problem = self._problem
        posting = problem.system.posting
        if posting.levels and self._evaluator.assess(self.replay()).breaches:
            self._solver.solve(iterations=iterations, monitor=monitor)
            prices, _ = problem.controls()
            assign(problem.model.price.values(), prices.tolist())
        with problem.prices_on_levels():
            yield

    @contextlib.contextmanager
    def _restored(self) -> Iterator[None]:
        model = self._problem.model
        try:
            with self._problem.limits_restored():
                yield
        finally:
            for rule in self._evaluator.additions.rules:
                rule.restore()
            if (full_speed := model.service.component("full_speed")) is not None:
                for row in full_speed.values():
                    model.dual.pop(row, None)
                model.service.del_component(full_speed)

    def _draw_in_rules(self, verdict: Evaluation, boost: float) -> bool:
        """Returns whether there was a breach.

        The next solve moves the breach to a neighbouring row, so all rows of a component are drawn
        in by its worst.
        """
        over: dict[str, float] = {}
        under: dict[str, float] = {}
        for breach in verdict.breaches:
            rule, name = breach.rule, breach.rule.name
            if rule.lower == rule.upper:
                rule.shift(-breach.excess, -breach.excess)
            else:
                over[name] = max(over.get(name, 0.0), breach.excess)
                under[name] = max(under.get(name, 0.0), -breach.excess)
        for rule, replayed in zip(self._evaluator.additions.rules, verdict.bodies, strict=True):
            name = rule.name
            if name not in over or rule.lower == rule.upper:
                continue
            if abs(pyo.value(rule.body) - replayed) > EXACT * abs(replayed):
                rule.shift(boost * under[name], -boost * over[name])
        return bool(verdict.breaches)

    def _stop_idling(self, plant: Plant, verdict: Evaluation) -> bool:
        """The model may serve more slowly than the plant does. Forbid that if it gains from it."""
        problem, additions = self._problem, self._evaluator.additions
        block = problem.model.service
        if not additions.uses_service or block.component("full_speed") is not None:
            return False
        idled = (read(block.queue)[problem.mesh.at_decisions] - plant.queue).max()
        promised = pyo.value(additions.objective)
        disagrees = abs(promised - (verdict.objective or 0.0)) > DISAGREEMENT * abs(promised)
        if idled <= IDLING * plant.system.capacity or not (verdict.breaches or disagrees):
            return False
        service.define_full_speed(problem.mesh, problem.system, problem.past)
        self._evaluator.start_from(plant)
        return True


def soften(evaluator: Evaluator, rules: Sequence[Rule]) -> None:
    """Turn rules into steep penalties, for good. The equations of a user's variables stay."""
    problem, additions = evaluator.problem, evaluator.additions
    model, system = problem.model, problem.system
    model.add_component(unique_component_name(model, "softened"), block := pyo.Block())
    block.rows, block.slack = pyo.ConstraintList(), pyo.VarList(bounds=(0, None), initialize=0.0)
    for rule in rules:
        defines = rule.lower == rule.upper and not all(map(additions.is_ours, rule.variables))
        if defines or (not rule.is_row and rule.owner.fixed):
            continue
        size = evaluator.size_of(rule)
        rule.lift()
        if rule.upper < math.inf:
            block.rows.add((rule.body - rule.upper) / size <= block.slack.add())
        if rule.lower > -math.inf:
            block.rows.add((rule.lower - rule.body) / size <= block.slack.add())
    for k in range(problem.past, problem.mesh.windows):
        bound_window(model, k, system.control_range if k else system.first_range)
    # A row that is broken by its whole size costs all that the model's span could earn.
    whole = system.control.price_max * system.service_scale * problem.mesh.end
    objective = additions.objective
    objective.expr += int(objective.sense) * whole * pyo.quicksum(block.slack.values())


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
        # The repaired run is scored anew, so it cannot win if it breaks the user's constraints.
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
