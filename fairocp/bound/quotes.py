"""The program for users who hold a quote: claims 20 to 22 of docs/bound.md.

Rows tie the cohorts to the limits and to each other. The `frame` has those rows without the
cohorts. Any duals of it are tolls, and give a bound once each cohort has its best plan.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.backends.linear import Terms, total
from fairocp.bound.cohorts import Choices, Cohorts, Tolls
from fairocp.bound.offers import Offers, grids, straying
from fairocp.bound.relaxation import Limits
from fairocp.model.system import TOLERANCE, Case

PRICE_KNOTS = 8
"""Each costs two rows a window, under a hold or a rate limit."""
BACKLOG_KNOTS = np.array([0.25, 0.5, 0.75, 1.0, 1.5, 2.25])
"""Of the backlog that the busiest window's demand would leave at an open gate."""
ROUNDING = 1e-10
"""Of the size of a cohort's terms, each of which is a sum over its life."""
NO_ROW = -1
"""Its dual is 0."""


class QuoteProgram(Limits):
    """A cohort adds to the left side of the rows that are named here, which have one a window."""

    def __init__(self, case: Case, *, rate_limits: bool) -> None:
        super().__init__(case)
        self._narrow_the_controls(rate_limits)
        self.cohorts = Cohorts(self)
        self.planned, self._proved = grids(case.system, self._knots(), self.most_backlog.max())

        admitted = self.variables(0.0, self.capacity + self.most_served)
        self.most_present = self.reach.high[:-1] / self.users + self.arrivals
        most_harm = self.most_present * (self.queued * (1 + self.waiting_weight)).clip(1)
        harm = [self.variables(0.0, most) for most in most_harm.T]
        self._define_service(admitted)
        self._define_fairness(harm)
        entered, first_harm, gain = self._define_first_backlog()
        self.admission_rows = self.model.at_most(entered, admitted)
        self.loss_rows = np.transpose(list(map(self.model.at_most, first_harm, harm)))
        self._define_postings()
        self.frame = self.model.maximising(gain)
        later = np.arange(self.admission_rows[0], len(self.frame.row_high))
        self.linking_rows = np.append(self.order_rows[self.order_rows != NO_ROW], later)

    def _narrow_the_controls(self, rate_limits: bool) -> None:
        """Each window's range of prices, how far its price may move, and its highest α."""
        system, windows = self.case.system, self.case.windows
        moves = np.array(system.largest_moves) * (1 + TOLERANCE) if rate_limits else [math.inf] * 2
        changes = system.posting.holds(windows) + 1
        lowest, highest = np.full(windows, system.control.price_min), self.reach.prices
        if (price := system.initial.price) is not None:
            lowest = np.maximum(lowest, price - moves[0] * changes)
            highest = np.minimum(highest, price + moves[0] * changes)
        if (admission := system.initial.admission) is not None:
            ramp = admission + moves[1] * np.arange(1, windows + 1)
            self.admissions = np.minimum(self.admissions, ramp * system.step)
        top = system.control.price_max
        self._lowest, self._highest = lowest / top - ROUNDING, highest / top + ROUNDING
        self._moves = np.append(math.inf, np.where(np.diff(changes), moves[0] / top, 0.0))

    def _knots(self) -> Array:
        behaviour, longest = self.case.system.behaviour, self.most_backlog.max()
        if not (behaviour.balks_at_backlog and longest):
            return np.zeros(0)
        busiest = self.arrivals.sum(1).max() * self.users
        usual = min(busiest / max(self.admissions.max(), 1 / self.case.windows), longest)
        return np.unique((BACKLOG_KNOTS * (usual or longest)).clip(max=longest))

    def _define_first_backlog(self) -> tuple[Terms, list[Terms], Terms]:
        """Those who wait at time 0: their admissions, their harm by class, and their worth."""
        system, cohorts, model = self.case.system, self.cohorts, self.model
        self.order_rows = np.full(self.case.windows, NO_ROW)
        nobody = 0.0 * self.queue
        if not system.initial_waiting.any():
            return nobody, [nobody for _ in self._classes], nobody
        if cohorts.together:
            shares = self.variables(0.0, 1.0), self.variables(0.0, 1.0)
            unserved = shares[0] + np.exp(-self.admissions) * shares[1]
            model.equal(total(shares), unserved.delayed(before=1.0))
            self._keep_the_order(total(shares))
        admitted, dropped, exposure, remaining = [], [], [], []
        for i, users in enumerate(system.initial_waiting / self.users):
            restless, staying = cohorts.restless[:, i], cohorts.staying[..., i]
            if cohorts.together:
                left = users * staying[:, 0] ** np.arange(self.case.windows)
                closed, opened, gone = left * shares[0], left * shares[1], nobody
            else:
                closed, opened, gone = (self.variables(0.0, users) for _ in range(3))
            stayed = staying[:, 0] * closed + staying[:, 1] * opened
            if not cohorts.together:
                model.at_most(gone, restless * stayed)
                model.equal(closed + opened, (stayed - gone).delayed(before=users))
            entering, shed = cohorts.admitted[:, 1, i], self.variables(0.0, users)
            model.at_most(shed, (cohorts.spare[:, i] + restless * entering) * opened)
            exposed = cohorts.exposure[:, 0, i] * closed + cohorts.exposure[:, 1, i] * opened
            admitted.append(entering * opened - shed)
            dropped.append(cohorts.dropout[:, i] * exposed + shed + gone)
            exposure.append((1 - restless) * exposed)
            remaining.append(stayed - gone)
        paid = system.first_quote / system.control.price_max * total(admitted)
        costs = cohorts.waiting_cost * total(exposure) + cohorts.loss_cost * total(dropped)
        costs += cohorts.unserved_cost * self.at_the_end * total(remaining)
        return (
            total(admitted),
            list(map(self._harm, self._classes, dropped, exposure)),
            paid - costs,
        )

    def _keep_the_order(self, unserved: Terms) -> None:
        """The gate cannot let a later cohort in, and keep the first backlog waiting."""
        windows = np.arange(self.case.windows)
        so_far = self.variables(0.0, windows + 1.0)
        self.model.equal(so_far - so_far.delayed(), unserved)
        last = np.minimum(windows + self.cohorts.together, windows[-1])
        opened = np.append(0.0, self.admissions.cumsum())
        waits = [np.exp(opened[k + 1] - opened[k + 1 : last[k] + 1]).sum() for k in windows]
        least = exprel(-self.admissions) * waits
        self.order_rows = self.model.at_most(so_far[last] - so_far + least * (1 - unserved), 0.0)

    def _define_postings(self) -> None:
        """Rows between each window's offer and the last one's. The horizon has `NO_ROW`."""
        nothing, prices = 0.0 * self.queue, self.planned.prices[:-1]
        limited = np.isfinite(self._moves)
        stride = math.ceil(len(prices) / PRICE_KNOTS) or 1
        self._price_knots = prices[::stride] if limited.any() else prices[:0]
        self._move_rows = np.full((len(self._price_knots), 2, self.case.windows + 1), NO_ROW)
        for rows in self._move_rows.reshape(-1, self.case.windows + 1):
            rows[:-1][limited] = self.model.at_most(nothing[limited], 0.0)
        first = self.case.system.initial_waiting.sum() * (np.arange(self.case.windows) == 0)
        self._backlog_rows = {
            knot: np.append(self.model.at_most(nothing, -np.minimum(first / knot, 1)), NO_ROW)
            for knot in self.planned.backlogs[1:].tolist()
        }

    def postings(self, offers: Offers) -> Iterator[tuple[Array, Array]]:
        """One of those rows for each cohort, and its entry there by cohort, price and backlog."""
        system, prices, backlogs = self.case.system, offers.prices[:, None], offers.backlogs
        moves = np.nan_to_num(np.append(self._moves, 0.0), posinf=0.0)[:, None, None]
        for knot, (rising, falling) in zip(self._price_knots, self._move_rows, strict=True):
            over, within_reach = (prices - knot).clip(0), (prices + moves - knot).clip(0)
            yield from ((rising[:-1], over), (rising[1:], -within_reach[1:]))
            yield from ((falling[1:], over), (falling[:-1], -within_reach[:-1]))
        if not self._backlog_rows:
            return
        above = np.append(backlogs[1:], backlogs[-1])
        dropout = [system.behaviour.dropout(system.control.price_min, z).max() for z in above]
        drain = self.admissions[:, None, None] + np.array(dropout) * system.step
        joined = np.einsum("ki,pzi->kpz", self.arrivals * self.users, offers.joining)
        following = backlogs * np.exp(-drain) + joined * exprel(-drain)
        for knot, rows in self._backlog_rows.items():
            yield rows[:-1], -np.minimum(backlogs / knot, 1)
            yield rows[1:], np.minimum(following / knot, 1)

    def _tolls(self, duals: Array) -> Tolls:
        cohorts, on_harm = self.cohorts, duals[self.loss_rows]
        return Tolls(
            admission=duals[self.admission_rows],
            loss=on_harm * self.queued + cohorts.loss_cost,
            balking=on_harm + cohorts.loss_cost,
            waiting=on_harm * self.queued * self.waiting_weight + cohorts.waiting_cost,
            patience=np.append(duals, 0.0)[self.order_rows],
        )

    def worth(self, offers: Offers, duals: Array, *, proving: bool) -> tuple[Array, Choices]:
        """Each cohort's gain less its tolls, by cohort, price and backlog."""
        values, choices = self.cohorts.worth(offers, self._tolls(duals), proving=proving)
        values, duals = values.reshape(-1, *offers.joining.shape[:2]), np.append(duals, 0.0)
        for rows, entries in self.postings(offers):
            values -= duals[rows, None, None] * entries
        return values, choices

    def allowed(self, bottoms: Array, tops: Array) -> Array:
        """By cohort, which of these ranges of prices meet the window's; all, if none does."""
        meets = (tops >= self._lowest[:, None]) & (bottoms <= self._highest[:, None])
        return np.asarray(meets | ~meets.any(1, keepdims=True))

    def bound(self, duals: Array) -> float:
        """Claim 22: what any duals prove."""
        system, offers, duals = self.case.system, self._proved, self.frame.usable(duals)
        values, _ = self.worth(offers, duals, proving=True)
        (low, high), (short, long) = offers.cells(system)
        cells = np.maximum(values[:, low], values[:, high])
        cells = np.maximum(cells[..., short], cells[..., long])

        at_stake = self.arrivals * self._stakes(duals)
        cells += np.einsum("ki,pzi->kpz", at_stake, straying(system, offers))
        falls = offers.joining[low] - offers.joining[high]
        falls = np.maximum(falls[:, short], falls[:, long])
        widths = offers.prices[high] - offers.prices[low]
        cells += np.einsum("ki,pzi,p->kpz", self.arrivals, falls, widths / 4)

        allowed = self.allowed(offers.prices[low], offers.prices[high])
        best = np.where(allowed, cells.max(2), -math.inf).max(1)
        size = at_stake.sum() + duals[self.linking_rows].sum() * (1 + self.cohorts.together)
        return float(self.frame.bound(duals) + best.sum() + ROUNDING * size)

    def _stakes(self, duals: Array) -> Array:
        """By window and class, the most that it can matter whether one user joins or balks."""
        tolls = self._tolls(duals)
        dearest = np.maximum(tolls.loss, tolls.admission[:, None]).clip(self.cohorts.unserved_cost)
        worst, waiting = (
            np.maximum.accumulate(one[::-1])[::-1] for one in (dearest, tolls.waiting)
        )
        to_go = np.arange(self.case.windows, 0, -1)[:, None]
        worst += waiting * to_go / (to_go * self.cohorts.dropout.min(0)).clip(1)
        for knot, rows in self._backlog_rows.items():
            worst += np.append(duals, 0.0)[rows[1:], None] * self.users / knot
        return np.asarray(np.maximum(1 + tolls.balking, worst - tolls.balking))

    def controls(self, point: Array) -> tuple[Array, Array]:
        """A `point` has each window's mean price. The gate is open, for a repair to close."""
        control = self.case.system.control
        prices = (point * control.price_max).clip(control.price_min, control.price_max)
        return prices, self.admissions / control.decision_window
