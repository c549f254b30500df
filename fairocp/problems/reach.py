"""Bounds on the demand queues that hold under every admissible policy. docs/bound.md derives them."""

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.plant import flows
from fairocp.scenario.system import TOLERANCE, Case


def drains(case: Case) -> tuple[Array, Array]:
    """The least and the most that f_i(p) + α can be."""
    system, control = case.system, case.system.control
    return system.dropout_rates(control.price_min), system.dropout_rates(control.price_max) + control.admission_max


def waiting_bounds(case: Case) -> tuple[Array, Array]:
    """The least and the most that each x_i can be at each decision time."""
    drain = np.array(drains(case)[::-1])
    bounds = np.empty((case.windows + 1, *drain.shape))
    bounds[0] = case.system.initial_waiting
    for k, arrivals in enumerate(case.arrivals):
        bounds[k + 1] = flows.waiting(bounds[k], arrivals, drain, case.system.step)
    return bounds[:, 0], bounds[:, 1]


def most_served(case: Case) -> Array:
    """The most users that each window can serve."""
    system = case.system
    return case.service_rates * system.step * min(system.capacity * (1 + TOLERANCE) / system.critical_queue, 1)


def ratio_floors(case: Case, steady: int, fickle: int) -> Array:
    """For each window a ρ with x_steady ≥ ρ x_fickle throughout, where `fickle` never drops out more slowly.

    e = x_steady − ρ x_fickle obeys e' ≥ K_steady − ρ K_fickle − a e, with a the drain of `steady`.
    """
    step, start = case.system.step, case.system.initial_waiting
    top, bottom = case.arrivals[:, steady], case.arrivals[:, fickle]
    seen = top[bottom > 0] / bottom[bottom > 0]
    if not len(seen):
        return np.zeros(case.windows)
    ratios = np.union1d(np.quantile(seen, np.linspace(0, 1, 200)), np.median(seen) * np.linspace(0, 1, 50))
    ratios = ratios[ratios < 1e6] * (1 - 1e-9)
    slow, fast = (drain[steady] * step for drain in drains(case))
    lead, floors = start[steady] - ratios * start[fickle], np.zeros(case.windows)
    for k in range(case.windows):
        gain = (top[k] - ratios * bottom[k]) * step
        kept = lead * np.exp(np.where(lead > 0, -fast, -slow))
        after = kept + gain * np.where(gain > 0, exprel(-fast), exprel(-slow))
        floors[k], lead = ratios[(lead >= 0) & (after >= 0)].max(initial=0.0), after
    return floors
