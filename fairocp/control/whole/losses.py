"""Poisson counts that a window's dropouts cannot exceed, with admission and without."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, pdtrc

from fairocp.arrays import Array
from fairocp.model import flows

DEVIATIONS = np.array([0.0, 1.0, 2.0, 3.0, 4.5, 8.0])
"""The numbers who could be admitted that are told apart, above their mean. More never come."""


class Overflow(NamedTuple):
    """At most `users` more could be admitted than the quota allows, each with its `chance`."""

    users: Array
    chance: Array


def mean_lost(
    waiting: Array, arrivals: Array, rates: Array, admission: float, step: float
) -> Array:
    """For users with these dropout rates, while admission goes on. All arguments broadcast.

    One who leaves with chance p is no likelier to than a Poisson count of mean −ln(1 − p) is to be
    over 0. Those who arrive and leave are a Poisson count already.
    """
    if not admission:
        return np.asarray(waiting * rates * step + arrivals * step * (1 - exprel(-rates * step)))
    drain = rates + admission
    each = -np.log1p(-rates * step * exprel(-drain * step))
    return np.asarray(waiting * each + rates * flows.exposure(np.zeros(1), arrivals, drain, step))


def overflow(mean_admitted: float, quota: int) -> Overflow:
    """Without a quota, admissions would be no more than a Poisson count of this mean."""
    admitted = np.ceil(np.square(np.sqrt(mean_admitted) + DEVIATIONS / 2) + DEVIATIONS)
    beyond = pdtrc(admitted[:-1], mean_admitted)
    return Overflow((admitted - quota).clip(0), -np.diff([1.0, *beyond, 0.0]))
