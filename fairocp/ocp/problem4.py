"""Problem 4: one window against every mix and every split of the arrivals, as one level.

Its demand queues are not the classes but stand-ins for the extreme mixes:

- Queue 0 holds everyone at the lowest dropout rate of any class. No mix fills the service queue
  faster.
- With linear dropout, the highest mean rate over the mixes is convex in the price, so two chords
  that meet at the measured price bound it. Dropouts are concave in the rate, so by Jensen's
  inequality one queue at that mean rate loses at least as many users as any mix. Each chord has a
  queue for the backlog and one for the arrivals.
- With any other dropout function, each class has two queues: one for the users known to be of that
  class, and one for all those whose class is unknown. Dropouts are linear in the counts, so the
  worst case is that the unknown are all of one class.

Both arguments count dropouts from the window's start. If T_I < T_d, I also counts later stretches
alone, and there a class that leaves very fast can lose fewer users than a slower one. In that case
the backlog's stand-ins drain as slowly as queue 0, so that they lose more at every instant.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.model.fields import Term
from fairocp.model.system import System
from fairocp.ocp.demand import DropoutRate
from fairocp.ocp.problem2 import WindowProblem, cushion_of

EVERYONE = 0
BACKLOG = [1, 3]
ARRIVALS = [2, 4]
"""The stand-in queues with linear dropout: one of each for the lower chord and for the upper."""

AT_AN_END = 1e-6
"""A measured price within this share of an end of the range gives no chord that can be trusted."""


class Knots(NamedTuple):
    """Upper bounds on a convex dropout rate at the lowest, the measured and the highest price."""

    lowest: float
    measured: float
    highest: float


class Chords(NamedTuple):
    """Bounds on the mean dropout rate of the backlog, and on that of the arrivals."""

    measured_price: float
    backlog: Knots
    arrivals: Knots


class MixedQueues(NamedTuple):
    """How a window begins, from aggregates. Each is an upper bound."""

    waiting: float
    arrivals: float
    weight: float
    mix: Chords | Array
    """With nonlinear dropout, how many of each class surely wait."""


class Line(NamedTuple):
    """A dropout rate that is linear in the price."""

    at_lowest_price: float
    slope: float


class RobustProblem(WindowProblem):
    def __init__(self, system: System, route: Route) -> None:
        classes, control = len(system.classes), system.control
        self._unknown = range(1, classes + 1)
        self._known = range(classes + 1, 2 * classes + 1)
        if system.behaviour.linear:
            support = [list(queues) for queues in zip(BACKLOG, ARRIVALS, strict=True)]
        else:
            support = [[queue, *self._known] for queue in self._unknown]
        # f exp(−f t) is rising and concave in f only while f t ≤ 1.
        fastest = float(system.behaviour.dropout(control.price_max).max())
        drained_as = {}
        if system.lag < 1 and fastest * system.step > 1:
            drained_as = dict.fromkeys(
                BACKLOG if system.behaviour.linear else self._unknown, EVERYONE
            )
        dropouts = partial(_dropouts, system)
        # Costs need an estimate and no bound, so they take the mean over the indices' stand-ins.
        uses = Counter(queue for queues in support for queue in queues)
        counted = {queue: count / len(support) for queue, count in uses.items()}
        super().__init__(system, route, dropouts, support, counted, [EVERYONE], drained_as)
        lines = self.condensed.values(self.model.dropout_line)
        everyones_line, self._chord_lines = np.split(lines, [len(Line._fields)])
        self._steepest = float(system.behaviour.sensitivities.max())
        self._span = control.price_max - control.price_min
        at_lowest = float(system.behaviour.dropout(control.price_min).min())
        at_highest = float(system.behaviour.dropout(control.price_max).min())
        slope = (
            (at_highest - at_lowest) / self._span if system.behaviour.linear and self._span else 0.0
        )
        everyones_line[:] = Line(at_lowest, slope)

    def set_demand(self, queues: MixedQueues) -> None:
        cushion, mix = cushion_of(self.system), queues.mix
        waiting, arrivals = queues.waiting * cushion, queues.arrivals * cushion
        self.weights.fill(queues.weight)
        if isinstance(mix, Chords):
            self.waiting[:] = waiting, waiting, 0.0, waiting, 0.0
            self.arrivals[:] = arrivals, 0.0, arrivals, 0.0, arrivals
            backlog_below, backlog_above = self._chords(mix.measured_price, mix.backlog)
            arrivals_below, arrivals_above = self._chords(mix.measured_price, mix.arrivals)
            self._chord_lines[:] = *backlog_below, *arrivals_below, *backlog_above, *arrivals_above
        else:
            self.waiting[:], self.arrivals[:] = waiting, arrivals
            self.waiting[self._unknown] = max(waiting - mix.sum() * cushion, 0.0)
            self.waiting[self._known], self.arrivals[self._known] = mix * cushion, 0.0

    def _chords(self, price: float, knots: Knots) -> tuple[Line, Line]:
        """Lines that bound the rate below the measured price, and above it."""
        span = self._span
        below = price - self.system.control.price_min
        above = span - below
        whole = Line(knots.lowest, (knots.highest - knots.lowest) / span if span else 0.0)
        if min(below, above) <= AT_AN_END * span:
            return whole, whole
        if knots.measured >= knots.lowest + whole.slope * below:
            return whole, whole
        gentle = max((knots.measured - knots.lowest) / below, min(whole.slope, 0.0))
        steep = min((knots.highest - knots.measured) / above, max(self._steepest, whole.slope))
        return Line(knots.lowest, gentle), Line(knots.highest - steep * span, steep)


def _dropouts(system: System, model: pyo.ConcreteModel) -> list[DropoutRate]:
    """The dropout function of each stand-in. Those that are lines take them from a Param."""
    queues = sorted([EVERYONE, *BACKLOG, *ARRIVALS]) if system.behaviour.linear else [EVERYONE]
    model.dropout_line = line = pyo.Param(queues, Line._fields, mutable=True, initialize=0.0)

    def rate(queue: int, price: Term) -> Term:
        rise = line[queue, "slope"] * (price - system.control.price_min)
        return line[queue, "at_lowest_price"] + rise

    lines: list[DropoutRate] = [partial(rate, queue) for queue in queues]
    return lines if system.behaviour.linear else lines + 2 * system.behaviour.dropout_terms()
