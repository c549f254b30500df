"""`lookahead`'s planner: Problem 1 over a receding horizon, built once and solved for each plan.

A random search over feedback rules gives a start, and Ipopt improves it for a few iterations.
Whichever of the two does better on a model of the plant becomes the plan. See docs/lookahead.md.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.limits import MAX_PLAN_WINDOWS
from fairocp.plant.simulator import Plant
from fairocp.problems.ledger import Ledger
from fairocp.problems.problem1_offline import HorizonProblem
from fairocp.scenario.schema import Initial, Lookahead
from fairocp.scenario.system import Case, System
from fairocp.search.random_search import BREACH_PENALTY, families, tune

FAIRNESS_WINDOWS, EMPTYINGS = 1.5, 4
"""A plan sees its own spending leave the fairness window, and has room for several pulses."""
FEWEST_WINDOWS, MOST_WINDOWS, MOST_WINDOWS_TO_RAMP = 20, 150, 400
"""Shorter plans cost no less to make, and longer ones earn no more: see the horizon study."""
PLANS_A_HORIZON = 3
"""Only the first third of a plan is used, since its end spends as if there were no future."""

POINTS = 2
ITERATIONS = 30
"""From a tuned rule, Ipopt has most of its gain by then, and the guard mends the rest."""
FIRST_ROUNDS, LATER_ROUNDS = 4, 2
"""Of the random search. Later plans go on from the last one's best settings."""

RATE_LIMITED_MARGIN = 0.02
"""The share of each limit that a plan leaves when rate limits keep the guard from acting fast."""
RATE_SHARE = 0.9
"""Of each rate limit, the share that a plan may use. The rest is for catching up with it."""


class Spans(NamedTuple):
    """In decision windows."""

    plan: int
    between_plans: int


def spans(system: System, settings: Lookahead) -> Spans:
    between = max(round((settings.replan or 0.0) / system.step), 1)
    if settings.horizon is None:
        windows = round(max(_natural_length(system), between))
    else:
        windows = max(round(settings.horizon / system.step), 1)
    if windows > MAX_PLAN_WINDOWS:
        raise InputError(
            f"lookahead.horizon spans {windows:,} windows; the limit is {MAX_PLAN_WINDOWS:,}"
        )
    return Spans(windows, between if settings.replan else max(windows // PLANS_A_HORIZON, 1))


def _natural_length(system: System) -> float:
    """The windows that a plan needs to find pulses, and to ramp a control up and down again."""
    control, moves = system.control, system.largest_moves
    for_pulses = EMPTYINGS * system.capacity / system.service_scale / system.step
    plain = min(max(FAIRNESS_WINDOWS * system.lag, for_pulses, FEWEST_WINDOWS), MOST_WINDOWS)
    ramp = max(
        (control.price_max - control.price_min) / moves.price,
        control.admission_max / moves.admission,
    )
    return max(plain, min(2 * ramp, MOST_WINDOWS_TO_RAMP))


class Situation(NamedTuple):
    """Where a plan starts, and what it expects. Arrays have an entry for each planned class."""

    time: float
    initial: Initial
    waiting: Array
    arrivals: Array
    service_rate: float
    ledger: Ledger


class Plan(NamedTuple):
    """A run on a model plant, and what a user's constraints mean for following it."""

    run: Plant
    broken: Sequence[str] = ()
    """The user's constraints that even this plan breaks."""
    unsolved: bool = False
    """Whether Ipopt failed, so that this is only a guess."""
    longest_queue: float = math.inf
    may_adjust_admission: bool = True


Schedule = tuple[Array, Array]
"""Prices and admission rates."""


class RulePlanner:
    """What both planners share: the system with its margins, and starts from feedback rules."""

    def __init__(
        self, system: System, classes: Sequence[int], fairness_margin: float = 0.0
    ) -> None:
        margin = RATE_LIMITED_MARGIN * system.rate_limited
        finite = math.isfinite(system.threshold)
        self._spare = max(margin, fairness_margin) * system.threshold if finite else 0.0
        rate_limits = ("price_rate_limit", "admission_rate_limit")
        slower = {
            name: RATE_SHARE * limit
            for name in rate_limits
            if (limit := getattr(system.control, name))
        }
        self._system = dataclasses.replace(
            system,
            classes=tuple(system.classes[i] for i in classes),
            control=system.control.model_copy(update=slower),
            capacity=system.capacity * (1 - margin),
            threshold=system.threshold - self._spare,
        )
        self._elites: dict[str, Array] = {}

    def reset(self) -> None:
        self._elites = {}

    def plan(self, now: Situation, rest: Schedule | None) -> Plan | None:
        """None if there is nothing to follow. `rest` is what is left of the last plan."""
        raise NotImplementedError

    def _case(self, now: Situation) -> Case:
        system = self._system.starting_at(now.initial, now.waiting)
        return Case(system, now.arrivals, np.full(len(now.arrivals), now.service_rate))

    def _tuned_rules(self, case: Case, ledger: Ledger) -> list[Schedule]:
        schedules = []
        for name, family in families(case).items():
            elite = self._elites.get(name)
            rounds = FIRST_ROUNDS if elite is None else LATER_ROUNDS
            tuned = tune(case, family, rounds, ledger=ledger, elite=elite)
            self._elites[name] = tuned.elite
            schedules.append((tuned.prices, tuned.admissions))
        return schedules

    def _leave_margins(self, problem: HorizonProblem, now: Situation) -> None:
        problem.model.service.capacity.set_value(max(self._system.capacity, now.initial.queue))
        problem.draw_in(capacity=0.0, fairness=self._spare)


class Planner(RulePlanner):
    """Plans for a few of the system's `classes`, which stand for all of them."""

    def __init__(self, system: System, classes: list[int], windows: int, route: Route) -> None:
        super().__init__(system, classes)
        empty = Case(self._system, np.zeros((windows, len(classes))), np.zeros(windows))
        self._problem = HorizonProblem(empty, POINTS)
        self._solver = ipopt.bind(self._problem.model, route, tuning.ROUGHLY)

    def plan(self, now: Situation, rest: Schedule | None) -> Plan | None:
        case, problem = self._case(now), self._problem

        # Without rate limits the guard trims a breach at once, at about its own size in revenue.
        penalty = BREACH_PENALTY if case.system.rate_limited else 1

        def score(plant: Plant) -> float:
            return float(plant.revenue[-1] / (1 + penalty * worst_breach(plant, now.ledger)))

        schedules = self._tuned_rules(case, now.ledger)
        if rest is not None and len(rest[0]) and case.system.rate_limited:
            schedules.append(padded(rest, case.windows))
        guess = max((Plant.replay(case, *schedule) for schedule in schedules), key=score)
        problem.load(case, now.ledger)
        self._leave_margins(problem, now)
        problem.start_from(guess)
        if not self._solver.solve(iterations=ITERATIONS).has_point:
            return None
        # An iterate at the end of the budget is judged as any guess is: by running it.
        return Plan(max(guess, Plant.replay(case, *problem.controls()), key=score))


def padded(schedule: Schedule, windows: int) -> Schedule:
    """Brought to a length, by holding its last controls."""
    prices, admissions = schedule
    kept = np.minimum(np.arange(windows), len(prices) - 1)
    return prices[kept], admissions[kept]


def worst_breach(plant: Plant, ledger: Ledger) -> float:
    """The largest share by which a plan passes a limit at the decision times."""
    system = plant.system
    (past,) = ledger.remaining()
    spent = np.concatenate([-past[:-1], plant.spent[:, 0]])
    times = np.arange(len(spent))
    unfairness = spent - np.interp(times - system.lag, times, spent)
    fullest = plant.queue[1:].max() / system.capacity
    least_fair = unfairness[len(past) :].max() / (system.threshold or 1e-9)
    return float(max(fullest, least_fair, 1.0) - 1)
