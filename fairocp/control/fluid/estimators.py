"""Bounds on the coming window of a fluid: with each class in view, or from aggregates alone."""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.control.estimators import (
    Estimator,
    Guess,
    Interval,
    MixEstimate,
    SplitEstimate,
    arrival_bounds,
    estimate_bounds,
)
from fairocp.control.fluid.learning import Learner
from fairocp.control.messages import Observation, by_class, dropout_rate_of
from fairocp.control.step import Step
from fairocp.model.flows import Flow, exposure, survival
from fairocp.model.system import System
from fairocp.ocp.problem2 import ClassQueues, cushion_of, values_bookings
from fairocp.ocp.problem3 import ROUNDING, Mixes, consistent_mixes
from fairocp.ocp.problem4 import Chords, Knots, MixedQueues

CARRY_ROUNDING = 1e-6
"""A bound that is carried from window to window is loosened by this share, for rounding."""
UNUSED = np.empty((0, 0))


class Outlook(NamedTuple):
    """What the guard must know of the coming windows, beside what is in the window's problem."""

    most_waiting: float
    """An upper bound on z in this window."""
    heaviest: Array
    """With base loss, the most that a lost user can weigh (index, class) within T_I + T_d."""
    arriving: float
    """An upper bound on K in this window."""
    most_arriving: float
    """The most that that bound can become within T_I + T_d."""
    overbooking: float = 1.0
    """The factor by which the ledger may come to overstate a window's dropouts."""
    overweighting: float = 1.0
    """The factor by which a dropout's weight exceeds that at the expected K."""
    most_trickle: Array | None = None
    """If the trickles are counted, an upper bound on each y in this window."""

    @property
    def overstating(self) -> float:
        """The factor by which the guard will count an expected dropout too heavily."""
        return self.overbooking * self.overweighting


class _Learning(Estimator):
    """Its `system` is the scenario's, until a window contradicts that."""

    outlook: Outlook
    explained: bool
    """Whether the classes and the error bounds can account for the last measurements."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._stated = system

    def reset(self) -> None:
        self._system = self._stated
        super().reset()
        self._learner = Learner(self._stated, by_class=self.observes_classes)
        self._forget_the_mix()

    def _forget_the_mix(self) -> None:
        """What was inferred under one model does not hold under the next."""

    def _learn(self, step: Step) -> None:
        self.explained = True
        if not self._learner.explains(step):
            self._contradict(step)
        if self._system is not self._learner.system:
            self._system = self._learner.system
            self._forget_the_mix()

    def _contradict(self, step: Step) -> None:
        self.explained = False
        self._learner.distrust()
        step.mark("unexplained")
        step.warn(
            "unexplained",
            "the measurements do not fit the classes or the error bounds in [robust], so the "
            "guarantee does not cover this run; such steps are marked unexplained"
            + ", and the controller learns from them"
            * self._system.robust.learning,
        )

    @property
    def doubt(self) -> float:
        return self._learner.doubt

    def _book_flow(self, flow: Flow, weights: Array, lost: Array) -> None:
        """Close the last window, for counted queues whose course is known."""
        harm, of_waiting = lost, self._system.fairness.waiting_weight
        if of_waiting:
            harm = lost + of_waiting * flow.exposure(self._system.step)
        # Each x_i' decays towards zero, so it never exceeds the larger of zero and its first value.
        steepest = np.maximum(flow.arrivals - flow.drain * flow.start, 0.0)
        self.ledger.record(weights.dot(harm), weights.dot((flow.dropout + of_waiting) * steepest))

    def _book_trickles(self, step: Step) -> None:
        """They depend on the controls and the backlog alone, so no measurement can err."""
        system = self._system
        flow = system.behaviour.trickle(self.trickle, *step.last, step.last_backlog)
        self._book_flow(flow, np.eye(len(self.trickle)), flow.lost(system.step))
        self.trickle = flow.waiting(system.step)

    def _counting_trickles(self, outlook: Outlook) -> Outlook:
        if not self._system.fairness.by_trickle:
            return outlook
        most = (self.trickle + self._system.step) * cushion_of(self._system)
        exact = outlook._replace(overbooking=self.doubt, overweighting=1.0)
        return exact._replace(heaviest=np.eye(len(most)), most_trickle=most)


class ByClass(_Learning):
    """For `nominal`. `queues` are what Problem 2 takes."""

    observes_classes = True
    queues: ClassQueues

    def check(self, observation: Observation) -> None:
        by_class(observation, len(self._system.classes))

    def see(self, step: Step) -> None:
        self._learn(step)
        system, limit, cushion = self._system, self._system.fairness, cushion_of(self._system)
        waiting, arrivals, dropped = np.array(by_class(step.seen, len(system.classes)), dtype=float)
        if step.before:
            self._book(step, dropped)
        weights = limit.weights(arrivals)
        self.queues = ClassQueues(waiting, arrivals, weights)
        if system.posting.hold > 1:
            self._persistence.see(arrivals)

        arrival_rate, swing = sum(arrivals.tolist()) * cushion, system.robust.demand_swing
        most_waiting = sum(waiting.tolist()) * cushion + arrival_rate * system.step
        most_arriving = swing * max(arrival_rate, limit.demand_floor)
        heaviest = limit.heaviest(weights, swing) if system.has_base_loss else weights
        outlook = Outlook(most_waiting, heaviest, arrival_rate, most_arriving, self.doubt)
        self.outlook = self._counting_trickles(outlook)

    def _book(self, step: Step, dropped: Array) -> None:
        if self._system.fairness.by_trickle:
            self._book_trickles(step)
            return
        waiting, arrivals, weights = self.queues
        flow = self._system.behaviour.flow(waiting, arrivals, *step.last, step.last_backlog)
        self._book_flow(flow, weights, dropped)

    def guess(self, step: Step) -> Guess:
        return Guess(range(len(self._system.classes)), self.queues.waiting, 1.0)


class FromAggregates(_Learning):
    """Problem 3's set of mixes, narrowed by what past measurements prove.

    `queues` are what Problem 4 takes. Only one that `guesses` keeps a best guess at the mix too.
    By default it does if `robust` would use that.
    """

    queues: MixedQueues

    def __init__(self, system: System, *, guesses: bool | None = None) -> None:
        super().__init__(system)
        needed = system.posting.hold > 1 or values_bookings(system)
        self._guesses = needed if guesses is None else guesses
        self._ends = np.array([system.control.price_min, system.control.price_max])

    def reset(self) -> None:
        super().reset()
        self._arrivals = Interval(0.0, 0.0)

    def _forget_the_mix(self) -> None:
        self._dropout_at_ends = [math.inf, math.inf]
        """Upper bounds, from past measurements, on d at the two ends of the range of prices."""
        self._known = np.zeros(len(self._system.classes))
        """Lower bounds, likewise, on each class's queue. Only nonlinear dropout needs them."""
        self.mix = (SplitEstimate if self._system.behaviour.balks else MixEstimate)(self._system)
        self._set_end_rates(self._system.behaviour.dropout_at(self._ends))

    def _set_end_rates(self, rates: Array) -> None:
        """Each class's dropout rate at the two ends of the range of prices."""
        self._end_rates: list[list[float]] = rates.tolist()
        self._fastest_at_ends = list(map(max, self._end_rates))

    def check(self, observation: Observation) -> None:
        dropout_rate_of(observation)

    def see(self, step: Step) -> None:
        self._learn(step)
        system, seen, waiting = self._system, step.seen, step.seen.waiting
        price = system.control.price_min if step.price is None else step.price
        rates = system.behaviour.dropout(price, step.last_backlog).tolist()
        as_bounded = self._book(step, rates) if step.before else True
        if step.price is None:
            mixes = Mixes.every(len(rates), explained=True)
        else:
            mixes = consistent_mixes(system, rates, waiting, dropout_rate_of(seen))
        if not (as_bounded and mixes.explained):
            self._contradict(step)
        if self._guesses:
            if step.before:
                self.mix.update(step.before, step.last, seen)
            self._persistence.see(np.array([seen.arrival_rate]))

        self._arrivals = arrivals = arrival_bounds(system, seen.arrival_rate)
        self.waiting_range = least, most = mixes.ranges(waiting)
        if system.behaviour.linear:
            if system.behaviour.impatient_of_backlog:
                rates = self._post_backlog(price, waiting)
            mix: Chords | Array = self._bound_dropouts(mixes, price, rates, waiting)
        else:
            mix = self._bound_queues(np.array(least), np.array(most), waiting)
        limit = system.fairness
        weight = 1.0 if limit.by_trickle else limit.aggregate_weight(arrivals.least)
        likely: Array | float = 0.0
        if self._guesses and values_bookings(system):
            likely = np.bincount(self.mix.classes, self.mix.split, len(rates)) * seen.arrival_rate
        self.queues = MixedQueues(waiting, arrivals.most, weight, mix, likely)
        self.outlook = self._counting_trickles(self._outlook(waiting, weight))

    def _post_backlog(self, price: float, waiting: float) -> list[float]:
        """Restate the carried bounds for a new backlog. Returns its rates at the measured price."""
        behaviour = self._system.behaviour
        at_ends = behaviour.dropout_at(self._ends, waiting)
        rises = (at_ends - self._end_rates).max(1) * waiting
        self._dropout_at_ends = (rises + self._dropout_at_ends).tolist()
        self._set_end_rates(at_ends)
        return list(behaviour.dropout(price, waiting).tolist())

    def guess(self, step: Step) -> Guess:
        return Guess(self.mix.classes, self.mix.waiting(step.seen.waiting), self.mix.split)

    def _outlook(self, waiting: float, weight: float) -> Outlook:
        system, arrivals, limit = self._system, self._arrivals, self._system.fairness
        # The ledger will have to assume that the measured dropout was too low, even if too high.
        overbooking = (1 + system.robust.dropout_error) / (1 - system.robust.dropout_error)
        overbooking *= self.doubt
        most_waiting = (waiting + arrivals.most * system.step) * cushion_of(system)
        overweighting = weight * max((arrivals.least + arrivals.most) / 2, limit.demand_floor)
        if not system.has_base_loss:  # Only the reserve looks beyond this window.
            return Outlook(
                most_waiting, UNUSED, arrivals.most, math.inf, overbooking, overweighting
            )
        # The swing is one of max(K, K_floor), so a K under the floor can rise by any factor.
        swing = system.robust.demand_swing
        later = Interval(arrivals.least / swing, swing * max(arrivals.most, limit.demand_floor))
        # Later windows will be planned and booked from their own estimates, which err anew.
        expected = estimate_bounds(system, later)
        heaviest = np.array([[limit.aggregate_weight(expected.least)]])
        return Outlook(
            most_waiting, heaviest, arrivals.most, expected.most, overbooking, overweighting
        )

    def _book(self, step: Step, rates: list[float]) -> bool:
        """Close the last window. Returns whether its arrivals were within their bounds."""
        system, seen, arrivals, as_bounded = self._system, step.seen, self._arrivals, True
        if seen.arrived is not None:
            rate = seen.arrived / system.step
            rounding = ROUNDING * arrivals.most
            as_bounded = arrivals.least - rounding <= rate <= arrivals.most + rounding
            arrivals = Interval(rate, rate)
        if system.fairness.by_trickle:
            self._book_trickles(step)
        else:
            self._book_totals(step, rates, arrivals)
        self._carry_bounds(rates, step.last.admission, arrivals.most)
        return as_bounded

    def _book_totals(self, step: Step, rates: list[float], arrivals: Interval) -> None:
        system, limit, waited = self._system, self._system.fairness, step.seen.waited
        harm = step.seen.dropped / (1 - system.robust.dropout_error)
        if limit.waiting_weight:
            if waited is None:  # No mix waits longer than the class that is slowest to leave.
                start, joining = np.array([[step.last_backlog], [arrivals.most]])
                waited = float(
                    exposure(start, joining, np.add(rates, step.last.admission), system.step).max()
                )
            harm += limit.waiting_weight * waited
        weight, fastest = limit.aggregate_weight(arrivals.least), max(rates)
        self.ledger.record(weight * harm, weight * arrivals.most * (fastest + limit.waiting_weight))

    def _carry_bounds(self, rates: list[float], admission: float, most_arriving: float) -> None:
        """Move what past measurements prove of the backlog on by one window."""
        length = self._system.step
        kept, kept_of_arrivals = survival((admission + min(rates)) * length)
        joined = most_arriving * length * kept_of_arrivals
        self._dropout_at_ends = [
            dropout * kept + fastest * joined
            for dropout, fastest in zip(self._dropout_at_ends, self._fastest_at_ends, strict=True)
        ]
        if not self._system.behaviour.linear:
            left = np.exp(-np.add(rates, admission) * length)
            self._known = self._known * left * (1 - CARRY_ROUNDING)

    def _bound_dropouts(
        self, mixes: Mixes, price: float, rates: list[float], waiting: float
    ) -> Chords:
        highest = []
        for end, at_end in enumerate(self._end_rates):
            means = mixes.means(at_end)
            most = max(means)
            # At price 0 a measurement says nothing, but the mix changes only as users arrive.
            carried = self._dropout_at_ends[end] * (1 + CARRY_ROUNDING)
            if self.explained and carried < most * waiting and min(means) * waiting <= carried:
                most = carried / waiting
            self._dropout_at_ends[end] = most * waiting
            highest.append(most)
        backlog = Knots(highest[0], max(mixes.means(rates)), highest[1])
        at_lowest, at_highest = self._fastest_at_ends
        return Chords(price, backlog, Knots(at_lowest, max(rates), at_highest))

    def _bound_queues(self, least: Array, most: Array, waiting: float) -> Array:
        known = np.maximum(self._known, least)
        fits = known.sum() <= waiting * (1 + ROUNDING) and (self._known <= most).all()
        self._known = known if self.explained and fits else least
        return self._known
