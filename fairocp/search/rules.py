"""Two families of feedback rules. A rule is a row of six genes in [0, 1], and a call gives every rule's controls."""

import math

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.search.surrogate import RoughPlant


class Pulses:
    """Keep the gate shut until the service queue has fallen to `trigger`, then refill it in one window.

    The price is the highest up to `level` that the fairness budget allows, provided that is at least `patience` times
    the level. With a small backlog the rule simply admits everyone. While it waits it charges enough to spend what
    is left of the budget after `thrift` times the cost of the pulses to come, because a smaller backlog makes those
    cheaper. It spends from a bucket of tokens, `depth` deep, that refills at a chosen pace.
    """

    SEEDS = np.array(
        [
            [1.0, 1.0, 0.0, 1.0, 1.0, 1.0],
            [0.5, 1.0, 0.0, 1.0, 1.0, 1.0],
            [0.5, 1.0, 0.9, 0.3, 1.0, 1.0],
            [0.5, 1.0, 1.0, 1.0, 0.1, 0.2],
            [1.0, 0.0, 0.0, 1.0, 1.0, 1.0],
        ]
    )

    def __init__(self, plant: RoughPlant, genes: Array) -> None:
        system, control, self.plant = plant.system, plant.system.control, plant
        knee = min(system.critical_queue, system.capacity)
        self.trigger = np.interp(genes[:, 0], [0, 0.5, 0.9], [0, knee, 1.01 * system.capacity])
        self.level = control.price_min + np.minimum(1.25 * genes[:, 1], 1) * (
            control.price_max - control.price_min
        )
        self.patience, self.thrift = (
            np.minimum(1.1 * genes[:, 2], 0.999),
            0.8 / np.maximum(1 - genes[:, 3], 1e-9),
        )
        self.refill = (
            plant.threshold
            / system.lag
            * (0.9 + genes[:, 4:5] / np.maximum(1 - genes[:, 4:5], 1e-3))
        )
        self.tokens = self.depth = plant.threshold * genes[:, 5:6] ** 2 + self.refill
        self.at_level = plant.rates_at(self.level)

    def __call__(self) -> tuple[Array, Array]:
        plant, system = self.plant, self.plant.system
        step, capacity, widest = system.step, system.capacity, system.control.admission_max
        self.tokens = np.minimum(self.tokens - plant.cost + self.refill, self.depth)
        budget = np.minimum(plant.room, self.tokens)
        space = (
            capacity - plant.queue + step * plant.rate * min(capacity / system.critical_queue, 1)
        )
        reach = (plant.pool * exprel(-self.at_level * step)).sum(1) * step + 1e-200
        fill = -np.log1p(-np.minimum(space.clip(0) / reach * step, 1 - 1e-9)) / step
        wanted = np.minimum(fill, widest)
        exposure = plant.pool * (step * exprel(-(self.at_level + wanted[:, None]) * step))
        costs = plant.costs(exposure)
        offer = np.minimum(plant.affordable(costs, budget), self.level)
        opens = ((fill >= widest) | (plant.queue <= self.trigger)) & (
            offer >= self.patience * self.level
        )
        burst = (
            np.minimum(widest * reach, np.maximum(capacity - self.trigger, 0) + plant.rate * step)
            + 1e-100
        )
        pulses = plant.rate * system.fairness_window / burst
        spare = plant.threshold - (self.thrift * pulses)[:, None] * (
            (exposure * self.at_level) @ plant.weights.T
        )
        resting = plant.affordable(costs, np.minimum(spare / system.lag, budget))
        return np.where(opens, offer, resting), wanted * opens


class Waves:
    """What is left of pulses under rate limits: the price rises and falls, and the gate opens around each crest.

    The wave has a `period` and a `slope`, and its mean spends the fairness budget at a chosen `pace`. The gate is open
    for the share `duty` of the period, in which it fills the service queue to `top`, braking in time.
    """

    SEEDS = np.array(
        [
            [0.5, 0.0, 1.0, 0.6, 0.8, 0.0],
            [0.5, 1.0, 0.4, 0.6, 0.9, 0.0],
            [0.7, 1.0, 0.5, 0.6, 0.9, 0.5],
            [0.3, 1.0, 0.3, 0.6, 0.9, 0.5],
            [0.5, 0.0, 1.0, 0.0, 0.5, 0.0],
        ]
    )

    def __init__(self, plant: RoughPlant, genes: Array) -> None:
        system, control, self.plant = plant.system, plant.system.control, plant
        emptying = system.capacity / system.peak_service / system.step
        self.period = np.maximum(emptying * 4 ** (2 * genes[:, 0] - 1), 2).round()
        self.slope = genes[:, 1] * min(
            system.largest_moves[0], control.price_max - control.price_min
        )
        self.open = np.maximum(genes[:, 2] * self.period, 1).round()
        self.pace = (
            np.interp(genes[:, 3:4], [0, 0.3, 1], [0, 0.85, 1.15]) * plant.threshold / system.lag
        )
        self.top, self.shift = (
            (0.5 + 0.5 * genes[:, 4]) * system.capacity,
            (genes[:, 5] * self.period).round(),
        )

    def __call__(self) -> tuple[Array, Array]:
        plant, system, control = self.plant, self.plant.system, self.plant.system.control
        step, phase = system.step, (plant.window + self.shift) % self.period
        mean = (
            plant.affordable(plant.costs(plant.pool * step), self.pace + 0 * plant.room)
            - control.price_min
        )
        swing = self.slope * self.period / 4
        crest = np.where(mean >= swing, mean + swing, 2 * np.sqrt(mean * swing))
        away = abs((phase - (self.open - 1) / 2 + self.period / 2) % self.period - self.period / 2)
        slack = mean >= (control.price_max - control.price_min) * (1 - 1e-9)
        price = np.where(
            slack, control.price_max, control.price_min + (crest - self.slope * away).clip(0)
        )

        reach, served = plant.pool.sum(1) * step + 1e-100, plant.rate * step
        left, space = np.where(slack, 1, self.open - phase), self.top - plant.queue
        spare = (space + served * left).clip(0) / reach
        admission = np.where(left > 0, spare * 2 / (left.clip(1) + 1), 0.0)
        if (move := system.largest_moves[1]) < math.inf:
            admission = np.minimum(
                admission, served / reach + np.sqrt(2 * move * space.clip(0) / reach) * 0.9
            )
        return np.minimum(price, control.price_max), np.minimum(admission, control.admission_max)
