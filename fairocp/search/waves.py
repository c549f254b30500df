"""Feedback rules for rate limits: the price rises and falls, and users are admitted at each crest.

That is what is left of pulses when the controls cannot jump. See docs/offline.md.
"""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.kernels.rules import WaveRules, run_waves, want_waves
from fairocp.kernels.window import floats
from fairocp.search.surrogate import Surrogate

PERIOD_SPREAD = 4
"""The period ranges this factor to either side of the time that a full queue takes to empty."""
PACE_KNOTS = [0, 0.3, 1], [0, 0.85, 1.15]
"""From a setting to a pace. Most settings lie near the pace that spends exactly θ."""


class WaveSettings(NamedTuple):
    """A rule's settings, each in [0, 1]. `WaveRules` says what they come to."""

    period: Array | float
    slope: Array | float
    duty: Array | float
    pace: Array | float
    fill: Array | float
    phase: Array | float


class Waves:
    """Many rules at once, one for each of the surrogate's."""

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
        period = np.maximum(emptying * PERIOD_SPREAD ** (2 * settings.period - 1), 2).round()
        steepest = min(system.largest_moves.price, control.price_max - control.price_min)
        pace = np.asarray(np.interp(settings.pace, *PACE_KNOTS))
        self.rules = WaveRules(
            period=period,
            duty=np.maximum(settings.duty * period, 1).round(),
            phase=(settings.phase * period).round(),
            slope=floats(settings.slope * steepest),
            pace=pace * plant.numbers.threshold / system.lag,
            fill=floats((0.5 + 0.5 * settings.fill) * system.capacity),
        )

    def want(self) -> None:
        """As `Pulses.want`."""
        plant = self._plant
        want_waves(plant.numbers, plant.fleet, self.rules, plant.window)

    def run(self, controls: Array) -> None:
        """As `Pulses.run`."""
        plant = self._plant
        run_waves(plant.numbers, plant.budgeting, plant.fleet, self.rules, controls)
