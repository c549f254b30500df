"""Feedback rules that pulse: admit nobody until the service queue is low, and then refill it.

Users drop out only while the price is up, so short bursts at a high price earn much and cost little
fairness. With a small backlog the same rule simply admits everyone. See docs/offline.md.
"""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.kernels.rules import PulseRules, run_pulses, want_pulses
from fairocp.kernels.window import floats
from fairocp.search.surrogate import Surrogate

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
    """A rule's settings, each in [0, 1]. `PulseRules` says what they come to."""

    trigger: Array | float
    price: Array | float
    patience: Array | float
    reserve: Array | float
    pace: Array | float
    bucket: Array | float


class Pulses:
    """Many rules at once, one for each of the surrogate's."""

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
        height = np.minimum(PRICE_STRETCH * settings.price, 1)
        wanted = control.price_min + height * (control.price_max - control.price_min)
        target_price = floats(system.posting.round_down(wanted))
        patience = np.minimum(PATIENCE_STRETCH * settings.patience, MOST_PATIENCE)
        pace = SLOWEST_PACE + settings.pace / np.maximum(1 - settings.pace, 1e-3)
        refill = plant.numbers.threshold / system.lag * pace
        bucket = plant.numbers.threshold * np.square(settings.bucket) + refill
        self.rules = PulseRules(
            trigger=floats(np.interp(settings.trigger, TRIGGER_KNOTS, queues)),
            target_price=target_price,
            least_price=patience * target_price,
            reserve=LEAST_RESERVE / np.maximum(1 - settings.reserve, 1e-9),
            refill=refill,
            bucket=bucket,
            tokens=bucket[:, None] + np.zeros_like(plant.fleet.cost),
        )

    def want(self) -> None:
        """Set the wanted controls for the window that the surrogate has open."""
        plant = self._plant
        want_pulses(plant.numbers, plant.fleet, self.rules, plant.window)

    def run(self, controls: Array) -> None:
        """Run the whole case. `controls` (2, window, rule) gets what each rule did."""
        plant = self._plant
        run_pulses(plant.numbers, plant.budgeting, plant.fleet, self.rules, controls)
