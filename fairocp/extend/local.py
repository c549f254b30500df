"""One local solve of a user's model, whose replay holds the limits and the user's constraints.

A repair could break those constraints. So where the replay breaks something by the error of
collocation, that bound is drawn in and the model is solved again.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Options, Route
from fairocp.extend.additions import Rule
from fairocp.extend.evaluator import Evaluation, Evaluator
from fairocp.model.system import TOLERANCE
from fairocp.ocp import service
from fairocp.ocp.controls import bound_window
from fairocp.ocp.problem1 import read
from fairocp.plant.fluid import Plant
from fairocp.search.polish import DRAW_IN_GROWTH, DRAWINGS_IN, draw_in_limits, together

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
            rounded = posting.round_down(prices + TOLERANCE * problem.system.control.price_max)
            for price, level in zip(problem.model.price.values(), rounded.tolist(), strict=True):
                if not price.fixed:
                    price.set_value(level, skip_validation=True)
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
        if block.component("full_speed") is not None:
            return False
        if not additions.uses(block.queue, block.rate, block.change):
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
