"""Problem 4: one window against every mix and every split of the arrivals, as one level.

Its demand queues are not the classes but stand-ins for the extreme mixes:

- Queue 0 holds everyone at the lowest dropout rate of any class. No mix fills the service queue faster.
- With linear dropout, the highest mean rate over the mixes is convex in the price, so two chords that meet at
  the measured price bound it. Dropouts are concave in the rate, so by Jensen's inequality one queue at that
  mean rate loses at least as many users as any mix. Each chord has a queue for the backlog and one for arrivals.
- With any other dropout function, each class has two queues: one for the users known to be of that class, and
  one for all those whose class is unknown. Dropouts are linear in the counts, so the worst case is that the
  unknown are all of one class.
"""

from functools import partial
from typing import Any

import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.blocks.demand import DropoutRate
from fairocp.problems.window import WindowProblem, class_dropouts
from fairocp.scenario.system import System

Knots = tuple[float, float, float]
"""Upper bounds on a convex dropout rate at the lowest price, at the measured price and at the highest."""


class RobustProblem(WindowProblem):
    def __init__(self, system: System, route: Route) -> None:
        classes, control = len(system.classes), system.control
        known = range(classes + 1, 2 * classes + 1)
        support = [[1, 2], [3, 4]] if system.linear else [[i + 1, *known] for i in range(classes)]
        super().__init__(system, route, partial(_dropouts, system), support, admitted=[0])
        self._lines = self.condensed.values(self.model.dropout_line)
        self._steepest = float(system.sensitivities.max())
        lowest = [
            float(system.dropout_rates(price).min())
            for price in (control.price_min, control.price_max)
        ]
        span = control.price_max - control.price_min
        self._lines[:2] = (
            lowest[0],
            (lowest[1] - lowest[0]) / span if system.linear and span else 0.0,
        )

    def set_demand(self, waiting: float, arrivals: float) -> None:
        self.waiting[:], self.arrivals[:] = waiting, arrivals
        if self.system.linear:
            self.waiting[2::2], self.arrivals[1::2] = 0.0, 0.0

    def set_known(self, known: Array) -> None:
        """After `set_demand`, tell the nonlinear model how many of each class are surely waiting."""
        first = len(known) + 1
        self.waiting[1:first] = max(self.waiting[0] - known.sum(), 0.0)
        self.waiting[first:], self.arrivals[first:] = known, 0.0

    def set_dropouts(self, measured_price: float, backlog: Knots, newcomers: Knots) -> None:
        """Give the linear model its chords."""
        waiting, arriving = (
            self._chords(measured_price, backlog),
            self._chords(measured_price, newcomers),
        )
        self._lines[2:] = waiting[:2] + arriving[:2] + waiting[2:] + arriving[2:]

    def _chords(self, price: float, knots: Knots) -> tuple[float, float, float, float]:
        low, middle, high = knots
        control = self.system.control
        left, span = price - control.price_min, control.price_max - control.price_min
        whole = (high - low) / span if span else 0.0
        if min(left, span - left) <= 1e-6 * span or middle >= low + whole * left:
            return low, whole, low, whole
        steep = min((high - middle) / (span - left), max(self._steepest, whole))
        return low, max((middle - low) / left, min(whole, 0.0)), high - steep * span, steep


def _dropouts(system: System, model: Any) -> list[DropoutRate]:
    """`dropout_line[queue, 0]` is a stand-in's rate at the lowest price, and `[queue, 1]` its slope."""
    lines = range(5 if system.linear else 1)
    model.dropout_line = line = pyo.Param(lines, [0, 1], mutable=True, initialize=0.0)

    def rate(queue: int, price: Any) -> Any:
        return line[queue, 0] + line[queue, 1] * (price - system.control.price_min)

    return [partial(rate, queue) for queue in lines] + (
        [] if system.linear else 2 * class_dropouts(system)
    )
