"""`lookahead`'s planner for a model that a user extends.

Each plan gets a new model, which holds a plan's length of the past as well, with everything in it
given. A constraint that spans several windows therefore holds across the seam between two plans.
See docs/extend.md.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.control.following import as_planned, follow
from fairocp.control.planner import (
    POINTS,
    RATE_LIMITED_MARGIN,
    Plan,
    RulePlanner,
    Situation,
    breaches,
    padded,
)
from fairocp.extend.additions import Rule
from fairocp.extend.evaluator import Evaluation, Evaluator
from fairocp.extend.extension import Extension
from fairocp.extend.problem import VARIABLES, ExtendedProblem
from fairocp.extend.solving import LocalSolver, soften
from fairocp.model.controls import Controls, Schedule
from fairocp.model.ledger import Ledger
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.ocp.problem1 import fill
from fairocp.plant.fluid import Plant
from fairocp.search.tuning import BREACH_PENALTY

Index = tuple[Any, ...]
"""Of a variable. A user's sets can hold anything."""
StateKey = tuple[str, Index]
"""A state's name, and its index without the time."""

ITERATIONS = 150
"""The start knows nothing of the user's constraints, so Ipopt must be let converge."""
STATE_MARGIN = 0.01
"""A plan leaves this share of each bound on a state, for the errors of its mix and its forecast."""
TRIMMABLE = 0.05
"""A plan that passes a limit by more than this share is not what the guard would let happen."""


def _position(variable: pyo.Var, index_set: pyo.Set) -> int | None:
    """Where in a variable's index this set stands."""
    position = 0
    for subset in variable.index_set().subsets() if variable.is_indexed() else ():
        if subset is index_set:
            return position
        position += subset.dimen if isinstance(subset.dimen, int) else 1
    return None


def _index(entry: VarData) -> Index:
    index = entry.index()
    return index if isinstance(index, tuple) else (index,)


class Past:
    """Tells what belongs to the first `problem.past` windows, and fixes it."""

    def __init__(self, problem: ExtendedProblem) -> None:
        self._problem, self._model = problem, problem.model
        self._present = problem.mesh.decision_times[problem.past]
        self._positions: dict[int, tuple[int | None, int | None]] = {}

    def holds(self, entry: VarData) -> bool:
        """A variable that is indexed by neither the time nor the windows belongs to no time."""
        variable, model = entry.parent_component(), self._model
        if id(variable) not in self._positions:
            found = _position(variable, model.time), _position(variable, model.windows)
            self._positions[id(variable)] = found
        of_time, of_window = self._positions[id(variable)]
        if of_time is not None:
            return bool(_index(entry)[of_time] <= self._present)
        return of_window is not None and _index(entry)[of_window] < self._problem.past

    def settles(self, rule: Rule) -> bool:
        """Whether no plan can change this rule any more."""
        return all(map(self.holds, rule.variables))

    def fix(self, plant: Plant) -> None:
        """Fix our variables up to the present at a run's values, and drop their equations."""
        for variable, numbers in self._problem.values_in(plant):
            for entry, number in zip(variable.values(), numbers.ravel().tolist(), strict=True):
                if self.holds(entry):
                    entry.bounds = None, None
                    entry.fix(number)
        for row in self._model.component_data_objects(pyo.Constraint, active=True):
            if next(identify_variables(row.body, include_fixed=False), None) is None:
                row.deactivate()

    def load_budget(self, ledger: Ledger) -> None:
        """Start the fairness limit's rows at the present, where the ledger's account ends."""
        problem = self._problem
        allowance = problem.allowance(problem.system, ledger)
        past_rows = allowance.shape[1] // problem.mesh.windows * problem.past
        fill(self._model.fairness.allowance, np.roll(allowance, past_rows, axis=1))


def own_states(model: pyo.ConcreteModel) -> Iterator[tuple[StateKey, float, VarData]]:
    """Each entry of each variable of the user's that has a derivative, with its time."""
    ours = {id(model.find_component(name)) for name in VARIABLES}
    derivatives = (
        one for one in model.component_objects(pyo.Var) if isinstance(one, DerivativeVar)
    )
    for state in {id(one): one for one in map(DerivativeVar.get_state_var, derivatives)}.values():
        position = _position(state, model.time)
        if id(state) in ours or position is None:
            continue
        for entry in state.values():
            index = _index(entry)
            key = state.name, index[:position] + index[position + 1 :]
            yield key, float(index[position]), entry


def carry_states(problem: ExtendedProblem, values: dict[StateKey, float]) -> None:
    """Start the user's states at these values, in place of their own initial conditions."""
    model = problem.model
    starts = {id(entry): (key, entry) for key, time, entry in own_states(model) if not time}
    our_rows = set(map(id, problem.blueprint.own_rows()))
    ours = {id(model.find_component(name)) for name in VARIABLES}
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.equality and id(row) not in our_rows:
            variables = identify_variables(row.body)
            own = [id(one) for one in variables if id(one.parent_component()) not in ours]
            if own and all(one in starts and starts[one][0] in values for one in own):
                row.deactivate()
    for key, entry in starts.values():
        if key in values:
            entry.bounds = None, None
            entry.fix(values[key], skip_validation=True)


class PastWindow(NamedTuple):
    """A window of the past: how it was seen to begin, and the controls that were held in it."""

    began: Situation
    controls: Controls


class _Timeline:
    """The recorded past and the expected future, as one case."""

    def __init__(self, records: Sequence[PastWindow], now: Situation, future: Case) -> None:
        self._records, self._now, self.future = records, now, future
        began = [record.began for record in records]
        first = began[0] if began else now
        posting = future.system.posting
        posting = dataclasses.replace(posting, phase=posting.elapsed(-len(began)))
        system = dataclasses.replace(future.system, posting=posting)
        self.case = Case(
            system.starting_at(first.initial, first.waiting),
            np.vstack([*(one.arrivals[0] for one in began), future.arrivals]),
            np.append([one.service_rate for one in began], future.service_rates),
        )

    def run(self, prices: Array, admissions: Array) -> Plant:
        """The past as it was measured, and then these controls."""
        plant = Plant(self.case)
        following = [*(record.began for record in self._records), self._now][1:]
        for record, then in zip(self._records, following, strict=True):
            plant.hold(*record.controls)
            plant.waiting[plant.window] = then.waiting
            plant.queue[plant.window] = then.initial.queue
        for price, admission in zip(prices.tolist(), admissions.tolist(), strict=True):
            plant.hold(price, admission)
        return plant


class _PlanSolver(LocalSolver):
    def __init__(self, evaluator: Evaluator, route: Route, timeline: _Timeline) -> None:
        super().__init__(evaluator, route, limits=())  # The guard holds those.
        self._timeline = timeline

    def replay(self) -> Plant:
        prices, admissions = self._problem.controls()
        return self._timeline.run(prices[self._problem.past :], admissions[self._problem.past :])


class _Option(NamedTuple):
    """A schedule for the future, scored together with the past."""

    whole: Plant
    future: Plant
    verdict: Evaluation
    score: float
    can_be_followed: bool


class ExtendedPlanner(RulePlanner):
    """Plans for all of the system's classes, since the user's constraints may name any."""

    follows_each_class = True

    def __init__(self, system: System, windows: int, route: Route, extension: Extension) -> None:
        # A price that the guard has to cut may break the user's constraints, so leave it no cause.
        super().__init__(system, range(len(system.classes)), fairness_margin=RATE_LIMITED_MARGIN)
        self._route, self._extension = route, extension
        self._records: deque[PastWindow] = deque(maxlen=windows)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._records.clear()
        self._last: Situation | None = None
        self._states: dict[StateKey, list[float]] = {}
        """The user's states at each decision time of the last model, which began at `_began`."""
        self._began = 0.0

    def observe(self, now: Situation) -> None:
        """Close the last window with the controls that `now` says were held in it."""
        held: Initial = now.initial
        if self._last is not None and held.price is not None and held.admission is not None:
            self._records.append(PastWindow(self._last, Controls(held.price, held.admission)))
        self._last = now

    def plan(self, now: Situation, rest: Schedule | None) -> Plan:
        timeline = _Timeline(self._records, now, self._case(self._within_the_run(now)))
        problem = self._build(timeline, now)
        evaluator, past = Evaluator(problem), Past(problem)
        box = evaluator.additions.box()

        def option(prices: Array, admissions: Array) -> _Option:
            whole = timeline.run(prices, admissions)
            future = Plant.replay(timeline.future, prices, admissions)
            verdict = evaluator.assess(whole)
            breach = max(breaches(future, now.ledger))
            penalty = 1 - 1 / (1 + BREACH_PENALTY * breach)
            score = verdict.merit - penalty * abs(float(future.revenue[-1]))
            return _Option(whole, future, verdict, score, breach <= TRIMMABLE)

        guesses = self._tuned_rules(box.narrow(timeline.future, queue_too=True), now.ledger)
        if rest is not None and len(rest[0]) and self._system.posting.hold == 1:
            guesses.append(padded(rest, timeline.future.windows))
        schedules = [_smoothed(box.clip(*guess), timeline.future.system) for guess in guesses]
        self._forgive_the_past(evaluator.assess(timeline.run(*schedules[0])), past)
        options = [option(*schedule) for schedule in schedules]

        start = max(options, key=lambda one: one.score)
        past.fix(start.whole)
        past.load_budget(now.ledger)
        self._leave_margins(problem, now)
        solved = self._solve(evaluator, past, timeline, start.whole)
        if solved is not None:
            options.append(option(solved.price[problem.past :], solved.admission[problem.past :]))

        best = max(
            options, key=lambda one: (one.can_be_followed, -one.verdict.total_breach, one.score)
        )
        self._keep_states(evaluator, best.whole)
        model = problem.model
        return Plan(
            best.future,
            broken=best.verdict.broken,
            unsolved=solved is None,
            longest_queue=box.longest_queue,
            following=as_planned if evaluator.additions.uses(model.admission) else follow,
        )

    def _within_the_run(self, now: Situation) -> Situation:
        """A budget for the run, or data by window, would mean nothing beyond the run's end."""
        left = round((self._extension.scenario.horizon - now.time) / self._system.step)
        return now._replace(arrivals=now.arrivals[:left]) if left > 0 else now

    def _build(self, timeline: _Timeline, now: Situation) -> ExtendedProblem:
        began = self._records[0].began.time if self._records else now.time
        extension = dataclasses.replace(self._extension, now=float(f"{began:.12g}"))
        problem = ExtendedProblem(timeline.case, POINTS, extension)
        problem.past = len(self._records)
        moved = round((began - self._began) / self._system.step)
        carry_states(problem, {key: path[moved] for key, path in self._states.items()})
        self._began = began
        return problem

    def _forgive_the_past(self, verdict: Evaluation, past: Past) -> None:
        """A breach that no plan can undo must not make every plan infeasible."""
        for breach in verdict.breaches:
            if past.settles(breach.rule):
                breach.rule.forgive(breach.excess)

    def _solve(
        self, evaluator: Evaluator, past: Past, timeline: _Timeline, start: Plant
    ) -> Plant | None:
        """With a margin on each bound on a state; or else without; or else for the least breach."""
        model = evaluator.problem.model
        controls = {id(model.price), id(model.admission)}
        on_states = [
            rule
            for rule in evaluator.additions.rules
            if rule.lower < rule.upper
            and not past.settles(rule)
            and any(id(one.parent_component()) not in controls for one in rule.variables)
        ]
        for margin in (STATE_MARGIN, 0.0) if on_states else (0.0,):
            for rule in on_states if margin else ():
                rule.shift(_share(margin, rule.lower), -_share(margin, rule.upper))
            evaluator.start_from(start)
            solved = _PlanSolver(evaluator, self._route, timeline).solve(ITERATIONS)
            if solved.verdict is not None and not solved.verdict.breaches:
                return solved.plant
        evaluator.start_from(start)
        soften(evaluator, [rule for rule in evaluator.additions.rules if not past.settles(rule)])
        solver = _PlanSolver(evaluator, self._route, timeline)
        return solver.replay() if solver.solve_once(ITERATIONS).has_point else None

    def _keep_states(self, evaluator: Evaluator, chosen: Plant) -> None:
        evaluator.start_from(chosen)
        decision_times = set(evaluator.problem.mesh.decision_times)
        entries = sorted(own_states(evaluator.problem.model), key=lambda found: found[1])
        self._states = {}
        for key, time, entry in entries:
            if time in decision_times:
                self._states.setdefault(key, []).append(entry.value or 0.0)


def _smoothed(schedule: Schedule, system: System) -> Schedule:
    """The schedule as far as the rate limits, the hold and the levels allow, which come first."""
    allowed, held = system.first_range, []
    for k, wanted in enumerate(map(Controls, *schedule), 1):
        price, admission = allowed.clip(wanted)
        held.append(Controls(float(system.posting.round_down(price)), admission))
        allowed = system.range_after(*held[-1])
        if not system.posting.may_change(k):
            allowed = allowed.at_price(held[-1].price)
    prices, admissions = np.array(held).T
    return prices, admissions


def _share(margin: float, bound: float) -> float:
    return margin * abs(bound) if math.isfinite(bound) else 0.0
