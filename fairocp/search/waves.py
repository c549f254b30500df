"""Feedback rules for rate limits: the price rises and falls, and users are admitted at each crest.

That is what is left of pulses when the controls cannot jump. See docs/offline.md.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.search.surrogate import Surrogate, stoppable

PERIOD_SPREAD = 4
"""The period ranges this factor to either side of the time that a full queue takes to empty."""
PACE_KNOTS = [0, 0.3, 1], [0, 0.85, 1.15]
"""From a setting to a pace. Most settings lie near the pace that spends exactly θ."""


class WaveSettings(NamedTuple):
    """A rule's settings, each in [0, 1]. `Waves` says what they come to."""

    period: Array | float
    slope: Array | float
    duty: Array | float
    pace: Array | float
    fill: Array | float
    phase: Array | float


class Waves:
    """Many rules at once: each attribute has a row for each rule."""

    SEEDS = np.array(
        [
            # A flat price, and steady admission.
            WaveSettings(period=0.5, slope=0.0, duty=1.0, pace=0.6, fill=0.8, phase=0.0),
            # The steepest waves, at three periods.
            WaveSettings(period=0.5, slope=1.0, duty=0.4, pace=0.6, fill=0.9, phase=0.0),
            WaveSettings(period=0.7, slope=1.0, duty=0.5, pace=0.6, fill=0.9, phase=0.5),
            WaveSettings(period=0.3, slope=1.0, duty=0.3, pace=0.6, fill=0.9, phase=0.5),
            # Always the lowest price.
            WaveSettings(period=0.5, slope=0.0, duty=1.0, pace=0.0, fill=0.5, phase=0.0),
        ]
    )

    def __init__(self, plant: Surrogate, population: Array) -> None:
        self._plant = plant
        system, control = plant.system, plant.system.control
        settings = WaveSettings(*population.T)

        emptying = system.capacity / system.service_scale / system.step
        self.period = np.maximum(emptying * PERIOD_SPREAD ** (2 * settings.period - 1), 2).round()
        """In windows, as are `duty` and `phase`."""
        self.duty = np.maximum(settings.duty * self.period, 1).round()
        """Users are admitted for this long in each period."""
        self.phase = (settings.phase * self.period).round()

        steepest = min(system.largest_moves.price, control.price_max - control.price_min)
        self.slope = settings.slope * steepest
        """How far the price moves in a window."""
        pace = np.asarray(np.interp(settings.pace, *PACE_KNOTS))
        self.pace = pace[:, None] * plant.threshold / system.lag
        """What the mean price spends of the fairness budget in a window."""
        self.fill = (0.5 + 0.5 * settings.fill) * system.capacity
        """The service queue at the end of each crest."""

    def controls(self) -> tuple[Array, Array]:
        """Each rule's price and admission rate for the window that the surrogate has open."""
        plant, control = self._plant, self._plant.system.control
        phase = (plant.window + self.phase) % self.period
        costs = plant.costs(plant.mean_waiting * plant.system.step)
        budget = np.broadcast_to(self.pace, plant.room.shape)
        mean_height = plant.affordable(costs, budget) - control.price_min
        # Where fairness allows the top price throughout, there is no need for waves.
        calm = mean_height >= (control.price_max - control.price_min) * (1 - 1e-9)
        wave = control.price_min + self._height(phase, mean_height)
        price = np.where(calm, control.price_max, wave)
        admission = self._admission(windows_left=np.where(calm, 1, self.duty - phase))
        return np.minimum(price, control.price_max), np.minimum(admission, control.admission_max)

    def _height(self, phase: Array, mean_height: Array) -> Array:
        """A triangular wave with this mean, cut off at the lowest price."""
        amplitude = self.slope * self.period / 4
        crest = np.where(
            mean_height >= amplitude,
            mean_height + amplitude,
            2 * np.sqrt(mean_height * amplitude),
        )
        since_trough = (phase - (self.duty - 1) / 2 + self.period / 2) % self.period
        from_crest = abs(since_trough - self.period / 2)
        return (crest - self.slope * from_crest).clip(0)

    def _admission(self, windows_left: Array) -> Array:
        """A rate that falls to zero in a straight line just as the queue reaches `fill`."""
        plant, system = self._plant, self._plant.system
        available = plant.mean_waiting.sum(1) * system.step + 1e-100
        served = plant.service.max_rate * system.step
        space = self.fill - plant.queue
        all_at_once = (space + served * windows_left).clip(0) / available
        admission = np.where(windows_left > 0, all_at_once * 2 / (windows_left.clip(1) + 1), 0.0)
        move = system.largest_moves.admission
        if move == math.inf:
            return admission
        return np.minimum(admission, stoppable(served, space, available, move))
