"""Taking a schedule to the nearest local optimum by gradient steps. See docs/offline.md.

A step costs about a thousandth of one of Ipopt's iterations, so many starts can be tried.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
RAMP_MARGIN = 3e-4
"""Under rate limits a repair is costly, so this share of each limit is left for the peaks between
decisions."""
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


class Ascent:
    """Made once for a case. `climb` may be called from several threads."""

    def __init__(self, start: Plant) -> None:
        """`start` gives the scales of prices and of money."""
        self.case = case = start.case
        system, control = case.system, case.system.control
        numbers = Numbers.of(case, CURVE_POINTS)
        share = 1 - RAMP_MARGIN * system.rate_limited
        self.numbers = numbers._replace(
            capacity=max(share * numbers.capacity, numbers.queue),
            threshold=max(share * numbers.threshold, system.initial.unfairness),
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
    ) -> tuple[Schedule, Worth]:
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
        if not np.isfinite(path.controls).all():
            return schedule, Worth(np.zeros_like(fairness), np.zeros_like(states))
        return (path.controls[0], path.controls[1] / step), Worth(fairness, states)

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
