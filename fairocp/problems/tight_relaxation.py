"""The relaxation, with rows for what a pulse really costs. It takes about five times as long.

The plain relaxation never names the controls, so it can charge a thin slice of the backlog and
leave the rest alone. Here each corner has its share of the window, and a bound on the state holds
at every corner. docs/bound.md derives the rows, under "The tighter program".
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import NumericValue

from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.problems import reach
from fairocp.problems.floors import floors
from fairocp.problems.relaxation import CORNERS, Corner, Relaxation, late_weight
from fairocp.scenario.system import TOLERANCE, Case

PULSING, SHEDDING, FREE_ENTRY = Corner(1, 1), Corner(1, 0), Corner(0, 1)
LIKELY_BACKLOGS = 1.2, 3.0
"""Times the least backlog. Of a window's floors, those that are highest there become rows."""
SHORT_QUEUES = 0.7, 0.45, 0.25, 0.12, 0.04
"""Of q_c: where the time that a pulse takes to drain is touched by a tangent."""


class Floor(NamedTuple):
    """Σ weights × x is at least `height` when a window ends."""

    weights: Array
    height: float


class TightRelaxation(Relaxation):
    """`model.share[k, corner]` is a corner's share of window k's exposure, in every class."""

    @without_gc
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        model = self.model
        self._capacity = reach.longest_queue(case.system) / self.users
        self._most_served = (reach.most_served(case) / self.users).tolist()
        model.share = pyo.Var(self._windows, [tuple(one) for one in CORNERS], bounds=(0, 1))
        for k in self._windows:
            model.rows.add(self._share(k, *CORNERS) == 1)
        self._define_floors()
        self._define_draining()
        self._define_price_moves()
        self._define_admission_moves()

    def _share(self, k: int, *corners: Corner) -> NumericValue:
        return sum(self.model.share[k, corner.price, corner.admission] for corner in corners)

    def _at(self, k: int, corner: Corner, weights: Array | None = None) -> NumericValue:
        """The exposure at one corner, summed over the classes with these weights, or else alike."""
        factors = [0.0 for _ in self._classes]
        for i in self._classes:
            for j, by_window in self._factors[i].items():
                factors[j] += by_window[k] * (1.0 if weights is None else float(weights[i]))
        surplus = self.model.surplus
        return sum(
            factor * surplus[k, j, corner.price, corner.admission]
            for j, factor in enumerate(factors)
        )

    def _floors(self) -> Iterator[tuple[int, Floor]]:
        found, backlog = floors(self.case, self.reach), self.reach.backlog / self.users
        heights = found.heights / self.users
        for k in self._windows:
            yield k, Floor(np.ones(len(self._classes)), backlog[k + 1])
            if not len(found.offsets):
                continue
            likely = np.multiply(LIKELY_BACKLOGS, backlog[k + 1]) + [0, self._capacity]
            highest = (np.outer(likely, found.offsets) + heights[k + 1]).argmax(1)
            for j in sorted({0, *highest.tolist()}):
                yield k, Floor(found.weights[j], heights[k + 1, j])

    def _define_floors(self) -> None:
        rows, arrivals = self.model.rows, self.case.arrivals * self.case.system.step / self.users
        early = 1 - late_weight(float(self._turnovers.max()))
        for k, (weights, height) in self._floors():
            arrived, positive = float(weights @ arrivals[k]), weights.min() >= 0
            least = float(height) - (arrived / 2 if positive else max(arrived, 0.0))
            if not math.isfinite(least) or (positive and least <= 0) or not weights.any():
                continue
            for corner in CORNERS:
                rows.add(self._at(k, corner, weights) >= least * self._share(k, corner))
            if positive:
                # Those whom a pulse admits were also there, for the first part of the window.
                staying = 1 - early * self._admissions[k]
                priced = self._at(k, SHEDDING, weights) + staying * self._at(k, PULSING, weights)
                rows.add(priced >= least * self._share(k, SHEDDING, PULSING))

    def _define_draining(self) -> None:
        """A pulse larger than q_max − q_c needs a short queue, at which the service is slow."""
        system, model = self.case.system, self.model
        busy = min(system.critical_queue / self.users, self._capacity)
        touched = [share * busy for share in SHORT_QUEUES]

        def drain_time(queue: float) -> float:
            """In users served at full speed, and from an arbitrary zero."""
            knee = min(max(queue, touched[-1]), busy)
            return busy * (1 + math.log(knee / busy) + (queue - knee) / knee)

        model.drain_time = pyo.Var(self._windows, bounds=(drain_time(0.0), self._capacity))
        times = [drain_time(system.initial.queue / self.users), *model.drain_time.values()]
        for k, served in enumerate(self._most_served):
            priced, room = self._share(k, SHEDDING, PULSING), self._capacity + served
            paying = self._admissions[k] * self._at(k, PULSING)
            free = self._admissions[k] * self._at(k, FREE_ENTRY)
            model.rows.add(paying <= room * priced)
            for queue in (busy, *touched):
                slope = busy / queue
                offset = room - drain_time(queue) - slope * (room - queue)
                added = free + slope * paying + offset * priced
                model.rows.add(times[k + 1] - times[k] + served >= added)

    def _define_price_moves(self) -> None:
        """A price that moves slowly earns only a little more than the service's worth of users."""
        system, model = self.case.system, self.model
        control, capacity = system.control, self._capacity
        if system.largest_moves.price == math.inf and system.posting.hold == 1:
            return
        spans = ((self.reach.prices - control.price_min) / control.price_max).tolist()
        heights = [span * self._share(k, SHEDDING, PULSING) for k, span in enumerate(spans)]
        free_move = min(system.largest_moves.price * (1 + TOLERANCE) / control.price_max, 1.0)
        moves = [free_move * system.posting.may_change(k) for k in self._windows]
        if system.initial.price is not None:
            highest = (system.first_range.high.price - control.price_min) / control.price_max
            self._at_most(heights[0], highest + TOLERANCE * free_move)

        model.priced_queue = pyo.Var(self._windows, bounds=(0, capacity))
        for k in self._windows:
            model.rows.add(model.priced_queue[k] <= capacity * heights[k])
            if k:
                self._within(heights[k] - heights[k - 1], moves[k])
            before = model.priced_queue[k - 1] - moves[k] * model.queue[k] if k else 0.0
            earned = spans[k] * self._admissions[k] * self._at(k, PULSING)
            self._at_most(
                earned - heights[k] * self._most_served[k] - model.priced_queue[k] + before
            )

    def _define_admission_moves(self) -> None:
        system = self.case.system
        if (move := system.largest_moves.admission * system.step * (1 + TOLERANCE)) == math.inf:
            return
        rates = [self._admissions[k] * self._share(k, FREE_ENTRY, PULSING) for k in self._windows]
        self._at_most(rates[0], system.first_range.high.admission * system.step + TOLERANCE * move)
        for k in self._windows[1:]:
            self._within(rates[k] - rates[k - 1], move)

    def _within(self, term: NumericValue, size: float) -> None:
        self._at_most(term, size)
        self._at_most(-term, size)

    def _at_most(self, term: NumericValue, limit: float = 0.0) -> None:
        self.model.rows.add(term <= limit)
