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
- With balking, the class that is worst among the arrivals need not be so in the backlog. So each
  class has a queue for all the arrivals, and each pair of stand-ins has a fairness index.
- Waiting counts in queue 0, where it is longest. The trickles of `worst_user` need no stand-ins.

Both arguments count dropouts from the window's start. If T_I < T_d, I also counts later stretches
alone, and there a class that leaves very fast can lose fewer users than a slower one. In that case
the backlog's stand-ins drain as slowly as queue 0, so that they lose more at every instant.
"""

from collections import Counter
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.model.behaviour import Law
from fairocp.model.fields import Term
from fairocp.model.system import System
from fairocp.ocp.problem2 import WindowProblem, cushion_of

EVERYONE = 0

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
    likely_arrivals: Array | float = 0.0
    """By class. It is a guess, which only the objective uses."""


class Line(NamedTuple):
    """A dropout rate that is linear in the price."""

    at_lowest_price: float
    slope: float


class _StandIns(NamedTuple):
    """The numbers of the queues, by what they start with."""

    backlog: range
    """The whole backlog; or with nonlinear dropout, the users whose class is unknown."""
    known: range
    arrivals: range
    lines: int
    """The first so many have a dropout rate that is a line, and the rest are classes in turn."""

    @classmethod
    def of(cls, system: System) -> "_StandIns":
        classes, balks = len(system.classes), system.behaviour.balks
        if system.behaviour.linear:
            arrivals = range(3, 3 + (classes if balks else 2))
            return cls(range(1, 3), range(0), arrivals, 3 if balks else 5)
        unknown, known, arrivals = (range(1 + n * classes, 1 + (n + 1) * classes) for n in range(3))
        return cls(unknown, known, arrivals if balks else unknown, 1)

    def support(self, balks: bool) -> list[list[int]]:
        pairs = (product if balks else zip)(self.backlog, self.arrivals)
        return [sorted({*pair, *self.known}) for pair in pairs]


class RobustProblem(WindowProblem):
    def __init__(self, system: System, route: Route, nearest: bool = False) -> None:
        control, behaviour = system.control, system.behaviour
        self._queues = queues = _StandIns.of(system)
        support = queues.support(behaviour.balks)
        # f exp(−f t) is rising and concave in f only while f t ≤ 1.
        fastest = system.fastest_drain - control.admission_max
        drained_as = {}
        if system.lag < 1 and (fastest * system.step > 1 or behaviour.impatient_of_backlog):
            drained_as = dict.fromkeys(queues.backlog, EVERYONE)
        # Costs need an estimate and no bound, so they take the mean over the indices' stand-ins.
        uses = Counter(queue for index in support for queue in index)
        counted = {queue: count / len(support) for queue, count in uses.items()}
        laws = partial(_laws, system, queues)
        super().__init__(system, route, laws, support, counted, [EVERYONE], drained_as, nearest)
        lines = self.condensed.values(self.model.dropout_line)
        self._everyones_line, self._chord_lines = np.split(lines, [len(Line._fields)])
        self._with_backlog = self.waiting[: queues.backlog.stop]
        self._with_arrivals = self.arrivals[queues.arrivals.start : queues.arrivals.stop]
        self._steepest = float(behaviour.sensitivities.max())
        self._span = control.price_max - control.price_min
        self._set_slowest(backlog=0.0)

    def _set_slowest(self, backlog: float) -> None:
        control, behaviour, span = self.system.control, self.system.behaviour, self._span
        at_lowest = float(behaviour.dropout(control.price_min, backlog).min())
        at_highest = float(behaviour.dropout(control.price_max, backlog).min())
        slope = (at_highest - at_lowest) / span if behaviour.linear and span else 0.0
        self._everyones_line[:] = Line(at_lowest, slope)

    def set_demand(self, queues: MixedQueues) -> None:
        cushion, mix = cushion_of(self.system), queues.mix
        if isinstance(mix, Chords):
            lines: tuple[float, ...] = self._chords(mix.measured_price, mix.backlog)
            if not self.system.behaviour.balks:
                lines += self._chords(mix.measured_price, mix.arrivals)
            self._chord_lines[:] = lines
        self._with_backlog.fill(queues.waiting * cushion)
        self._with_arrivals.fill(arriving := queues.arrivals * cushion)
        self.arrivals[EVERYONE] = arriving
        if not isinstance(mix, Chords):
            self.waiting[self._queues.backlog] = max(queues.waiting - mix.sum(), 0.0) * cushion
            self.waiting[self._queues.known] = mix * cushion
        self.weights.fill(queues.weight)
        self.likely_arrivals[:] = queues.likely_arrivals
        if self.system.behaviour.impatient_of_backlog:
            self._set_slowest(queues.waiting)

    def _chords(self, price: float, knots: Knots) -> tuple[float, float, float, float]:
        """The fields of two `Line`s that bound the rate: below the measured price, and above it."""
        span, (lowest, measured, highest) = self._span, knots
        below = price - self.system.control.price_min
        above, slope = span - below, (highest - lowest) / span if span else 0.0
        if measured >= lowest + slope * below or min(below, above) <= AT_AN_END * span:
            return lowest, slope, lowest, slope
        gentle = max((measured - lowest) / below, min(slope, 0.0))
        steep = min((highest - measured) / above, max(self._steepest, slope))
        return lowest, gentle, highest - steep * span, steep


def _laws(system: System, queues: _StandIns, model: pyo.ConcreteModel) -> list[Law]:
    """The behaviour in each stand-in. Those whose dropout is a line take it from a Param."""
    line = model.dropout_line = pyo.Param(
        range(queues.lines), Line._fields, mutable=True, initialize=0.0
    )

    def rate(queue: int, price: Term, backlog: Term) -> Term:
        rise = line[queue, "slope"] * (price - system.control.price_min)
        return line[queue, "at_lowest_price"] + rise

    laws = [Law(partial(rate, queue)) for queue in range(queues.lines)]
    if not system.behaviour.linear:
        laws += 2 * [Law(law.dropout) for law in system.behaviour.laws]
    return laws + system.behaviour.laws * system.behaviour.balks
