"""The fairness limit: I(t) = max_m (1 / T_I) ∫ Σ_i W[m, i] h_i over the last T_I, and I ≤ θ.

The harm h_i = ℓ_i + w x_i is the rate at which a queue loses users, plus w for each who waits. The
measure says which queues are counted, and gives the weights W from the arrivals. Most count the
demand queues. `worst_user` counts each class's trickle: users who come at a unit rate and meet the
same controls, but load nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.model.fields import Custom, function_of
from fairocp.model.flows import Flow, Real


class Caution(NamedTuple):
    """About how much of the fairness budget the guard for whole users lets a window spend."""

    deviations: float
    """The standard deviations of a Poisson count that must fit in the budget beside its mean."""
    overstating: float
    """The factor by which the guard's mix is more elastic than the likely one."""
    spare: float
    """What is kept for the luck of a hold or a ramp, in units of I."""

    def spendable(self, room: float, weight: float) -> float:
        """The square root of a Poisson count has a standard deviation of about a half."""
        counts = max(room - self.spare, 0.0) / weight
        means = max(math.sqrt(counts + 1) - self.deviations / 2, 0.0) ** 2
        return means * weight / self.overstating


@dataclass(frozen=True)
class FairnessLimit:
    """The scenario's limit; or a stricter one that a controller plans with, for its own errors."""

    threshold: float
    window: float
    demand_floor: float
    measure: str | Custom
    overbooking: float = 1.0
    """A plan counts each lost user this many times."""
    caution: Caution | None = None
    """For a plan that whole users will meet."""
    waiting_weight: float = 0.0
    """w."""

    @cached_property
    def by_trickle(self) -> bool:
        """Whether the trickles are counted, and not the demand queues."""
        return self.measure == "worst_user"

    @cached_property
    def by_class(self) -> bool:
        """Whether it takes each class's losses to know I."""
        return self.measure not in ("aggregate", "worst_user")

    def harming(self, counted: Flow, time: Real) -> Array:
        """h, in each of the counted queues."""
        return counted.balkers + (counted.dropout + self.waiting_weight) * counted.waiting(time)

    def harm(self, counted: Flow, time: Real) -> Array:
        """∫ h."""
        per_wait = counted.dropout + self.waiting_weight
        return counted.balkers * time + per_wait * counted.exposure(time)

    def aggregate_weight(self, arrival_rate: float) -> float:
        """The aggregate measure's weight of a user of any class, at this total K."""
        return 1 / max(arrival_rate, self.demand_floor)

    def weights(self, arrivals: Array) -> Array:
        """W (index, class), at these arrival rates."""
        measured = self._measured(arrivals)
        return measured if self.overbooking == 1 else measured * self.overbooking

    def weights_by_window(self, arrivals: Array, indices: int) -> Array:
        """W (window, index, class), from the arrival rates (window, class)."""
        if self.measure == "aggregate":
            each = 1 / np.maximum(arrivals.sum(1), self.demand_floor) * self.overbooking
            return np.repeat(each[:, None, None], arrivals.shape[1], axis=2)
        weights = [self.weights(row) for row in arrivals]
        if set(map(len, weights)) - {indices}:
            raise InputError(
                "fairness.measure must return the same number of rows for all arrivals"
            )
        return np.array(weights)

    def spending(self, weights: Array, harm: Array) -> Array:
        """What this harm (..., class) adds to each index, at W (..., index, class)."""
        summed = weights.dot(harm) if harm.ndim == 1 else np.einsum("...mi,...i", weights, harm)
        return summed / self.window

    def heaviest(self, weights: Array, swing: float) -> Array:
        """The most that these weights can become, if demand falls by the factor `swing`."""
        if self.by_trickle:
            return weights
        later = swing * weights
        return np.minimum(later, 1 / self.demand_floor) if isinstance(self.measure, str) else later

    def support(self, typical_arrivals: Array) -> list[list[int]]:
        """For each index, the classes that can count towards it."""
        everyone = list(range(len(typical_arrivals)))
        if self.measure in ("worst_class", "worst_user"):
            return [[i] for i in everyone]
        return [everyone] * len(self.weights(typical_arrivals))

    def require_aggregate(self, name: str) -> None:
        if self.by_class:
            raise InputError(
                f"{name} sees only aggregates, so it cannot hold a fairness.measure that tells "
                "classes apart; use nominal or offline, or the measure worst_user"
            )

    def _measured(self, arrivals: Array) -> Array:
        if self.measure == "aggregate":
            return np.full((1, len(arrivals)), self.aggregate_weight(sum(arrivals.tolist())))
        if self.by_trickle:
            return np.eye(len(arrivals))
        if isinstance(self.measure, str):
            return np.diag(1 / np.maximum(arrivals, self.demand_floor))
        function = function_of(self.measure, "fairness.measure")
        try:
            weights = np.atleast_2d(
                np.asarray(function(arrivals.copy(), self.demand_floor), dtype=float)
            )
        except Exception as error:
            raise InputError(
                f"fairness.measure fails on arrivals {arrivals.tolist()}: {error!r}"
            ) from error
        in_range = np.isfinite(weights) & (weights >= 0)
        if not len(weights) or weights.shape[1:] != arrivals.shape or not in_range.all():
            raise InputError(
                f"fairness.measure must return rows of {len(arrivals)} finite weights that are not "
                f"negative, but gave {weights.tolist()} for arrivals {arrivals.tolist()}"
            )
        return weights
