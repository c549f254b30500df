"""Replaying a schedule, and trimming it where it would break a limit."""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.system import Case
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant

SLACK = 1e-8
"""What a repair lets pass, far inside the tolerance by which a result is judged."""
FIRST_TRIM, TRIM_GROWTH, TRIMS = 1.001, 1.6, 40
"""A trim is a hair over the excess, and grows at each try, since flows are concave in a control."""
REPLAYS, SPARE_WINDOWS = 10, 1000
"""A repair may run the horizon again this many times over, and this many windows more."""
URGENCY_GROWTH, SAME_DESCENT = 1.3, 3
"""Failures within a few windows are one long descent, so each brakes harder than the last."""
LEAST_CUT = 1e-7
"""Of a held price, so that each winding back makes headway."""
LEAST_BRAKE = 0.01
"""Of the largest move, so that each winding back makes headway."""


class Excess(NamedTuple):
    """The shares by which a window's price and admission rate are too high."""

    price: float
    admission: float


def repair(case: Case, prices: Array, admissions: Array) -> Plant:
    """Follow a schedule, admitting less where q would overflow and charging less where I would.

    Where a rate limit or base dropout makes a trim come too late, the plant is wound back and
    brakes earlier. A breach can still remain, so check the result with `faults`.
    """
    plant, system = Plant(case), case.system
    posted = _PostedPrices(case, prices) if system.posting.restricted else None
    prices, admissions = prices.copy(), admissions.copy()
    moves, low = system.largest_moves, system.control_range.low
    replays_left = REPLAYS * system.posting.in_view * case.windows + SPARE_WINDOWS
    urgency, last_failure = 1.0, 0
    while (k := plant.window) < case.windows:
        allowed = _allowed_next(plant)
        if posted is not None:
            allowed = allowed.at_price(posted.at(k))
        excess = _hold_trimmed(plant, Controls(float(prices[k]), float(admissions[k])), allowed)
        if not ((k or posted) and replays_left > 0 and any(excess)):
            continue
        urgency = URGENCY_GROWTH * urgency if abs(k - last_failure) <= SAME_DESCENT else 1.0
        last_failure, held = k, slice(k + 1)
        at, share = _to_blame(plant, k, excess.price)
        if posted is not None:
            first = posted.lower(at, share * urgency)
        elif at < k and moves.price == math.inf:
            above_lowest = (plant.price[at] - low.price) * max(1 - FIRST_TRIM * share * urgency, 0)
            first, prices[at] = at, low.price + above_lowest
        else:
            first = _brake(prices, plant.price[: at + 1], share, low.price, moves.price, urgency)
        admitted = plant.admission[held]
        first = min(
            first, _brake(admissions, admitted, excess.admission, 0.0, moves.admission, urgency)
        )
        replays_left -= max(k + 1 - first, 0)
        while plant.window > first:
            plant.undo()
    return plant


def _to_blame(plant: Plant, k: int, excess: float) -> tuple[int, float]:
    """The window whose price must fall for this excess in window k, and by what share.

    If window k has the lowest price already, an earlier one has left too little for base dropout.
    """
    system, lowest = plant.system, plant.system.control_range.low.price
    oldest = max(k - math.floor(system.lag), 0)
    if not excess or plant.price[k] > lowest:
        return k, excess
    added = np.diff(plant.spent[oldest : k + 2], axis=0).max(1)
    earlier = slice(oldest, k)
    # The rates at the lowest price are about those of the present backlog.
    backlog, flow = float(plant.waiting[k].sum()), plant.counted(np.arange(oldest, k))
    rates = flow.dropout - system.behaviour.dropout(lowest, backlog)
    base_balkers = system.behaviour.balking(lowest, backlog) * (flow.arrivals + flow.balkers)
    balked = (flow.balkers - base_balkers) * system.step
    above_base = (rates * flow.exposure(system.step) + balked).clip(0)
    above_base[plant.price[earlier] <= lowest] = 0.0
    avoidable = system.fairness.spending(plant.case.weights[earlier], above_base).max(1, initial=0)
    needed = excess * added[-1] + SLACK
    if not avoidable.any():
        return k, excess
    # The last that can give it all; or else the one that can give most.
    enough = np.flatnonzero(avoidable >= needed)
    at = int(enough[-1] if len(enough) else avoidable.argmax())
    return oldest + at, float(needed / avoidable[at])


class _PostedPrices:
    """A price for each hold, on a level and within the rate limit. They can only be lowered."""

    def __init__(self, case: Case, prices: Array) -> None:
        self._system, self._posting = case.system, case.system.posting
        self._holds = self._posting.holds(case.windows)
        self._firsts = self._posting.firsts(case.windows)
        lowest = np.minimum.reduceat(prices, self._firsts)
        means = lowest + np.add.reduceat(prices - lowest[self._holds], self._firsts) / np.bincount(
            self._holds
        )
        low, high = self._system.control_range
        means[0] = min(means[0], self._system.first_range.high.price)
        self._prices = self._posting.round_down(means.clip(low.price, high.price))
        self._smooth()

    def at(self, k: int) -> float:
        return float(self._prices[self._holds[k]])

    def lower(self, k: int, excess: float) -> int:
        """Lower the price of window k's hold. Returns the first window that changes."""
        before, hold = self._prices.copy(), self._holds[k]
        # All of the hold's windows so far share in the cut, and a level is left by any cut at all.
        share = max(FIRST_TRIM * excess / (self._posting.elapsed(k) + 1), LEAST_CUT)
        cut = share * before[hold] + LEAST_CUT * self._system.control.price_max * bool(
            self._posting.levels
        )
        if excess:
            lowered = max(before[hold] - cut, self._system.control_range.low.price)
            self._prices[hold] = self._posting.round_down(lowered)
            self._smooth()
        changed = np.flatnonzero(self._prices != before)
        return int(self._firsts[changed[0]]) if len(changed) else len(self._holds)

    def _smooth(self) -> None:
        move = self._system.largest_moves.price
        while move < math.inf:
            padded = np.pad(self._prices, 1, constant_values=math.inf)
            reachable = np.minimum(padded[:-2], padded[2:]) + move
            smoothed = self._posting.round_down(np.minimum(self._prices, reachable))
            if np.array_equal(smoothed, self._prices):
                return
            self._prices = smoothed


def _allowed_next(plant: Plant) -> ControlRange:
    system, k = plant.system, plant.window
    if k:
        return system.range_after(plant.price[k - 1], plant.admission[k - 1])
    return system.first_range


def _hold_trimmed(plant: Plant, wanted: Controls, allowed: ControlRange) -> Excess:
    """Run one window, trimmed as far as is needed and allowed. Returns the excess that remains."""
    k, low = plant.window, allowed.low
    price, admission = allowed.clip(wanted)
    for attempt in range(TRIMS):
        plant.hold(price, admission)
        excess = Excess(_excess_dropouts(plant, k), _excess_admissions(plant, k))
        price_settled = not excess.price or price <= low.price
        admission_settled = not excess.admission or admission <= low.admission
        if (price_settled and admission_settled) or attempt == TRIMS - 1:
            break
        plant.undo()
        boost = FIRST_TRIM * TRIM_GROWTH**attempt
        admission = max(admission * (1 - boost * excess.admission), low.admission)
        price = max(price * (1 - boost * excess.price), low.price)
    return excess


def _brake(
    wanted: Array, held: Array, excess: float, lowest: float, move: float, urgency: float
) -> int:
    """Lower one control's `wanted` values on the ramp into the last window that was `held`.

    Returns the first window that changes.
    """
    end = len(held)
    if not excess or held[-1] <= lowest or move == math.inf:
        return end
    cut = urgency * min(max(excess * held[-1], LEAST_BRAKE * move), move)
    ramp = max(held[-1] - cut, lowest) + move * np.arange(end)[::-1]
    wanted[:end] = np.minimum(wanted[:end], ramp)
    return int((ramp < held).argmax())


def _excess_admissions(plant: Plant, k: int) -> float:
    """The share of window k's admissions that were too many. A cheap bound comes first."""
    capacity = plant.system.capacity
    admitted = plant.admission[k] * plant.exposure[k].sum()
    if not admitted or plant.queue[k] + admitted <= capacity:
        return 0.0
    peak = peaks.queue_peaks(plant, np.array([k]))[0]
    return max(float((peak - capacity * (1 + SLACK)) / admitted), 0.0)


def _excess_dropouts(plant: Plant, k: int) -> float:
    """The share of window k's dropouts that were too many. A cheap bound comes first."""
    system = plant.system
    oldest = max(k - math.ceil(system.lag), 0)
    at_most = (plant.spent[k + 1] - plant.spent[oldest]).max()
    at_most += system.initial.unfairness * max(1 - k / system.lag, 0)
    spent = (plant.spent[k + 1] - plant.spent[k]).max()
    if spent <= 0 or at_most <= system.threshold:
        return 0.0
    peak = peaks.unfairness_peaks(plant, np.array([k]))[0]
    return max(float((peak - system.threshold - SLACK) / spent), 0.0)
