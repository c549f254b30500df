"""A new pattern of pulses, by a beam search that earlier schedules' shadow prices guide.

Gradient steps can resize a pulse but not move it. Here each schedule in the beam goes on with each
of a few moves. Of those that end in the same cell of a grid over the service queue and the fairness
spent, only the most promising is kept. See docs/offline.md.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from fairocp.arrays import TINY, Array
from fairocp.model.compiled import Numbers, clipped, dropout_at, exposure_of, floats, queue_after
from fairocp.model.compiling import compiled
from fairocp.model.controls import Schedule
from fairocp.search.ascent import Ascent, Costates

NEWTON_STEPS, CLOSE_ENOUGH = 4, 1e-3
"""Fitting a move to the room in the queue and in the budget. The ascent does the rest."""
GRACE = 0.003
"""The share of θ that a move may overspend unpunished, since it is fitted only roughly."""

SHEDDING_SHARE = 0.15
"""Of the range of prices: a move that sheds a few users, where the top price would shed many."""
QUEUE_CELLS, MORE_QUEUE_CELLS = 20, 7
UNFAIRNESS_CELLS, LASTING_CELLS = 6, 4
"""A grid three times as fine gains a fifth of a percent. Each variant has its own number of queue
cells, so that it finds another pattern."""
SMOOTHINGS = 1.0, 0.3, 0.1
"""The shadow prices spike at the old pattern's pulses, so they are averaged over one of these
shares of T_I. A long average frees the pattern, and a short one follows a changing demand."""
FINE = 50
"""Passing θ by some share for a window costs this many times that share of a T_I's revenue."""
BATCH = 1000
"""Windows, between which the search can be stopped."""


class Guide(NamedTuple):
    moves: Array
    """Each has the highest price to charge, and the service queue to reach; 0 admits nobody."""
    cells: tuple[int, int, int]
    """Along the service queue, the unfairness, and how long that will last."""
    past: Array
    """What the time before 0 still counts in I when each window ends."""
    charges: Array
    """What spending costs over the coming T_I (window, index)."""
    refunds: Array
    """The part of that which is due at the window's end. It is paid back if the limit held."""
    states: Array
    """As in the ascent's `Prices`."""
    fine: float
    """For each unit by which I passes θ."""


class Beam(NamedTuple):
    """Each array is (parity of the decision time, cell, …)."""

    score: Array
    promise: Array
    """The score with what the state is worth; −∞ in an empty cell."""
    waiting: Array
    queue: Array
    lasting: Array
    """About the mean over the coming T_I of what has been spent."""
    spent: Array
    """(…, index, decision time). The times wrap round."""


class Trail(NamedTuple):
    parents: Array
    controls: Array
    """(window, cell, 2): with `parents`, how each cell was reached."""
    exposure: Array
    used: Array
    cost: Array
    """For the move at hand: ∫ x, what counts in each index already, and what the move adds."""
    newest: Array
    """(cell, index): the cost of each cell's last move."""


@compiled
def grow(case: Numbers, guide: Guide, beam: Beam, trail: Trail, first: int, end: int) -> None:
    """Take the beam through these windows."""
    depth, times = math.ceil(case.lag), beam.spent.shape[3]
    cells, indices = beam.score.shape[1], len(trail.used)
    for k in range(first, end):
        now, then = k % 2, 1 - k % 2
        newest, oldest, coming = k % times, max(k + 1 - depth, 0) % times, (k + 1) % times
        for cell in range(cells):
            beam.promise[then, cell] = -math.inf
        for cell in range(cells):
            if beam.promise[now, cell] == -math.inf:
                continue
            for m in range(indices):
                counted = beam.spent[now, cell, m, newest] - beam.spent[now, cell, m, oldest]
                trail.used[m] = counted + guide.past[k]
            for move in range(len(guide.moves)):
                _try(case, guide, beam, trail, k, cell, move)
        for cell in range(cells):
            if beam.promise[then, cell] == -math.inf:
                continue
            parent = trail.parents[k, cell]
            for m in range(indices):
                for time in range(times):
                    beam.spent[then, cell, m, time] = beam.spent[now, parent, m, time]
                so_far = beam.spent[now, parent, m, newest]
                beam.spent[then, cell, m, coming] = so_far + trail.newest[cell, m]


@compiled
def _try(case: Numbers, guide: Guide, beam: Beam, trail: Trail, k: int, at: int, move: int) -> None:
    """Make one move from the cell `at`, and keep it if it is the best so far in its own."""
    now, then, queues = k % 2, 1 - k % 2, len(trail.exposure)
    price, target = guide.moves[move, 0], guide.moves[move, 1]
    admission = 0.0
    if target:
        available = TINY
        for i in range(case.classes):
            available += beam.waiting[now, at, i] + case.arrivals[k, i] / 2
        wanted = target - beam.queue[now, at] + case.service_rates[k]
        if wanted <= 0:
            return
        admission = min(wanted / available, case.admission_max)

    admitted = queue = 0.0
    for attempt in range(NEWTON_STEPS):
        admitted, per_rate, lower = _flow(case, beam, trail, k, at, price, admission)
        queue, _, per_user = queue_after(case, k, beam.queue[now, at], admitted)
        fitted = admission + (target - queue) / (per_user * per_rate + TINY) if target else 0.0
        fitted = clipped(fitted, 0.0, case.admission_max)
        fits = abs(fitted - admission) * per_rate <= CLOSE_ENOUGH * case.capacity
        if (fits and price - lower <= CLOSE_ENOUGH * price) or attempt == NEWTON_STEPS - 1:
            break
        price, admission = lower, fitted

    score = beam.score[now, at] + price * admitted
    unfairness = cost = 0.0
    for m in range(len(trail.used)):
        index = trail.used[m] + trail.cost[m]
        score += guide.refunds[k, m] * index - guide.charges[k, m] * trail.cost[m]
        if index >= unfairness:
            unfairness, cost = index, trail.cost[m]
    score -= guide.fine * max(unfairness - case.threshold * (1 + GRACE), 0.0)
    worth = guide.states[k, queues] * queue
    for i in range(queues):
        dropout, exposure = dropout_at(case, price, i)[0], trail.exposure[i]
        if i < case.classes:
            score -= (case.waiting_cost + case.dropout_cost * dropout) * exposure
        worth += guide.states[k, i] * (beam.waiting[now, at, i] - (dropout + admission) * exposure)

    lasting = beam.lasting[now, at] + cost - unfairness / max(case.lag, 1.0)
    cell = _bin(queue / case.capacity, guide.cells[0])
    cell = cell * guide.cells[1] + _bin(unfairness / case.threshold, guide.cells[1])
    cell = cell * guide.cells[2] + _bin(lasting / case.threshold, guide.cells[2])
    if not score + worth > beam.promise[then, cell]:
        return
    beam.score[then, cell], beam.promise[then, cell] = score, score + worth
    beam.queue[then, cell], beam.lasting[then, cell] = queue, lasting
    for i in range(queues):
        leaving = (dropout_at(case, price, i)[0] + admission) * trail.exposure[i]
        beam.waiting[then, cell, i] = beam.waiting[now, at, i] + case.arrivals[k, i] - leaving
    for m in range(len(trail.used)):
        trail.newest[cell, m] = trail.cost[m]
    trail.parents[k, cell] = at
    trail.controls[k, cell, 0], trail.controls[k, cell, 1] = price, admission


@compiled
def _flow(
    case: Numbers, beam: Beam, trail: Trail, k: int, at: int, price: float, admission: float
) -> tuple[float, float, float]:
    """The users admitted, their derivative by the rate, and about the highest affordable price."""
    total = per_rate = 0.0
    for i in range(len(trail.exposure)):
        drain = dropout_at(case, price, i)[0] + admission
        exposure, by_drain, _ = exposure_of(beam.waiting[k % 2, at, i], case.arrivals[k, i], drain)
        trail.exposure[i] = exposure
        if i < case.classes:
            total += exposure
            per_rate += exposure + admission * by_drain
    affordable = price
    for m in range(len(trail.used)):
        cost = per_price = 0.0
        for i in range(len(trail.exposure)):
            dropout, slope = dropout_at(case, price, i)
            cost += case.weights[k, m, i] * (dropout + case.waiting_weight) * trail.exposure[i]
            per_price += case.weights[k, m, i] * slope * trail.exposure[i]
        trail.cost[m] = cost
        excess = trail.used[m] + cost - case.threshold
        if excess > 0:
            affordable = min(affordable, price - excess / (per_price + TINY))
    return admission * total, per_rate, max(affordable, case.price_min)


@compiled
def _bin(share: float, bins: int) -> int:
    return int(min(share * bins, bins - 1.0)) if share > 0 else 0


def new_pattern(
    ascent: Ascent, worth: Costates, variant: int, stop: Callable[[], bool]
) -> Schedule | None:
    """None if stopped, or if no schedule came through."""
    case, guide = ascent.numbers, _guide(ascent, worth, variant)
    windows = len(case.arrivals)
    beam, trail = _blank(case, math.prod(guide.cells))
    for first in range(0, windows, BATCH):
        if stop():
            return None
        grow(case, guide, beam, trail, first, min(first + BATCH, windows))
    promise = beam.promise[windows % 2]
    if not np.isfinite(promise.max()):
        return None
    cell, controls = promise.argmax(), np.empty((windows, 2))
    for k in reversed(range(windows)):
        controls[k], cell = trail.controls[k, cell], trail.parents[k, cell]
    return controls[:, 0], controls[:, 1] / ascent.case.system.step


def _guide(ascent: Ascent, worth: Costates, variant: int) -> Guide:
    case, windows = ascent.numbers, ascent.case.windows
    span = int(np.clip(case.lag * SMOOTHINGS[variant % len(SMOOTHINGS)], 1, windows))
    refunds = uniform_filter1d(worth.fairness, span, axis=0)
    to_come = np.vstack([refunds[::-1].cumsum(0)[::-1], np.zeros(refunds.shape[1])])
    forgotten = np.minimum(np.arange(windows) + math.ceil(case.lag), windows)
    states = worth.states.copy()
    states[:, -1] = uniform_filter1d(states[:, -1], span)
    states[-1] = 0
    states[-1, : case.classes] -= case.unserved_cost
    return Guide(
        moves=_moves(case),
        cells=(QUEUE_CELLS + variant % MORE_QUEUE_CELLS, UNFAIRNESS_CELLS, LASTING_CELLS),
        past=floats(ascent.bounds.past[:, 0]),
        charges=floats(to_come[:-1] - to_come[forgotten]),
        refunds=floats(refunds),
        states=states,
        fine=FINE * ascent.bounds.money * max(case.lag, 1.0) / case.threshold,
    )


def _moves(case: Numbers) -> Array:
    """At either end of the prices: admit nobody, keep the service busy, or fill the queue."""
    queues = 0.0, min(case.critical_queue, case.capacity), case.capacity
    moves = [(price, queue) for price in (case.price_min, case.price_max) for queue in queues]
    shedding = case.price_min + SHEDDING_SHARE * (case.price_max - case.price_min)
    return floats([*moves, (shedding, 0.0)])


def _blank(case: Numbers, cells: int) -> tuple[Beam, Trail]:
    windows, indices, queues = case.weights.shape
    remembered = min(math.ceil(case.lag), windows) + 1
    beam = Beam(
        score=np.zeros((2, cells)),
        promise=np.full((2, cells), -math.inf),
        waiting=np.tile(case.waiting, (2, cells, 1)),
        queue=np.full((2, cells), case.queue),
        lasting=np.zeros((2, cells)),
        spent=np.zeros((2, cells, indices, remembered)),
    )
    beam.promise[0, 0] = 0.0
    trail = Trail(
        parents=np.zeros((windows, cells), dtype=np.int16),
        controls=np.zeros((windows, cells, 2), dtype=np.float32),
        exposure=np.zeros(queues),
        used=np.zeros(indices),
        cost=np.zeros(indices),
        newest=np.zeros((cells, indices)),
    )
    return beam, trail
