"""Taking a schedule to the nearest local optimum by gradient steps. See docs/offline.md.

A step is a run forwards, a pricing of the limits, and a run back. It costs about a thousandth of
one of Ipopt's iterations, so many starts can be tried. The capacity and the rate limits cut the
controls as the run goes, and the gradient of a control that was cut passes to whatever cut it.
Fairness is kept by an augmented Lagrangian.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from fairocp.arrays import TINY, Array
from fairocp.model.compiled import Numbers, clipped, dropout_at, exposure_of, floats, queue_after
from fairocp.model.compiling import compiled
from fairocp.model.controls import Schedule
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant

PRICE, ADMISSION = 0, 1
NEWTON_STEPS, FULL_WITHIN = 6, 1e-5
"""Seeking the admission rate that fills the queue, to this share of the capacity."""
DUAL_STEP = 0.05
"""The share of the way that a multiplier moves in a step. Larger ones make the schedule swing."""
MOMENTUM, MEMORY, FLAT = 0.8, 0.99, 0.01
"""Adam's two rates of forgetting, and the gradient below which its steps shrink."""
LEASH = 3
"""A wanted control stays within this many steps of the cut one, so that it can soon come back."""

CURVE_POINTS = 257
"""Prices at which a nonlinear dropout curve is tabulated, so that repair has little to trim."""
LAST_SIZE = 5e-4
"""Steps shrink steadily to this share of a control's range."""
PENALTIES = 10.0, 2000.0
"""A soft penalty on a breach lets spending move between windows, and a hard one then ends it."""
MARGIN = 3e-4
"""Rate limits and base dropout make a repair costly, so this share of a limit is then left for the
peaks between decisions."""
BATCHES = 40
"""Between batches of steps the search can be stopped, and the shadow prices are sampled."""
SAMPLED = range(BATCHES // 2, BATCHES * 3 // 4)
"""By then the schedule has settled, and the penalty is not yet hard enough to make them jump."""
LEAST_MONEY = 1e-6
"""Of what a window could earn, so that a start which earns nothing still has a scale."""


class Bounds(NamedTuple):
    first: Array
    """The lowest and the highest value (control, end) in the first window."""
    past: Array
    """What the time before 0 still counts in I (window, check)."""
    price_scale: float
    money: float
    """A typical window's objective."""


class Path(NamedTuple):
    """A run, with the derivatives that the run back needs. Most arrays have a row a window."""

    wanted: Array
    controls: Array
    """Both are (control, window). These are the wanted ones after the cuts."""
    full: Array
    """Whether the capacity cut the admission rate."""
    exposure: Array
    """(window, queue, 3): as from `exposure_of`."""
    queue: Array
    """(window, 3): as from `queue_after`."""
    spent: Array
    """What each index has been charged, by decision time."""
    waiting: Array
    """x in the window at hand."""


class Prices(NamedTuple):
    """What the limits and the states are worth, in money."""

    fairness: Array
    """The multipliers (window, index, check). I is checked at a window's end, and at its kink."""
    capacity: Array
    spent: Array
    """The cost of one more in `Path.spent`."""
    overflow: Array
    """The cost of one more in the queue when each window ends."""
    states: Array
    """The worth of one more user in each demand queue, and last in q, when each window ends."""
    gradient: Array
    """Of the Lagrangian (control, window)."""


@compiled
def climb(
    case: Numbers, bounds: Bounds, path: Path, prices: Prices, moments: Array, steps: Array
) -> None:
    """Each row of `steps` has a step's number, its size, and the penalty on a breach."""
    for at in range(len(steps)):
        _run(case, bounds, path)
        _price_limits(case, bounds, path, prices, steps[at, 2])
        _run_back(case, path, prices)
        _step(case, bounds, path, prices, moments, steps[at, 0], steps[at, 1])


@compiled
def _run(case: Numbers, bounds: Bounds, path: Path) -> None:
    queue = case.queue
    for i in range(len(path.waiting)):
        path.waiting[i] = case.waiting[i]
    low_price, high_price = bounds.first[PRICE, 0], bounds.first[PRICE, 1]
    low, high = bounds.first[ADMISSION, 0], bounds.first[ADMISSION, 1]
    for k in range(len(case.arrivals)):
        price = clipped(path.wanted[PRICE, k], low_price, high_price)
        highest = clipped(path.wanted[ADMISSION, k], low, high)
        admission = _admit(case, path, k, queue, price, low, highest)
        path.controls[PRICE, k], path.controls[ADMISSION, k] = price, admission
        queue = path.queue[k, 0]
        for m in range(path.spent.shape[1]):
            path.spent[k + 1, m] = path.spent[k, m]
        for i in range(len(path.waiting)):
            dropped = dropout_at(case, price, i)[0] * path.exposure[k, i, 0]
            path.waiting[i] += case.arrivals[k, i] - dropped - admission * path.exposure[k, i, 0]
            harm = dropped + case.waiting_weight * path.exposure[k, i, 0]
            for m in range(path.spent.shape[1]):
                path.spent[k + 1, m] += case.weights[k, m, i] * harm
        low_price, high_price = price - case.price_move, price + case.price_move
        low, high = max(admission - case.admission_move, 0.0), admission + case.admission_move


@compiled
def _admit(
    case: Numbers, path: Path, k: int, queue: float, price: float, low: float, high: float
) -> float:
    """The highest admission rate in a range that does not overflow. Fills in the window's flows."""
    admission = clipped(path.controls[ADMISSION, k], low, high) if path.full[k] else high
    for attempt in range(NEWTON_STEPS):
        for i in range(len(path.waiting)):
            drain = dropout_at(case, price, i)[0] + admission
            flows = exposure_of(path.waiting[i], case.arrivals[k, i], drain)
            path.exposure[k, i, 0], path.exposure[k, i, 1], path.exposure[k, i, 2] = flows
        total, per_rate = _admitting(case, path, k, admission)
        after = queue_after(case, k, queue, admission * total)
        path.queue[k, 0], path.queue[k, 1], path.queue[k, 2] = after
        filling = admission + (case.capacity - after[0]) / (after[2] * per_rate + TINY)
        path.full[k] = low < filling < high
        filling = clipped(filling, low, high)
        settled = abs(filling - admission) * per_rate <= FULL_WITHIN * case.capacity
        if settled or attempt == NEWTON_STEPS - 1:
            break
        admission = filling
    return admission


@compiled
def _admitting(case: Numbers, path: Path, k: int, admission: float) -> tuple[float, float]:
    """∫ z over the window, and the derivative of the users admitted by the admission rate."""
    total = by_drain = 0.0
    for i in range(case.classes):
        total += path.exposure[k, i, 0]
        by_drain += path.exposure[k, i, 1]
    return total, total + admission * by_drain


@compiled
def _price_limits(
    case: Numbers, bounds: Bounds, path: Path, prices: Prices, penalty: float
) -> None:
    """Move the multipliers, and find what one more dropout would cost in each window."""
    spent, cost, windows = path.spent, prices.spent, len(case.arrivals)
    whole = math.floor(case.lag)
    part = case.lag - whole
    stiffness = penalty * bounds.money / case.threshold**2
    for m in range(spent.shape[1]):
        for k in range(windows + 1):
            cost[k, m] = 0.0
        for k in range(windows):
            then, before = max(k + 1 - whole, 0), max(k - whole, 0)
            for check in range(2 if part else 1):
                # The shares of this window and of the oldest that count at the check.
                newest, oldest = (part, 1.0) if check else (1.0, part)
                now = newest * spent[k + 1, m] + (1 - newest) * spent[k, m]
                forgotten = oldest * spent[before, m] + (1 - oldest) * spent[then, m]
                excess = now - forgotten + bounds.past[k, check] - case.threshold
                price = max(prices.fairness[k, m, check] + stiffness * excess, 0.0)
                prices.fairness[k, m, check] += DUAL_STEP * (price - prices.fairness[k, m, check])
                cost[k + 1, m] += newest * price
                cost[k, m] += (1 - newest) * price
                cost[before, m] -= oldest * price
                cost[then, m] -= (1 - oldest) * price
        for k in range(windows - 1, 0, -1):
            cost[k, m] += cost[k + 1, m]
    if case.admission_move < math.inf:
        # An admission rate that cannot fall in time is not cut, so the overflow is priced too.
        stiffness = penalty * bounds.money / case.capacity**2
        for k in range(windows):
            excess = path.queue[k, 0] - case.capacity * (1 + 2 * FULL_WITHIN)
            prices.overflow[k] = max(prices.capacity[k] + stiffness * excess, 0.0)
            prices.capacity[k] += DUAL_STEP * (prices.overflow[k] - prices.capacity[k])


@compiled
def _run_back(case: Numbers, path: Path, prices: Prices) -> None:
    queues, worth = len(path.waiting), prices.states
    passed_price = passed_admission = 0.0
    for k in range(len(case.arrivals) - 1, -1, -1):
        price, admission = path.controls[PRICE, k], path.controls[ADMISSION, k]
        of_queue = worth[k, queues] - prices.overflow[k]
        of_admitted = price + of_queue * path.queue[k, 2]
        total, per_rate = _admitting(case, path, k, admission)

        by_admission = passed_admission + of_admitted * per_rate
        by_price = passed_price + admission * total
        for i in range(queues):
            dropout, slope = dropout_at(case, price, i)
            of_dropout, of_waiting = _costs(case, prices, k, i)
            of_dropout += worth[k, i]
            of_exposure = -of_dropout * dropout - worth[k, i] * admission - of_waiting
            exposure, by_drain = path.exposure[k, i, 0], path.exposure[k, i, 1]
            by_admission += of_exposure * by_drain - worth[k, i] * exposure
            by_price += slope * (of_exposure * by_drain - of_dropout * exposure)
            if k:
                worth[k - 1, i] = worth[k, i] + of_exposure * path.exposure[k, i, 2]
        passed_price = passed_admission = 0.0
        if path.full[k] and by_admission > 0:
            # More cannot be admitted, so the gain from it is the price of the capacity.
            of_admitted -= by_admission / (per_rate + TINY)
            of_queue -= by_admission / (path.queue[k, 2] * per_rate + TINY)
        elif k and _held_back(path, ADMISSION, k, by_admission, case.admission_move):
            passed_admission = by_admission if 0 < admission < case.admission_max else 0.0
        for i in range(case.classes):
            slope = dropout_at(case, price, i)[1]
            by_price += of_admitted * admission * slope * path.exposure[k, i, 1]
            if k:
                worth[k - 1, i] += of_admitted * admission * path.exposure[k, i, 2]
        if k:
            worth[k - 1, queues] = of_queue * path.queue[k, 1]
            if _held_back(path, PRICE, k, by_price, case.price_move):
                passed_price = by_price if case.price_min < price < case.price_max else 0.0
        prices.gradient[PRICE, k], prices.gradient[ADMISSION, k] = by_price, by_admission


@compiled
def _costs(case: Numbers, prices: Prices, k: int, i: int) -> tuple[float, float]:
    """Of a dropout from queue i, and of waiting in it for a window: in money, and in fairness."""
    of_dropout, of_waiting = (
        (case.dropout_cost, case.waiting_cost) if i < case.classes else (0.0, 0.0)
    )
    for m in range(case.weights.shape[1]):
        of_harm = prices.spent[k + 1, m] * case.weights[k, m, i]
        of_dropout += of_harm
        of_waiting += of_harm * case.waiting_weight
    return of_dropout, of_waiting


@compiled
def _held_back(path: Path, control: int, k: int, gradient: float, move: float) -> bool:
    """Whether a rate limit keeps this control from going the way that its gradient points."""
    now, before = path.controls[control, k], path.controls[control, k - 1]
    return bool(now >= before + move if gradient > 0 else now <= before - move)


@compiled
def _step(
    case: Numbers,
    bounds: Bounds,
    path: Path,
    prices: Prices,
    moments: Array,
    number: float,
    size: float,
) -> None:
    """One step of Adam. `moments` (control, window, 2) are its running means."""
    first_unbiased = 1 / (1 - MOMENTUM**number)
    second_unbiased = 1 / (1 - MEMORY**number)
    for k in range(len(case.arrivals)):
        total, _ = _admitting(case, path, k, 0.0)
        filling = (case.capacity + case.service_rates[k]) / (total + TINY)
        for control in range(2):
            scale, low, high = bounds.price_scale, case.price_min, case.price_max
            if control == ADMISSION:
                scale, low, high = min(filling, case.admission_max), 0.0, case.admission_max
            gradient = prices.gradient[control, k] * (scale / bounds.money)
            first = MOMENTUM * moments[control, k, 0] + (1 - MOMENTUM) * gradient
            second = MEMORY * moments[control, k, 1] + (1 - MEMORY) * gradient**2
            moments[control, k, 0], moments[control, k, 1] = first, second
            direction = first * first_unbiased / (math.sqrt(second * second_unbiased) + FLAT)
            cut, step = path.controls[control, k], size * scale
            wanted = clipped(path.wanted[control, k], cut - LEASH * step, cut + LEASH * step)
            path.wanted[control, k] = clipped(wanted + step * direction, low, high)


class Costates(NamedTuple):
    """Shadow prices, window by window."""

    fairness: Array
    """Of θ at the window's end (window, index)."""
    states: Array
    """Of one more user in each demand queue, and last in the service queue."""


class Climbed(NamedTuple):
    schedule: Schedule
    worth: Costates
    estimate: float
    """Of the objective after a repair."""


class Ascent:
    """Made once for a case. `climb` may be called from several threads."""

    def __init__(self, start: Plant) -> None:
        """`start` gives the scales of prices and of money."""
        self.case = case = start.case
        system, control = case.system, case.system.control
        numbers = Numbers.of(case, CURVE_POINTS)
        stiff = system.rate_limited or system.has_base_loss
        self.numbers = numbers._replace(
            capacity=max((1 - MARGIN * system.rate_limited) * numbers.capacity, numbers.queue),
            threshold=max((1 - MARGIN * stiff) * numbers.threshold, system.initial.unfairness),
        )
        span = control.price_max - control.price_min
        could_earn = control.price_max * system.service_scale * system.step
        self.bounds = Bounds(
            first=floats(np.transpose(system.first_range) * [[1], [system.step]]),
            past=_past(case),
            price_scale=float(min(2 * (start.price.max() - control.price_min), span) or span),
            money=float(
                max((start.revenue[-1] + start.costs) / case.windows, LEAST_MONEY * could_earn)
            ),
        )

    def climb(
        self, schedule: Schedule, steps: int, first_size: float, stop: Callable[[], bool]
    ) -> Climbed:
        """`first_size` is the share of a control's range by which it may move in a step."""
        step = self.case.system.step
        path, prices = self._blank(floats([schedule[0], schedule[1] * step]))
        moments = np.zeros((*path.wanted.shape, 2))
        done = np.linspace(0, 1, steps)
        plan = np.column_stack(
            [
                np.arange(1, steps + 1),
                first_size * (LAST_SIZE / first_size) ** done,
                PENALTIES[0] * (PENALTIES[1] / PENALTIES[0]) ** done**2,
            ]
        )
        fairness, states = np.zeros(prices.fairness.shape[:2]), np.zeros_like(prices.states)
        for number, batch in enumerate(np.array_split(plan, BATCHES)):
            climb(self.numbers, self.bounds, path, prices, moments, floats(batch))
            if number in SAMPLED:
                fairness += prices.fairness.sum(2) / len(SAMPLED)
                states += prices.states / len(SAMPLED)
            if stop():
                break
        estimate = self._estimate(path)
        if not math.isfinite(estimate + fairness.sum() + states.sum()):
            return Climbed(
                schedule, Costates(np.zeros_like(fairness), np.zeros_like(states)), -math.inf
            )
        prices_set, admissions = path.controls
        return Climbed((prices_set, admissions / step), Costates(fairness, states), estimate)

    def _estimate(self, path: Path) -> float:
        """A repair costs each T_I about the share by which the limits are passed in it."""
        case, system = self.numbers, self.case.system
        (prices, admissions), exposure = path.controls, path.exposure[:, : case.classes, 0]
        grid = np.linspace(case.price_min, case.price_max, len(case.dropouts))
        curves = case.dropouts.T[: case.classes]
        rates = np.column_stack([np.interp(prices, grid, curve) for curve in curves])
        costs = ((case.waiting_cost + case.dropout_cost * rates) * exposure).sum()
        costs += case.unserved_cost * path.waiting[: case.classes].sum()

        times = np.arange(len(path.spent))
        indices = [spent - np.interp(times - case.lag, times, spent) for spent in path.spent.T]
        unfairness = np.max(indices, axis=0)[1:] + self.bounds.past[:, 0]
        excess = np.maximum(unfairness / case.threshold, path.queue[:, 0] / system.capacity) - 1
        nearby = maximum_filter1d(excess.clip(0), min(math.ceil(case.lag), len(excess)))
        return float(
            prices * admissions @ exposure.sum(1) - costs - self.bounds.money * nearby.sum()
        )

    def _blank(self, controls: Array) -> tuple[Path, Prices]:
        windows, indices, queues = self.numbers.weights.shape
        path = Path(
            wanted=controls,
            controls=controls.copy(),
            full=np.zeros(windows, dtype=bool),
            exposure=np.zeros((windows, queues, 3)),
            queue=np.zeros((windows, 3)),
            spent=np.zeros((windows + 1, indices)),
            waiting=np.zeros(queues),
        )
        prices = Prices(
            fairness=np.zeros((windows, indices, 2)),
            capacity=np.zeros(windows),
            spent=np.zeros((windows + 1, indices)),
            overflow=np.zeros(windows),
            states=np.zeros((windows, queues + 1)),
            gradient=np.zeros((2, windows)),
        )
        prices.states[-1, : self.numbers.classes] -= self.numbers.unserved_cost
        return path, prices


def _past(case: Case) -> Array:
    system = case.system
    checks = np.arange(case.windows)[:, None] + [1, system.lag % 1]
    return floats(system.initial.unfairness * (1 - checks / system.lag).clip(0))
