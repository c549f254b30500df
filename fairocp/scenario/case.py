"""From a scenario to the numbers that the engines take: a `System`, and a `Case`."""

import math
from dataclasses import replace

import numpy as np

from fairocp.arrays import Array
from fairocp.limits import MAX_PLAN_WINDOWS
from fairocp.model.controls import Posting
from fairocp.model.fairness import FairnessLimit
from fairocp.model.fields import Column, Profile, Steps
from fairocp.model.system import Case, System
from fairocp.scenario.schema import Scenario
from fairocp.scenario.truth import with_differences

FLOOR_SHARE = 0.01
"""K_floor by default, as a share of the highest μ*: small enough to act only when demand stops."""

SLOWEST_SCALE = 100
"""A service that starts at a standstill is sized as if it emptied in this many windows."""


BACKLOGS = 4
"""A large backlog is this many times the one that keeps the service busy."""

LONGEST_HOLD = 1e15
"""In windows. No run is that long, and the count must fit an array's integers."""


def system_of(scenario: Scenario) -> System:
    step = scenario.control.decision_window
    (first_rate,) = window_means(scenario.service.max_rate, step, 1).tolist()
    limit = scenario.fairness
    floor = limit.demand_floor or FLOOR_SHARE * peak(scenario.service.max_rate)
    scale = max(first_rate, scenario.service.capacity / (SLOWEST_SCALE * step))
    waiting = sum(user.initial_waiting for user in scenario.classes)
    admitting = 1 / scenario.control.admission_max + step
    return System(
        classes=tuple(user.model_copy(update={"demand": 0.0}) for user in scenario.classes),
        control=scenario.control,
        posting=Posting(
            hold=round(min((scenario.control.price_hold or step) / step, LONGEST_HOLD)),
            levels=scenario.control.price_levels or (),
            foresight=min(scenario.windows, MAX_PLAN_WINDOWS),
        ),
        costs=scenario.costs,
        users=scenario.users,
        barrier=scenario.barrier,
        surge=scenario.surge,
        robust=scenario.robust,
        initial=scenario.initial,
        first_service_rate=first_rate,
        service_scale=scale,
        service_varies=not isinstance(scenario.service.max_rate, float),
        critical_queue=scenario.service.critical_queue,
        capacity=scenario.service.capacity,
        fairness=FairnessLimit(
            limit.threshold, limit.window, floor, limit.measure, waiting_weight=limit.waiting_weight
        ),
        backlog_scale=waiting + scenario.service.capacity + BACKLOGS * scale * admitting,
    )


def truth_of(scenario: Scenario) -> Scenario:
    """The plant as a scenario of its own. With `plant.from_time`, as it is from then on."""
    if scenario.plant is None:
        return scenario
    return with_differences(scenario, system_of(scenario).fairness.demand_floor)


def assumed_of(scenario: Scenario) -> Scenario:
    """What a controller may be built from."""
    return scenario if scenario.plant is None else scenario.model_copy(update={"plant": None})


def case_of(scenario: Scenario) -> Case:
    """What the plant runs, which is the truth."""
    if scenario.plant is None:
        return _stated_case(scenario)
    assumed, true = _stated_case(scenario), _stated_case(truth_of(scenario))
    windows_before = scenario.plant.get("from_time", 0.0) / assumed.system.step
    if first := math.ceil(round(windows_before, 6)):
        true.arrivals[:first] = assumed.arrivals[:first]
        true.service_rates[:first] = assumed.service_rates[:first]
    return replace(true, assumed=assumed, differs_from=first)


def _stated_case(scenario: Scenario) -> Case:
    grid = scenario.control.decision_window, scenario.windows
    means = np.column_stack([window_means(user.demand, *grid) for user in scenario.classes])
    return Case(
        replace(system_of(scenario), service_scale=peak(scenario.service.max_rate)),
        with_noise(means, scenario.noise, scenario.seed),
        window_means(scenario.service.max_rate, *grid),
    )


def window_means(profile: Profile, window: float, windows: int) -> Array:
    """The mean rate in each window. Columns must have been read into `Steps` first."""
    assert not isinstance(profile, Column)
    if isinstance(profile, float | int):
        return np.full(windows, float(profile))
    if isinstance(profile, Steps):
        if profile.interval == window and len(profile.rates) >= windows:
            return np.array(profile.rates[:windows])
        times = np.repeat(np.arange(len(profile.rates) + 1) * profile.interval, 2)[1:-1]
        rates = np.repeat(profile.rates, 2)
    else:
        times, rates = np.array(profile).T
    edges = np.arange(windows + 1) * window
    # 0.7 is not 7 × 0.1, and the sliver between them would leak across a jump.
    nearest = np.round(times / window) * window
    times = np.where(abs(times - nearest) <= 1e-14 * abs(times), nearest, times)
    cuts = np.union1d(edges, times[(times > 0) & (times < edges[-1])])
    lengths = np.diff(cuts)
    areas = lengths * np.interp(cuts[:-1] + lengths / 2, times, rates)
    starts = np.searchsorted(cuts, edges[:-1])
    return np.add.reduceat(areas, starts) / np.add.reduceat(lengths, starts)


def peak(profile: Profile) -> float:
    """The highest rate that the profile ever takes."""
    assert not isinstance(profile, Column)
    if isinstance(profile, float | int):
        return float(profile)
    return max(profile.rates) if isinstance(profile, Steps) else max(rate for _, rate in profile)


def with_noise(rates: Array, noise: float, seed: int) -> Array:
    """Each rate times 1 + noise × N(0, 1), clipped at ±3σ and at zero."""
    draws = np.clip(np.random.default_rng(seed).standard_normal(rates.shape), -3, 3)
    return rates * np.maximum(1 + noise * draws, 0)
