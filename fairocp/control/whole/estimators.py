"""Bounds on the coming window's losses, from counts: with each class in view, or from totals."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.control.estimators import Estimator, Guess, arrival_bounds
from fairocp.control.messages import Observation, by_class, check_count
from fairocp.control.step import Step
from fairocp.control.whole.mix import CountedMix, Counts
from fairocp.model import flows

COUNTS = ("queue", "waiting", "dropped", "arrived")


class Backlog(NamedTuple):
    """What a controller knows of the coming window. Arrays are by class."""

    weights: Array
    """The most that one dropout adds to each fairness index."""
    likely_waiting: Array
    likely_arrivals: Array
    most_arriving: float


def mean_lost(
    waiting: Array, arrivals: Array, rates: Array, admission: float, step: float
) -> Array:
    """For users with these dropout rates, while admission goes on. All arguments broadcast.

    One who leaves with chance p is no likelier to than a Poisson count of mean −ln(1 − p) is to be
    over 0. Those who arrive and leave are a Poisson count already.
    """
    if not admission:
        return np.asarray(waiting * rates * step + arrivals * step * (1 - exprel(-rates * step)))
    drain = rates + admission
    each = -np.log1p(-rates * step * exprel(-drain * step))
    return np.asarray(waiting * each + rates * flows.exposure(np.zeros(1), arrivals, drain, step))


class CountEstimator(Estimator):
    backlog: Backlog

    def check(self, observation: Observation) -> None:
        for name in COUNTS:
            check_count(name, getattr(observation, name))

    @abstractmethod
    def mean_lost(self, prices: Array, admission: float) -> Array:
        """Bounds (price, mix, index) as in `mean_lost`. The first mix is the likely one."""

    def evidence(self) -> Array:
        """The e-value against each of the mixes that `mean_lost` covers."""
        return np.zeros(1)


class CountsByClass(CountEstimator):
    """For `nominal`."""

    observes_classes = True
    _weights: Array

    def check(self, observation: Observation) -> None:
        waiting, _, dropped = by_class(observation, len(self._system.classes))
        for name, counts in (("waiting_by_class", waiting), ("dropped_by_class", dropped)):
            for count in counts:
                check_count(name, count)
        super().check(observation)

    def see(self, step: Step) -> None:
        limit = self._system.fairness
        waiting, arrivals, dropped = map(np.array, by_class(step.seen, len(self._system.classes)))
        if step.before:
            self.ledger.record(self._weights @ dropped, slope=0.0)
        self._weights = limit.weights(arrivals)
        self._persistence.see(arrivals)
        heaviest = self._weights.max(1) / limit.window
        self.backlog = Backlog(heaviest, waiting, arrivals, arrivals.sum())

    def guess(self, step: Step) -> Guess:
        return Guess(range(len(self._system.classes)), self.backlog.likely_waiting, 1.0)

    def mean_lost(self, prices: Array, admission: float) -> Array:
        system, (_, waiting, arrivals, _) = self._system, self.backlog
        rates = system.behaviour.dropout_at(prices)
        lost = mean_lost(waiting, arrivals, rates, admission, system.step)
        return np.asarray(lost @ (self._weights > 0).T)[:, None]


class CountsInTotal(CountEstimator):
    """Covers every mix that the totals leave open."""

    def reset(self) -> None:
        super().reset()
        self.mix = CountedMix(self._system)

    def see(self, step: Step) -> None:
        system, limit, mix, seen = self._system, self._system.fairness, self.mix, step.seen
        if step.before:
            self._book(step, step.before)
        self._persistence.see(np.array([seen.arrival_rate]))
        self._waiting, self._masses = seen.waiting, mix.masses(seen.waiting)
        least, most = arrival_bounds(system, seen.arrival_rate)
        weight = limit.aggregate_weight(least) / limit.window
        waiting, arrivals = np.zeros((2, len(system.classes)))
        waiting[mix.classes] = mix.waiting(seen.waiting)
        arrivals[mix.classes] = seen.arrival_rate * mix.split
        self.backlog = Backlog(np.array([weight]), waiting, arrivals, most)

    def guess(self, step: Step) -> Guess:
        return Guess(self.mix.classes, self.mix.waiting(self._waiting), self.mix.split)

    def _book(self, step: Step, before: Observation) -> None:
        system, seen, error = self._system, step.seen, self._system.robust.dropout_error
        least, most = seen.dropped / (1 + error), seen.dropped / (1 - error)
        self.ledger.record(most * self.backlog.weights * system.fairness.window, slope=0.0)
        growth = seen.waiting - before.waiting
        not_admitted = growth + seen.dropped
        most_arrived = likely_arrived = seen.arrived or 0.0
        if seen.arrived is None:
            most_arrived = max(growth + most + (step.quota or 0), 0.0)
            expected = before.arrival_rate * system.step
            likely_arrived = min(max(expected, not_admitted), most_arrived)
        counts = Counts(
            price=step.last.price,
            waiting_before=before.waiting,
            waiting_after=seen.waiting,
            most_arrived=most_arrived,
            least_dropped=least,
            most_dropped=most,
            likely_arrived=likely_arrived,
            likely_admitted=max(likely_arrived - not_admitted, 0.0),
        )
        self.mix.count(counts)

    def mean_lost(self, prices: Array, admission: float) -> Array:
        """Losses are concave in the rate, so a backlog loses no more than one at its mean rate."""
        step, waiting, nobody = self._system.step, np.array(self._waiting), np.zeros(1)
        rates = self._system.behaviour.dropout_at(prices)
        slope, _, high = self.mix.lines(rates)
        fastest = rates.max(1, keepdims=True)
        heights = self._masses / max(self._waiting, 1)
        mean_rates = np.minimum(np.outer(slope, heights) + high[:, None], fastest)
        of_backlog = mean_lost(waiting, nobody, mean_rates, admission, step)
        most_arriving = np.array(self.backlog.most_arriving)
        of_arrivals = mean_lost(nobody, most_arriving, fastest, admission, step)
        return np.asarray(of_backlog + of_arrivals)[..., None]

    def evidence(self) -> Array:
        """Each mass stands for all down to the one before, so that one's e-value counts."""
        return np.append(0.0, self.mix.evidence(self._waiting - self._masses[:-1]))
