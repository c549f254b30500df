"""Feedback rules that pulse: admit nobody until the service queue is low, and then refill it.

Users drop out only while the price is up, so short bursts at a high price earn much and cost little
fairness. With a small backlog the same rule simply admits everyone. See docs/offline.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.search.surrogate import TINY, Surrogate

# Each setting is drawn from [0, 1]. These stretch it a little past its useful range, so that a fair
# share of the draws lands on the end of that range, which is often best.
TRIGGER_KNOTS = [0, 0.5, 0.9]
"""The settings at which the trigger is an empty queue, q_c, and just over the capacity."""
ABOVE_CAPACITY = 1.01
PRICE_STRETCH = 1.25
PATIENCE_STRETCH = 1.1
MOST_PATIENCE = 0.999
"""Under 1, so that a price which misses its target only by rounding is still taken."""
LEAST_RESERVE = 0.8
"""Under 1, since shedding users now makes the pulses to come cheaper than today's."""
SLOWEST_PACE = 0.9
"""Of the pace that would spend exactly θ. Any slower only wastes the budget."""


class PulseSettings(NamedTuple):
    """A rule's settings, each in [0, 1]. `Pulses` says what they come to."""

    trigger: Array | float
    price: Array | float
    patience: Array | float
    reserve: Array | float
    pace: Array | float
    bucket: Array | float


class Pulses:
    """Many rules at once: each attribute has a row for each rule."""

    SEEDS = np.array(
        [
            # Admit whenever there is room.
            PulseSettings(trigger=1.0, price=1.0, patience=0.0, reserve=1.0, pace=1.0, bucket=1.0),
            # Refill from q_c, at whatever price is affordable.
            PulseSettings(trigger=0.5, price=1.0, patience=0.0, reserve=1.0, pace=1.0, bucket=1.0),
            # Wait for the top price, and shed users meanwhile.
            PulseSettings(trigger=0.5, price=1.0, patience=0.9, reserve=0.3, pace=1.0, bucket=1.0),
            # Wait for the top price, and spend the budget evenly.
            PulseSettings(trigger=0.5, price=1.0, patience=1.0, reserve=1.0, pace=0.1, bucket=0.2),
            # Always the lowest price.
            PulseSettings(trigger=1.0, price=0.0, patience=0.0, reserve=1.0, pace=1.0, bucket=1.0),
        ]
    )

    def __init__(self, plant: Surrogate, population: Array) -> None:
        self._plant = plant
        system, control = plant.system, plant.system.control
        settings = PulseSettings(*population.T)

        queues = [0, min(system.critical_queue, system.capacity), ABOVE_CAPACITY * system.capacity]
        self.trigger = np.interp(settings.trigger, TRIGGER_KNOTS, queues)
        """A pulse starts once the service queue has fallen to this."""

        height = np.minimum(PRICE_STRETCH * settings.price, 1)
        wanted = control.price_min + height * (control.price_max - control.price_min)
        self.target_price = system.posting.round_down(wanted)
        """A pulse charges this, or as much of it as fairness allows."""
        self._dropouts_at_target = plant.dropouts_at(self.target_price)

        patience = np.minimum(PATIENCE_STRETCH * settings.patience, MOST_PATIENCE)
        self.least_price = patience * self.target_price
        """A pulse is put off unless fairness allows at least this price."""

        self.reserve = LEAST_RESERVE / np.maximum(1 - settings.reserve, 1e-9)
        """Between pulses the price spends what is left after this many times their coming cost."""

        pace = SLOWEST_PACE + settings.pace / np.maximum(1 - settings.pace, 1e-3)
        self.refill = plant.threshold / system.lag * pace[:, None]
        self.bucket = plant.threshold * np.square(settings.bucket)[:, None] + self.refill
        """Fairness is spent from a token bucket of this depth, which gains `refill` a window."""
        self._tokens = self.bucket

    def controls(self) -> tuple[Array, Array]:
        """Each rule's price and admission rate for the window that the surrogate has open."""
        plant, step = self._plant, self._plant.system.step
        self._tokens = np.minimum(self._tokens - plant.cost + self.refill, self.bucket)
        budget = np.minimum(plant.room, self._tokens)

        # ∫z over the window at the target price, if nobody were admitted.
        available = (plant.mean_waiting * exprel(-self._dropouts_at_target * step)).sum(1)
        available = available * step + TINY
        filling_rate = self._filling_rate(available)
        admission_max = plant.system.control.admission_max
        admission = np.minimum(filling_rate, admission_max)

        drain = self._dropouts_at_target + admission[:, None]
        exposure = plant.mean_waiting * (step * exprel(-drain * step))
        costs = plant.costs(exposure)
        pulse_price = np.minimum(plant.affordable(costs, budget), self.target_price)

        everyone_fits = filling_rate >= admission_max
        due = everyone_fits | (plant.queue <= self.trigger)
        pulsing = due & (pulse_price >= self.least_price)

        spare = self._spare_budget(available, exposure)
        resting_price = plant.affordable(costs, np.minimum(spare, budget))
        return np.where(pulsing, pulse_price, resting_price), admission * pulsing

    def _filling_rate(self, available: Array) -> Array:
        """The admission rate that fills the service queue in this window."""
        plant, step, capacity = self._plant, self._plant.system.step, self._plant.system.capacity
        space = capacity - plant.queue + plant.service.served(capacity, step)
        share_admitted = np.minimum(space.clip(0) / available * step, 1 - 1e-9)
        return -np.log1p(-share_admitted) / step

    def _spare_budget(self, available: Array, exposure: Array) -> Array:
        """What a window may spend on shedding users, after the reserve for the pulses to come."""
        plant, system = self._plant, self._plant.system
        service_rate = plant.service.max_rate
        refill = np.maximum(system.capacity - self.trigger, 0) + service_rate * system.step
        pulse_size = np.minimum(system.control.admission_max * available, refill) + 1e-100
        pulses = service_rate * system.fairness_window / pulse_size
        pulse_cost = (exposure * self._dropouts_at_target) @ plant.weights.T
        return (plant.threshold - (self.reserve * pulses)[:, None] * pulse_cost) / system.lag
