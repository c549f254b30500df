"""Ratios between queues that meet the same controls, and the weights that the bound may count with.

A trickle cannot fall below some multiple of its class's demand queue. So `worst_user` limits the
harm in the demand queues too, and no program needs trickles. See claims 4 and 23 of docs/bound.md.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.model.system import Case

QUANTILES = 200
"""Candidates for ρ among the ratios of the two demands. More of them gain next to nothing."""
BELOW_MEDIAN = 50
"""Further candidates from zero to the median ratio, for queues that start out of proportion."""
LARGEST_RATIO = 1e6
"""A larger one would spoil the scaling of the program, and add little to it."""
RATIO_MARGIN = 1e-9
"""Keeps a candidate below the ratio that it was taken from, in spite of rounding."""


def everyone(case: Case) -> float:
    """All the users who could ever wait."""
    return float(case.system.initial_waiting.sum() + case.arrivals.sum() * case.system.step)


def candidates(longer: Array, shorter: Array) -> Array:
    """Values of ρ worth trying, given the arrival rates of the two queues."""
    seen = longer[shorter > 0] / shorter[shorter > 0]
    if not len(seen):
        return np.zeros(0)
    ratios = np.union1d(
        np.quantile(seen, np.linspace(0, 1, QUANTILES)),
        np.median(seen) * np.linspace(0, 1, BELOW_MEDIAN),
    )
    return ratios[ratios < LARGEST_RATIO] * (1 - RATIO_MARGIN)


def least_ratios(
    ratios: Array, lead: Array, gains: Iterable[Array], slow: float, fast: float
) -> Array:
    """For each window, the highest of these ρ at which one queue surely leads ρ times the other.

    Each window adds its `gains` to the `lead`, which turns over between `slow` and `fast` times.
    """
    found = []
    for gain in gains:
        # At worst, whatever is positive fades fast and whatever is negative fades slowly.
        kept = lead * np.exp(np.where(lead > 0, -fast, -slow))
        next_lead = kept + gain * np.where(gain > 0, exprel(-fast), exprel(-slow))
        found.append(ratios[(lead >= 0) & (next_lead >= 0)].max(initial=0.0))
        lead = next_lead
    return np.array(found)


class Counting(NamedTuple):
    """A limit that every covered run holds: θ on W (balked + c (dropped + w × exposure))."""

    weights: Array
    """W (window, index, class)."""
    queued: Array
    """c (window, class)."""
    least: Array
    """As W, for a lost user of either kind."""
    pooled: Array
    """(window, class): a mean of those over the indices, which holds the limit if each does."""
    lightest: Array
    """By window, the least of `pooled` in any class that can be lost."""


@lru_cache(maxsize=2)
def counting(case: Case) -> Counting:
    system = case.system
    if not system.fairness.by_trickle:
        weights, pooled = case.weights, case.weights.mean(1)
        return Counting(weights, np.ones(case.arrivals.shape), weights, pooled, pooled.min(1))
    demand = np.maximum(case.arrivals, system.fairness.demand_floor)
    weights = case.weights / demand[:, None]
    queued = demand * np.column_stack([_trickle_ratios(case, i) for i in range(demand.shape[1])])
    least = weights * (queued.clip(max=1) if system.behaviour.balks else queued)[:, None]
    # The index of a class that hardly leaves would only water the mean down.
    at_stake = demand.mean(0) * system.behaviour.dropout(system.control.price_max, everyone(case))
    if system.behaviour.balks or not at_stake.any():
        at_stake = demand.mean(0)
    pooled = at_stake / at_stake.sum() @ least
    return Counting(weights, queued, least, pooled, pooled[:, at_stake > 0].min(1))


def _trickle_ratios(case: Case, i: int) -> Array:
    """Claim 23: for each window, a ρ with y_i ≥ ρ x_i throughout."""
    system, law, (low, high) = case.system, case.system.behaviour.laws[i], case.system.full_range
    demand, scale, crowd = case.arrivals[:, i], system.service_scale, everyone(case)
    ratios = candidates(np.full(case.windows, scale), demand) / scale
    joining = 1 - np.array([[law.balking(low.price, 0.0)], [law.balking(high.price, crowd)]])
    gains = ((joining * (1 - ratios * rate) * system.step).min(0) for rate in demand)
    lead = system.initial_trickle[i] - ratios * system.initial_waiting[i]
    slow, fast = law.dropout(low.price, 0.0), law.dropout(high.price, crowd) + high.admission
    return least_ratios(ratios, lead, gains, slow * system.step, fast * system.step)
