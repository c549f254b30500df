"""`lookahead`'s planner for a model that a user extends.

Each plan gets a new model, which holds a plan's length of the past as well, with everything in it
given. A constraint that spans several windows therefore holds across the seam between two plans.
See docs/extend.md.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.plant.simulator import Plant
from fairocp.policies.planner import (
    POINTS,
    RATE_LIMITED_MARGIN,
    Plan,
    RulePlanner,
    Situation,
    breaches,
    padded,
)
from fairocp.problems.extension import Extension
from fairocp.problems.past import Past, StateKey, carry_states, own_states
from fairocp.problems.problem1_offline import HorizonProblem
from fairocp.scenario.controls import Controls, Schedule
from fairocp.scenario.schema import Initial
from fairocp.scenario.system import Case, System
from fairocp.search.judge import Judge
from fairocp.search.local import LocalSolver, soften
from fairocp.search.random_search import BREACH_PENALTY
from fairocp.search.verdict import Verdict

ITERATIONS = 150
"""The start knows nothing of the user's constraints, so Ipopt must be let converge."""
STATE_MARGIN = 0.01
"""A plan leaves this share of each bound on a state, for the errors of its mix and its forecast."""
TRIMMABLE = 0.05
"""A plan that passes a limit by more than this share is not what the guard would let happen."""


class Record(NamedTuple):
    """A window of the past: how it was seen to begin, and the controls that were held in it."""

    began: Situation
    controls: Controls


class _Timeline:
    """The recorded past and the expected future, as one case."""

    def __init__(self, records: Sequence[Record], now: Situation, future: Case) -> None:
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
            future.overbooking,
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
    def __init__(self, judge: Judge, route: Route, timeline: _Timeline) -> None:
        super().__init__(judge, route, limits=())  # The guard holds those.
        self._timeline = timeline

    def replay(self) -> Plant:
        prices, admissions = self._problem.controls()
        return self._timeline.run(prices[self._problem.past :], admissions[self._problem.past :])


class _Option(NamedTuple):
    """A schedule for the future, judged together with the past."""

    whole: Plant
    future: Plant
    verdict: Verdict
    score: float
    can_be_followed: bool


class ExtendedPlanner(RulePlanner):
    """Plans for all of the system's classes, since the user's constraints may name any."""

    def __init__(self, system: System, windows: int, route: Route, extension: Extension) -> None:
        # A price that the guard has to cut may break the user's constraints, so leave it no cause.
        super().__init__(system, range(len(system.classes)), fairness_margin=RATE_LIMITED_MARGIN)
        self._route, self._extension = route, extension
        self._records: deque[Record] = deque(maxlen=windows)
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
            self._records.append(Record(self._last, Controls(held.price, held.admission)))
        self._last = now

    def plan(self, now: Situation, rest: Schedule | None) -> Plan:
        timeline = _Timeline(self._records, now, self._case(self._within_the_run(now)))
        problem = self._build(timeline, now)
        judge, past = Judge(problem), Past(problem)
        box = judge.additions.box()

        def option(prices: Array, admissions: Array) -> _Option:
            whole = timeline.run(prices, admissions)
            future = Plant.replay(timeline.future, prices, admissions)
            verdict = judge.assess(whole)
            breach = max(breaches(future, now.ledger))
            penalty = 1 - 1 / (1 + BREACH_PENALTY * breach)
            score = verdict.merit - penalty * abs(float(future.revenue[-1]))
            return _Option(whole, future, verdict, score, breach <= TRIMMABLE)

        guesses = self._tuned_rules(box.narrow(timeline.future, queue_too=True), now.ledger)
        if rest is not None and len(rest[0]) and self._system.posting.hold == 1:
            guesses.append(padded(rest, timeline.future.windows))
        schedules = [_smoothed(box.clip(*guess), timeline.future.system) for guess in guesses]
        self._forgive_the_past(judge.assess(timeline.run(*schedules[0])), past)
        options = [option(*schedule) for schedule in schedules]

        start = max(options, key=lambda one: one.score)
        past.fix(start.whole)
        past.load_budget(now.ledger)
        self._leave_margins(problem, now)
        solved = self._solve(judge, past, timeline, start.whole)
        if solved is not None:
            options.append(option(solved.price[problem.past :], solved.admission[problem.past :]))

        best = max(
            options, key=lambda one: (one.can_be_followed, -one.verdict.total_breach, one.score)
        )
        self._keep_states(judge, best.whole)
        model = problem.model
        return Plan(
            best.future,
            broken=best.verdict.broken,
            unsolved=solved is None,
            longest_queue=box.longest_queue,
            may_adjust_admission=not judge.additions.uses(model.admission),
        )

    def _within_the_run(self, now: Situation) -> Situation:
        """A budget for the run, or data by window, would mean nothing beyond the run's end."""
        left = round((self._extension.scenario.horizon - now.time) / self._system.step)
        return now._replace(arrivals=now.arrivals[:left]) if left > 0 else now

    def _build(self, timeline: _Timeline, now: Situation) -> HorizonProblem:
        began = self._records[0].began.time if self._records else now.time
        extension = dataclasses.replace(self._extension, now=float(f"{began:.12g}"))
        problem = HorizonProblem(timeline.case, POINTS, extension=extension)
        problem.past = len(self._records)
        moved = round((began - self._began) / self._system.step)
        carry_states(problem, {key: path[moved] for key, path in self._states.items()})
        self._began = began
        return problem

    def _forgive_the_past(self, verdict: Verdict, past: Past) -> None:
        """A breach that no plan can undo must not make every plan infeasible."""
        for breach in verdict.breaches:
            if past.settles(breach.rule):
                breach.rule.forgive(breach.excess)

    def _solve(self, judge: Judge, past: Past, timeline: _Timeline, start: Plant) -> Plant | None:
        """With a margin on each bound on a state; or else without; or else for the least breach."""
        model = judge.problem.model
        controls = {id(model.price), id(model.admission)}
        on_states = [
            rule
            for rule in judge.additions.rules
            if rule.lower < rule.upper
            and not past.settles(rule)
            and any(id(one.parent_component()) not in controls for one in rule.variables)
        ]
        for margin in (STATE_MARGIN, 0.0) if on_states else (0.0,):
            for rule in on_states if margin else ():
                rule.shift(_share(margin, rule.lower), -_share(margin, rule.upper))
            judge.start_from(start)
            solved = _PlanSolver(judge, self._route, timeline).solve(ITERATIONS)
            if solved.verdict is not None and not solved.verdict.breaches:
                return solved.plant
        judge.start_from(start)
        soften(judge, [rule for rule in judge.additions.rules if not past.settles(rule)])
        solver = _PlanSolver(judge, self._route, timeline)
        return solver.replay() if solver.solve_once(ITERATIONS).has_point else None

    def _keep_states(self, judge: Judge, chosen: Plant) -> None:
        judge.start_from(chosen)
        decision_times = set(judge.problem.mesh.decision_times)
        entries = sorted(own_states(judge.problem.model), key=lambda found: found[1])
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
