"""Bounds on the coming window's losses, from counts: with each class in view, or from totals."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.control.estimators import Estimator, Guess, arrival_bounds
from fairocp.control.messages import Observation, by_class, check_count
from fairocp.control.step import Step
from fairocp.control.whole.mix import CountedMix, Counts
from fairocp.errors import InputError
from fairocp.model import flows

COUNTS = ("queue", "waiting", "dropped", "arrived", "balked")


class Backlog(NamedTuple):
    """What a controller knows of the coming window. Arrays are by class."""

    weights: Array
    """The most that one dropout adds to each fairness index."""
    likely_waiting: Array
    likely_arrivals: Array
    most_arriving: float
    posted: float
    """z, as users will see it."""


def mean_lost(
    waiting: Array,
    arrivals: Array,
    rates: Array,
    admission: float,
    step: float,
    tight: bool = False,
) -> Array:
    """For users with these dropout rates, while admission goes on. All arguments broadcast.

    One who leaves with chance p is no likelier to than a Poisson count of mean −ln(1 − p) is to be
    over 0. Those who arrive and leave are a Poisson count already. The `tight` bound takes the
    mean p itself, and holds only for counts above the mean.
    """
    if tight:
        return np.asarray(rates * flows.exposure(waiting, arrivals, rates + admission, step))
    if not admission:
        return np.asarray(waiting * rates * step + arrivals * step * (1 - exprel(-rates * step)))
    drain = rates + admission
    each = -np.log1p(-rates * step * exprel(-drain * step))
    return np.asarray(waiting * each + rates * flows.exposure(np.zeros(1), arrivals, drain, step))


class CountEstimator(Estimator):
    backlog: Backlog

    @property
    def _tight(self) -> bool:
        return not self._system.paper_by_quota

    def check(self, observation: Observation) -> None:
        for name in COUNTS:
            check_count(name, getattr(observation, name))
        if (observation.balked or 0) > observation.dropped:
            raise InputError("balked is above dropped, which includes those who balked")

    def rates(self, prices: Array) -> tuple[Array, Array]:
        """The balking shares and the dropout rates (price, class) of the coming window."""
        behaviour, posted = self._system.behaviour, self.backlog.posted
        dropout = behaviour.dropout_at(prices, posted)
        if not behaviour.balks:
            return np.zeros_like(dropout), dropout
        return behaviour.balking_at(prices, posted), dropout

    def charged_rates(self, prices: Array) -> tuple[Array, Array]:
        """What each price adds to the lowest one's `rates`, where the reserve covers those."""
        if self._system.paper_by_quota:
            return self.rates(prices)
        balking, dropout = self.rates(np.append(self._system.control_range.low.price, prices))
        return (balking[1:] - balking[0]).clip(0), (dropout[1:] - dropout[0]).clip(0)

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
        self.backlog = Backlog(heaviest, waiting, arrivals, arrivals.sum(), waiting.sum())

    def guess(self, step: Step) -> Guess:
        return Guess(range(len(self._system.classes)), self.backlog.likely_waiting, 1.0)

    def mean_lost(self, prices: Array, admission: float) -> Array:
        step, (_, waiting, arrivals, *_) = self._system.step, self.backlog
        balking, rates = self.charged_rates(prices)
        lost = mean_lost(waiting, arrivals * (1 - balking), rates, admission, step, self._tight)
        lost += arrivals * balking * step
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
        self.backlog = Backlog(np.array([weight]), waiting, arrivals, most, seen.waiting)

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
            most_admitted = math.inf if step.quota is None else step.quota
            most_arrived = max(growth + most + most_admitted, 0.0)
            expected = before.arrival_rate * system.step
            likely_arrived = min(max(expected, not_admitted), most_arrived)
        least_balked = most_balked = 0.0
        if system.behaviour.balks:
            most_balked = most
            if seen.balked is not None:
                least_balked, most_balked = seen.balked / (1 + error), seen.balked / (1 - error)
        counts = Counts(
            price=step.last.price,
            waiting_before=before.waiting,
            waiting_after=seen.waiting,
            most_joined=max(most_arrived - least_balked, 0.0),
            least_dropped=max(least - most_balked, 0.0),
            most_dropped=most - least_balked,
            likely_arrived=likely_arrived,
            likely_admitted=max(likely_arrived - not_admitted, 0.0),
            likely_lost=(least + most) / 2,
            admission=step.last.admission,
        )
        self.mix.count(counts)

    def mean_lost(self, prices: Array, admission: float) -> Array:
        """Losses are concave in the rate, so a backlog loses no more than one at its mean rate."""
        step, waiting, nobody = self._system.step, np.array(self._waiting), np.zeros(1)
        balking, rates = self.charged_rates(prices)
        slope, _, high = self.mix.lines(rates)
        fastest = rates.max(1, keepdims=True)
        heights = self._masses / max(self._waiting, 1)
        mean_rates = np.minimum(np.outer(slope, heights) + high[:, None], fastest)
        of_backlog = mean_lost(waiting, nobody, mean_rates, admission, step, self._tight)
        # All who arrive may be of the class that loses most.
        balkers = self.backlog.most_arriving * balking
        joining = self.backlog.most_arriving - balkers
        of_arrivals = balkers * step + mean_lost(nobody, joining, rates, admission, step)
        return np.asarray(of_backlog + of_arrivals.max(1, keepdims=True))[..., None]

    def evidence(self) -> Array:
        """Each mass stands for all down to the one before, so that one's e-value counts."""
        return np.append(0.0, self.mix.evidence(self._waiting - self._masses[:-1]))
