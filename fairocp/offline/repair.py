"""Replaying a schedule, and trimming it where it would break a limit."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.blocks.controls import first_move
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.scenario.system import Case

SLACK = 1e-8
"""What a repair lets pass, far inside the tolerance by which a result is judged."""


def too_fast(plant: Plant) -> Array:
    """Whether each window's controls break a rate limit."""
    system = plant.system
    before = system.initial.price, system.initial.admission
    price, admission = (
        abs(np.diff(series, prepend=series[0] if first is None else first)) > move * (1 + 1e-6)
        for series, first, move in zip((plant.price, plant.admission), before, system.largest_moves, strict=True)
    )
    return price | admission


def faults(plant: Plant) -> list[str]:
    """The limits that a finished run broke."""
    broken = peaks.breaches(plant, peaks.queue_peaks(plant).max(), peaks.unfairness_peaks(plant).max())
    return [*broken, "rate"] if too_fast(plant).any() else broken


def repair(case: Case, prices: Array, admissions: Array) -> Plant:
    """Follow a schedule, admitting less where the queue would overflow and charging less where I would.

    Rate limits are kept, so a trim can come too late. The whole schedule is then scaled down, which keeps them too.
    A breach can still remain: check the result with `faults`.
    """
    plant, floor = _trim(case, prices, admissions), case.system.control.price_min
    for cut in (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 1.0) if case.system.rate_limited else ():
        if not (broken := faults(plant)):
            break
        prices = floor + (plant.price - floor) * (1 - cut * ("fairness" in broken))
        plant = _trim(case, prices, plant.admission * (1 - cut * ("capacity" in broken)))
    return plant


def _trim(case: Case, prices: Array, admissions: Array) -> Plant:
    plant, system = Plant(case), case.system
    price, admission = system.initial.price, system.initial.admission
    for k, wanted in enumerate(zip(prices.tolist(), admissions.tolist(), strict=True)):
        low, high = first_move(system, price, admission)
        price, admission = (min(max(wanted[at], low[at]), high[at]) for at in (0, 1))
        for attempt in range(40):
            plant.hold(price, admission)
            too_many, too_dear = _overshoot(plant, k)
            if (too_many <= 0 or admission <= low[1]) and (too_dear <= 0 or price <= low[0]) or attempt == 39:
                break
            plant.undo()
            boost = 1.001 * 1.6**attempt
            admission = max(admission * (1 - boost * max(too_many, 0)), low[1])
            price = max(price * (1 - boost * max(too_dear, 0)), low[0])
    return plant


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
