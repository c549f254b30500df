"""A beam search for the pattern of pulses, window by window, with shadow prices as its guide.

Each schedule in the beam goes on with each of a few moves. Of those that end in the same cell of
a grid over the service queue and the fairness spent, only the most promising is kept.
"""

import math
from typing import NamedTuple

from fairocp.arrays import TINY, Array
from fairocp.kernels.compiling import compiled
from fairocp.kernels.window import Numbers, clipped, dropout_at, exposure_of, queue_after

NEWTON_STEPS, CLOSE_ENOUGH = 4, 1e-3
"""Fitting a move to the room in the queue and in the budget. The ascent does the rest."""
GRACE = 0.003
"""The share of θ that a move may overspend unpunished, since it is fitted only roughly."""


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
    now, then, classes = k % 2, 1 - k % 2, len(trail.exposure)
    price, target = guide.moves[move, 0], guide.moves[move, 1]
    admission = 0.0
    if target:
        available = TINY
        for i in range(classes):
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
    worth = guide.states[k, classes] * queue
    for i in range(classes):
        dropout, exposure = dropout_at(case, price, i)[0], trail.exposure[i]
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
    for i in range(classes):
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
        total += exposure
        per_rate += exposure + admission * by_drain
    affordable = price
    for m in range(len(trail.used)):
        cost = per_price = 0.0
        for i in range(len(trail.exposure)):
            dropout, slope = dropout_at(case, price, i)
            cost += case.weights[k, m, i] * dropout * trail.exposure[i]
            per_price += case.weights[k, m, i] * slope * trail.exposure[i]
        trail.cost[m] = cost
        excess = trail.used[m] + cost - case.threshold
        if excess > 0:
            affordable = min(affordable, price - excess / (per_price + TINY))
    return admission * total, per_rate, max(affordable, case.price_min)


@compiled
def _bin(share: float, bins: int) -> int:
    return int(min(share * bins, bins - 1.0)) if share > 0 else 0
