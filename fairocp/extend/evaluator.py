"""Scoring any run on the plant by a user's objective, and checking it against their constraints.

Our variables become numbers: the run's exact values at the model's points. That leaves a small
problem in the user's own variables. It is solved twice: first for the least breach of the
constraints, and then, with no larger breach, for the best objective. See docs/extend.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.extend.additions import UNDEFINED, Additions, Rule, is_derivative
from fairocp.extend.problem import ExtendedProblem, variables_of
from fairocp.model.fields import Term
from fairocp.model.system import TOLERANCE
from fairocp.ocp.problem1 import assign, read
from fairocp.plant.fluid import Plant
from fairocp.process import without_gc
from fairocp.search.candidates import Verdict


@dataclass(frozen=True)
class Breach:
    rule: Rule
    excess: float
    """Over the upper bound if positive, and under the lower if negative."""
    size: float
    """The same as a share of the rule's own scale, and without a sign."""


@dataclass(frozen=True, kw_only=True)
class Evaluation(Verdict):
    breaches: list[Breach]
    bodies: list[float]
    """The value of each rule's body."""
    values: list[float]
    """Of the user's own variables."""
    additions: Additions

    def describe_breaches(self) -> str:
        """Each broken constraint, with its worst excess and the time of that."""
        parts = []
        for name in self.broken:
            found = (breach for breach in self.breaches if breach.rule.name == name)
            worst = max(found, key=lambda breach: abs(breach.excess))
            amount = f"by {abs(worst.excess):.4g}" if worst.excess else "which is undefined"
            parts.append(f"{name}, {amount} at t = {self.additions.time_of(worst.rule):g}")
        return "; ".join(parts)

    def columns(self) -> dict[str, list[float]]:
        """The user's variables that run over the time or the windows, at each decision time."""
        additions, times = self.additions, self.additions.problem.mesh.decision_times
        solved = dict(zip(map(id, additions.variables), self.values, strict=True))
        series: dict[str, dict[float, float]] = {}
        for entry in additions.problem.model.component_data_objects(pyo.Var):
            value = entry.value if entry.fixed else solved.get(id(entry))
            if value is not None and not (additions.is_ours(entry) or is_derivative(entry)):
                name = additions.places.of(entry).name
                if (time := additions.time_at(entry)) is not None:
                    series.setdefault(name, {})[time] = float(value)
        return {name: [path.get(t, math.nan) for t in times] for name, path in series.items()}


class Evaluator:
    """Made for a model as it stands. It has a model of its own, and leaves that one untouched."""

    @without_gc
    def __init__(self, problem: ExtendedProblem) -> None:
        self.problem = problem
        self.additions = additions = Additions(problem)
        rules, demand = additions.rules, problem.model.demand
        self._ours = [one for one in additions.used() if additions.is_ours(one)]

        self._model = model = pyo.ConcreteModel("evaluation")
        model.known = pyo.Param(range(len(self._ours)), mutable=True, initialize=0.0)
        model.revenue = pyo.Param(mutable=True, initialize=0.0)
        model.costs = pyo.Param(mutable=True, initialize=0.0)
        model.own = pyo.Var(range(len(additions.variables)))
        self._first_values = [variable.value for variable in additions.variables]
        stand_ins = {id(demand.revenue): model.revenue, id(demand.costs): model.costs}
        stand_ins |= zip(map(id, self._ours), model.known.values(), strict=True)
        stand_ins |= zip(map(id, additions.variables), model.own.values(), strict=True)
        self._bodies = [replace_expressions(rule.body, stand_ins) for rule in rules]
        self._body_of = dict(zip(map(id, rules), self._bodies, strict=True))
        self._objective = replace_expressions(additions.objective.expr, stand_ins)
        self._sense = -int(additions.objective.sense)
        """1 to maximise, and −1 to minimise."""
        self._sizes: dict[int, float] = {}
        """The largest value of each stand-in's whole variable, by the stand-in's `id`."""

    @property
    def maximises(self) -> bool:
        return self._sense > 0

    def assess(self, plant: Plant) -> Evaluation:
        self._load(self.problem.values_in(plant), float(plant.revenue[-1]), plant.costs)
        bodies = [_value(body) for body in self._bodies]
        found = map(self._breach, self.additions.rules, self._bodies, bodies)
        breaches = [breach for breach in found if breach]
        objective = _value(self._objective)
        defined = math.isfinite(objective)
        return Evaluation(
            objective=objective if defined else None,
            merit=self._sense * objective if defined else -math.inf,
            maximised=self.maximises,
            broken=list(dict.fromkeys(breach.rule.name for breach in breaches)),
            total_breach=sum(breach.size for breach in breaches),
            breaches=breaches,
            bodies=bodies,
            values=[variable.value for variable in self._model.own.values()],
            additions=self.additions,
        )

    def start_from(self, plant: Plant) -> None:
        """Give every variable of the user's model its value in a run, their own included."""
        self.problem.start_from(plant)
        if self.additions.variables:
            assign(self.additions.variables, self.assess(plant).values)

    def serve_at_full_speed(self) -> None:
        """Shorten the q of a solved model to what μ gives, and let the user's variables follow."""
        problem, additions = self.problem, self.additions
        problem.serve_at_full_speed()
        if additions.variables and additions.uses_service:
            ours = map(problem.model.find_component, variables_of(problem.system))
            sums = map(pyo.value, (problem.model.demand.revenue, problem.model.demand.costs))
            self._load([(variable, read(variable)) for variable in ours], *sums)
            assign(additions.variables, read(self._model.own).tolist())

    def _load(self, ours: list[tuple[pyo.Var, Array]], revenue: float, costs: float) -> None:
        """Give our variables these values, and solve for the user's."""
        model, high = self._model, self.problem.system.control_range.high
        model.revenue.set_value(revenue)
        model.costs.set_value(costs)
        values: dict[int, float] = {}
        sizes = {id(self.problem.model.price): high.price}
        sizes[id(self.problem.model.admission)] = high.admission
        for component, numbers in ours:
            values |= zip(map(id, component.values()), numbers.ravel().tolist(), strict=True)
            sizes.setdefault(id(component), float(abs(numbers).max()))
        for variable, known in zip(self._ours, model.known.values(), strict=True):
            known.set_value(values[id(variable)])
            self._sizes[id(known)] = sizes[id(variable.parent_component())]
        if self.additions.variables:
            self._solve_own_variables()

    def _breach(self, rule: Rule, body: Term, value: float) -> Breach | None:
        if not math.isfinite(value):
            return Breach(rule, 0.0, 1.0)
        bound = min(max(value, rule.lower), rule.upper)
        excess = value - bound
        if abs(excess) <= TOLERANCE * abs(bound):
            return None
        size = abs(excess) / max(abs(bound), abs(excess), self._scale(body))
        return Breach(rule, excess, size) if size > TOLERANCE else None

    def size_of(self, rule: Rule) -> float:
        """What a breach of this rule is a share of, in the run that was last assessed."""
        bounds = [abs(bound) for bound in (rule.lower, rule.upper) if math.isfinite(bound)]
        return max(*bounds, self._scale(self._body_of[id(rule)]), 0.0) or 1.0

    def _scale(self, body: Term) -> float:
        """How far a body would move if each variable in it moved by its own size."""
        if id(body) in self._sizes:
            return self._sizes[id(body)]
        try:
            slopes = reverse_ad(body)
        except (*UNDEFINED, DifferentiationException):
            return 0.0
        return sum(abs(slope) * self._sizes.get(id(leaf), 0.0) for leaf, slope in slopes.items())

    @cached_property
    def _elastic(self) -> "_Elastic":
        is_own = set(map(id, self.additions.variables)).__contains__
        rows = [
            (rule, body)
            for rule, body in zip(self.additions.rules, self._bodies, strict=True)
            if any(is_own(id(variable)) for variable in rule.variables)
        ]
        in_objective = any(is_own(id(variable)) for variable in self.additions.in_objective)
        return _Elastic(self._model, rows, self._sense * self._objective if in_objective else None)

    def _solve_own_variables(self) -> None:
        variables = self.additions.variables
        for stand_in, value in zip(self._model.own.values(), self._first_values, strict=True):
            stand_in.set_value(value or 0.0)
        if failure := self._elastic.solve():
            raise InputError(
                f"extend: a run cannot be scored, as Ipopt found no best values for "
                f"{variables[0].parent_component().name} and the other added variables "
                f"({failure}); see that the constraints define them and bound the objective"
            )
        sizes: dict[int, float] = {}
        components = [id(variable.parent_component()) for variable in variables]
        for component, stand_in in zip(components, self._model.own.values(), strict=True):
            sizes[component] = max(sizes.get(component, 0.0), abs(stand_in.value))
        for component, stand_in in zip(components, self._model.own.values(), strict=True):
            self._sizes[id(stand_in)] = sizes[component]


class _Elastic:
    """The rules that hold the user's own variables, each with a slack by which it may be broken."""

    def __init__(
        self, model: pyo.ConcreteModel, rows: list[tuple[Rule, Term]], merit: Term | None
    ) -> None:
        self._model, self._has_merit = model, merit is not None
        model.rows, model.slack = pyo.ConstraintList(), pyo.VarList(initialize=0.0)
        equalities: list[bool] = []
        for rule, body in rows:
            over = model.slack.add() if rule.upper < math.inf else 0.0
            under = model.slack.add() if rule.lower > -math.inf else 0.0
            model.rows.add((rule.lower, body - over + under, rule.upper))
            equalities += [rule.lower == rule.upper] * (len(model.slack) - len(equalities))
        self._of_equality = np.array(equalities, dtype=bool)
        model.seeks_merit = pyo.Param(mutable=True, initialize=0.0)
        breach = pyo.quicksum(model.slack.values())
        goal = 0.0 if merit is None else model.seeks_merit * merit
        model.objective = pyo.Objective(expr=(1 - model.seeks_merit) * breach - goal)
        # The user's route and options are for their problem; scoring is the same for all.
        self._solver = ipopt.bind(model, Route(), tuning.FOR_SCORING)

    def solve(self) -> str | None:
        """Returns why it failed, if it did."""
        none, any_size = np.zeros(len(self._of_equality)), np.full(len(self._of_equality), np.inf)
        self._model.seeks_merit.set_value(0.0)
        # Equalities mostly define states, so they are broken only if nothing else will do.
        outcome = self._solve_within(none, np.where(self._of_equality, none, any_size))
        if not outcome.converged:
            outcome = self._solve_within(none, any_size)
        if outcome.converged and self._has_merit:
            least = np.array([max(slack.value, 0.0) for slack in self._model.slack.values()])
            self._model.seeks_merit.set_value(1.0)
            outcome = self._solve_within(least, least)
        return None if outcome.converged else outcome.message

    def _solve_within(self, lowest: Array, highest: Array) -> ipopt.Outcome:
        slacks = self._model.slack.values()
        for slack, low, high in zip(slacks, lowest.tolist(), highest.tolist(), strict=True):
            slack.bounds = low, high
            slack.set_value(low)
        return self._solver.solve()


def _value(expression: Term) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except UNDEFINED:
        return math.nan
