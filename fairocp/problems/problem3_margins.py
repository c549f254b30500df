"""Problem 3: the worst-case margins of one candidate decision."""

from dataclasses import dataclass

import numpy as np

from fairocp.arrays import Array
from fairocp.blocks.barrier import barrier_margin
from fairocp.plant import flows
from fairocp.scenario.system import System


@dataclass(frozen=True)
class Margin:
    """The least value of a margin, with the mix w of the waiting users and the split of the arrivals that give it."""

    value: float
    mix: tuple[float, ...]
    split: tuple[float, ...]


@dataclass(frozen=True)
class Margins:
    """`capacity` is η1*, and `fairness` is η2*. If not `explained`, no mix fits the measurement and all count."""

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

    def margins(self, mixes: Array, splits: Array) -> Array:
        """η1 and η2 (rows) at the window's end for pairs of a mix and a split. μ keeps to the piece that q is on."""
        system, step = self.system, self.system.step
        rates = system.dropout_rates(self.price)
        state = mixes * self.waiting, splits * self.arrival_rate, rates + self.admission
        saturated = self.queue >= system.critical_queue
        fade, outflow = (
            (0.0, self.service_rate)
            if saturated
            else (self.service_rate / system.critical_queue, 0.0)
        )
        inflow = self.admission * flows.faded_exposure(*state, fade, step).sum(1)
        queue, waiting = (
            self.queue * np.exp(-fade * step) + inflow - outflow * step,
            flows.waiting(*state, step),
        )
        capacity = barrier_margin(
            system,
            queue=queue,
            queue_change=self.admission * waiting.sum(1) - outflow - fade * queue,
            service_slope=fade,
            waiting=waiting.sum(1),
            waiting_change=self.arrival_rate - waiting @ state[2],
            admission=self.admission,
            admission_change=(self.admission - self.admission_before) / step,
        )
        # Only the last T_I of the window counts at its end.
        forgotten = max(step - system.fairness_window, 0.0)
        dropped = (flows.exposure(*state, step) - flows.exposure(*state, forgotten)) @ rates
        spent = dropped / max(self.arrival_rate, system.demand_floor) / system.fairness_window
        return np.array([capacity, system.threshold - self.carried - spent])

    def worst(self, vertices: Array) -> list[Margin]:
        """Each margin is a linear function of the mix plus one of the split, so vertices attain its minimum."""
        splits, worst = np.eye(vertices.shape[1]), []
        for row, at in enumerate(
            self.margins(np.tile(vertices[0], (len(splits), 1)), splits).argmin(1)
        ):
            values = self.margins(vertices, np.tile(splits[at], (len(vertices), 1)))[row]
            worst.append(
                Margin(
                    float(values.min()),
                    tuple(vertices[values.argmin()].tolist()),
                    tuple(splits[at].tolist()),
                )
            )
        return worst
