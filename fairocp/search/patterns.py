"""A new pattern of pulses from the shadow prices of earlier schedules. See docs/offline.md.

Gradient steps can resize a pulse but not move it. This search places the pulses anew.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter1d

from fairocp.arrays import Array
from fairocp.kernels.patterns import Beam, Guide, Trail, grow
from fairocp.kernels.window import Numbers, floats
from fairocp.scenario.controls import Schedule
from fairocp.search.ascent import Ascent, Worth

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


def new_pattern(
    ascent: Ascent, worth: Worth, variant: int, stop: Callable[[], bool]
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


def _guide(ascent: Ascent, worth: Worth, variant: int) -> Guide:
    case, windows = ascent.numbers, ascent.case.windows
    span = int(np.clip(case.lag * SMOOTHINGS[variant % len(SMOOTHINGS)], 1, windows))
    refunds = uniform_filter1d(worth.fairness, span, axis=0)
    to_come = np.vstack([refunds[::-1].cumsum(0)[::-1], np.zeros(refunds.shape[1])])
    forgotten = np.minimum(np.arange(windows) + math.ceil(case.lag), windows)
    states = worth.states.copy()
    states[:, -1] = uniform_filter1d(states[:, -1], span)
    states[-1] = 0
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
    windows, indices, classes = case.weights.shape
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
        exposure=np.zeros(classes),
        used=np.zeros(indices),
        cost=np.zeros(indices),
        newest=np.zeros((cells, indices)),
    )
    return beam, trail
