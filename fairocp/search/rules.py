"""Feedback rules, many at a time on the surrogate. See docs/offline.md.

Pulses admit nobody until the service queue is low, and then refill it. Users drop out only while
the price is up, so short bursts at a high price earn much and cost little fairness. With a small
backlog the same rule simply admits everyone.

Waves are what is left of pulses under rate limits: the price rises and falls, and users are
admitted at each crest.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.model.compiled import Numbers, floats
from fairocp.model.compiling import compiled
from fairocp.search.surrogate import (
    BatchState,
    Budgeting,
    Surrogate,
    affordable,
    expose,
    harm_at,
    hold_wanted,
    open_window,
    rate_to_admit,
    stoppable,
)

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

PERIOD_SPREAD = 4
"""The period ranges this factor to either side of the time that a full queue takes to empty."""
PACE_KNOTS = [0, 0.3, 1], [0, 0.85, 1.15]
"""From a setting to a pace. Most settings lie near the pace that spends exactly θ."""


class PulseRules(NamedTuple):
    """Each array has a row for each rule."""

    trigger: Array
    """A pulse starts once the service queue has fallen to this."""
    target_price: Array
    """A pulse charges this, or as much of it as fairness allows."""
    least_price: Array
    """A pulse is put off unless fairness allows at least this price."""
    reserve: Array
    """Between pulses the price spends what is left after this many times their coming cost."""
    refill: Array
    bucket: Array
    """Fairness is spent from a token bucket of this depth, which gains `refill` a window."""
    tokens: Array
    """What the bucket holds for each index."""


class WaveRules(NamedTuple):
    """Each array has a row for each rule."""

    period: Array
    """In windows, as are `duty` and `phase`."""
    duty: Array
    """Users are admitted for this long in each period."""
    phase: Array
    slope: Array
    """How far the price moves in a window."""
    pace: Array
    """What the mean price spends of the fairness budget in a window."""
    fill: Array
    """The service queue at the end of each crest."""


@compiled
def want_pulses(case: Numbers, batch: BatchState, rules: PulseRules, k: int) -> None:
    served_when_full = case.service_rates[k] * min(case.capacity / case.critical_queue, 1.0)
    for rule in range(len(batch.queue)):
        for m in range(batch.budget.shape[1]):
            tokens = rules.tokens[rule, m] - batch.cost[rule, m] + rules.refill[rule]
            rules.tokens[rule, m] = min(tokens, rules.bucket[rule])
            batch.budget[rule, m] = min(batch.room[rule, m], rules.tokens[rule, m])

        target, queue = rules.target_price[rule], batch.queue[rule]
        available = expose(case, batch, k, rule, target, 0.0)
        filling_rate = rate_to_admit(case.capacity - queue + served_when_full, available)
        admission = min(filling_rate, case.admission_max)
        expose(case, batch, k, rule, target, admission)

        everyone_fits = filling_rate >= case.admission_max
        due = everyone_fits or queue <= rules.trigger[rule]
        price = min(affordable(case, batch, k, rule), target) if due else 0.0
        if not due or price < rules.least_price[rule]:
            _keep_a_reserve(case, batch, rules, k, rule, available)
            price, admission = affordable(case, batch, k, rule), 0.0
        batch.wanted_price[rule], batch.wanted_admission[rule] = price, admission


@compiled
def _keep_a_reserve(
    case: Numbers, batch: BatchState, rules: PulseRules, k: int, rule: int, available: float
) -> None:
    """Cut the budget to what a window may spend on shedding users, with the pulses to come."""
    served = case.service_rates[k]
    refill = max(case.capacity - rules.trigger[rule], 0.0) + served
    pulses = served * case.lag / (min(case.admission_max * available, refill) + math.sqrt(TINY))
    for m in range(batch.budget.shape[1]):
        pulse_cost = 0.0
        for i in range(batch.exposure.shape[1]):
            harm = harm_at(case, batch, k, rule, rules.target_price[rule], i)
            pulse_cost += harm * case.weights[k, m, i]
        spare = (case.threshold - rules.reserve[rule] * pulses * pulse_cost) / case.lag
        batch.budget[rule, m] = min(batch.budget[rule, m], spare)


@compiled
def want_waves(case: Numbers, batch: BatchState, rules: WaveRules, k: int) -> None:
    for rule in range(len(batch.queue)):
        available = math.sqrt(TINY)
        for i in range(batch.waiting.shape[1]):
            batch.exposure[rule, i] = batch.waiting[rule, i] + case.arrivals[k, i] / 2
            available += batch.exposure[rule, i] if i < case.classes else 0.0
        for m in range(batch.budget.shape[1]):
            batch.budget[rule, m] = rules.pace[rule]
        mean_height = affordable(case, batch, k, rule) - case.price_min
        phase = (k + rules.phase[rule]) % rules.period[rule]

        # Where fairness allows the top price throughout, there is no need for waves.
        calm = mean_height >= (case.price_max - case.price_min) * (1 - 1e-9)
        wave = min(case.price_min + _height(rules, rule, phase, mean_height), case.price_max)
        batch.wanted_price[rule] = case.price_max if calm else wave

        # The rate falls to zero in a straight line just as the queue reaches `fill`.
        windows_left = 1.0 if calm else rules.duty[rule] - phase
        served, space = case.service_rates[k], rules.fill[rule] - batch.queue[rule]
        all_at_once = max(space + served * windows_left, 0.0) / available
        admission = all_at_once * 2 / (windows_left + 1) if windows_left > 0 else 0.0
        batch.wanted_admission[rule] = min(admission, stoppable(case, served, space, available))


@compiled
def _height(rules: WaveRules, rule: int, phase: float, mean_height: float) -> float:
    """A triangular wave with this mean, cut off at the lowest price."""
    period, slope = rules.period[rule], rules.slope[rule]
    amplitude = slope * period / 4
    cut_off = mean_height < amplitude
    crest = 2 * math.sqrt(mean_height * amplitude) if cut_off else mean_height + amplitude
    since_trough = (phase - (rules.duty[rule] - 1) / 2 + period / 2) % period
    return max(crest - slope * abs(since_trough - period / 2), 0.0)


@compiled
def run_pulses(
    case: Numbers, budgeting: Budgeting, batch: BatchState, rules: PulseRules, controls: Array
) -> None:
    """`controls` (2, window, rule) gets the prices and the admission rates."""
    for k in range(len(case.arrivals)):
        open_window(case, budgeting, batch, k)
        want_pulses(case, batch, rules, k)
        hold_wanted(case, budgeting, batch, k)
        _note(batch, k, controls)


@compiled
def run_waves(
    case: Numbers, budgeting: Budgeting, batch: BatchState, rules: WaveRules, controls: Array
) -> None:
    for k in range(len(case.arrivals)):
        open_window(case, budgeting, batch, k)
        want_waves(case, batch, rules, k)
        hold_wanted(case, budgeting, batch, k)
        _note(batch, k, controls)


@compiled
def _note(batch: BatchState, k: int, controls: Array) -> None:
    for rule in range(len(batch.queue)):
        controls[0, k, rule], controls[1, k, rule] = batch.price[rule], batch.admission[rule]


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
            tokens=bucket[:, None] + np.zeros_like(plant.batch.cost),
        )

    def want(self) -> None:
        """Set the wanted controls for the window that the surrogate has open."""
        plant = self._plant
        want_pulses(plant.numbers, plant.batch, self.rules, plant.window)

    def run(self, controls: Array) -> None:
        """Run the whole case. `controls` (2, window, rule) gets what each rule did."""
        plant = self._plant
        run_pulses(plant.numbers, plant.budgeting, plant.batch, self.rules, controls)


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
        want_waves(plant.numbers, plant.batch, self.rules, plant.window)

    def run(self, controls: Array) -> None:
        """As `Pulses.run`."""
        plant = self._plant
        run_waves(plant.numbers, plant.budgeting, plant.batch, self.rules, controls)
