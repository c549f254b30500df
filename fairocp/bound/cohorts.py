"""The most that each window's arrivals can be worth, at given tolls on admissions and losses.

A cohort is those who arrive in one window. They hold one quote and meet the same admission rates,
which the relaxation lets each cohort choose for itself. These are claims 18 and 19 of
docs/bound.md. The units are those of `relaxation`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.bound.offers import Offers
from fairocp.bound.relaxation import Limits
from fairocp.model import flows

TOGETHER = 64
"""A cohort's classes share their admission rates for this many windows. Few wait for longer."""
ADMISSION_CELLS = 128
"""Of the admission rate in the window of arrival. More would not show in the bound."""
NEGLIGIBLE = 1e-4
"""A plan is followed until this share of a cohort still waits. No proof rests on a plan."""


class Tolls(NamedTuple):
    """By window. None is negative."""

    admission: Array
    loss: Array
    balking: Array
    waiting: Array
    """These three are by class too, and have the costs in them."""
    patience: Array
    """A reward for each window that the cohort waits while its classes are together."""


class Choices(NamedTuple):
    """Whether it is best to admit at the highest rate, rather than not at all."""

    on_arrival: Array
    """By cohort and offer."""
    together: list[Array]
    """By age, and then by cohort and offer, in bits."""
    apart: Array
    """By window, price and class."""


class Lives(NamedTuple):
    """What becomes of some cohorts. Users are by cohort and class."""

    admitted: Array
    """In the window of arrival."""
    harm: Array
    """Likewise, as the fairness limit counts it."""
    gains: Array
    """All that they pay, less the costs."""
    patience: Array
    """The windows that they wait together, were none to drop out."""
    switches: list[tuple[Array, ...]]
    """Where users come to wait at a gate, or cease to: cohort, window, gate, class and users."""


class Cohorts:
    """Tables by window, by a closed and an open gate, and by class, for a user who is waiting."""

    def __init__(self, limits: Limits) -> None:
        system, admissions = limits.case.system, limits.admissions
        self.arrivals = limits.arrivals
        least, most = (
            np.array([system.behaviour.dropout(system.control.price_min, z) for z in backlogs])
            * system.step
            for backlogs in (limits.reach.backlog[:-1], limits.most_backlog)
        )
        self.dropout = least
        self.restless = -np.expm1(least - most).clip(max=0)
        """ε: the most that the backlog can add to a user's chance of dropping out."""
        self.together = 0 if system.behaviour.impatient_of_backlog else TOGETHER
        self.waiting_cost = system.costs.waiting * system.step / system.control.price_max
        """Of waiting for one window."""
        self.loss_cost = system.costs.dropout / system.control.price_max
        self.unserved_cost = system.costs.unserved / system.control.price_max
        self.harming = limits.queued * (least + limits.waiting_weight)
        """What one user's exposure counts in the fairness limit."""

        self.gates = np.outer(admissions, [0.0, 1.0])
        drains = least[:, None] + self.gates[..., None]
        self.staying, self.exposure = np.exp(-drains), exprel(-drains)
        self.admitted = self.gates[..., None] * self.exposure
        closed, early = self.exposure[:, 0], _exposure_on_arrival(least)
        tangent = closed + np.expm1(-admissions)[:, None] * (closed - early)
        self.spare = least * (tangent - self.exposure[:, 1]).clip(0)
        """δ: so many of an open gate's admissions may be dropouts, if it is only partly open."""

    def worth(self, offers: Offers, tolls: Tolls, *, proving: bool) -> tuple[Array, Choices]:
        """By cohort and offer. Unless `proving`, the gate is closed or open as a cohort arrives."""
        alone, apart = self._apart(offers.prices, tolls)
        shared, together = self._together(offers, tolls, alone)
        values = np.empty(shared.shape)
        on_arrival = np.empty(shared.shape, dtype=bool)
        spacing = np.linspace(0, 1, ADMISSION_CELLS + 1 if proving else 2)
        for k, arrivals in enumerate(self.arrivals):
            dropout, loss, balking = self.dropout[k], tolls.loss[k], tolls.balking[k]
            entering = self._or_lost(offers.prices[:, None] - tolls.admission[k], k, tolls)
            staying = self._or_lost(alone[k + 1], k, tolls) - entering
            exposed = -dropout * (entering + loss) - tolls.waiting[k] * (1 - self.restless[k])
            joined = arrivals * offers.joining
            by_class = np.tile(joined, 2) * np.hstack([staying, exposed])[:, None]
            by_curve = np.column_stack([by_class.reshape(shared.shape[1], -1), shared[k]])

            gates = np.expm1(spacing * np.log1p(self.gates[k, 1]))
            drains = dropout[:, None] + gates
            curves = np.vstack([exprel(-drains), _exposure_on_arrival(drains), exprel(-gates)])
            if proving:  # Every curve falls as the gate opens.
                gains = by_curve.clip(0) @ curves[:, :-1] + by_curve.clip(max=0) @ curves[:, 1:]
            else:
                gains = by_curve @ curves
            at_once = (joined * (entering + balking)[:, None]).sum(2).ravel() - arrivals @ balking
            values[k], on_arrival[k] = at_once + gains.max(1), gains[:, -1] >= gains[:, 0]
        return values, Choices(on_arrival, together, apart)

    def _or_lost(self, value: Array, k: int, tolls: Tolls) -> Array:
        """A user's value, if the backlog drives the user off whenever that pays."""
        return np.asarray(value + self.restless[k] * np.maximum(-tolls.loss[k] - value, 0))

    def _charges(self, tolls: Tolls) -> Array:
        by_window = self.dropout * tolls.loss + tolls.waiting * (1 - self.restless)
        return np.asarray(self.exposure * by_window[:, None])

    def _apart(self, prices: Array, tolls: Tolls) -> tuple[Array, Array]:
        """U, by window, price and class: a waiting user's value, with a gate of its own."""
        windows, classes = self.arrivals.shape
        values, charges = np.zeros((windows + 1, len(prices), classes)), self._charges(tolls)
        values[-1] -= self.unserved_cost
        opens = np.empty(values.shape, dtype=bool)
        for k in reversed(range(windows)):
            entering = self._or_lost(prices[:, None] - tolls.admission[k], k, tolls)
            later = self._or_lost(values[k + 1], k, tolls)
            closed = self.staying[k, 0] * later - charges[k, 0]
            opened = self.staying[k, 1] * later - charges[k, 1] + self.admitted[k, 1] * entering
            opened += self.spare[k] * np.maximum(-tolls.loss[k] - entering, 0)
            values[k], opens[k] = np.maximum(closed, opened), opened >= closed
        return values, opens

    def _together(self, offers: Offers, tolls: Tolls, alone: Array) -> tuple[Array, list[Array]]:
        """What a cohort that met a closed gate on arrival gains by sharing the later ones."""
        windows, classes = self.arrivals.shape
        joining = offers.joining.reshape(-1, classes).T
        prices = np.repeat(offers.prices, len(offers.backlogs))
        owing = np.vstack([joining * prices, -joining])
        charges = self._charges(tolls) + self.admitted * tolls.admission[:, None, None]
        by_owing = np.concatenate([self.admitted, charges], axis=2)
        shedding = tolls.admission - tolls.loss.min(1)

        def waiting(age: int | Array) -> Array:
            return np.asarray(self.arrivals * self.exposure[:, 0] * self.staying[:, 0] ** age)

        def apart_from(age: int) -> Array:
            ages = np.minimum(age, np.arange(windows)[::-1])
            later = alone[np.arange(windows) + 1 + ages] * waiting(ages[:, None])[:, None]
            return np.asarray(np.einsum("kpi,pzi->kpz", later, offers.joining).reshape(windows, -1))

        values, opens = apart_from(self.together), []
        for age in reversed(range(min(self.together, windows - 1))):
            alive, now = slice(windows - 1 - age), slice(age + 1, None)
            users = waiting(age)[alive]
            closed, opened = ((np.tile(users, 2) * by_owing[now, gate]) @ owing for gate in (0, 1))
            closed += values[alive]
            opened += np.exp(-self.gates[now, 1:]) * values[alive]
            cheap = prices < shedding[now].max()
            spare = (users * self.spare[now]) @ joining[:, cheap]
            opened[:, : cheap.sum()] += spare * (shedding[now, None] - prices[cheap]).clip(0)
            opens.append(np.packbits(opened >= closed, axis=1))
            values[alive] = np.maximum(closed, opened) + tolls.patience[alive, None]
        return values - apart_from(0), opens[::-1]

    def follow(
        self, offers: Offers, choices: Choices, cohorts: Array, price: Array, backlog: Array
    ) -> Lives:
        """These cohorts, each with an offer's price and backlog, and the best gates for that."""
        windows, chosen = len(self.arrivals), price * len(offers.backlogs) + backlog

        def gains(which: Array, now: Array, gate: Array, exposure: Array) -> Array:
            paying = offers.prices[price[which], None] * gate
            costs = self.waiting_cost + self.loss_cost * self.dropout[now]
            return np.asarray(((paying - costs) * exposure).sum(1))

        joined = self.arrivals[cohorts] * offers.joining[price, backlog]
        gate = self.gates[cohorts, 1:] * choices.on_arrival[cohorts, chosen, None]
        drain, alive = self.dropout[cohorts] + gate, np.arange(len(cohorts))
        exposure, balked = joined * _exposure_on_arrival(drain), self.arrivals[cohorts] - joined
        earned = gains(alive, cohorts, gate, exposure) - self.loss_cost * balked.sum(1)
        harm = balked + self.harming[cohorts] * exposure
        lives = Lives(gate * exposure, harm, earned, np.zeros(len(cohorts)), [])

        users, unserved = joined * exprel(-drain), exprel(-gate[:, 0])
        opens = np.full(joined.shape, -1)
        for age in range(windows - 1):
            lasts = (users > NEGLIGIBLE * joined).any(1)
            lasts |= (age < self.together) & (unserved > NEGLIGIBLE)
            alive = np.flatnonzero(lasts & (cohorts + 1 + age < windows))
            if not len(alive):
                break
            now, before = cohorts[alive] + 1 + age, opens[alive]
            if age < self.together:
                bits = choices.together[age][cohorts[alive], chosen[alive] // 8]
                opens[alive] = (bits >> (7 - chosen[alive] % 8) & 1)[:, None]
                lives.patience[alive] += unserved[alive]
            else:
                opens[alive] = choices.apart[now, price[alive]]
            at, i = np.nonzero(opens[alive] != before)
            which, moved = alive[at], users[alive[at], i]
            lives.switches.append((which, now[at], opens[which, i], i, moved))
            if age:
                lives.switches.append((which, now[at], before[at, i], i, -moved))
            gate = self.gates[now, 1:] * opens[alive]
            drain = self.dropout[now] + gate
            lives.gains[alive] += gains(alive, now, gate, users[alive] * exprel(-drain))
            users[alive] *= np.exp(-drain)
            unserved[alive] *= np.exp(-gate[:, 0])
        lives.gains[:] -= self.unserved_cost * users.sum(1)
        return lives


def _exposure_on_arrival(turnover: Array) -> Array:
    """The mean time that those who join in a window wait in it."""
    return flows.exposure(np.zeros(()), np.ones(()), turnover, 1.0)
