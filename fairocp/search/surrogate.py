"""A quick surrogate of the plant that runs many feedback rules side by side.

It steps the compiled window model, and only ever proposes starts: no reported figure comes from it.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.model.compiled import (
    Numbers,
    clipped,
    exposure_of,
    floats,
    on_a_level,
    queue_after,
    rates_at,
    staying,
)
from fairocp.model.compiling import compiled
from fairocp.model.controls import Schedule
from fairocp.model.fairness import Caution
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case

CAPACITY_GRACE = 1.01
"""An overflow within the surrogate's own error is not counted; repair removes it cheaply."""
BRAKING_SHARE = 0.9
"""Of the fastest admission that can still stop in time, to allow for the surrogate's error."""
ALMOST_ALL = 1 - 1e-9
"""No finite rate admits everyone."""

_spendable = compiled(Caution.spendable)

GRID_POINTS = 41
"""Prices at which a nonlinear dropout curve is tabulated: steps of 2.5% of the range."""
FAIRNESS_GRACE = 0.003
"""A breach within the surrogate's own error is not counted; repair removes it cheaply."""


class BatchState(NamedTuple):
    """Each array has a row for each rule."""

    waiting: Array
    """By queue, as in `Numbers`."""
    owed: Array
    """Under a quote, by class."""
    backlog: Array
    """As it was posted when the window opened."""
    queue: Array
    price: Array
    admission: Array
    """With `price`, the last window's controls; NaN before the first, unless they are given."""
    cost: Array
    """What the last window added to each fairness index."""
    spent: Array
    """What has been added to each index (rule, decision time, index). The times wrap round."""
    whole_room: Array
    """What the open window may add to each index."""
    room: Array
    """The same, less what caution keeps back."""
    revenue: Array
    costs_so_far: Array
    """Of waiting and dropouts, in money."""
    breach: Array
    """The sum over the windows of the excess over each limit."""
    wanted_price: Array
    wanted_admission: Array
    exposure: Array
    budget: Array
    """With `exposure`, what `affordable` reads: ∫ x of each queue, and a limit for each index."""


class Budgeting(NamedTuple):
    """How the fairness limit is kept."""

    past: Array
    """As `Ledger.remaining`."""
    grace: float
    """The share of θ by which it may be passed."""
    cautious: bool
    caution: Caution


@compiled
def open_window(case: Numbers, budgeting: Budgeting, batch: BatchState, k: int) -> None:
    depth, times = math.ceil(case.lag), batch.spent.shape[1]
    for rule in range(len(batch.queue) if len(case.rates) > 1 else 0):
        batch.backlog[rule] = 0.0
        for i in range(case.classes):
            batch.backlog[rule] += batch.waiting[rule, i]
    for m in range(batch.room.shape[1]):
        heaviest = 0.0
        for i in range(case.weights.shape[2]):
            heaviest = max(heaviest, case.weights[k, m, i])
        for rule in range(len(batch.queue)):
            room = case.threshold - batch.spent[rule, k % times, m]
            # T_I before the window's end lies between two decision times, so interpolate.
            for later in range(2):
                then = k + 1 - depth + later
                share = depth - case.lag if later else 1 - depth + case.lag
                if then < 0:
                    room -= share * budgeting.past[m, then + depth]
                elif share:
                    room += share * batch.spent[rule, min(then, k) % times, m]
            batch.whole_room[rule, m] = batch.room[rule, m] = room
            if budgeting.cautious:
                batch.room[rule, m] = _spendable(budgeting.caution, room, heaviest + TINY)


@compiled
def hold_wanted(case: Numbers, budgeting: Budgeting, batch: BatchState, k: int) -> None:
    """Run window k under the wanted controls, as far as the rate limits and the levels allow."""
    indices, times = batch.cost.shape[1], batch.spent.shape[1]
    now, then = k % times, (k + 1) % times
    lowest_price = on_a_level(case, case.price_min)
    for rule in range(len(batch.queue)):
        price = _within(batch.wanted_price[rule], batch.price[rule], case.price_move)
        batch.price[rule] = price = on_a_level(case, price)
        batch.admission[rule] = admission = _within(
            batch.wanted_admission[rule], batch.admission[rule], case.admission_move
        )
        admitted = admission * _drain(case, batch, k, rule)
        if math.isnan(case.first_quote):
            batch.revenue[rule] += price * admitted

        queue, _, _ = queue_after(case, k, batch.queue[rule], admitted)
        batch.queue[rule] = min(queue, case.capacity)

        # The guard never refuses the lowest price.
        room = batch.whole_room if price <= lowest_price else batch.room
        overspent = 0.0
        for m in range(indices):
            cost = batch.cost[rule, m]
            batch.spent[rule, then, m] = batch.spent[rule, now, m] + cost
            overspent = max(overspent, cost - room[rule, m] - budgeting.grace * case.threshold)
        batch.breach[rule] += max(queue / case.capacity - CAPACITY_GRACE, 0.0) + overspent


@compiled
def _within(wanted: float, before: float, move: float) -> float:
    return wanted if math.isnan(before) else clipped(wanted, before - move, before + move)


@compiled
def _drain(case: Numbers, batch: BatchState, k: int, rule: int) -> float:
    """Move one rule's demand queues through the window, and book the costs. Returns ∫ z."""
    for m in range(batch.cost.shape[1]):
        batch.cost[rule, m] = 0.0
    total = 0.0
    for i in range(batch.waiting.shape[1]):
        balking, dropout = rates_at(case, batch.price[rule], batch.backlog[rule], i)
        waiting, joining = batch.waiting[rule, i], case.arrivals[k, i] * (1 - balking)
        drain = dropout + batch.admission[rule]
        exposure, _, _ = exposure_of(waiting, joining, drain)
        batch.waiting[rule, i] = max(waiting + joining - drain * exposure, 0.0)
        lost = case.arrivals[k, i] * balking + dropout * exposure
        for m in range(batch.cost.shape[1]):
            batch.cost[rule, m] += case.weights[k, m, i] * (lost + case.waiting_weight * exposure)
        if i >= case.classes:
            continue
        batch.costs_so_far[rule] += case.waiting_cost * exposure + case.dropout_cost * lost
        if not math.isnan(case.first_quote):
            booked = batch.price[rule] * joining
            owing, _, _ = exposure_of(batch.owed[rule, i], booked, drain)
            batch.owed[rule, i] += booked - drain * owing
            batch.revenue[rule] += batch.admission[rule] * owing
        total += exposure
    return total


@compiled
def expose(
    case: Numbers, batch: BatchState, k: int, rule: int, price: float, admission: float
) -> float:
    """Set `exposure` to about what these controls would make it. Returns ∫ z."""
    total = TINY
    for i in range(batch.waiting.shape[1]):
        balking, dropout = rates_at(case, price, batch.backlog[rule], i)
        mean_waiting = batch.waiting[rule, i] + case.arrivals[k, i] * (1 - balking) / 2
        batch.exposure[rule, i] = mean_waiting * staying(dropout + admission)
        total += batch.exposure[rule, i] if i < case.classes else 0.0
    return total


@compiled
def harm_at(case: Numbers, batch: BatchState, k: int, rule: int, price: float, i: int) -> float:
    """The harm that this price would do in queue i, with the present `exposure`."""
    balking, dropout = rates_at(case, price, batch.backlog[rule], i)
    return case.arrivals[k, i] * balking + batch.exposure[rule, i] * (dropout + case.waiting_weight)


@compiled
def affordable(case: Numbers, batch: BatchState, k: int, rule: int) -> float:
    """The highest price at which `exposure` costs no more than `budget`."""
    span = case.price_max - case.price_min
    steps = len(case.dropouts) - 1
    below, above = 0, steps
    at_below = _excess(case, batch, k, rule, case.price_min)
    at_above = _excess(case, batch, k, rule, case.price_max)
    while above - below > 1 and at_below <= 0 < at_above:
        middle = (below + above) // 2
        excess = _excess(case, batch, k, rule, case.price_min + span * middle / steps)
        if excess > 0:
            above, at_above = middle, excess
        else:
            below, at_below = middle, excess
    share = clipped(-at_below / max(at_above - at_below, TINY), 0.0, 1.0)
    return on_a_level(case, case.price_min + span * (below + share * (above - below)) / steps)


@compiled
def _excess(case: Numbers, batch: BatchState, k: int, rule: int, price: float) -> float:
    excess = -math.inf
    for m in range(batch.budget.shape[1]):
        cost = 0.0
        for i in range(batch.exposure.shape[1]):
            cost += case.weights[k, m, i] * harm_at(case, batch, k, rule, price, i)
        excess = max(excess, cost - batch.budget[rule, m])
    return excess


@compiled
def rate_to_admit(users: float, available: float) -> float:
    return -math.log1p(-clipped(users / available, 0.0, ALMOST_ALL))


@compiled
def stoppable(case: Numbers, served: float, space: float, available: float) -> float:
    """The highest admission rate that can still fall to the service's before `space` is used up."""
    if case.admission_move == math.inf:
        return case.admission_max
    braking = math.sqrt(2 * case.admission_move * max(space, 0.0) / available)
    return min(served / available + braking * BRAKING_SHARE, case.admission_max)


@compiled
def want_queues(case: Numbers, batch: BatchState, k: int, targets: Array) -> None:
    """Want the admission rates that bring q to the targets in this window, if they can brake."""
    for rule in range(len(targets)):
        target, queue = targets[rule], batch.queue[rule]
        available = expose(case, batch, k, rule, batch.wanted_price[rule], 0.0)
        busy = min((queue + target) / 2 / case.critical_queue, 1.0) if target > 0 else 0.0
        served, space = case.service_rates[k] * busy, target - queue
        batch.wanted_admission[rule] = min(
            rate_to_admit(space + served, available), stoppable(case, served, space, available)
        )


class Surrogate:
    """`batch` has each rule's state. `open` begins a window, and `hold` or `steer` ends it."""

    def __init__(
        self,
        case: Case,
        ledger: Ledger,
        rules: int,
        *,
        fairness_grace: float = FAIRNESS_GRACE,
    ) -> None:
        self.case, self.system = case, case.system
        self.numbers, caution = Numbers.of(case, GRID_POINTS), case.system.fairness.caution
        self.budgeting = Budgeting(
            past=floats(ledger.remaining()),
            grace=float(fairness_grace),
            cautious=caution is not None,
            caution=Caution._make(map(float, caution or (0, 1, 0))),
        )
        self.restart(rules)

    def restart(self, rules: int) -> None:
        """Go back to time 0."""
        system, indices = self.system, len(self.budgeting.past)
        remembered = min(math.ceil(system.lag), self.case.windows) + 1
        self.window = -1
        self.batch = BatchState(
            waiting=np.tile(self.numbers.waiting, (rules, 1)),
            owed=np.tile(system.initial_waiting * system.first_quote, (rules, 1)),
            backlog=np.zeros(rules),
            queue=np.full(rules, self.numbers.queue),
            price=np.empty(rules),
            admission=np.empty(rules),
            spent=np.zeros((rules, remembered, indices)),
            exposure=np.zeros((rules, len(self.numbers.waiting))),
            **{
                name: np.zeros((rules, indices))
                for name in ("cost", "whole_room", "room", "budget")
            },
            **{name: np.zeros(rules) for name in ("revenue", "costs_so_far", "breach")},
            wanted_price=np.zeros(rules),
            wanted_admission=np.zeros(rules),
        )
        self.come_from(system.initial.price, system.initial.admission)

    def come_from(self, price: float | None, admission: float | None) -> None:
        """Set the last window's controls. One that is None may go anywhere next."""
        self.batch.price[:] = math.nan if price is None else price
        self.batch.admission[:] = math.nan if admission is None else admission * self.system.step

    def open(self, k: int) -> None:
        self.window = k
        open_window(self.numbers, self.budgeting, self.batch, k)

    def hold(self) -> Schedule:
        """Run the window under the wanted controls, and return them as the limits left them."""
        hold_wanted(self.numbers, self.budgeting, self.batch, self.window)
        return self.batch.price.copy(), self.rates_of(self.batch.admission)

    def steer(self, prices: Array, queues: Array) -> Schedule:
        """Run the window at these prices, admitting so as to reach these service queues."""
        self.batch.wanted_price[:] = prices
        want_queues(self.numbers, self.batch, self.window, floats(queues))
        return self.hold()

    def rates_of(self, admissions: Array) -> Array:
        """A kernel's admission rates, in the scenario's unit of time."""
        return np.minimum(admissions / self.system.step, self.system.control.admission_max)

    def correct(self, waiting: Array, queue: float, cost: Array) -> None:
        """Put what was measured in place of a single rule's last window.

        `waiting` has each class's queue, and then each trickle if they are counted.
        """
        batch = self.batch
        batch.spent[0, (self.window + 1) % batch.spent.shape[1]] += cost - batch.cost[0]
        batch.waiting[0], batch.queue[0], batch.cost[0] = waiting, queue, cost

    def select(self, rules: Array) -> None:
        """Go on with these rules alone, each as often as it is named."""
        self.batch = BatchState._make(state[rules] for state in self.batch)

    def backlogs(self) -> Array:
        """Each rule's z."""
        return np.asarray(self.batch.waiting[:, : self.numbers.classes].sum(1))

    def costs(self) -> Array:
        """Each rule's costs, if its run ended now."""
        return self.batch.costs_so_far + self.numbers.unserved_cost * self.backlogs()

    def merits(self, *, final: bool = False) -> Array:
        """Each rule's objective. Until the end, the quotes count that can soon be served."""
        batch, system = self.batch, self.system
        merits = batch.revenue - self.costs()
        if final or not system.quoted:
            return np.asarray(merits)
        served = self.numbers.service_rates[self.window] * system.posting.in_view
        room = system.capacity - batch.queue + served
        collected = np.minimum(room / (self.backlogs() + TINY), 1.0)
        return np.asarray(merits + batch.owed.sum(1) * collected)

    def remaining(self) -> Array:
        """As `Ledger.remaining`, for each rule, before the open window has been run."""
        k, spent, past = self.window, self.batch.spent, self.budgeting.past
        then = k - (past.shape[1] - 1) + np.arange(past.shape[1])
        of_past = past[:, np.minimum(then + past.shape[1] - 1, past.shape[1] - 1)]
        times = spent.shape[1]
        since = spent[:, k % times, None] - spent[:, then.clip(0) % times]
        return np.asarray(since.transpose(0, 2, 1) + of_past)

    def still_counted(self) -> Array:
        """The mean over the coming T_I of what each rule's spending so far will count in I."""
        spent, now = self.batch.spent, self.window + 1
        earlier = min(now, spent.shape[1] - 1)
        latest = spent[:, now % spent.shape[1]]
        return np.asarray((latest - (spent.sum(1) - latest) / earlier).max(1))
