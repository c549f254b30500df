"""Checks a fluid's windows against the model of its users, and refits a model that they contradict.

All that is measured of a window is linear in the mix of its first backlog and of its arrivals. So
the model explains a window if some mix fits it, which is a least-squares problem with no negative
unknown. A right model always has such a mix, and is never touched.
"""

import math
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from fairocp.arrays import Array
from fairocp.control.estimators import arrival_bounds
from fairocp.control.messages import ClassObservation, Observation
from fairocp.control.step import Step
from fairocp.model.behaviour import Factors, scaled
from fairocp.model.controls import Controls
from fairocp.model.flows import Flow
from fairocp.model.system import TOLERANCE, System

PRECISION = 1e-3
"""Misfits are counted in this share of a measurement, plus its stated error."""
FEW = 1e-3
"""Of a window's users. A smaller measurement is held to the same precision as one of this size."""
LEAST_DOUBT, MOST_DOUBT, WIDENING = 1.15, 4.0, 1.3
"""A contradicted model plans for this many times its losses, and more after each step over θ."""
LONGEST_GAP = 16
"""Of so many windows, the one that lost most is checked. A check takes as long as a step."""
KEPT, SHORTEST_MEMORY = 6, 10
"""A fit takes so many of the windows that contradicted, from the last T_I or so many windows."""
STARTS = np.log([Factors(factor, 1.0, factor) for factor in (1 / 3, 1, 3)])
"""The mix can make up for much of a wrong factor, so a fit has several local minima.
It leans to the first. A model that is too bold is soon contradicted, but a timid one keeps prices
so low that nothing shows it up."""
WIDEST = math.log(100)
"""No fit strays further from the scenario's users."""
INERTIA = 0.5
"""The misfit that a factor of e is worth. What no window shows then stays as it was."""
FADING = 0.995
"""What a fit leaves unexplained is put up with twice over. That, and doubt, fade so each window."""


class Window(NamedTuple):
    """A window that has passed. `posted` are the price and the backlog of the one before it."""

    before: Observation
    held: Controls
    after: Observation
    posted: tuple[float, float] | None


def _misfits(system: System, window: Window, by_class: bool) -> Array:
    """How far each measurement is from that of the mix that fits best, in units of its error."""
    (before, held, after, posted), step, behaviour = window, system.step, system.behaviour
    count = len(system.classes)
    # What one user of each class adds to a measurement: of the backlog, and then of the arrivals.
    first, posting = np.array([1.0] * count + [0.0] * count), (held.price, before.waiting)
    dropout = np.array(behaviour.dropout(*posting).tolist() * 2)
    balked = np.array([0.0] * count + behaviour.balking(*posting).tolist())
    left, waited = Flow(first, (1 - first - balked) / step, dropout, held.admission).after(step)
    lost = balked + dropout * waited

    least, most = arrival_bounds(system, before.arrival_rate)
    error = system.robust.dropout_error / (1 - system.robust.dropout_error)
    rows = [(first, before.waiting, 0.0), (left, after.waiting, 0.0), (lost, after.dropped, error)]
    if after.arrived is None:
        rows.append((1 - first, (most + least) / 2 * step, (most - least) / (most + least or 1.0)))
    else:
        rows.append((1 - first, after.arrived, 0.0))
    if after.balked is not None:
        rows.append((balked, after.balked, error))
    if after.dropout_rate is not None:
        rows.append((dropout * left * step, after.dropout_rate * step, error))
    if posted and before.dropout_rate is not None:
        rates = np.array(behaviour.dropout(*posted).tolist() + [0.0] * count)
        rows.append((rates * step, before.dropout_rate * step, error))
    if by_class:
        assert isinstance(before, ClassObservation) and isinstance(after, ClassObservation)
        for i, own in enumerate(np.tile(np.eye(count), 2)):
            rows += [
                (own * first, before.waiting_by_class[i], 0.0),
                (own * (1 - first), before.arrival_rate_by_class[i] * step, 0.0),
                (own * left, after.waiting_by_class[i], 0.0),
                (own * lost, after.dropped_by_class[i], 0.0),
            ]
    matrix, measured, errors = map(np.array, zip(*rows, strict=True))
    few = FEW * (before.waiting + before.arrival_rate * step + after.waiting) or 1.0
    units = errors * measured + PRECISION * np.maximum(measured, few)
    matrix, measured = matrix / units[:, None] * few, measured / units
    return np.asarray(matrix @ nnls(matrix, measured, maxiter=100 * len(left))[0] - measured)


class Learner:
    """`system` is the scenario's, with its users as they were last fitted."""

    def __init__(self, system: System, *, by_class: bool) -> None:
        self.system, self._stated, self._by_class = system, system, by_class
        self.doubt = 1.0
        """The factor on the losses that are planned for. It is 1 until the first contradiction."""
        self._logs = np.zeros((len(system.classes), len(Factors._fields)))
        """Each class's factors, as logarithms."""
        self._contradicting: list[Window] = []
        self._unchecked: list[Window] = []
        self._posted: tuple[float, float] | None = None
        self._gap, self._put_up_with = 1, 0.0
        # At the true mix, each measurement that can err is off by at most one unit.
        robust = system.robust
        wrong_arrivals = robust.arrivals_error or robust.arrivals_margin
        self._noise = math.sqrt(4 * bool(robust.dropout_error) + bool(wrong_arrivals))

    def explains(self, step: Step) -> bool:
        """Take in the last window. If a check is due and the model fails it, fit a new one."""
        if not (step.before and self._stated.robust.learning):
            return True
        newest = Window(step.before, step.last, step.seen, self._posted)
        self._posted = step.last.price, step.last_backlog
        self._unchecked.append(newest)
        self._put_up_with *= 1 / WIDENING if step.tally.over else FADING
        if self.doubt > 1:
            self.doubt = min(self.doubt * (WIDENING if step.tally.over else FADING), MOST_DOUBT)
            self.distrust()
        broken = step.tally.over or step.seen.queue > self.system.capacity * (1 + TOLERANCE)
        if len(self._unchecked) < self._gap and not broken:
            return True
        window = newest if broken else max(self._unchecked, key=lambda one: one.after.dropped)
        self._unchecked = []
        if self._misfit(self.system, [window]) <= 1 + self._put_up_with:
            self._gap = min(2 * self._gap, LONGEST_GAP)
            return True
        memory = max(self.system.lag, SHORTEST_MEMORY) * self.system.step
        recent = [one for one in self._contradicting if one.after.time > step.seen.time - memory]
        if not recent:
            window = window._replace(posted=None)  # The users may have changed as it began.
        self._contradicting, self._gap = [*recent, window][-KEPT:], 1
        # One window that no users could have caused is taken for a slip in the measurements.
        return not (self._fit() or recent)

    def distrust(self) -> None:
        if self._stated.robust.learning:
            self.doubt = max(self.doubt, LEAST_DOUBT)

    def _misfit(self, system: System, windows: list[Window]) -> float:
        """The worst, beyond what the stated errors can cause."""
        each = (math.hypot(*_misfits(system, window, self._by_class)) for window in windows)
        return max(each) - self._noise

    def _with(self, logs: Array) -> System:
        each = np.broadcast_to(np.exp(logs.clip(-WIDEST, WIDEST)), self._logs.shape)
        factors = map(Factors._make, each.tolist())
        return replace(self._stated, classes=tuple(map(scaled, self._stated.classes, factors)))

    def _fit(self) -> bool:
        """Scale the classes alike, and if need be each by itself. Returns whether that helped."""
        fits = [self._descend(start, STARTS[:1]) for start in STARTS]
        _, worst, logs = min(fits, key=itemgetter(0))
        if worst > 1:
            starts = (np.broadcast_to(one, self._logs.shape) for one in (logs, self._logs))
            _, worst, logs = min((self._descend(one, one) for one in starts), key=itemgetter(0))
        as_it_is = self._misfit(self.system, self._contradicting)
        if helps := worst < as_it_is / 2:
            self._logs, self.system = np.broadcast_to(logs, self._logs.shape), self._with(logs)
        self._put_up_with = 2 * max(worst if helps else as_it_is, 0.0)
        return helps

    def _descend(self, start: Array, prior: Array) -> tuple[float, float, Array]:
        """A local fit's cost, its worst misfit, and its factors, in the shape of `prior`."""
        inertia = INERTIA * (1 + self._put_up_with)

        def residuals(moves: Array) -> Array:
            system = self._with(prior + moves.reshape(prior.shape))
            each = (_misfits(system, window, self._by_class) for window in self._contradicting)
            return np.concatenate([*each, inertia * moves])

        found = least_squares(residuals, (start - prior).ravel(), ftol=1e-2, max_nfev=20)
        logs = (prior + found.x.reshape(prior.shape)).clip(-WIDEST, WIDEST)
        return found.cost, self._misfit(self._with(logs), self._contradicting), logs
