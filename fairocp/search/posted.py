"""A beam search over held prices and price levels, on the surrogate.

Rounding a free schedule fails, since a lower price leaves a larger backlog. So schedules are grown
hold by hold. Each is continued with several prices and with a few targets for the service queue. Of
those that end in a like state, only the best is kept, so that one which has saved its fairness
budget or its queue survives beside one which has earned more so far. See docs/tariffs.md.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.controls import Schedule
from fairocp.model.ledger import Ledger
from fairocp.model.system import TOLERANCE, Case
from fairocp.search.surrogate import Surrogate

WORK = 3_000_000
"""Schedules times windows at effort 1: about two seconds."""
NARROWEST, WIDEST = 24, 600
"""The beam's width. A narrower one loses some kinds of state, and a wider one gains nothing."""
WIDTH_PER_FINALIST = 100
"""Many finalists need more, since most schedules in a beam differ only in their admissions."""
PRICE_SHARES = np.array([0.0, 0.3, 0.55, 0.75, 0.85, 0.93, 1.0])
"""Without levels, these shares of the highest affordable price are tried. They crowd at the top,
where a small saving can make the next hold's price much higher."""
LOWEST_SHARE, BISECTIONS = 1e-4, 11
"""That price is sought on a log scale from this share of the range on, which finds it to 0.5%."""
QUEUE_BINS, BACKLOG_BINS, PRICE_BINS = 3, 4, 12
"""States are alike if they share a bin of each of these and of the fairness spent. The price counts
only under a rate limit."""
DRYING = 1.5
"""A hold's late part, in time constants of the service queue. It empties by three quarters."""
BREACH_ROUNDING = 1e-9

MARGIN = 0.04
"""Of θ. It covers the guard's worst case for each window's newcomers, and noise of 10% or so."""
PRICES_TRIED, NARROWINGS = 24, 3
"""Without levels, each grid spans two steps of the last. Three come within 0.03% of the range."""


class Branches(NamedTuple):
    """Ways to go on for one hold: from which schedule, at which price, and towards which q."""

    parent: Array
    price: Array
    target: Array


def search(
    case: Case,
    *,
    effort: float = 1.0,
    ledger: Ledger | None = None,
    grace: float = 0.0,
    finalists: int = 1,
    stop: Callable[[], bool] = lambda: False,
) -> list[Schedule]:
    """The best schedules that differ in their prices, best first; none if stopped.

    They may pass θ on the surrogate by the share `grace`, which may be negative.
    """
    system = case.system
    ledger = ledger or Ledger(system)
    choices = len(system.posting.levels or PRICE_SHARES) * len(_queue_targets(case))
    widest = max(WIDEST, WIDTH_PER_FINALIST * finalists)
    width = int(np.clip(effort * WORK / case.windows / choices, NARROWEST, widest))
    plant = Surrogate(case, ledger, rules=1, fairness_grace=grace)
    parents: list[Array] = []
    controls: list[Array] = []
    for hold in system.posting.spans(case.windows):
        if stop():
            return []
        branches = _branches(plant, hold)
        plant.select(branches.parent)
        held = np.array([_hold(plant, k, branches.price, branches.target) for k in hold])
        kept = (
            best_first(plant, final=True) if hold.stop == case.windows else _survivors(plant, width)
        )
        plant.select(kept)
        parents.append(branches.parent[kept])
        controls.append(held[..., kept])
    return _distinct(parents, controls, finalists, widest)


def _branches(plant: Surrogate, hold: range) -> Branches:
    system, schedules = plant.system, len(plant.batch.queue)
    targets = _queue_targets(plant.case)
    parent, target = np.repeat(np.arange(schedules), len(targets)), np.tile(targets, (schedules, 1))
    running = None if system.posting.may_change(hold.start) else system.initial.price
    if running is not None:
        return Branches(parent, np.full(len(parent), running), target)
    if levels := system.posting.levels:
        prices = np.tile(levels, (len(parent), 1))
    else:
        heights = np.outer(_affordable_height(plant, hold, parent, target), PRICE_SHARES)
        prices = system.control.price_min + heights
    allowed = np.ones(prices.shape, dtype=bool)
    if levels and not np.isnan(plant.batch.price).any():
        # Without levels the surrogate keeps the rate limit itself.
        distance = abs(prices - plant.batch.price[parent, None])
        allowed = distance <= max(system.largest_moves.price * (1 + TOLERANCE), distance.min())
    pair, _ = np.nonzero(allowed)
    return Branches(parent[pair], prices[allowed], target[pair])


def _affordable_height(plant: Surrogate, hold: range, parent: Array, target: Array) -> Array:
    """How far above the lowest price each can go for this hold, with no new breach."""
    control = plant.system.control
    span = control.price_max - control.price_min

    def affordable(share: Array) -> Array:
        trial = copy.copy(plant)
        trial.select(parent)
        for k in hold:
            _hold(trial, k, control.price_min + share * span, target)
        return np.asarray(trial.batch.breach <= plant.batch.breach[parent] + BREACH_ROUNDING)

    low, high = np.full(len(parent), LOWEST_SHARE), np.ones(len(parent))
    low[affordable(high)] = 1.0
    for _ in range(BISECTIONS if low.min() < 1 else 0):
        middle = np.sqrt(low * high)
        holds = affordable(middle)
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return low * span


def _queue_targets(case: Case) -> list[tuple[float, float]]:
    """Early in a hold and late: admit nobody, keep the service just busy, or fill the queue.

    A busy service may also run dry towards the end, to make room for the next hold's users.
    """
    system = case.system
    busy = min(system.critical_queue, system.capacity)
    drying = [(busy, 0.0)] * (system.posting.hold > 1)
    return sorted({(0.0, 0.0), *drying, (busy, busy), (system.capacity, system.capacity)})


def _hold(plant: Surrogate, k: int, price: Array, target: Array) -> Schedule:
    plant.open(k)
    system, posting = plant.system, plant.system.posting
    if not posting.may_change(k) and k:
        price = plant.batch.price  # As the rate limit left it.
    time_left = (posting.hold - posting.elapsed(k)) * system.step
    early, late = target.T
    service = system.service(float(plant.case.service_rates[k]))
    return plant.steer(price, late if time_left * service.slope <= DRYING else early)


def best_first(plant: Surrogate, *, final: bool = False) -> Array:
    """Those that breach least come first, and among them those with the best objective."""
    breach = np.round(plant.batch.breach / BREACH_ROUNDING)
    return np.lexsort((-plant.merits(final=final), breach))


def _survivors(plant: Surrogate, width: int) -> Array:
    order = best_first(plant)
    order = order[plant.batch.breach[order] <= plant.batch.breach.min() + BREACH_ROUNDING]
    if len(order) <= width:
        return order
    features = [
        (plant.batch.queue[order], QUEUE_BINS),
        (plant.backlogs()[order], BACKLOG_BINS),
        (plant.still_counted()[order], max(width // (QUEUE_BINS * BACKLOG_BINS), 2)),
    ]
    if plant.system.largest_moves.price < math.inf:
        features.append((plant.batch.price[order], PRICE_BINS))
    state = np.zeros(len(order), dtype=int)
    for values, bins in features:
        position = (values - values.min()) / (np.ptp(values) or 1.0)
        state = state * bins + np.minimum((position * bins).astype(int), bins - 1)
    _, best_of_each = np.unique(state, return_index=True)
    # Any room that is left goes to the best of the rest.
    is_best = np.isin(np.arange(len(order)), best_of_each)
    chosen = np.argsort(~is_best, kind="stable")[: max(width, len(best_of_each))]
    return order[np.sort(chosen)]


def _distinct(
    parents: list[Array], controls: list[Array], count: int, widest: int
) -> list[Schedule]:
    """Trace the final schedules back, in order, until enough differ in their prices."""
    found: dict[bytes, Schedule] = {}
    for last in range(min(len(parents[-1]), widest)):
        at, stretches = last, []
        for parent, held in zip(parents[::-1], controls[::-1], strict=True):
            stretches.append(held[..., at])
            at = parent[at]
        prices, admissions = np.concatenate(stretches[::-1]).T
        found.setdefault(prices.tobytes(), (prices, admissions))
        if len(found) == count:
            break
    return list(found.values())


def keepable_price(
    case: Case,
    ledger: Ledger,
    prices: tuple[float, float],
    reserve: Callable[[Surrogate, Array], Array],
) -> float:
    """The best price within a range that holds I through all of `case`; or else the lowest.

    `reserve(plant, prices)` is what the open window must leave of its room (schedule, index).
    """
    (low, high), plant = prices, Surrogate(case, ledger, rules=1)
    if levels := case.system.posting.levels:
        allowed = np.array([level for level in levels if low <= level <= high] or [low])
        return float(allowed[_best(plant, allowed, reserve)])
    for _ in range(NARROWINGS):
        grid = np.linspace(low, high, PRICES_TRIED)
        best = _best(plant, grid, reserve)
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, PRICES_TRIED - 1)]
    return float(grid[best])


def _best(plant: Surrogate, prices: Array, reserve: Callable[[Surrogate, Array], Array]) -> int:
    case, system = plant.case, plant.system
    plant.restart(len(prices))
    batch = plant.batch
    # The barrier fills the queue only slowly, so count on no more than a busy service.
    target = max(system.initial.queue, min(system.critical_queue, system.capacity))
    keepable, in_view = np.ones(len(prices), dtype=bool), system.posting.in_view
    for k in range(case.windows):
        plant.open(k)
        reserved = reserve(plant, prices)
        plant.steer(prices, np.full(len(prices), target))
        left = batch.room - batch.cost - reserved
        # A price is cut when no margin is left, so then that can only be built up again.
        margin = MARGIN * (k + 1) / in_view if case.windows < in_view else MARGIN
        keepable &= left.min(1) >= margin * plant.numbers.threshold
    # Where they earn alike, as when nobody can be admitted, the higher price sheds more users.
    merits = np.where(keepable, plant.merits(), -math.inf)
    return int(np.flatnonzero(merits == merits.max())[-1]) if keepable.any() else 0
