"""Bounds on the coming window's losses, from counts: with each class in view, or from totals."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import replace

import numpy as np

from fairocp.arrays import TINY, Array, shares_of
from fairocp.control.estimators import Estimator, Guess, Interval, arrival_bounds, mean_rates
from fairocp.control.messages import Observation, by_class, check_count
from fairocp.control.step import Step
from fairocp.control.whole.beliefs import Beliefs, Counts
from fairocp.control.whole.evidence import Audit, Bounds, MixEvidence, bounds_of
from fairocp.control.whole.gate import Gate
from fairocp.control.whole.outlook import Added, Outlook
from fairocp.errors import InputError
from fairocp.model import flows
from fairocp.model.behaviour import Factors, scaled
from fairocp.model.system import System

COUNTS = ("queue", "waiting", "dropped", "arrived", "balked")
STEPS = np.linspace(1, 0, 8)
"""The masses that are tested are the best guess's share of the backlog to these powers."""
LEAST_MASS = 1 / 64
"""Of the backlog. It keeps the steps between those masses under a factor of two."""
WEAK_EVIDENCE = 1.5
TRICKLE_STEPS = 1000
"""A trickle has no users to count, so its harm is counted in this many parts of θ."""
SERVICE_MEMORY, SLOW_SERVICE = 4, 0.92
"""Services are counted over this many fairness windows. Under this share of the expected ones, and
beyond three standard deviations, the service is taken to be slower than it was said to be."""


class _Group:
    """Classes that are counted together."""

    def __init__(self, system: System, classes: list[int], groups: int, *, told: bool) -> None:
        self.classes, self._system = classes, system.of_classes(classes)
        self.beliefs, self.audit = Beliefs(self._system, told=told), Audit(system, groups)

    def count(self, counts: Counts, bounds: Bounds) -> None:
        behaviour, posted = self._system.behaviour, (counts.price, counts.posted)
        self.audit.count(behaviour.balking(*posted), behaviour.dropout(*posted), bounds)
        self.beliefs.count(counts)


class CountEstimator(Estimator):
    outlook: Outlook
    evidence = np.zeros(2)
    """The e-value against each of the mixes that `mean_lost` covers."""
    weighs_mix = False
    """Whether it ever brings such evidence."""
    _groups: list[_Group]

    def reset(self) -> None:
        super().reset()
        self._demands: deque[float] = deque(maxlen=math.ceil(self._system.lag) + 1)
        self._served = self._to_be_served = 0.0
        """Fading sums of the services that were counted, and of those that μ(q) gives."""
        self._models: dict[tuple[Factors, ...], System] = {}

    @property
    def system(self) -> System:
        return self._model(tuple(group.beliefs.factors for group in self._groups))

    def check(self, observation: Observation) -> None:
        for name in COUNTS:
            check_count(name, getattr(observation, name))
        if (observation.balked or 0) > observation.dropped:
            raise InputError("balked is above dropped, which includes those who balked")

    def see(self, step: Step) -> None:
        if step.before:
            self._book(step, self._count(step, step.before))
            self._count_services(step, step.before)
        if any(group.audit.contradicted for group in self._groups):
            step.mark("unexplained")
            learning = "it learns from them" if self._system.robust.learning else "learning is off"
            step.warn(
                "unexplained",
                "the counts contradict the classes' constants, so users.risk is no longer proved, "
                f"and {learning}; such steps are marked unexplained",
            )
        weights, waiting, arrivals, most_arriving = self._demand(step)
        self._demands.append(step.seen.arrival_rate)
        believed = [group.beliefs.factors for group in self._groups]
        assumed = [
            factors if group.audit.contradicted else Factors()
            for group, factors in zip(self._groups, believed, strict=True)
        ]
        self.outlook = Outlook(
            self._model(tuple(assumed)),
            self._model(tuple(believed)),
            weights,
            waiting,
            arrivals,
            most_arriving,
            step.seen.waiting,
            step.service_rate * self._speed,
            self.trickle,
            (step.seen.arrival_rate + TINY) / (min(self._demands) + TINY),
        )

    @abstractmethod
    def _count(self, step: Step, before: Observation) -> Array:
        """Learn from the last window. Returns the most harm that each class can have come to."""

    @abstractmethod
    def _demand(self, step: Step) -> tuple[Array, Array, Array, float]:
        """The outlook's `weights`, `waiting`, `arrivals` and `most_arriving`."""

    def _book(self, step: Step, harm: Array) -> None:
        system, outlook = self._system, self.outlook
        if system.fairness.by_trickle:
            held = step.last.price, step.admission_met, outlook.posted
            trickle = outlook.assumed.behaviour.trickle(self.trickle, *held)
            self.trickle = trickle.waiting(system.step)
            harm = system.fairness.harm(trickle, system.step)
        self.ledger.record(outlook.weights @ harm, slope=0.0)

    def _count_services(self, step: Step, before: Observation) -> None:
        system, seen = self._system, step.seen
        if seen.arrived is not None:
            kept = math.exp(-1 / (SERVICE_MEMORY * max(system.lag, 1)))
            rate = system.first_service_rate if before.service_rate is None else before.service_rate
            expected = system.service(rate).served(min(before.queue, seen.queue), system.step)
            self._served = kept * self._served + before.queue + step.admitted - seen.queue
            self._to_be_served = kept * self._to_be_served + expected

    @property
    def _speed(self) -> float:
        """The likely μ*, over the one that was told. It moves in steps, so that tables last."""
        most = self._served + 3 * math.sqrt(self._to_be_served) + 1
        if not self._system.robust.learning or most >= SLOW_SERVICE * self._to_be_served:
            return 1.0
        return max(round(self._served / self._to_be_served * 25), 1) / 25

    def _model(self, factors: tuple[Factors, ...]) -> System:
        """The system whose groups of classes have these factors."""
        if factors not in self._models:
            classes = list(self._system.classes)
            for group, of_group in zip(self._groups, factors, strict=True):
                for i in group.classes:
                    classes[i] = scaled(classes[i], of_group)
            if len(self._models) > 100:
                self._models.clear()
            self._models[factors] = replace(self._system, classes=tuple(classes))
        return self._models[factors]

    @property
    def units(self) -> Array:
        """The most that one lost user adds to each index. `mean_lost` counts in these."""
        outlook, limit = self.outlook, self._system.fairness
        if limit.by_trickle:
            return np.full(len(outlook.weights), (min(limit.threshold, 1.0) or 1.0) / TRICKLE_STEPS)
        return np.asarray(outlook.weights.max(1) / limit.window)

    def added(self, prices: Array) -> tuple[Added, Added]:
        """As it is assumed, and as the beliefs fear."""
        outlook = self.outlook
        assumed = likely = Added.by(prices, outlook.assumed, outlook.posted)
        if outlook.likely is not outlook.assumed:
            likely = Added.by(prices, outlook.likely, outlook.posted)
        balking, dropout = np.array([group.beliefs.doubts for group in self._groups]).T
        return assumed, Added(np.minimum(likely.balking * balking, 1.0), likely.dropout * dropout)

    def likely_lost(self, prices: Array, gate: Gate) -> Array:
        """The mean (price, index) of the users whom each price loses and the lowest would not."""
        likely = Added.by(prices, self.outlook.likely, self.outlook.posted)
        return self._lost_by_class(likely, gate)

    def _lost_by_class(self, added: Added, gate: Gate) -> Array:
        step, outlook = self._system.step, self.outlook
        balkers = outlook.arrivals * added.balking
        joining = outlook.arrivals - balkers
        lost = balkers * step + gate.mean_lost(outlook.waiting, joining, added.dropout, step)
        return np.asarray(lost @ (outlook.weights > 0).T)

    def mean_lost(self, assumed: Added, feared: Added, gate: Gate) -> Array:
        """Bounds on the same (price, mix, index). The first mix is the likely one, as feared."""
        means = self._lost_by_class(feared, gate)[:, None], self._bounds(assumed, gate)
        return np.concatenate(means, axis=1)

    def _bounds(self, added: Added, gate: Gate) -> Array:
        return self._lost_by_class(added, gate)[:, None]

    def worst_split(self, losses: Array) -> Array:
        """The most that these losses (price, class) can average over the coming arrivals."""
        return np.asarray(losses @ self.outlook.arrivals / (self.outlook.arrivals.sum() + TINY))

    def trickle_harm(self, prices: Array) -> Array:
        """The most (price, index) that each price adds to the lowest one's, now or later."""
        system, outlook = self._system, self.outlook
        balking, rates = Added.by(prices, outlook.assumed, outlook.posted)
        waited = flows.exposure(outlook.trickle, 1 - balking, rates, system.step)
        return np.asarray((balking * system.step + rates * waited) / system.fairness.window)


class CountsByClass(CountEstimator):
    """For `nominal`."""

    observes_classes = True

    def reset(self) -> None:
        super().reset()
        count = len(self._system.classes)
        self._groups = [_Group(self._system, [i], count, told=False) for i in range(count)]

    def check(self, observation: Observation) -> None:
        waiting, _, dropped = by_class(observation, len(self._system.classes))
        for name, counts in (("waiting_by_class", waiting), ("dropped_by_class", dropped)):
            for count in counts:
                check_count(name, count)
        super().check(observation)

    def _demand(self, step: Step) -> tuple[Array, Array, Array, float]:
        waiting, arrivals, _ = np.array(by_class(step.seen, len(self._groups)), dtype=float)
        self._persistence.see(arrivals)
        return self._system.fairness.weights(arrivals), waiting, arrivals, arrivals.sum()

    def _count(self, step: Step, before: Observation) -> Array:
        """A class's arrivals and its wait are not told, so they are shared out."""
        seen, outlook, length = step.seen, self.outlook, self._system.step
        _, _, lost = np.array(by_class(seen, len(self._groups)), dtype=float)
        expected = outlook.arrivals * length
        held = step.last.price, step.admission_met, outlook.posted
        exposure = outlook.likely.behaviour.flow(outlook.waiting, outlook.arrivals, *held).exposure
        waits = exposure(length) + TINY
        waits *= step.waited / waits.sum()
        everyone = bounds_of(step, before, error=0.0)
        for i, group in enumerate(self._groups):
            first = outlook.waiting[i]
            counts = first, expected[i], lost[i], None, waits[i], step.admission_met
            fewest = max(first - lost[i] - everyone.most_admitted, 0.0)
            bounds = everyone._replace(
                arrived=Interval(expected[i], expected[i]),
                lost=Interval(lost[i], lost[i]),
                balked=None,
                waited=Interval(fewest * length, everyone.waited.most),
            )
            group.count(Counts(step.last.price, outlook.posted, *counts), bounds)
        # Any class may have done all the waiting that the others cannot be shown to have done.
        surely = (outlook.waiting - lost - everyone.most_admitted).clip(0) * length
        most_waited = (step.waited - surely.sum() + surely).clip(0)
        if len(outlook.weights) == 1 and not np.ptp(outlook.weights):
            most_waited = waits
        return np.asarray(lost + self._system.fairness.waiting_weight * most_waited)

    def guess(self, step: Step) -> Guess:
        return Guess(range(len(self._system.classes)), self.outlook.waiting, 1.0)


class CountsInTotal(CountEstimator):
    """Covers every mix that the totals leave open. `expected` (window, class) is a forecast."""

    def __init__(
        self, system: System, expected: Array | None = None, margin: float | None = None
    ) -> None:
        super().__init__(system)
        self._expected, self._margin = expected, margin
        self._most_shares: Array | None = None

    def reset(self) -> None:
        super().reset()
        system, everyone = self._system, list(range(len(self._system.classes)))
        self._groups = [_Group(system, everyone, 1, told=self._expected is not None)]
        self.mix, self._evidence = self._groups[0].beliefs, MixEvidence(system, mean_rates(system))
        lowest, highest = (system.behaviour.dropout(end.price) for end in system.control_range)
        self.weighs_mix = len(everyone) > 1 and bool((highest > lowest).any())

    def _demand(self, step: Step) -> tuple[Array, Array, Array, float]:
        system, mix, seen = self._system, self.mix, step.seen
        if self._expected is not None:
            mix.expect(expected := self._expected[step.window % len(self._expected)])
            if self._margin is not None:
                self._most_shares = shares_of(expected) + self._margin
        self._persistence.see(np.array([seen.arrival_rate]))
        waiting, split = np.zeros((2, len(system.classes)))
        waiting[mix.classes], split[mix.classes] = mix.waiting(seen.waiting), mix.split
        self._masses, self.evidence = np.array([seen.waiting]), np.zeros(2)
        if self.weighs_mix and seen.waiting:
            self._weigh_masses(waiting @ self._evidence.heights, seen.waiting)
        least, most = arrival_bounds(system, seen.arrival_rate)
        return system.fairness.weights(least * split), waiting, seen.arrival_rate * split, most

    def _weigh_masses(self, likely: float, total: float) -> None:
        """Each mass stands for all down to the one before, so that one's e-value counts."""
        masses = total * max(likely / total, LEAST_MASS) ** STEPS
        against = self._evidence.against(total - masses[:-1])
        # Weak evidence is not worth its time, so such a mass stands for the smaller ones too.
        kept = np.append(against >= WEAK_EVIDENCE, True)
        self._masses, self.evidence = masses[kept], np.append([0.0, 0.0], against[kept[:-1]])

    def _count(self, step: Step, before: Observation) -> Array:
        system, seen, (group,) = self._system, step.seen, self._groups
        bounds = bounds_of(step, before, system.robust.dropout_error)
        posted = step.last.price, before.waiting
        counts = Counts(
            *posted,
            waiting_before=before.waiting,
            arrived=seen.waiting - before.waiting + seen.dropped + step.admitted,
            lost=seen.dropped,
            balked=seen.balked,
            waited=step.waited,
            admission=step.admission_met,
        )
        was_contradicted = group.audit.contradicted
        group.count(counts, bounds)
        if was_contradicted and not group.audit.contradicted:
            self._evidence.reset()  # Its bets were on another model's rates.
        elif self.weighs_mix:
            self._evidence.count(self.outlook.assumed.behaviour.dropout(*posted), bounds)
        harm = bounds.lost.most + system.fairness.waiting_weight * step.waited
        return np.full(len(system.classes), harm / len(system.classes))

    def guess(self, step: Step) -> Guess:
        return Guess(self.mix.classes, self.mix.waiting(step.seen.waiting), self.mix.split)

    def _bounds(self, added: Added, gate: Gate) -> Array:
        """Losses are concave in the rate, so a backlog loses no more than one at its mean rate."""
        step, outlook, nobody = self._system.step, self.outlook, np.zeros(1)
        balkers = outlook.most_arriving * added.balking
        joining = outlook.most_arriving - balkers
        of_arrivals = balkers * step + gate.mean_lost(nobody, joining, added.dropout, step)
        rates = added.dropout.max(1, keepdims=True)
        if len(self._masses) > 1:
            slope, _, high = self._evidence.lines(added.dropout)
            rates = np.minimum(
                np.outer(slope, self._masses / outlook.posted) + high[:, None], rates
            )
        of_backlog = gate.mean_lost(np.array(outlook.posted), nobody, rates, step)
        return np.asarray(of_backlog + self.worst_split(of_arrivals)[:, None])[..., None]

    def worst_split(self, losses: Array) -> Array:
        if self._most_shares is None:
            return np.asarray(losses.max(1))
        order = np.argsort(-losses)
        shares = np.diff(np.minimum(self._most_shares[order].cumsum(1), 1.0), prepend=0.0)
        return np.asarray((np.take_along_axis(losses, order, 1) * shares).sum(1))
