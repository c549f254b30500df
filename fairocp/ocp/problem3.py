"""Problem 3: the mixes that explain a measurement, and a decision's worst margins over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model import flows
from fairocp.model.system import System
from fairocp.ocp.service import barrier_margin

ROUNDING = 1e-9
"""The relative error that even an exact measurement is allowed."""
NEGLIGIBLE_RATE = 1e-13
"""The same where the dropout rate is zero, as a share of the highest admission rate."""
NOBODY = 1e-200
"""A backlog that has drained below this is about to lose its digits, and shows no mix."""


class Mixes(NamedTuple):
    """The set's vertices. If none explains the measurement, it is every mix.

    Few classes are the rule, and for them plain floats are several times quicker than arrays.
    """

    edges: list[tuple[int, int, float]]
    """Each vertex is of two classes: both, and the first one's share."""
    classes: int
    explained: bool

    @classmethod
    def every(cls, classes: int, *, explained: bool) -> "Mixes":
        return cls([(i, i, 1.0) for i in range(classes)], classes, explained)

    @property
    def vertices(self) -> Array:
        """A mix w to a row."""
        return np.array([self.means(only) for only in np.eye(self.classes).tolist()]).T

    def means(self, rates: list[float]) -> list[float]:
        """Σ w_i f_i at each vertex."""
        return [share * rates[i] + (1 - share) * rates[j] for i, j, share in self.edges]

    def ranges(self, waiting: float) -> tuple[list[float], list[float]]:
        """The least and the most of this backlog that can be of each class."""
        least, most = [0.0] * self.classes, [0.0] * self.classes
        shares: list[list[float]] = [[] for _ in most]
        for i, j, share in self.edges:
            shares[i].append(share * waiting)
            if j != i:
                shares[j].append((1 - share) * waiting)
        for i, found in enumerate(shares):
            if found:
                found.sort()
                least[i], most[i] = found[0] * (len(found) == len(self.edges)), found[-1]
        return least, most


def consistent_mixes(system: System, rates: list[float], waiting: float, dropout: float) -> Mixes:
    """The w ≥ 0 with Σ w = 1 whose dropout z Σ w_i f_i is `dropout`, within the stated error.

    The set is a slab cut from the simplex. Its vertices are the single classes within the slab, and
    the points where an edge between two classes crosses one of its faces.
    """
    error, negligible = system.robust.dropout_error, NEGLIGIBLE_RATE * system.control.admission_max
    if waiting <= NOBODY:
        return Mixes.every(len(rates), explained=dropout <= NOBODY * (2 * max(rates) + negligible))
    mean = dropout / waiting
    low = mean / (1 + error) * (1 - ROUNDING) - negligible
    high = mean / (1 - error) * (1 + ROUNDING) + negligible
    edges = []
    for i, rate in enumerate(rates):
        if low <= rate < high:
            edges.append((i, i, 1.0))
        for face in (low, high):
            if rate < face:
                for j, faster in enumerate(rates):
                    if faster >= face:
                        edges.append((i, j, (faster - face) / (faster - rate)))
    return Mixes(edges, len(rates), True) if edges else Mixes.every(len(rates), explained=False)


@dataclass(frozen=True)
class Margin:
    """The least `value` of a margin, and the `mix` of the backlog and `split` of K that give it."""

    value: float
    mix: tuple[float, ...]
    split: tuple[float, ...]


@dataclass(frozen=True)
class Margins:
    """`capacity` is η1*, and `fairness` η2*. If not `explained`, no mix fits, so all count."""

    capacity: Margin
    fairness: Margin
    explained: bool


@dataclass(frozen=True)
class Window:
    """A candidate decision, and all that is known of the window in which it would be held."""

    system: System
    queue: float
    waiting: float
    arrival_rate: float
    service_rate: float
    admission_before: float
    price: float
    admission: float
    carried: float
    trickle: Array

    def capacity_margin(self, mixes: Array, splits: Array) -> Array:
        """η1 at the window's end, for pairs of a mix and a split. μ keeps to the piece of q."""
        system, step = self.system, self.system.step
        flow = self._flow(mixes, splits)
        intercept, slope = system.service(self.service_rate).piece(self.queue)
        exposure = flows.decayed_exposure(flow.start, flow.arrivals, flow.drain, slope, step)
        inflow = self.admission * exposure.sum(1)
        queue = self.queue * np.exp(-slope * step) + inflow - intercept * step
        waiting = flow.waiting(step)
        margin = barrier_margin(
            system,
            queue=queue,
            queue_change=self.admission * waiting.sum(1) - intercept - slope * queue,
            service_slope=slope,
            waiting=waiting.sum(1),
            waiting_change=flow.change(step).sum(1),
            admission=self.admission,
            admission_change=(self.admission - self.admission_before) / step,
        )
        return np.asarray(margin)

    def fairness_margin(self, mixes: Array, splits: Array) -> Array:
        """η2 at the window's end, for pairs of a mix and a split."""
        step, limit, flow = self.system.step, self.system.fairness, self._flow(mixes, splits)
        if limit.by_trickle:
            flow = self.system.behaviour.trickle(
                self.trickle, self.price, self.admission, self.waiting
            )
        # Only the last T_I of the window counts at its end.
        harm = limit.harm(flow, step) - limit.harm(flow, max(step - limit.window, 0.0))
        if limit.by_trickle:
            worst = np.full(len(mixes), harm.max())
        else:
            worst = harm.sum(1) * limit.aggregate_weight(self.arrival_rate)
        return np.asarray(limit.threshold - self.carried - worst / limit.window)

    def _flow(self, mixes: Array, splits: Array) -> flows.Flow:
        waiting, arrivals = mixes * self.waiting, splits * self.arrival_rate
        return self.system.behaviour.flow(
            waiting, arrivals, self.price, self.admission, self.waiting
        )


def worst(margin: Callable[[Array, Array], Array], vertices: Array) -> Margin:
    """A margin is linear in the mix plus linear in the split, so vertices attain its minimum."""
    splits = np.eye(vertices.shape[1])
    any_mix = np.tile(vertices[0], (len(splits), 1))
    split = splits[margin(any_mix, splits).argmin()]
    values = margin(vertices, np.tile(split, (len(vertices), 1)))
    mix = vertices[values.argmin()]
    return Margin(float(values.min()), tuple(mix.tolist()), tuple(split.tolist()))
