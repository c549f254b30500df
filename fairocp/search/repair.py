"""Replaying a schedule, and trimming it where it would break a limit."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.vertex import Pair
from fairocp.blocks.controls import first_move
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.scenario.system import Case

SLACK = 1e-8
"""What a repair lets pass, far inside the tolerance by which a result is judged."""
REPLAYS = 10
"""How many times over, in all, a repair may run the horizon again."""


def too_fast(plant: Plant) -> Array:
    """Whether each window's controls break a rate limit."""
    system = plant.system
    before = system.initial.price, system.initial.admission
    price, admission = (
        abs(np.diff(series, prepend=series[0] if first is None else first)) > move * (1 + 1e-6)
        for series, first, move in zip(
            (plant.price, plant.admission), before, system.largest_moves, strict=True
        )
    )
    return price | admission


def faults(plant: Plant) -> list[str]:
    """The limits that a finished run broke."""
    broken = peaks.breaches(
        plant, peaks.queue_peaks(plant).max(), peaks.unfairness_peaks(plant).max()
    )
    return [*broken, "rate"] if too_fast(plant).any() else broken


def repair(case: Case, prices: Array, admissions: Array) -> Plant:
    """Follow a schedule, admitting less where the queue would overflow and charging less where I would.

    Where a rate limit makes a trim come too late, the plant is wound back and brakes earlier. A breach can still
    remain, so check the result with `faults`.
    """
    plant, system = Plant(case), case.system
    wanted, replays = np.column_stack([prices, admissions]), REPLAYS * case.windows + 1000
    urgency, last = 1.0, 0
    while (k := plant.window) < case.windows:
        before = (
            (plant.price[k - 1], plant.admission[k - 1])
            if k
            else (system.initial.price, system.initial.admission)
        )
        late = _hold_trimmed(plant, wanted[k], *first_move(system, *before))
        if k and replays > 0 and any(late):
            # Each window of a long descent would wind back again, so a run of failures brakes ever harder.
            urgency, last = (1.3 * urgency if abs(k - last) <= 3 else 1.0), k
            first = _brake_earlier(plant, wanted, late, urgency)
            replays -= k + 1 - first
            while plant.window > first:
                plant.undo()
    return plant


def _hold_trimmed(plant: Plant, wanted: Array, low: Pair, high: Pair) -> Pair:
    """Run one window. Returns the shares by which its price and its admission rate are still too high."""
    k = plant.window
    price, admission = (min(max(float(wanted[at]), low[at]), high[at]) for at in (0, 1))
    for attempt in range(40):
        plant.hold(price, admission)
        too_many, too_dear = (max(share, 0.0) for share in _overshoot(plant, k))
        if (
            (not too_many or admission <= low[1])
            and (not too_dear or price <= low[0])
            or attempt == 39
        ):
            break
        plant.undo()
        boost = 1.001 * 1.6**attempt
        admission = max(admission * (1 - boost * too_many), low[1])
        price = max(price * (1 - boost * too_dear), low[0])
    return too_dear, too_many


def _brake_earlier(plant: Plant, wanted: Array, late: Pair, urgency: float) -> int:
    """Lower the wanted controls on the ramp into the last window. Returns the first window that changes."""
    system, end = plant.system, plant.window
    floors, first = (system.control.price_min, 0.0), end
    for at, (held, move) in enumerate(
        zip((plant.price, plant.admission), system.largest_moves, strict=True)
    ):
        if late[at] and held[end - 1] > floors[at] and move < math.inf:
            cut = urgency * min(max(late[at] * held[end - 1], 0.01 * move), move)
            ramp = max(held[end - 1] - cut, floors[at]) + move * np.arange(end)[::-1]
            wanted[:end, at] = np.minimum(wanted[:end, at], ramp)
            first = min(first, int((ramp < held[:end]).argmax()))
    return first


def _overshoot(plant: Plant, k: int) -> tuple[float, float]:
    """The shares of window k's admissions and of its dropouts that were too many. Cheap bounds come first."""
    system, window = plant.system, np.array([k])
    too_many = too_dear = 0.0
    admitted = plant.admission[k] * plant.exposure[k].sum()
    if admitted and plant.queue[k] + admitted > system.capacity:
        excess = peaks.queue_peaks(plant, window)[0] - system.capacity * (1 + SLACK)
        too_many = excess / admitted if excess > 0 else 0.0
    oldest = k - math.ceil(system.lag)
    at_most = (plant.spent[k + 1] - plant.spent[max(oldest, 0)]).max()
    at_most += system.initial.unfairness * max(1 - k / system.lag, 0)
    spent = (plant.spent[k + 1] - plant.spent[k]).max()
    if spent > 0 and at_most > system.threshold:
        too_dear = (peaks.unfairness_peaks(plant, window)[0] - system.threshold - SLACK) / spent
    return float(too_many), float(too_dear)
