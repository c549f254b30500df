"""`lookahead`'s planner: Problem 1 over a receding horizon, built once and solved for each plan.

A random search over feedback rules gives a start, and Ipopt improves it for a few iterations.
Whichever of the two does better on a model of the plant becomes the plan. See docs/lookahead.md.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.control.following import Following, follow
from fairocp.control.step import Proposal
from fairocp.errors import InputError
from fairocp.limits import MAX_PLAN_WINDOWS
from fairocp.model.controls import Schedule
from fairocp.model.fairness import Caution
from fairocp.model.ledger import Ledger
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.ocp.problem1 import HorizonProblem
from fairocp.plant.fluid import Plant
from fairocp.scenario.schema import Lookahead
from fairocp.search.posted import search
from fairocp.search.steady import steady_price
from fairocp.search.tuning import BREACH_PENALTY, Family, Tuned, families, tune

FAIRNESS_WINDOWS, EMPTYINGS = 1.5, 4
"""A plan sees its own spending leave the fairness window, and has room for several pulses."""
TRICKLE_WINDOWS, TRICKLE_PLANS = 2, 8
"""For pulses under `worst_user`, plans are longer and more frequent. In overload that gains 3%."""
FEWEST_WINDOWS, MOST_WINDOWS, MOST_WINDOWS_TO_RAMP = 20, 150, 400
"""Shorter plans cost no less to make, and longer ones earn no more: see the horizon study."""
PLANS_A_HORIZON = 3
"""Only the first third of a plan is used, since its end spends as if there were no future."""
SEASONAL_REACH = 2.5
"""A seasonal forecast sees the next peak coming, so its plans are this much longer."""
HOLDS_A_PLAN = 7
"""Prices alternate between high and low. With fewer pairs in view, a plan undervalues shedding
users early; and with an odd number, a plan that opens with a high price ends on one."""

POINTS = 2
ITERATIONS = 30
"""From a tuned rule, Ipopt has most of its gain by then, and the guard mends the rest."""
FIRST_ROUNDS, LATER_ROUNDS = 4, 2
"""Of the random search. Later plans go on from the last one's best settings."""

RATE_LIMITED_MARGIN = 0.02
"""The share of each limit that a plan leaves when rate limits keep the guard from acting fast."""
POSTED_MARGIN = 0.025
"""A plan allows for this share more dropouts where the guard could only cut a posted price."""
PROBE = 1e-4
"""A held price stays this share of the range above the lowest. Its few dropouts show the mix, which
the guard would otherwise have to assume the worst of when the next hold begins."""
BEAM_EFFORT = 0.03
"""Of `offline`'s beam search. A plan is short, so this still gives it a wide beam."""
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
    plans = TRICKLE_PLANS if _pulses_trickles(system) else PLANS_A_HORIZON
    usual = max(windows // plans, min(system.posting.in_view, windows))
    if settings.period and settings.horizon is None:
        reach = min(SEASONAL_REACH * windows, settings.period / system.step, MOST_WINDOWS)
        windows = max(windows, round(reach))
    return Spans(windows, between if settings.replan else usual)


def _pulses_trickles(system: System) -> bool:
    return system.fairness.by_trickle and not (system.quoted or system.whole)


def _natural_length(system: System) -> float:
    """The windows that a plan needs to find pulses, and to ramp a control up and down again."""
    control, moves = system.control, system.largest_moves
    for_pulses = EMPTYINGS * system.capacity / system.service_scale / system.step
    periods = TRICKLE_WINDOWS if _pulses_trickles(system) else FAIRNESS_WINDOWS
    plain = min(max(periods * system.lag, for_pulses, FEWEST_WINDOWS), MOST_WINDOWS)
    ramp = max(
        (control.price_max - control.price_min) / moves.price * system.posting.hold,
        control.admission_max / moves.admission,
    )
    hold = system.posting.in_view
    # A held price is chosen with the next few in view, and must be seen to its end in any case.
    return max(
        plain,
        min(max(2 * ramp, HOLDS_A_PLAN * hold), MOST_WINDOWS_TO_RAMP),
        hold,
    )


class Situation(NamedTuple):
    """Where a plan starts, and what it expects. Arrays have an entry for each planned class."""

    time: float
    initial: Initial
    waiting: Array
    arrivals: Array
    service_rate: float
    ledger: Ledger
    overstating: float = 1.0
    """The factor by which the guard will count an expected loss too heavily."""
    caution: Caution | None = None
    trickle: Array | None = None


class Plan(NamedTuple):
    """A run on a model plant, and how to follow it."""

    run: Plant
    broken: Sequence[str] = ()
    """The user's constraints that even this plan breaks."""
    unsolved: bool = False
    """Whether Ipopt failed, so that this is only a guess."""
    longest_queue: float = math.inf
    following: Following = follow
    rule: Callable[[int, Situation], Proposal] | None = None
    """A feedback rule that is applied to each window, in place of following the run."""


class RulePlanner:
    """What the planners share: the system with its margins, and starts from feedback rules."""

    later_rounds = LATER_ROUNDS
    follows_each_class = False
    """Whether it plans for every class, and must `observe` each window."""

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
        if system.posting.levels:
            slower.pop("price_rate_limit", None)  # The next level must stay within reach.
        self._system = dataclasses.replace(
            system.planned_as(classes)[0].with_limit(threshold=system.threshold - self._spare),
            control=system.control.model_copy(update=slower),
            posting=dataclasses.replace(system.posting, hold=system.posting.in_view),
            capacity=system.capacity * (1 - margin),
        )
        self._elites: dict[str, Array] = {}

    def reset(self) -> None:
        self._elites = {}

    def plan_for(self, users: System) -> None:
        """Take its classes in place of those that were planned for."""
        self._system = dataclasses.replace(self._system, classes=users.classes)

    def observe(self, now: Situation) -> None:
        """Learn how the coming window begins."""

    def plan(self, now: Situation, rest: Schedule | None) -> Plan | None:
        """None if there is nothing to follow. `rest` is what is left of the last plan."""
        raise NotImplementedError

    def _case(self, now: Situation) -> Case:
        system = self._system.starting_at(now.initial, now.waiting, now.trickle)
        phase = round(now.time / system.step) % system.posting.hold
        system = dataclasses.replace(
            system, posting=dataclasses.replace(system.posting, phase=phase)
        )
        overbooking = now.overstating * (1 + POSTED_MARGIN) if system.posting.restricted else 1.0
        system = system.with_limit(overbooking=overbooking, caution=now.caution)
        return Case(system, now.arrivals, np.full(len(now.arrivals), now.service_rate))

    def _tuned_rules(self, case: Case, ledger: Ledger) -> list[Schedule]:
        schedules = []
        if case.system.posting.restricted:
            schedules += search(case, effort=BEAM_EFFORT, ledger=ledger)
        if case.system.fairness.waiting_weight:
            schedules.append(steady_price(case, ledger))
        return schedules + [
            (one.prices, one.admissions) for one in self._tune(case, ledger).values()
        ]

    def _tune(self, case: Case, ledger: Ledger) -> dict[Family, Tuned]:
        tuned = {}
        for name, family in families(case).items():
            elite = self._elites.get(name)
            rounds = FIRST_ROUNDS if elite is None else self.later_rounds
            tuned[family] = tune(case, family, rounds, ledger=ledger, elite=elite)
            self._elites[name] = tuned[family].elite
        return tuned

    def _leave_margins(self, problem: HorizonProblem, now: Situation) -> None:
        problem.model.service.capacity.set_value(max(self._system.capacity, now.initial.queue))
        problem.draw_in(capacity=0.0, fairness=self._spare)


class Planner(RulePlanner):
    """Plans for a few of the system's `classes`, which stand for all of them."""

    def __init__(self, system: System, classes: list[int], windows: int, route: Route) -> None:
        if system.posting.hold > 1 and not system.posting.levels:
            low, high = system.control_range
            probe = low.price + PROBE * (high.price - low.price)
            system = system.within(system.control_range.at_prices(probe, high.price))
        super().__init__(system, classes)
        self._windows, self._route = windows, route
        self._build()

    def _build(self) -> None:
        shape = self._windows, len(self._system.classes)
        empty = Case(self._system, np.zeros(shape), np.zeros(self._windows))
        self._problem = HorizonProblem(empty, POINTS)
        self._solver = ipopt.bind(self._problem.model, self._route, tuning.ROUGHLY)

    def plan_for(self, users: System) -> None:
        super().plan_for(users)
        self._build()

    def __getstate__(self) -> dict[str, object]:
        """Each plan fills the model anew, so it is built again and not stored."""
        return {key: one for key, one in vars(self).items() if key not in ("_problem", "_solver")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._build()

    def plan(self, now: Situation, rest: Schedule | None) -> Plan | None:
        case, problem = self._case(now), self._problem
        system = case.system

        def score(plant: Plant) -> float:
            return float(plant.revenue[-1] / (1 + penalty(plant, now.ledger))) - plant.costs

        schedules = self._tuned_rules(case, now.ledger)
        if rest is not None and len(rest[0]) and system.rate_limited and system.posting.hold == 1:
            schedules.append(padded(rest, case.windows))
        guess = max((Plant.replay(case, *schedule) for schedule in schedules), key=score)
        problem.load(case, now.ledger)
        self._leave_margins(problem, now)
        problem.start_from(guess)
        if system.posting.levels or not system.posting.may_change(0):
            # A running price or a level cannot be trimmed to fit the margin, so that gives way.
            excess = min(2 * breaches(guess, now.ledger).fairness, POSTED_MARGIN)
            problem.draw_in(capacity=0.0, fairness=-excess * system.threshold if excess else 0.0)
        with problem.prices_on_levels():
            outcome = self._solver.solve(iterations=ITERATIONS)
        if not outcome.has_point:
            return Plan(guess, unsolved=True) if case.system.posting.restricted else None
        # An iterate at the end of the budget is judged as any guess is: by running it.
        return Plan(max(guess, Plant.replay(case, *problem.postable_controls()), key=score))


def padded(schedule: Schedule, windows: int) -> Schedule:
    """Brought to a length, by holding its last controls."""
    prices, admissions = schedule
    kept = np.minimum(np.arange(windows), len(prices) - 1)
    return prices[kept], admissions[kept]


class Breaches(NamedTuple):
    """The largest share by which a plan passes each limit at the decision times."""

    capacity: float
    fairness: float


def breaches(plant: Plant, ledger: Ledger) -> Breaches:
    system = plant.system
    past = ledger.remaining()
    spent = np.hstack([-past[:, :-1], plant.spent.T])
    times = np.arange(spent.shape[1])
    unfairness = spent - [np.interp(times - system.lag, times, index) for index in spent]
    fullest = plant.queue[1:].max() / system.capacity
    least_fair = unfairness[:, past.shape[1] :].max() / (system.threshold or 1e-9)
    return Breaches(float(max(fullest, 1.0) - 1), float(max(least_fair, 1.0) - 1))


def penalty(plant: Plant, ledger: Ledger) -> float:
    """What a plan's breaches will cost, as a share of its revenue.

    The guard trims a free control at once, which costs about the breach's own size. A control that
    has a rate limit, a hold or levels costs far more to mend.
    """
    system, found = plant.system, breaches(plant, ledger)
    stiff_price = system.rate_limited or system.posting.restricted
    return max(
        found.capacity * (BREACH_PENALTY if system.rate_limited else 1),
        found.fairness * (BREACH_PENALTY if stiff_price else 1),
    )
