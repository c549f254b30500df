"""Bounds on the demand queues and the controls that hold in every covered run.

A backlog that no policy can avoid limits the controls, and lower controls in turn leave a larger
backlog. One pass through the windows follows both. These are claims 2 and 3 of docs/bound.md.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.bound.ratios import counting, everyone
from fairocp.model import flows
from fairocp.model.service import ServiceLaw
from fairocp.model.system import TOLERANCE, Case, System

ROOT_TOLERANCE = 1e-10
"""How closely a control's limit is located, as a share of the range that is searched."""
ROOT_MARGIN = 1e-9
"""Added to that limit, so that it errs on the safe side by more than the tolerance."""
COARSE_ROOT = 1e-4
"""A limit below this share of the range has too few digits, so the range is narrowed."""
NARROWINGS = 10
"""Each narrows the range by up to 1 / ROOT_MARGIN, so this many cover any real backlog."""
ROUNDING = 1e-11
"""The relative error allowed for in the plant's formulas, which lose up to four of their digits."""


class Drains(NamedTuple):
    """The least and the most that f_i(p) + α can be, for each class."""

    slowest: Array
    fastest: Array


class Reach(NamedTuple):
    """What no covered run can leave."""

    low: Array
    """The least that x_i can be, by decision time and class."""
    high: Array
    """The most that x_i can be."""
    prices: Array
    """The highest price in each window."""
    admissions: Array
    """The highest admission rate in each window."""
    backlog: Array
    """The least that z can be, by decision time."""
    population: Array
    """The least that z + q can be."""


def drains(system: System, most_waiting: float = 0.0) -> Drains:
    control = system.control
    return Drains(
        slowest=system.behaviour.dropout(control.price_min),
        fastest=system.behaviour.dropout(control.price_max, most_waiting) + control.admission_max,
    )


def longest_queue(system: System) -> float:
    """q_max, with the tolerance by which runs are judged."""
    return system.capacity * (1 + TOLERANCE)


def service_laws(case: Case) -> list[ServiceLaw]:
    """Each window's μ(q), counted in users per window."""
    system = case.system
    return [
        ServiceLaw(rate * system.step, system.critical_queue)
        for rate in case.service_rates.tolist()
    ]


def most_served(case: Case) -> Array:
    """The most users that each window can serve."""
    full = longest_queue(case.system)
    return np.array([law.rate(full) for law in service_laws(case)])


def reach(case: Case, population: Array | None = None) -> Reach:
    """`population` is a floor under z + q that is known already.

    A price that must be held is capped by a whole hold's dropouts, from a first pass.
    """
    known = np.zeros(case.windows + 1) if population is None else population
    found = _reach(case, np.full(case.windows, case.system.control.price_max), known)
    if case.system.posting.hold == 1:
        return found
    return _reach(case, _held_price_caps(case, found), known)


def _held_price_caps(case: Case, found: Reach) -> Array:
    posting = case.system.posting
    caps = [_highest_held_price(case, found, hold) for hold in posting.spans(case.windows)]
    return np.array(caps)[posting.holds(case.windows)]


def _highest_held_price(case: Case, found: Reach, hold: range) -> float:
    """The highest price whose dropouts from a hold's start on need not exceed θ."""
    system, step = case.system, case.system.step
    windows = hold[: math.floor(system.lag)]
    # With equal weights, a higher price loses more users in all, though fewer in a late window.
    least_weights = counting(case).least[windows].min(0, initial=math.inf)

    def least_unfairness(price: float) -> float:
        waiting = found.low[hold.start]
        dropped = np.zeros(len(waiting))
        for k in windows:
            flow = system.behaviour.flow(
                waiting, case.arrivals[k], price, found.admissions[k], found.backlog[k]
            )
            dropped, waiting = dropped + flow.lost(step), flow.waiting(step)
        return float((least_weights @ dropped).max()) / system.fairness.window

    highest = float(found.prices[hold].min())
    if not windows:
        return highest
    budget = system.threshold + TOLERANCE
    return _highest(least_unfairness, budget, system.control.price_min, highest)


def _reach(case: Case, price_caps: Array, known: Array) -> Reach:
    system, step = case.system, case.system.step
    capacity = longest_queue(system)
    served = most_served(case)
    behaviour, (lowest, highest) = system.behaviour, system.full_range
    found = Reach(
        low=np.tile(system.initial_waiting, (case.windows + 1, 1)),
        high=np.tile(system.initial_waiting, (case.windows + 1, 1)),
        prices=np.empty(case.windows),
        admissions=np.empty(case.windows),
        backlog=np.full(case.windows + 1, system.initial_waiting.sum()),
        population=np.full(case.windows + 1, system.initial_waiting.sum() + system.initial.queue),
    )
    least_backlog = float(system.initial_waiting.sum())
    least_queue = system.initial.queue
    population = _LeastPopulation(case, served)

    for k, (arrivals, law) in enumerate(zip(case.arrivals, service_laws(case), strict=True)):
        room = capacity - least_queue + served[k]
        low, most_backlog = found.low[k], float(found.high[k].sum())
        thinnest = behaviour.flow(low, arrivals, highest.price, 0.0, most_backlog)
        admission = _highest_admission(system, thinnest, least_backlog, room)
        price = min(_highest_price(case, k, low, least_backlog, admission), price_caps[k])
        price = float(system.posting.round_down(price))
        found.prices[k] = price
        found.admissions[k] = admission

        fastest = behaviour.flow(low, arrivals, price, admission, most_backlog)
        slowest = behaviour.flow(found.high[k], arrivals, lowest.price, 0.0, least_backlog)
        found.low[k + 1], found.high[k + 1] = fastest.waiting(step), slowest.waiting(step)

        joining, drain = fastest.arrivals.sum(), fastest.drain.max()
        as_one_class = flows.waiting(np.array(least_backlog), joining, drain, step)
        least_backlog = max(float(as_one_class), found.low[k + 1].sum())
        least_queue = law.least_left(least_queue, 1.0)
        least_present = population.advance(max(least_backlog + least_queue, known[k + 1]))
        found.population[k + 1] = least_present
        found.backlog[k + 1] = least_backlog = max(least_backlog, least_present - capacity)
    return found


def most_revenue(case: Case, found: Reach | None = None) -> float:
    """Claim 16, a bound in closed form: the highest price from everyone who comes and finds room.

    The controls' limits in `found`, if it is at hand, make it tighter.
    """
    system = case.system
    room = longest_queue(system) * (1 + ROUNDING) - system.initial.queue + most_served(case).sum()
    admitted = min(everyone(case), room)
    bound = system.control_range.high.price * admitted
    if system.quoted:
        bound = max(bound, system.first_quote * admitted)
    elif found is not None:
        most_waiting = np.maximum(found.high[:-1], found.high[1:]).sum(1)
        by_window = found.prices @ (found.admissions * system.step * most_waiting)
        bound = min(found.prices.max() * admitted, by_window)
    return float(bound * (1 + ROUNDING))


class _LeastPopulation:
    """A lower bound on z + q at each decision time.

    Over a fairness window it grows by at least the arrivals, less the most that can be served and
    the most that the fairness limit lets drop out.
    """

    def __init__(self, case: Case, served: Array) -> None:
        system = case.system
        self._span = math.floor(system.lag)
        self._budget = (system.threshold + TOLERANCE) * system.fairness.window
        self._unserved = np.append(0.0, np.cumsum(case.arrivals.sum(1) * system.step - served))
        self._least_weights = counting(case).lightest
        self._bounds = [float(system.initial_waiting.sum()) + system.initial.queue]

    def advance(self, known: float) -> float:
        """The bound at the next decision time, where z + q is already `known` to be that high."""
        now = len(self._bounds)
        then = max(now - self._span, 0)
        bound = known
        if self._span and (weight := self._least_weights[then:now].min()) > 0:
            without_dropouts = self._bounds[then] + self._unserved[now] - self._unserved[then]
            bound = max(known, without_dropouts - self._budget / weight)
        self._bounds.append(bound)
        return bound


def _highest(load: Callable[[float], float], limit: float, low: float, high: float) -> float:
    """A control in [low, high], at or just above where a rising `load` passes `limit`."""
    surely_over = limit * (1 + ROUNDING)
    if load(high) <= surely_over:
        return high
    if (least := load(low)) > surely_over:
        return low
    target = max(limit, least)
    for _ in range(NARROWINGS):
        root = brentq(lambda control: load(control) - target, low, high, xtol=ROOT_TOLERANCE * high)
        # Where the load is nearly flat, rounding alone can move the root far.
        margin = ROOT_MARGIN * high
        while root + margin < high and load(root + margin) <= surely_over:
            margin *= 2
        coarse = root + margin < COARSE_ROOT * high
        high = min(float(root) + margin, high)
        if not coarse:
            break
    return high


def _highest_admission(system: System, thinnest: flows.Flow, backlog: float, room: float) -> float:
    """The highest α that need not admit more than `room` users, even from the `thinnest` queues."""
    step, highest = system.step, system.control.admission_max
    waiting, arrivals, rates = thinnest.start, thinnest.arrivals, thinnest.dropout
    if highest * (backlog + arrivals.sum() * step) * step <= room:
        return highest

    def least_admitted(admission: float) -> float:
        drain = rates + admission
        by_class = flows.exposure(waiting, arrivals, drain, step).sum()
        as_one_class = flows.exposure(np.array(backlog), arrivals.sum(), drain.max(), step)
        return admission * float(max(by_class, as_one_class))

    return _highest(least_admitted, room, 0.0, highest)


def _highest_price(case: Case, k: int, waiting: Array, backlog: float, admission: float) -> float:
    """The highest price whose dropouts in this window alone need not exceed the fairness limit."""
    system, control = case.system, case.system.control
    inherited = system.initial.unfairness * max(1 - (k + 1) / system.lag, 0)
    budget = system.threshold + TOLERANCE - inherited
    span = min(system.step, system.fairness.window)

    def least_unfairness(price: float) -> float:
        flow = system.behaviour.flow(waiting, case.arrivals[k], price, admission, backlog)
        dropped = flow.lost(span)
        return float((counting(case).least[k] @ dropped).max()) / system.fairness.window

    return _highest(least_unfairness, budget, control.price_min, control.price_max)
