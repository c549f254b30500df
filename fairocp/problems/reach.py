"""Bounds on the demand queues and the controls that hold under every admissible policy. docs/bound.md derives them."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.plant import flows
from fairocp.scenario.system import TOLERANCE, Case, System

CHAIN = 6
"""The most classes that are chained together; the relaxation grows with its square."""


def drains(case: Case) -> tuple[Array, Array]:
    """The least and the most that f_i(p) + α can be."""
    system, control = case.system, case.system.control
    return system.dropout_rates(control.price_min), system.dropout_rates(
        control.price_max
    ) + control.admission_max


class Reach(NamedTuple):
    """The least and the most that each x_i can be at each decision time, and each window's highest controls."""

    low: Array
    high: Array
    prices: Array
    admissions: Array


def reach(case: Case) -> Reach:
    """A backlog that no policy can avoid limits the controls, and lower controls in turn leave a larger backlog."""
    system, step, served = case.system, case.system.step, most_served(case)
    capacity, whole, slowest = (
        system.capacity * (1 + TOLERANCE),
        math.floor(system.lag),
        drains(case)[0],
    )
    found = Reach(
        *np.tile(system.initial_waiting, (2, case.windows + 1, 1)), *np.empty((2, case.windows))
    )
    # Lower bounds on z, on q, and at each decision time on their sum.
    backlog, queue = float(system.initial_waiting.sum()), system.initial.queue
    present = [backlog + queue]
    excess = np.append(0.0, np.cumsum(case.arrivals.sum(1) * step - served))
    cheapest = case.weights.mean(1).min(1)
    for k, (arrivals, rate) in enumerate(
        zip(case.arrivals, case.service_rates.tolist(), strict=True)
    ):
        admission = _widest_gate(
            system, found.low[k], backlog, arrivals, capacity - queue + served[k]
        )
        price = _dearest_price(case, k, found.low[k], admission)
        found.prices[k], found.admissions[k], drain = (
            price,
            admission,
            system.dropout_rates(price) + admission,
        )
        found.low[k + 1] = flows.waiting(found.low[k], arrivals, drain, step)
        found.high[k + 1] = flows.waiting(found.high[k], arrivals, slowest, step)
        backlog = max(
            float(flows.waiting(np.array(backlog), arrivals.sum(), drain.max(), step)),
            found.low[k + 1].sum(),
        )
        queue = max(queue - rate * step, queue * math.exp(-rate * step / system.critical_queue))
        present.append(backlog + queue)
        then = max(k + 1 - whole, 0)
        if whole and (weight := cheapest[then : k + 1].min()) > 0:
            dropped = (system.threshold + TOLERANCE) * system.fairness_window / weight
            present[-1] = max(present[-1], present[then] + excess[k + 1] - excess[then] - dropped)
            backlog = max(backlog, present[-1] - capacity)
    return found


def _highest(excess: Callable[[float], float], low: float, high: float) -> float:
    """A value at or just above where a rising function passes zero, within [low, high]."""
    if excess(high) <= 0:
        return high
    return (
        low
        if excess(low) > 0
        else min(float(brentq(excess, low, high, xtol=1e-10 * high)) + 1e-9 * high, high)
    )


def _widest_gate(
    system: System, waiting: Array, backlog: float, arrivals: Array, room: float
) -> float:
    """The highest α that need not admit more than `room` users."""
    rates = system.dropout_rates(system.control.price_max)

    def excess(admission: float) -> float:
        by_class = flows.exposure(waiting, arrivals, rates + admission, system.step).sum()
        as_one = flows.exposure(
            np.array(backlog), arrivals.sum(), rates.max() + admission, system.step
        )
        return admission * float(max(by_class, as_one)) - room

    widest = system.control.admission_max
    return (
        widest
        if widest * (backlog + arrivals.sum() * system.step) * system.step <= room
        else _highest(excess, 0.0, widest)
    )


def _dearest_price(case: Case, k: int, waiting: Array, admission: float) -> float:
    """The highest price whose dropouts in this window alone need not exceed the fairness limit."""
    system, control = case.system, case.system.control
    budget = (
        system.threshold + TOLERANCE - system.initial.unfairness * max(1 - (k + 1) / system.lag, 0)
    )

    def excess(price: float) -> float:
        rates, span = system.dropout_rates(price), min(system.step, system.fairness_window)
        dropped = rates * flows.exposure(waiting, case.arrivals[k], rates + admission, span)
        return float((case.weights[k] @ dropped).max()) / system.fairness_window - budget

    return _highest(excess, control.price_min, control.price_max)


def most_served(case: Case) -> Array:
    """The most users that each window can serve."""
    system = case.system
    return (
        case.service_rates
        * system.step
        * min(system.capacity * (1 + TOLERANCE) / system.critical_queue, 1)
    )


def ratio_floors(case: Case, steady: int, fickle: int) -> Array:
    """For each window a ρ with x_steady ≥ ρ x_fickle throughout, where `fickle` never drops out more slowly.

    e = x_steady − ρ x_fickle obeys e' ≥ K_steady − ρ K_fickle − a e, with a the drain of `steady`.
    """
    step, start = case.system.step, case.system.initial_waiting
    top, bottom = case.arrivals[:, steady], case.arrivals[:, fickle]
    seen = top[bottom > 0] / bottom[bottom > 0]
    if not len(seen):
        return np.zeros(case.windows)
    ratios = np.union1d(
        np.quantile(seen, np.linspace(0, 1, 200)), np.median(seen) * np.linspace(0, 1, 50)
    )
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
    for at, (fickle, steady) in enumerate(
        pairwise(np.argsort(-table.mean(0), kind="stable").tolist()), 1
    ):
        if at % CHAIN and (highs[:, steady] <= lows[:, fickle]).all():
            ratios = ratio_floors(case, steady, fickle)
            parts[steady] |= {
                j: np.where(c * ratios > 1e-4, c * ratios, 0.0) for j, c in parts[fickle].items()
            }
    return [{j: factors.tolist() for j, factors in part.items()} for part in parts]
