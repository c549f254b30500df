"""What the classes have in common because they all meet the same controls.

If a fickle class never drops out more slowly than a steady one, no policy can push the steady queue
below some multiple ρ of the fickle one. docs/bound.md has the argument, under "Shared controls".
"""

from itertools import pairwise

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.bound.envelope import CURVE_SAMPLES
from fairocp.bound.reach import drains
from fairocp.model.system import Case

LONGEST_CHAIN = 6
"""The most classes that are chained together; the relaxation grows with its square."""
QUANTILES = 200
"""Candidates for ρ among the ratios of the two demands. More of them gain next to nothing."""
BELOW_MEDIAN = 50
"""Further candidates from zero to the median ratio, for queues that start out of proportion."""
LARGEST_RATIO = 1e6
SMALLEST_FACTOR = 1e-4
"""Factors beyond these two would spoil the scaling of the program, and add little to it."""
RATIO_MARGIN = 1e-9
"""Keeps a candidate below the ratio that it was taken from, in spite of rounding."""

Factors = dict[int, Array]
"""For each class j that contributes, its factor in each window."""


def _candidates(steady: Array, fickle: Array) -> Array:
    """Values of ρ worth trying, given the arrival rates of the two classes."""
    seen = steady[fickle > 0] / fickle[fickle > 0]
    if not len(seen):
        return np.zeros(0)
    ratios = np.union1d(
        np.quantile(seen, np.linspace(0, 1, QUANTILES)),
        np.median(seen) * np.linspace(0, 1, BELOW_MEDIAN),
    )
    return ratios[ratios < LARGEST_RATIO] * (1 - RATIO_MARGIN)


def ratio_floors(case: Case, steady: int, fickle: int) -> Array:
    """For each window a ρ with x_steady ≥ ρ x_fickle throughout.

    The lead y = x_steady − ρ x_fickle obeys y' ≥ K_steady − ρ K_fickle − a y, where a is the drain
    of `steady`. Its worst case is followed for every candidate ρ at once.
    """
    system = case.system
    ratios = _candidates(case.arrivals[:, steady], case.arrivals[:, fickle])
    slow, fast = (drain[steady] * system.step for drain in drains(system))
    lead = system.initial_waiting[steady] - ratios * system.initial_waiting[fickle]
    floors = np.zeros(case.windows)
    for k, arrivals in enumerate(case.arrivals):
        gain = (arrivals[steady] - ratios * arrivals[fickle]) * system.step
        # At worst, whatever is positive fades fast and whatever is negative fades slowly.
        kept = lead * np.exp(np.where(lead > 0, -fast, -slow))
        next_lead = kept + gain * np.where(gain > 0, exprel(-fast), exprel(-slow))
        floors[k] = ratios[(lead >= 0) & (next_lead >= 0)].max(initial=0.0)
        lead = next_lead
    return floors


def surplus_factors(case: Case) -> list[Factors]:
    """For each class i, the factors c_j in x_i = Σ_j c_j s_j, where every surplus s_j is ≥ 0.

    The classes are chained from the most fickle to the steadiest: s_steady = x_steady − ρ x_fickle.
    """
    system = case.system
    if system.linear:
        _, rates = system.dropout_table(2)
        most = least = rates
    else:
        # A curve that never falls lies between neighbouring samples, so staggered ones are safe.
        _, rates = system.dropout_table(CURVE_SAMPLES)
        most, least = rates[1:], rates[:-1]

    factors = [{i: np.ones(case.windows)} for i in range(len(system.classes))]
    fickle_first = np.argsort(-rates.mean(0), kind="stable").tolist()
    for link, (fickle, steady) in enumerate(pairwise(fickle_first), 1):
        starts_a_chain = link % LONGEST_CHAIN == 0
        if starts_a_chain or (most[:, steady] > least[:, fickle]).any():
            continue
        ratios = ratio_floors(case, steady, fickle)
        for j, inherited in factors[fickle].items():
            factor = inherited * ratios
            factors[steady][j] = np.where(factor > SMALLEST_FACTOR, factor, 0.0)
    return factors
