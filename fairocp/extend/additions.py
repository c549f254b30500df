"""What a user has added to Problem 1: constraints, bounds, fixed values and variables."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.extend.problem import VARIABLES, ExtendedProblem
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.fields import Term
from fairocp.model.system import TOLERANCE, Case
from fairocp.ocp.revenue import active_objective


@dataclass(eq=False)
class Rule:
    """lower ≤ body ≤ upper, from one row of a constraint or from a variable's bounds."""

    owner: ConstraintData | VarData
    body: Term
    lower: float
    upper: float
    variables: list[VarData]
    """Ours, and those of the user's that are not fixed."""

    def __post_init__(self) -> None:
        self._as_given = self.owner.expr if self.is_row else (self.owner.lower, self.owner.upper)
        self._shifts = 0.0, 0.0

    @property
    def is_row(self) -> bool:
        return self.owner.ctype is pyo.Constraint

    @property
    def name(self) -> str:
        """Of the component, which all of its rows share."""
        name = self.owner.parent_component().name
        return name if self.is_row else f"the bounds of {name}"

    def shift(self, lower: float, upper: float) -> None:
        """Move the bounds that a solver sees further. A run is still judged by the user's own."""
        self._shifts = self._shifts[0] + lower, self._shifts[1] + upper
        low, high = self.lower + self._shifts[0], self.upper + self._shifts[1]
        low = min(low, high)
        self._impose(low, high)

    def _impose(self, low: float, high: float) -> None:
        if self.is_row:
            self.owner.set_value(self.body == high if low == high else (low, self.body, high))
        elif self.owner.fixed:
            self.owner.set_value(high, skip_validation=True)
        else:
            self.owner.bounds = low, high

    def restore(self) -> None:
        """Undo every `shift`."""
        if not any(self._shifts):
            return
        self._shifts = 0.0, 0.0
        if self.is_row:
            self.owner.set_value(self._as_given)
        elif self.owner.fixed:
            self._impose(self.lower, self.upper)
        else:
            self.owner.bounds = self._as_given

    def lift(self) -> None:
        """Take the rule out of the model for good. A run is still judged by it."""
        if self.is_row:
            self.owner.deactivate()
        else:
            self.owner.domain, self.owner.bounds = pyo.Reals, (None, None)

    def forgive(self, excess: float) -> None:
        """Widen the rule for good, so that it holds with this much excess."""
        self.lower += min(excess, 0.0) * (1 + TOLERANCE)
        self.upper += max(excess, 0.0) * (1 + TOLERANCE)
        self._impose(self.lower, self.upper)
        self.__post_init__()


class Box(NamedTuple):
    """The range of each control in each window, and a cap on q, that simple rules come to."""

    lowest_prices: Array
    highest_prices: Array
    lowest_admissions: Array
    highest_admissions: Array
    longest_queue: float

    def clip(self, prices: Array, admissions: Array) -> tuple[Array, Array]:
        return (
            prices.clip(self.lowest_prices, self.highest_prices),
            admissions.clip(self.lowest_admissions, self.highest_admissions),
        )

    def narrow(self, case: Case, *, queue_too: bool) -> Case:
        """The case with the narrowest ranges that hold every window's, and its tolerance."""
        system, control = case.system, case.system.control
        low, high = system.control_range
        price_slack = TOLERANCE * control.price_max
        highest = Controls(
            float(min(self.highest_prices.max() + price_slack, high.price)),
            float(min(self.highest_admissions.max() + TOLERANCE * high.admission, high.admission)),
        )
        lowest_price = float(max(self.lowest_prices.min() - price_slack, low.price))
        allowed = ControlRange(Controls(min(lowest_price, highest.price), 0.0), highest)
        if allowed != system.control_range:
            system = system.within(allowed)
        capacity = system.capacity
        if queue_too and self.longest_queue > 0:
            capacity = max(min(capacity, self.longest_queue), system.initial.queue)
        return dataclasses.replace(case, system=dataclasses.replace(system, capacity=capacity))


class Additions:
    """Everything in a model that is not in its blueprint, as it stands now."""

    def __init__(self, problem: ExtendedProblem) -> None:
        self._problem = problem
        model = problem.model
        self._our_variables = {id(model.find_component(name)) for name in VARIABLES}
        self.objective = active_objective(model)
        ours = set(map(id, problem.blueprint.own_rows()))
        rows = model.component_data_objects(pyo.Constraint, active=True)
        self.rules = [self._rule_of(row) for row in rows if id(row) not in ours]
        self.in_objective = self._variables_in(self._beyond_our_sums())
        """The variables in the objective, other than by way of revenue and costs."""
        self.variables = [one for one in self.used() if not self.is_ours(one)]
        """The user's own."""
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is not continuous, so Ipopt cannot take it")
        self.rules += [_bounds_of(one) for one in self.variables if one.bounds != (None, None)]
        self.rules += self._bounds_on_ours()

    def is_ours(self, variable: VarData) -> bool:
        return id(variable.parent_component()) in self._our_variables

    def used(self) -> list[VarData]:
        """The variables in the objective and in the rules, once each."""
        found = [*self.in_objective, *(one for rule in self.rules for one in rule.variables)]
        return list({id(one): one for one in found}.values())

    def uses(self, *components: pyo.Var) -> bool:
        """Whether a rule or the objective has one of these variables in it."""
        wanted = set(map(id, components))
        return any(id(one.parent_component()) in wanted for one in self.used())

    def _beyond_our_sums(self) -> Term:
        demand = self._problem.model.demand
        zeros = {id(demand.revenue): 0.0, id(demand.costs): 0.0}
        return replace_expressions(self.objective.expr, zeros)

    def _variables_in(self, expression: Term) -> list[VarData]:
        found = identify_variables(expression)
        return [one for one in found if self.is_ours(one) or not one.fixed]

    def _rule_of(self, row: ConstraintData) -> Rule:
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        return Rule(row, body, *_finite_or_not(lower, upper), self._variables_in(body))

    def _bounds_on_ours(self) -> Iterator[Rule]:
        problem, model = self._problem, self._problem.model
        low, high = problem.system.control_range
        first = problem.system.first_range
        usual = {
            "price": ((low.price, high.price), (first.low.price, first.high.price)),
            "admission": (
                (low.admission, high.admission),
                (first.low.admission, first.high.admission),
            ),
        }
        for name in VARIABLES:
            if name == "service.rate":
                continue  # Its bound is the plant's, and nobody else may set it.
            whole_range, first_move = usual.get(name, ((None, None), (None, None)))
            for index, entry in model.find_component(name).items():
                as_built = entry.bounds == whole_range or (
                    index == 0 and entry.bounds == first_move
                )
                if entry.fixed or not as_built:
                    yield _bounds_of(entry)

    def box(self) -> Box:
        """From the rules that are linear in one variable."""
        problem, model = self._problem, self._problem.model
        simple = (rule for rule in self.rules if len(rule.variables) == 1)
        ranges: dict[int, tuple[float, float]] = {}
        for rule in simple:
            key = id(rule.variables[0])
            (low, high), (lower, upper) = ranges.get(key, (-math.inf, math.inf)), _range_of(rule)
            ranges[key] = max(low, lower), min(high, upper)

        def within(entries: Iterable[VarData], lowest: float, highest: float) -> Array:
            found = [ranges.get(id(entry), (lowest, highest)) for entry in entries]
            return np.array(found)[problem.past :].clip(lowest, highest).T

        least, most = problem.system.control_range
        low_prices, high_prices = within(model.price.values(), least.price, most.price)
        low_rates, high_rates = within(model.admission.values(), least.admission, most.admission)
        window_ends = (model.service.queue[t] for t in problem.mesh.decision_times[1:])
        _, queues = within(window_ends, 0.0, math.inf)
        return Box(low_prices, high_prices, low_rates, high_rates, float(queues.max()))


def _finite_or_not(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _bounds_of(variable: VarData) -> Rule:
    if variable.fixed and variable.value is None:
        raise InputError(f"{variable.name} is fixed, and has no value")
    bounds = (variable.value, variable.value) if variable.fixed else variable.bounds
    return Rule(variable, variable, *_finite_or_not(*bounds), [variable])


def _range_of(rule: Rule) -> tuple[float, float]:
    """What a rule in one variable allows that variable, if it is linear."""
    if not rule.is_row:
        return rule.lower, rule.upper
    form = generate_standard_repn(rule.body, quadratic=False)
    if not form.is_linear() or len(form.linear_coefs) != 1:
        return -math.inf, math.inf
    ends = [(end - form.constant) / form.linear_coefs[0] for end in (rule.lower, rule.upper)]
    return min(ends), max(ends)
