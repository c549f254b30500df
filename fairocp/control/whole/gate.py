"""The users whom one window loses behind a gate that may shut, bounded by Poisson counts.

Suppose that the gate were open for a set time, whatever the quota, and then shut. The real one
loses no more, apart from those whom it turns away in that time. See docs/whole-users.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, pdtrc

from fairocp.arrays import TINY, Array
from fairocp.model.flows import survival

DEVIATIONS = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 4.5])
"""The numbers who ask for admission that are told apart, above their mean."""
MOST_COUNTED = 1e15
"""Stands for any number of users."""
ALL_HAVE_ASKED = 4
"""After so many times 1 / α, nearly all who waited at first have asked for admission."""


class Gate(NamedTuple):
    """It admits at the rate α until `open_for` has passed."""

    admission: float
    open_for: float

    def mean_lost(self, waiting: Array, arrivals: Array, rates: Array, step: float) -> Array:
        """For users with these dropout rates. All arguments broadcast.

        One who leaves with chance p is no likelier to than a Poisson count of mean −ln(1 − p) is to
        be over 0. Those who arrive and leave are a Poisson count already.
        """
        opened, shut = self.open_for, step - self.open_for
        if not opened:
            return np.asarray(step * (waiting * rates + arrivals * (1 - exprel(-rates * step))))
        drain = rates + self.admission
        kept = exprel(-drain * opened)
        chance, of_arrivals = rates * opened * kept, opened * (1 - kept) * rates / (drain + TINY)
        if shut:
            later = -np.expm1(-rates * shut)
            chance += np.exp(-drain * opened) * later
            of_arrivals += opened * kept * later + shut * (1 - exprel(-rates * shut))
        each = -np.log1p(-np.minimum(chance, 1 - 1e-15))
        return np.asarray(waiting * each + arrivals * of_arrivals)


SHUT = Gate(0.0, 0.0)


class TurnedAway(NamedTuple):
    """While the `gate` counts as open: at most `users`, each with its `chance` (price, users)."""

    gate: Gate
    users: Array
    chance: Array


def turned_away(
    waiting: float, arriving: float, quota: int, admission: float, fastest: Array, step: float
) -> TurnedAway:
    """The gate counts as open until the quota is likely to be used up. `fastest` is by price."""
    all_ask = waiting <= quota * max(admission * step / ALL_HAVE_ASKED, 1.0)
    if all_ask:
        lasts = max(quota - waiting, 0.0) / (arriving + TINY) + ALL_HAVE_ASKED / admission
    else:
        lasts = quota / (admission * waiting)
    gate = Gate(admission, min(lasts, step))
    turnover = admission * gate.open_for
    asking = np.array([arriving * gate.open_for * (1 - survival(turnover)[1])])
    if all_ask:
        return TurnedAway(gate, *_overflow(asking, quota - waiting))
    # A waiting user is lost, or asks, or neither. Two independent counts that together are 0 no
    # more often cover both, so what the first has saved goes to the second.
    saved = fastest * step - gate.mean_lost(np.ones(1), np.zeros(1), fastest, step)
    return TurnedAway(gate, *_overflow(asking + waiting * (turnover + saved), quota))


def _overflow(means: Array, quota: float) -> tuple[Array, Array]:
    """By how many users each Poisson count is over the quota at most, and the chances of that."""
    asking = np.ceil(np.square(np.sqrt(means.max()) + DEVIATIONS / 2) + DEVIATIONS)
    asking = np.unique(np.append(asking, 0.0).clip(quota))
    beyond = pdtrc(asking, means[:, None])
    return np.append(asking - quota, MOST_COUNTED), -np.diff(beyond, prepend=1.0, append=0.0)
