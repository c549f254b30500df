"""What the pulse rules and the wave rules decide in a window, and whole runs of them."""

import math
from typing import NamedTuple

from fairocp.arrays import TINY, Array
from fairocp.kernels.compiling import compiled
from fairocp.kernels.surrogate import (
    Budgeting,
    Fleet,
    affordable,
    expose,
    hold_wanted,
    open_window,
    rate_to_admit,
    stoppable,
)
from fairocp.kernels.window import Numbers, dropout_at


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
def want_pulses(case: Numbers, fleet: Fleet, rules: PulseRules, k: int) -> None:
    served_when_full = case.service_rates[k] * min(case.capacity / case.critical_queue, 1.0)
    for rule in range(len(fleet.queue)):
        for m in range(fleet.budget.shape[1]):
            tokens = rules.tokens[rule, m] - fleet.cost[rule, m] + rules.refill[rule]
            rules.tokens[rule, m] = min(tokens, rules.bucket[rule])
            fleet.budget[rule, m] = min(fleet.room[rule, m], rules.tokens[rule, m])

        target, queue = rules.target_price[rule], fleet.queue[rule]
        available = expose(case, fleet, k, rule, target, 0.0)
        filling_rate = rate_to_admit(case.capacity - queue + served_when_full, available)
        admission = min(filling_rate, case.admission_max)
        expose(case, fleet, k, rule, target, admission)

        everyone_fits = filling_rate >= case.admission_max
        due = everyone_fits or queue <= rules.trigger[rule]
        price = min(affordable(case, fleet, k, rule), target) if due else 0.0
        if not due or price < rules.least_price[rule]:
            _keep_a_reserve(case, fleet, rules, k, rule, available)
            price, admission = affordable(case, fleet, k, rule), 0.0
        fleet.wanted_price[rule], fleet.wanted_admission[rule] = price, admission


@compiled
def _keep_a_reserve(
    case: Numbers, fleet: Fleet, rules: PulseRules, k: int, rule: int, available: float
) -> None:
    """Cut the budget to what a window may spend on shedding users, with the pulses to come."""
    served = case.service_rates[k]
    refill = max(case.capacity - rules.trigger[rule], 0.0) + served
    pulses = served * case.lag / (min(case.admission_max * available, refill) + math.sqrt(TINY))
    for m in range(fleet.budget.shape[1]):
        pulse_cost = 0.0
        for i in range(fleet.exposure.shape[1]):
            dropout, _ = dropout_at(case, rules.target_price[rule], i)
            pulse_cost += fleet.exposure[rule, i] * dropout * case.weights[k, m, i]
        spare = (case.threshold - rules.reserve[rule] * pulses * pulse_cost) / case.lag
        fleet.budget[rule, m] = min(fleet.budget[rule, m], spare)


@compiled
def want_waves(case: Numbers, fleet: Fleet, rules: WaveRules, k: int) -> None:
    for rule in range(len(fleet.queue)):
        available = math.sqrt(TINY)
        for i in range(fleet.waiting.shape[1]):
            fleet.exposure[rule, i] = fleet.waiting[rule, i] + case.arrivals[k, i] / 2
            available += fleet.exposure[rule, i]
        for m in range(fleet.budget.shape[1]):
            fleet.budget[rule, m] = rules.pace[rule]
        mean_height = affordable(case, fleet, k, rule) - case.price_min
        phase = (k + rules.phase[rule]) % rules.period[rule]

        # Where fairness allows the top price throughout, there is no need for waves.
        calm = mean_height >= (case.price_max - case.price_min) * (1 - 1e-9)
        wave = min(case.price_min + _height(rules, rule, phase, mean_height), case.price_max)
        fleet.wanted_price[rule] = case.price_max if calm else wave

        # The rate falls to zero in a straight line just as the queue reaches `fill`.
        windows_left = 1.0 if calm else rules.duty[rule] - phase
        served, space = case.service_rates[k], rules.fill[rule] - fleet.queue[rule]
        all_at_once = max(space + served * windows_left, 0.0) / available
        admission = all_at_once * 2 / (windows_left + 1) if windows_left > 0 else 0.0
        fleet.wanted_admission[rule] = min(admission, stoppable(case, served, space, available))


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
    case: Numbers, budgeting: Budgeting, fleet: Fleet, rules: PulseRules, controls: Array
) -> None:
    """`controls` (2, window, rule) gets the prices and the admission rates."""
    for k in range(len(case.arrivals)):
        open_window(case, budgeting, fleet, k)
        want_pulses(case, fleet, rules, k)
        hold_wanted(case, budgeting, fleet, k)
        _note(fleet, k, controls)


@compiled
def run_waves(
    case: Numbers, budgeting: Budgeting, fleet: Fleet, rules: WaveRules, controls: Array
) -> None:
    for k in range(len(case.arrivals)):
        open_window(case, budgeting, fleet, k)
        want_waves(case, fleet, rules, k)
        hold_wanted(case, budgeting, fleet, k)
        _note(fleet, k, controls)


@compiled
def _note(fleet: Fleet, k: int, controls: Array) -> None:
    for rule in range(len(fleet.queue)):
        controls[0, k, rule], controls[1, k, rule] = fleet.price[rule], fleet.admission[rule]
