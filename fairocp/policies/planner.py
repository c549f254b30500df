"""`lookahead`'s planner: Problem 1 over a receding horizon, built once and solved for each plan.

A random search over feedback rules gives a start, and Ipopt improves it for a few iterations.
Whichever of the two does better on a model of the plant becomes the plan. See docs/lookahead.md.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.limits import MAX_PLAN_WINDOWS
from fairocp.plant.simulator import Plant
from fairocp.problems.ledger import Ledger
from fairocp.problems.problem1_offline import HorizonProblem, elements_for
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

    initial: Initial
    waiting: Array
    arrivals: Array
    service_rate: float
    ledger: Ledger


class Planner:
    """Plans for a few of the system's `classes`, which stand for all of them."""

    def __init__(self, system: System, classes: list[int], windows: int, route: Route) -> None:
        margin = RATE_LIMITED_MARGIN * system.rate_limited
        self._spare = margin * system.threshold if math.isfinite(system.threshold) else 0.0
        rate_limits = ("price_rate_limit", "admission_rate_limit")
        slower = {
            name: RATE_SHARE * limit
            for name in rate_limits
            if (limit := getattr(system.control, name))
        }
        self._system = system = dataclasses.replace(
            system,
            classes=tuple(system.classes[i] for i in classes),
            control=system.control.model_copy(update=slower),
            capacity=system.capacity * (1 - margin),
            threshold=system.threshold - self._spare,
        )
        self._problem = HorizonProblem(system, windows, POINTS, elements_for(system))
        self._solver = ipopt.bind(self._problem.model, route, tuning.ROUGHLY)
        self.reset()

    def reset(self) -> None:
        self._elites: dict[str, Array] = {}

    def plan(self, now: Situation, rest: tuple[Array, Array] | None) -> Plant | None:
        """The plan as a run on a model plant, or None if Ipopt fails.

        `rest` has the prices and the admission rates that are left of the last plan.
        """
        system = self._system.starting_at(now.initial, now.waiting)
        case = Case(system, now.arrivals, np.full(len(now.arrivals), now.service_rate))

        def score(plant: Plant) -> float:
            return _score(plant, now.ledger)

        guess = max(self._guesses(case, now.ledger, rest), key=score)
        problem = self._problem
        problem.load(case, now.ledger)
        problem.model.service.capacity.set_value(max(system.capacity, now.initial.queue))
        problem.draw_in(capacity=0.0, fairness=self._spare)
        problem.start_from(guess)
        if not self._solver.solve(iterations=ITERATIONS).has_point:
            return None
        # An iterate at the end of the budget is judged as any guess is: by running it.
        return max(guess, Plant.replay(case, *problem.controls()), key=score)

    def _guesses(self, case: Case, ledger: Ledger, rest: tuple[Array, Array] | None) -> list[Plant]:
        guesses = []
        for name, family in families(case).items():
            elite = self._elites.get(name)
            rounds = FIRST_ROUNDS if elite is None else LATER_ROUNDS
            tuned = tune(case, family, rounds, ledger=ledger, elite=elite)
            self._elites[name] = tuned.elite
            guesses.append(Plant.replay(case, tuned.prices, tuned.admissions))
        if rest is not None and case.system.rate_limited:
            prices, admissions = rest
            if len(prices):
                padding = 0, case.windows - len(prices)
                padded = np.pad(prices, padding, "edge"), np.pad(admissions, padding, "edge")
                guesses.append(Plant.replay(case, *padded))
        return guesses


def _score(plant: Plant, ledger: Ledger) -> float:
    """Revenue, less a penalty for the worst breach of a limit at the decision times."""
    system = plant.system
    (past,) = ledger.remaining()
    spent = np.concatenate([-past[:-1], plant.spent[:, 0]])
    times = np.arange(len(spent))
    unfairness = spent - np.interp(times - system.lag, times, spent)
    fullest = plant.queue[1:].max() / system.capacity
    least_fair = unfairness[len(past) :].max() / (system.threshold or 1e-9)
    breach = max(fullest, least_fair, 1.0) - 1
    # Without rate limits the guard trims a breach at once, and at about its own size in revenue.
    penalty = BREACH_PENALTY if system.rate_limited else 1
    return float(plant.revenue[-1] / (1 + penalty * breach))
