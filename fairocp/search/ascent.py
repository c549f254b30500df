"""Taking a schedule to the nearest local optimum by gradient steps. See docs/offline.md.

A step costs about a thousandth of one of Ipopt's iterations, so many starts can be tried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from fairocp.arrays import Array
from fairocp.kernels.ascent import Bounds, Path, Prices, climb
from fairocp.kernels.window import Numbers, floats
from fairocp.plant.simulator import Plant
from fairocp.scenario.controls import Schedule
from fairocp.scenario.system import Case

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


class Worth(NamedTuple):
    """Shadow prices, window by window."""

    fairness: Array
    """Of θ at the window's end (window, index)."""
    states: Array
    """Of one more user in each demand queue, and last in the service queue."""


class Climbed(NamedTuple):
    schedule: Schedule
    worth: Worth
    estimate: float
    """Of the objective after a repair."""


class Ascent:
    """Made once for a case. `climb` may be called from several threads."""

    def __init__(self, start: Plant) -> None:
        """`start` gives the scales of prices and of money."""
        self.case = case = start.case
        system, control = case.system, case.system.control
        numbers = Numbers.of(case, CURVE_POINTS)
        stiff = bool(system.rate_limited or numbers.dropouts[0].any())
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
                schedule, Worth(np.zeros_like(fairness), np.zeros_like(states)), -math.inf
            )
        prices_set, admissions = path.controls
        return Climbed((prices_set, admissions / step), Worth(fairness, states), estimate)

    def _estimate(self, path: Path) -> float:
        """A repair costs each T_I about the share by which the limits are passed in it."""
        case, system = self.numbers, self.case.system
        (prices, admissions), exposure = path.controls, path.exposure[..., 0]
        grid = np.linspace(case.price_min, case.price_max, len(case.dropouts))
        rates = np.column_stack([np.interp(prices, grid, curve) for curve in case.dropouts.T])
        costs = ((case.waiting_cost + case.dropout_cost * rates) * exposure).sum()

        times = np.arange(len(path.spent))
        indices = [spent - np.interp(times - case.lag, times, spent) for spent in path.spent.T]
        unfairness = np.max(indices, axis=0)[1:] + self.bounds.past[:, 0]
        excess = np.maximum(unfairness / case.threshold, path.queue[:, 0] / system.capacity) - 1
        nearby = maximum_filter1d(excess.clip(0), min(math.ceil(case.lag), len(excess)))
        return float(
            prices * admissions @ exposure.sum(1) - costs - self.bounds.money * nearby.sum()
        )

    def _blank(self, controls: Array) -> tuple[Path, Prices]:
        windows, indices, classes = self.numbers.weights.shape
        path = Path(
            wanted=controls,
            controls=controls.copy(),
            full=np.zeros(windows, dtype=bool),
            exposure=np.zeros((windows, classes, 3)),
            queue=np.zeros((windows, 3)),
            spent=np.zeros((windows + 1, indices)),
            waiting=np.zeros(classes),
        )
        prices = Prices(
            fairness=np.zeros((windows, indices, 2)),
            capacity=np.zeros(windows),
            spent=np.zeros((windows + 1, indices)),
            overflow=np.zeros(windows),
            states=np.zeros((windows, classes + 1)),
            gradient=np.zeros((2, windows)),
        )
        return path, prices


def _past(case: Case) -> Array:
    system = case.system
    checks = np.arange(case.windows)[:, None] + [1, system.lag % 1]
    return floats(system.initial.unfairness * (1 - checks / system.lag).clip(0))
