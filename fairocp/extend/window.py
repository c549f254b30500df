"""Problem 2 or 4 as a user sees it: a copy of the controller's model, and what they add to it."""

import contextlib
import math

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad

from fairocp.backends.condensed import Condensed
from fairocp.backends.program import Program, entries, exported
from fairocp.control.step import Step
from fairocp.errors import InputError
from fairocp.extend.additions import UNDEFINED
from fairocp.extend.extension import Extend, users_errors
from fairocp.model.controls import ControlRange, Controls
from fairocp.ocp.problem2 import WindowProblem
from fairocp.ocp.revenue import active_objective
from fairocp.ocp.solving import WindowSolver
from fairocp.scenario.schema import Scenario

BREACH_CHARGE = 1e4
"""For breaking a constraint by its own size, in windows' worths. No revenue makes up for it."""


def copy_for_users(problem: WindowProblem, scenario: Scenario) -> pyo.ConcreteModel:
    problem.condensed.publish()
    model = problem.model.clone()
    model.scenario = scenario
    model.now = pyo.Param(mutable=True, initialize=0.0)
    model.price_before = pyo.Param(mutable=True, initialize=scenario.control.price_min)
    return model


class ExtendedWindow(WindowSolver):
    """The guard poses `problem`, and this model follows it. Every answer must hold there too."""

    def __init__(self, scenario: Scenario, extend: Extend, problem: WindowProblem) -> None:
        self._made_from, self.problem = (scenario, extend, problem), problem
        self.model = model = copy_for_users(problem, scenario)
        params = problem.model.component_data_objects(pyo.Param)
        self._params = [(ours, model.find_component(ours)) for ours in params]
        rows = self._extend(extend)
        try:
            program = Program(model)
        except InputError as error:
            raise InputError(f"extend_window: {error}") from None
        has_own = any(problem.model.find_component(one.name) is None for one in program.variables)
        condensed = (
            None if has_own else Condensed(model, [model.price[0], model.admission[0]], rows)
        )
        model.leniency.breach.unfix()
        super().__init__(model, problem.system, problem.route, condensed, nearest=problem.nearest)
        self._when_strict, self._peaked = self._fast, False
        self._nearly_linear &= all(row.body.polynomial_degree() in (0, 1) for row in rows)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._made_from

    def _extend(self, extend: Extend) -> list[ConstraintData]:
        """Call the user's function. Returns its constraints, made breakable at a charge."""
        model, objective = self.model, active_objective(self.model)
        scale, distance = model.scaling_factor[objective], objective.expr
        ours = {id(row): (row, row.expr) for row in model.component_data_objects(pyo.Constraint)}
        variables = [(one, one.bounds) for one in model.component_data_objects(pyo.Var)]
        barrier = model.barrier.limit
        with users_errors("extend_window"):
            extend(model)

        active = {id(row): row for row in model.component_data_objects(pyo.Constraint, active=True)}
        self._has_barrier = id(barrier) in active
        changed = [one.name for one, copy in self._params if copy.value != one.value]
        changed += [
            row.name
            for key, (row, as_built) in ours.items()
            if row.expr is not as_built or not (key in active or row is barrier)
        ]
        if changed:
            raise InputError(
                f"extend_window changed {changed[0]}, which the guarantee rests on; add a "
                "constraint, or change the scenario"
            )
        block = model.leniency = pyo.Block()
        block.bounds = pyo.ConstraintList()
        for variable, as_built in variables:
            # The guard sets the bounds anew for each solve, so a user's become constraints.
            if variable.fixed:
                block.bounds.add(variable == variable.value)
            elif variable.bounds != as_built:
                block.bounds.add((variable.lower, variable, variable.upper))
            variable.fixed, variable.bounds = False, as_built
        rows = [*(row for key, row in active.items() if key not in ours), *block.bounds.values()]
        block.breach = pyo.Var(range(len(rows)), ["over", "under"], bounds=(0, 0), initialize=0.0)
        block.breach.fix()
        for at, row in enumerate(rows):
            lower, body, upper = row.to_bounded_expression()
            size = _size(model, row)
            body = body + size * (block.breach[at, "under"] - block.breach[at, "over"])
            row.set_value(body == upper if row.equality else (lower, body, upper))
            model.scaling_factor[row] = 1 / size

        objective = active_objective(model)
        if self.problem.nearest:
            objective.expr, objective.sense = distance, pyo.minimize
        scale = model.scaling_factor.setdefault(objective, scale)
        charge = BREACH_CHARGE / scale * sum(block.breach.values())
        objective.expr = objective.expr + int(objective.sense) * charge
        return rows

    def at(self, step: Step, *, lenient: bool) -> "ExtendedWindow":
        model, self.trouble = self.model, None
        model.now.value = step.seen.time
        model.price_before.value = (
            step.system.control.price_min if step.price is None else step.price
        )
        self._fast = None if lenient else self._when_strict
        for breach in model.leniency.breach.values():
            breach.value, breach.upper = 0.0, None if lenient else 0.0
        return self

    def solve(self, allowed: ControlRange, *, confirm: bool = False) -> Controls | None:
        if not self._has_barrier:
            self.problem.barrier_slack[0] = math.inf
        self.problem.condensed.publish()
        for ours, copy in self._params:
            copy.value = ours.value
        if self._fast:
            self._fast.renew()
        self._by_ipopt = False
        return super().solve(allowed, confirm=confirm)

    def _publish(self) -> None:
        self._by_ipopt = True

    def holds(self, decision: Controls) -> bool:
        return self.problem.holds(decision)

    def merit(self, decision: Controls) -> float:
        if self._fast and not self._by_ipopt:
            return -float(self._fast.evaluate()[0, -1])
        objective = active_objective(self.model)
        return float(-int(objective.sense) * objective() * self.model.scaling_factor[objective])

    def accepts(self, decision: Controls) -> bool:
        strict = not any(one.ub is None for one in self.model.leniency.breach.values())
        only = ControlRange(decision, decision)
        return strict and self.problem.accepts(decision) and self.solve(only) is not None


def _size(model: pyo.ConcreteModel, row: ConstraintData) -> float:
    """How far the row's body moves if each variable moves by its own scale, from that scale."""
    variables = list(identify_variables(row.body, include_fixed=False))
    scales = (1 / entries(exported(model, "scaling_factor"), variables, 1.0)).tolist()
    values, size = [one.value for one in variables], 0.0
    for variable, scale in zip(variables, scales, strict=True):
        variable.set_value(scale, skip_validation=True)
    with contextlib.suppress(*UNDEFINED, DifferentiationException):
        slopes = reverse_ad(row.body)
        size = sum(abs(slopes[one]) * scale for one, scale in zip(variables, scales, strict=True))
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)
    return size if 0 < size < math.inf else 1.0
