"""`lookahead`'s planner for a model that a user extends.

Each plan gets a new model, which holds a plan's length of the past as well, with everything in it
given. A constraint that spans several windows therefore holds across the seam between two plans.
See docs/extend.md.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
from fairocp.extend.additions import Place, Places, Rule, is_derivative
from fairocp.extend.evaluator import Evaluation, Evaluator
from fairocp.extend.extension import Extension
from fairocp.extend.problem import ExtendedProblem, states_of
from fairocp.extend.solving import LocalSolver, soften
from fairocp.model.controls import Controls, Schedule
from fairocp.model.ledger import Ledger
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.ocp.problem1 import fill
from fairocp.plant.fluid import Plant
from fairocp.search.tuning import BREACH_PENALTY

ITERATIONS = 150
"""The start knows nothing of the user's constraints, so Ipopt must be let converge."""
STATE_MARGIN = 0.01
"""A plan leaves this share of each bound on a state, for the errors of its mix and its forecast."""
TRIMMABLE = 0.05
"""A plan that passes a limit by more than this share is not what the guard would let happen."""


class Past:
    """Tells what belongs to the first `problem.past` windows, and fixes it."""

    def __init__(self, problem: ExtendedProblem) -> None:
        self._problem, self._model = problem, problem.model
        self._present = problem.mesh.decision_times[problem.past]
        self._places = Places(problem.model)

    def holds(self, entry: VarData) -> bool:
        """A variable that is indexed by neither the time nor the windows belongs to no time."""
        _, time, window = self._places.of(entry)
        if time is None:
            return window is not None and window < self._problem.past
        # With no past, the rates of change at time 0 follow from the first controls.
        return time <= self._present and bool(self._problem.past or not is_derivative(entry))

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
            if next(identify_variables(row.expr, include_fixed=False), None) is None:
                row.deactivate()

    def load_budget(self, ledger: Ledger) -> None:
        """Start the fairness limit's rows at the present, where the ledger's account ends."""
        problem = self._problem
        allowance = problem.allowance(problem.system, ledger)
        past_rows = allowance.shape[1] // problem.mesh.windows * problem.past
        fill(self._model.fairness.allowance, np.roll(allowance, past_rows, axis=1))


def own_states(problem: ExtendedProblem) -> Iterator[tuple[Place, VarData]]:
    """Each entry of each variable of the user's that has a derivative."""
    places = Places(problem.model)
    for variable in problem.model.component_objects(pyo.Var):
        if isinstance(variable, DerivativeVar):
            entries = variable.get_state_var().values()
            yield from ((places.of(one), one) for one in entries if not problem.is_ours(one))


def carry_states(problem: ExtendedProblem, values: dict[str, float]) -> None:
    """Start the user's states at these values, in place of their own initial conditions.

    A state with no condition at its start is left free, since one elsewhere must then define it.
    """
    model = problem.model
    starts = {
        id(entry): (entry, values[at.name])
        for at, entry in own_states(problem)
        if not at.time and at.name in values
    }
    given = {key for key, (one, _) in starts.items() if one.fixed or one.bounds != (None, None)}
    our_rows = set(map(id, problem.blueprint.own_rows()))
    for row in model.component_data_objects(pyo.Constraint, active=True) if starts else ():
        if row.equality and id(row) not in our_rows:
            own = {id(one) for one in identify_variables(row.expr) if not problem.is_ours(one)}
            if own and own <= starts.keys():
                row.deactivate()
                given |= own
    for entry, value in map(starts.__getitem__, given):
        entry.domain, entry.bounds = pyo.Reals, (None, None)
        entry.fix(value)


class PastWindow(NamedTuple):
    """A window of the past: how it was seen to begin, and the controls that were held in it."""

    began: Situation
    controls: Controls


def _arrivals_in_hindsight(began: Situation, ended: Situation) -> Array:
    """A window's arrivals, split as its own dropouts have since shown. At first it was a guess."""
    before, after = began.arrivals[0], ended.arrivals[0]
    return np.asarray(before.sum() * after / after.sum() if after.any() else before)


class _Timeline:
    """The recorded past and the expected future, as one case."""

    def __init__(self, records: Sequence[PastWindow], now: Situation, future: Case) -> None:
        self._records, self.future = records, future
        began = [record.began for record in records]
        first, *self._following = *began, now
        posting = future.system.posting
        posting = dataclasses.replace(posting, phase=posting.elapsed(-len(began)))
        system = dataclasses.replace(future.system, posting=posting)
        self.case = Case(
            system.starting_at(first.initial, first.waiting, first.trickle),
            np.vstack([*map(_arrivals_in_hindsight, began, self._following), future.arrivals]),
            np.append([one.service_rate for one in began], future.service_rates),
        )

    def run(self, prices: Array, admissions: Array) -> Plant:
        """The past as it was measured, and then these controls."""
        plant = Plant(self.case)
        for record, then in zip(self._records, self._following, strict=True):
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
        self._states: dict[str, list[float]] = {}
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
        sizes = _sizes_at_zero(evaluator, on_states)
        for margin in (STATE_MARGIN, 0.0) if on_states else (0.0,):
            for rule in on_states if margin else ():
                size = sizes.get(rule, 0.0)
                rule.shift(_share(margin, rule.lower, size), -_share(margin, rule.upper, size))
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
        states = own_states(evaluator.problem)
        entries = [(at, entry) for at, entry in states if at.time in decision_times]
        self._states = {}
        for at, entry in sorted(entries, key=lambda found: found[0].time or 0.0):
            self._states.setdefault(at.name, []).append(entry.value or 0.0)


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


def _share(margin: float, bound: float, size: float) -> float:
    """Of a bound, or of the rule's size if the bound is 0, as it is for a slack variable."""
    return margin * (abs(bound) or size) if math.isfinite(bound) else 0.0


def _sizes_at_zero(evaluator: Evaluator, rules: Sequence[Rule]) -> dict[Rule, float]:
    """The rules whose bound of 0 needs a margin. On a state it is a sign, met at the start."""
    problem = evaluator.problem
    if not evaluator.additions.uses(*map(problem.model.find_component, states_of(problem.system))):
        return {}
    states = {id(entry) for _, entry in own_states(problem)}
    return {
        rule: evaluator.size_of(rule)
        for rule in rules
        if 0 in (rule.lower, rule.upper)
        and (rule.is_row or not problem.is_ours(rule.owner))
        and states.isdisjoint(map(id, rule.variables))
    }
