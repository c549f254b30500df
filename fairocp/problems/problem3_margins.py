"""Problem 3: the worst-case margins of one candidate decision."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.blocks.barrier import barrier_margin
from fairocp.plant import flows
from fairocp.scenario.system import System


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

    def capacity_margin(self, mixes: Array, splits: Array) -> Array:
        """η1 at the window's end, for pairs of a mix and a split. μ keeps to the piece of q."""
        system, step = self.system, self.system.step
        start, arrivals, drain = self._flow(mixes, splits)
        intercept, slope = system.service(self.service_rate).piece(self.queue)
        inflow = self.admission * flows.decayed_exposure(start, arrivals, drain, slope, step).sum(1)
        queue = self.queue * np.exp(-slope * step) + inflow - intercept * step
        waiting = flows.waiting(start, arrivals, drain, step)
        margin = barrier_margin(
            system,
            queue=queue,
            queue_change=self.admission * waiting.sum(1) - intercept - slope * queue,
            service_slope=slope,
            waiting=waiting.sum(1),
            waiting_change=self.arrival_rate - waiting @ drain,
            admission=self.admission,
            admission_change=(self.admission - self.admission_before) / step,
        )
        return np.asarray(margin)

    def fairness_margin(self, mixes: Array, splits: Array) -> Array:
        """η2 at the window's end, for pairs of a mix and a split."""
        system, flow = self.system, self._flow(mixes, splits)
        # Only the last T_I of the window counts at its end.
        forgotten = max(system.step - system.fairness_window, 0.0)
        exposure = flows.exposure(*flow, system.step) - flows.exposure(*flow, forgotten)
        dropped = exposure @ system.dropout_rates(self.price)
        spent = dropped / max(self.arrival_rate, system.demand_floor) / system.fairness_window
        return system.threshold - self.carried - spent

    def _flow(self, mixes: Array, splits: Array) -> tuple[Array, Array, Array]:
        """Each class's queue at the start, its arrival rate, and the rate at which it drains."""
        drain = self.system.dropout_rates(self.price) + self.admission
        return mixes * self.waiting, splits * self.arrival_rate, drain


def worst(margin: Callable[[Array, Array], Array], vertices: Array) -> Margin:
    """A margin is linear in the mix plus linear in the split, so vertices attain its minimum."""
    splits = np.eye(vertices.shape[1])
    any_mix = np.tile(vertices[0], (len(splits), 1))
    split = splits[margin(any_mix, splits).argmin()]
    values = margin(vertices, np.tile(split, (len(vertices), 1)))
    mix = vertices[values.argmin()]
    return Margin(float(values.min()), tuple(mix.tolist()), tuple(split.tolist()))
