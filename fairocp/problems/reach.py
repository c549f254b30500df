"""Bounds on the demand queues that hold under every admissible policy. docs/bound.md derives them."""

from itertools import pairwise

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.plant import flows
from fairocp.scenario.system import TOLERANCE, Case

CHAIN = 6
"""The most classes that are chained together; the relaxation grows with its square."""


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


def exposure_parts(case: Case) -> list[dict[int, list[float]]]:
    """For each class i, the factors c_j of each window in x_i = Σ_j c_j s_j, where every surplus s_j is ≥ 0.

    The classes are chained from the most fickle to the steadiest, by s_steady = x_steady − ρ x_fickle.
    """
    parts = [{i: np.ones(case.windows)} for i in range(len(case.system.classes))]
    table = case.system.dropout_table(2 if case.system.linear else 2001)[1]
    # A curve that never falls lies between neighbouring samples, so staggered samples compare two curves safely.
    highs, lows = (table, table) if case.system.linear else (table[1:], table[:-1])
    for at, (fickle, steady) in enumerate(pairwise(np.argsort(-table.mean(0), kind="stable").tolist()), 1):
        if at % CHAIN and (highs[:, steady] <= lows[:, fickle]).all():
            ratios = ratio_floors(case, steady, fickle)
            parts[steady] |= {j: np.where(c * ratios > 1e-4, c * ratios, 0.0) for j, c in parts[fickle].items()}
    return [{j: factors.tolist() for j, factors in part.items()} for part in parts]
