"""What a user has added to Problem 1: constraints, bounds, fixed values and variables."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_mutable_parameters, identify_variables, replace_expressions
from pyomo.dae import DerivativeVar

from fairocp.arrays import Array
from fairocp.backends.program import refuse_other_components
from fairocp.errors import InputError
from fairocp.extend.extension import pyomo_silenced
from fairocp.extend.problem import ExtendedProblem, variables_of
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.fields import Term
from fairocp.model.system import TOLERANCE, Case
from fairocp.ocp.revenue import active_objective

UNDEFINED = ArithmeticError, ValueError, TypeError
"""What evaluating an expression outside its domain raises."""


class Place(NamedTuple):
    """A member of a Pyomo component, with the time or the window taken out of its name."""

    name: str
    time: float | None = None
    window: int | None = None


class Places:
    """Finds the time and the window in a member's index, or in those of the blocks around it."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model, self._clocks = model, (model.time, model.windows)
        self._layouts: dict[int, tuple[Place, int | None, int | None]] = {}

    def of(self, member: ComponentData) -> Place:
        if member is self._model:
            return Place("")
        (name, time, window), of_time, of_window = self.layout(member.parent_component())
        if (index := member.index()) is None:
            return Place(name, time, window)
        rest = list(index) if isinstance(index, tuple) else [index]
        if of_time is not None:
            time = rest.pop(of_time)
        elif of_window is not None:
            window = rest.pop(of_window)
        return Place(f"{name}[{','.join(map(str, rest))}]" if rest else name, time, window)

    def layout(self, component: pyo.Component) -> tuple[Place, int | None, int | None]:
        """A whole component's place, and where in its index the time and the window stand."""
        if id(component) not in self._layouts:
            block, positions, position = self.of(component.parent_block()), {}, 0
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                positions[id(subset)] = position
                position += subset.dimen if isinstance(subset.dimen, int) else 1
            place = block._replace(name=f"{block.name}.{component.local_name}".lstrip("."))
            of_time, of_window = (positions.get(id(one)) for one in self._clocks)
            self._layouts[id(component)] = place, of_time, of_window
        return self._layouts[id(component)]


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

    @cached_property
    def name(self) -> str:
        """Of the component, which all of its rows share."""
        place, _, _ = Places(self.owner.model()).layout(self.owner.parent_component())
        return place.name if self.is_row else f"the bounds of {place.name}"

    def shift(self, lower: float, upper: float) -> None:
        """Move the bounds that a solver sees further. A run is still checked by the user's own."""
        self._shifts = self._shifts[0] + lower, self._shifts[1] + upper
        low, high = self.lower + self._shifts[0], self.upper + self._shifts[1]
        low = min(low, high)
        self._impose(low, high)

    def _impose(self, low: float, high: float) -> None:
        if not self.variables:
            return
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
        """Take the rule out of the model for good. A run is still checked against it."""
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
        self.problem = problem
        model = problem.model
        refuse_other_components(model, general=True)
        self.places = Places(model)
        self.is_ours = problem.is_ours
        self.objective = active_objective(model)
        ours = set(map(id, problem.blueprint.own_rows()))
        rows = model.component_data_objects(pyo.Constraint, active=True)
        self.rules = [self._rule_of(row) for row in rows if id(row) not in ours]
        self.in_objective = self._variables_in(self._beyond_our_sums())
        """The variables in the objective, other than by way of revenue and costs."""
        self.variables = [one for one in self.used() if not self.is_ours(one)]
        """The user's own."""
        self.rules += [_bounds_of(one) for one in self.variables if one.bounds != (None, None)]
        self.rules += self._bounds_on_ours()

    def used(self) -> list[VarData]:
        """The variables in the objective and in the rules, once each."""
        found = [*self.in_objective, *(one for rule in self.rules for one in rule.variables)]
        return list({id(one): one for one in found}.values())

    def uses(self, *components: pyo.Var) -> bool:
        """Whether a rule or the objective has one of these variables in it."""
        wanted = set(map(id, components))
        return any(id(one.parent_component()) in wanted for one in self.used())

    @property
    def uses_service(self) -> bool:
        block = self.problem.model.service
        return self.uses(block.queue, block.rate, block.change)

    def time_at(self, member: ComponentData) -> float | None:
        """Its time, or the start of its window, if it has either."""
        _, time, window = self.places.of(member)
        if time is None and window is not None:
            return self.problem.mesh.decision_times[window]
        return time

    def time_of(self, rule: Rule) -> float:
        """Its own; or else the latest of its variables'; or else the end."""
        if (time := self.time_at(rule.owner)) is not None:
            return time
        times = [time for time in map(self.time_at, rule.variables) if time is not None]
        return max(times, default=self.problem.mesh.end)

    def _beyond_our_sums(self) -> Term:
        demand = self.problem.model.demand
        zeros = {id(demand.revenue): 0.0, id(demand.costs): 0.0}
        return replace_expressions(self.objective.expr, zeros)

    def _variables_in(self, expression: Term) -> list[VarData]:
        for parameter in identify_mutable_parameters(expression):
            if parameter(exception=False) is None:
                raise InputError(f"the Param {parameter.name} has no value")
        found = list(identify_variables(expression))
        for variable in found:
            if not self.is_ours(variable):
                _check_domain(variable, bounds_too=True)
        return [one for one in found if self.is_ours(one) or not one.fixed]

    def _rule_of(self, row: ConstraintData) -> Rule:
        try:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        except UNDEFINED as error:
            raise InputError(f"{row.name}: {' '.join(str(error).split())}") from None
        return Rule(row, body, *_finite_or_not(lower, upper), self._variables_in(body))

    def _bounds_on_ours(self) -> Iterator[Rule]:
        problem, model = self.problem, self.problem.model
        low, high = problem.system.control_range
        first = problem.system.first_range
        usual = {
            "price": ((low.price, high.price), (first.low.price, first.high.price)),
            "admission": (
                (low.admission, high.admission),
                (first.low.admission, first.high.admission),
            ),
        }
        for name in variables_of(self.problem.system):
            whole_range, first_move = usual.get(name, ((None, None), (None, None)))
            for index, entry in model.find_component(name).items():
                _check_domain(entry, bounds_too=False)
                if name == "service.rate":
                    continue  # Its bound is the plant's, and nobody else may set it.
                as_built = entry.bounds == whole_range or (
                    index == 0 and entry.bounds == first_move
                )
                if entry.fixed or not as_built:
                    yield _bounds_of(entry)

    def box(self) -> Box:
        """From the simple rules: those in one of our variables, and in any slack variables."""
        problem, model = self.problem, self.problem.model
        window_ends = [model.service.queue[t] for t in problem.mesh.decision_times[1:]]
        ranges = self._ranges([*model.price.values(), *model.admission.values(), *window_ends])

        def within(entries: Iterable[VarData], lowest: float, highest: float) -> Array:
            found = [ranges.get(id(entry), (lowest, highest)) for entry in entries]
            return np.array(found)[problem.past :].clip(lowest, highest).T

        least, most = problem.system.control_range
        low_prices, high_prices = within(model.price.values(), least.price, most.price)
        low_rates, high_rates = within(model.admission.values(), least.admission, most.admission)
        _, queues = within(window_ends, 0.0, math.inf)
        return Box(low_prices, high_prices, low_rates, high_rates, float(queues.max()))

    def _ranges(self, wanted: list[VarData]) -> dict[int, tuple[float, float]]:
        """What simple rules allow these variables, by interval arithmetic. By `id`."""
        is_wanted = set(map(id, wanted)).__contains__

        def is_simple(rule: Rule) -> bool:
            ours = [one for one in rule.variables if self.is_ours(one)]
            is_algebraic = not any(map(is_derivative, rule.variables))
            return is_algebraic and len(ours) <= 1 and all(is_wanted(id(one)) for one in ours)

        simple = list(filter(is_simple, self.rules))
        rows = [rule for rule in simple if rule.is_row]
        reached = {id(one): one for rule in simple for one in rule.variables}.values()
        ours = [one for one in reached if is_wanted(id(one))]
        # Slack variables pass their bounds on, in whichever order their rows were declared.
        rows += [rule for rule in reversed(rows) if len(rule.variables) > 1]
        with _bounds_restored(reached), pyomo_silenced():
            for variable in ours:
                variable.bounds = 0, None
            for rule in simple:
                if not rule.is_row and is_wanted(id(rule.owner)):
                    rule.owner.bounds = max(rule.lower, 0), rule.upper
            for rule in rows if ours else ():
                with contextlib.suppress(PyomoException, *UNDEFINED):
                    fbbt(rule.owner)
            return {id(one): _finite_or_not(*one.bounds) for one in ours}


@contextlib.contextmanager
def _bounds_restored(variables: Iterable[VarData]) -> Iterator[None]:
    before = [(variable, variable.lower, variable.upper) for variable in variables]
    try:
        yield
    finally:
        for variable, lower, upper in before:
            variable.bounds = lower, upper


def is_derivative(variable: VarData) -> bool:
    return isinstance(variable.parent_component(), DerivativeVar)


def _check_domain(variable: VarData, *, bounds_too: bool) -> None:
    """Ipopt knows only intervals, and takes a fixed variable for a number."""
    if not variable.fixed:
        if not variable.is_continuous():
            is_price = variable.parent_component() is variable.model().price
            hint = "; set control.price_levels in the scenario instead" * is_price
            raise InputError(f"{variable.name} is not continuous, so Ipopt cannot take it{hint}")
        return
    if (value := variable.value) is None:
        raise InputError(f"{variable.name} is fixed, and has no value")
    low, high = _finite_or_not(*variable.bounds) if bounds_too else (value, value)
    slack = TOLERANCE * max(abs(value), 1)
    in_domain = (variable.is_continuous() and bounds_too) or value in variable.domain
    if not (in_domain and low - slack <= value <= high + slack):
        raise InputError(f"{variable.name} is fixed at {value:g}, outside its bounds or its domain")


def _finite_or_not(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _bounds_of(variable: VarData) -> Rule:
    bounds = (variable.value, variable.value) if variable.fixed else variable.bounds
    return Rule(variable, variable, *_finite_or_not(*bounds), [variable])
