"""What the counts suggest of the users: the split of the arrivals, and how wrong the model is.

Each is a Bayes filter on a grid, which allows for a change at any time. A model's `Factors` stay
at 1 while any split explains the counts. No guarantee rests on a belief.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from fairocp.arrays import TINY, Array
from fairocp.control.estimators import standing_for_all
from fairocp.model.behaviour import Factors
from fairocp.model.flows import Flow
from fairocp.model.system import System

BLENDS = np.sin(np.linspace(0, math.pi / 2, 15)) ** 2
"""From all of the most elastic class to all of the least. A small share needs the finest steps."""
WIDEST_FACTOR = 4
PRICE_FACTORS, BASE_FACTORS, BALKING_FACTORS = 17, 9, 41
"""Points on a log scale. Each step changes the losses at a usual price by a fifth or so."""
TRUST = 0.6
"""The prior chance that a factor is 1."""
DRIFTS, FLIPS, CHANGES = 1, 4, 20
"""In fairness windows: how often the split moves by a step, how often it jumps, and a factor."""
FEWEST_WINDOWS, MOST_WINDOWS = 8, 400
"""Within which a fairness window is counted for those."""
RENEWALS = 0.1
CLEARLY = 2
"""Other factors are taken up once they are this many times likelier, since a plan follows each."""
GRID_ERROR = 0.1
"""No point of a grid predicts a count more closely than this share of it."""
DOUBT_DEVIATIONS, FIRST_DOUBT, MOST_DOUBT = 1.5, 2.0, 4.0
"""The doubt is the belief's mean loss and this many standard deviations, over the likely loss."""


def memory_of(system: System) -> float:
    """The fairness window in decision windows, as beliefs and bets count it."""
    return min(max(system.lag, FEWEST_WINDOWS), MOST_WINDOWS)


class Counts(NamedTuple):
    """What happened in one window, to a group of classes that is counted together."""

    price: float
    posted: float
    """The backlog of all classes that was posted with the price."""
    waiting_before: float
    arrived: float
    lost: float
    balked: float | None
    waited: float
    admission: float
    """The α that users met. Like `arrived` and `waited`, it is estimated unless it was told."""


class _Filter:
    """A belief over the blend, a factor on the price, and one on the base dropout."""

    def __init__(self, blends: Array, prices: int, bases: int, memory: float) -> None:
        self.prices, self.bases = _grid(prices), _grid(bases)
        of_price, of_base = _trusting(prices), _trusting(bases)
        self.belief = blends[:, None, None] * np.outer(of_price, of_base)
        # A step is taken as Metropolis would, so that drift leaves the prior as it is.
        beside = abs(np.subtract.outer(*[np.arange(len(blends))] * 2)) == 1
        steps = beside * np.minimum(np.outer(blends, 1 / blends), 1.0) / (2 * DRIFTS * memory)
        self._of_blend = _jumps(blends, FLIPS * memory) + steps - np.diag(steps.sum(0) + 1)
        self._of_price = _jumps(of_price, CHANGES * memory)
        self._of_base = _jumps(of_base, CHANGES * memory).T
        self.best, self.blend = (prices // 2, bases // 2), blends
        """The likeliest place on each factor's grid, and the belief over the blends there."""
        self.doubt = FIRST_DOUBT if prices > 1 else 1.0

    def update(self, log_likelihood: Array, count: float, mobility: float = 1.0) -> None:
        """The blend moves at the share `mobility` of its usual pace."""
        tempered = (log_likelihood - log_likelihood.max()) / (1 + GRID_ERROR**2 * count)
        belief = self.belief * np.exp(tempered)
        of_factors = belief.sum(0)
        if of_factors.max() > CLEARLY * of_factors[self.best]:
            self.best = divmod(int(of_factors.argmax()), len(self.bases))
        price, base = self.best
        self.blend = belief[:, price, base] / of_factors[price, base]
        belief += mobility * (self._of_blend @ belief.reshape(len(belief), -1)).reshape(
            belief.shape
        )
        self.belief = self._of_price @ belief @ self._of_base / of_factors.sum()

    def weigh_doubt(self, losses: Array) -> None:
        """From what a price loses (blend, factor on the price)."""
        likely = self.blend @ losses[:, self.best[0]]
        if likely > 0 and len(self.prices) > 1:
            belief, flat = self.belief.sum(2).ravel(), losses.ravel()
            mean = belief @ flat
            high = mean + DOUBT_DEVIATIONS * math.sqrt(belief @ np.square(flat - mean))
            self.doubt = min(max(high / likely, 1 + GRID_ERROR), MOST_DOUBT)


def _grid(points: int) -> Array:
    return np.asarray(WIDEST_FACTOR ** ((np.arange(points) - points // 2) / max(points // 2, 1)))


def _trusting(points: int) -> Array:
    return np.asarray((1 - TRUST) / points + TRUST * (_grid(points) == 1))


def _jumps(prior: Array, every: float) -> Array:
    """The chances (to, from) of a value that is drawn anew once in so many windows."""
    return np.asarray(np.eye(len(prior)) * (1 - 1 / every) + prior[:, None] / every)


class Beliefs:
    """Its `classes` stand for all. One that is `told` an expected split takes it as its prior."""

    def __init__(self, system: System, *, told: bool = False) -> None:
        self._system, self.classes = system, standing_for_all(system)
        self._behaviour = behaviour = system.of_classes(self.classes).behaviour
        ranks, blends = np.arange(len(self.classes)), BLENDS[:, None]
        self._splits = self._leanings = np.ones((1, 1))
        prior = np.ones(1)
        if last := ranks[-1]:
            self._leanings = blends**ranks * (1 - blends) ** (last - ranks)
            self._splits = self._leanings * comb(last, ranks)
            middle = np.exp(-np.square(np.arange(len(BLENDS)) - len(BLENDS) // 2))
            prior = middle + 1e-3 if told else np.ones(len(BLENDS))
        prior /= prior.sum()

        def points(count: int, matters: object) -> int:
            return count if system.robust.learning and matters else 1

        self._memory = memory = memory_of(system)
        low, high = system.control_range
        reacts = (behaviour.dropout(high.price) > behaviour.dropout(low.price)).any()
        impatient = behaviour.base_dropout(1.0).any()
        self._balkers = _Filter(prior, points(BALKING_FACTORS, behaviour.balks), 1, memory)
        # Where users balk, that shows the split best.
        self._dropouts = _Filter(
            np.ones(1) if behaviour.balks else prior,
            points(PRICE_FACTORS, reacts),
            points(BASE_FACTORS, impatient),
            memory,
        )
        self._backlogs: Array | None = None
        """What the backlog would be, had all users been of each class."""

    @property
    def split(self) -> Array:
        """Each of `classes`' share of the arrivals."""
        telling = self._balkers if self._behaviour.balks else self._dropouts
        return np.asarray(telling.blend @ self._splits)

    def waiting(self, total: float) -> Array:
        """Each of `classes`' part of a backlog."""
        parts = self.split * (1.0 if self._backlogs is None else self._backlogs + TINY)
        return np.asarray(parts / parts.sum() * total)

    @property
    def factors(self) -> Factors:
        balkers, dropouts = self._balkers, self._dropouts
        (price, base), (balking, _) = dropouts.best, balkers.best
        found = dropouts.prices[price], dropouts.bases[base], balkers.prices[balking]
        return Factors(*map(float, found))

    @property
    def doubts(self) -> tuple[float, float]:
        """The factors by which a price may well lose more than is likely: balkers, and dropouts."""
        return self._balkers.doubt, self._dropouts.doubt

    def expect(self, arrivals: Array) -> None:
        """Take the split of the coming window from a forecast for every class."""
        if len(self.classes) > 1:
            splits = self._leanings * (arrivals[self.classes] + 1e-3 * arrivals.sum() + TINY)
            self._splits = splits / splits.sum(1, keepdims=True)

    def count(self, counts: Counts) -> None:
        behaviour, step, dropouts = self._behaviour, self._system.step, self._dropouts
        posted, priced = (counts.price, counts.posted), counts.price > self._lowest_price
        balking = behaviour.balking_if(*posted, self._balkers.prices) if behaviour.balks else None
        base = behaviour.base_dropout(counts.posted)
        of_price = behaviour.dropout_if(*posted, dropouts.prices) - base
        rates = of_price[dropouts.best[0]] + dropouts.bases[dropouts.best[1]] * base
        shares = np.zeros(len(base)) if balking is None else balking[self._balkers.best[0]]

        start = self._backlogs
        start = np.full(len(base), counts.waiting_before) if start is None else start
        joining = counts.arrived / step * (1 - shares)
        self._backlogs, exposure = Flow(start, joining, rates, counts.admission).after(step)
        mixes = (self._splits if balking is None else self.split[None]) * (exposure + TINY)
        mixes /= mixes.sum(1, keepdims=True)

        dropped = counts.lost
        if balking is not None:
            balked = counts.balked
            if balked is None:
                balkers = counts.arrived * self.split @ shares + TINY
                balked = counts.lost * balkers / (balkers + counts.waited * mixes[0] @ rates)
            self._count_balkers(self._splits @ balking.T, balked, counts.arrived, priced=priced)
            dropped -= balked
        if counts.waited > 0 and dropouts.belief.size > 1:
            for_price = mixes @ of_price.T
            for_base = np.outer(mixes @ base, dropouts.bases)
            means = counts.waited * (for_price.clip(0)[..., None] + for_base[:, None]) + TINY
            # A new split shows in the dropouts only as fast as it renews the backlog.
            renewal = min(RENEWALS * self._memory * counts.admission * step + 0.05, 1.0)
            dropouts.update(dropped * np.log(means) - means, dropped, renewal)
            if priced:
                dropouts.weigh_doubt(for_price)

    @property
    def _lowest_price(self) -> float:
        return self._system.control_range.low.price

    def _count_balkers(self, shares: Array, balked: float, arrived: float, *, priced: bool) -> None:
        chances = shares.clip(1e-9, 1 - 1e-9)[..., None]
        joined = max(arrived - balked, 0.0)
        self._balkers.update(balked * np.log(chances) + joined * np.log1p(-chances), balked)
        if priced:
            self._balkers.weigh_doubt(shares)
