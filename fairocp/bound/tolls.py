"""Column generation, to find tolls that give a low bound under a quote. No proof rests on it.

A master program mixes the cohorts' plans that are known so far. Its duals are the next tolls, and
the best plans at those tolls join it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairocp.arrays import Array
from fairocp.backends.highs import LinearOutcome, LinearProgram, Stop
from fairocp.backends.linear import LinearForm
from fairocp.bound.cohorts import Choices
from fairocp.bound.quotes import NO_ROW, QuoteProgram

ROUNDS = 40
"""Most programs settle within ten."""
SETTLED = 1e-3
"""The share of the bound that further rounds could still gain."""
WORTH_ADDING = 0.1
"""Of a cohort's part of that. A plan that gains less is likely one that the master has."""
FIRST_WIDTH, WIDER, NARROWER = 0.3, 3.0, 0.5
"""How far the tolls may move from the best so far, in p_max. Left free, they swing for long."""
BANDS = 8
"""Of prices. A round adds a cohort's best plan in each, and at each backlog."""
KEPT = 24
"""Plans for each cohort, on average. The master's time grows with them."""


class Plans(NamedTuple):
    """Columns of the master. Each is one cohort's offer and gates."""

    cohorts: Array
    prices: Array
    gains: Array
    entries: sparse.csc_array

    def only(self, kept: Array) -> "Plans":
        return Plans(self.cohorts[kept], self.prices[kept], self.gains[kept], self.entries[:, kept])

    def joined_by(self, more: "Plans") -> "Plans":
        cohorts, prices, gains = map(np.append, self[:3], more[:3])
        return Plans(cohorts, prices, gains, sparse.hstack([self.entries, more.entries], "csc"))


class TollSearch:
    """It stands in for a `LinearProgram`, and `solve` may run in another thread.

    To keep a plan's column short, its users wait in *pools*, one for each gate and class. The
    master's rows are the frame's, then the pools' balances, then one for each cohort.
    """

    def __init__(self, program: QuoteProgram) -> None:
        self._program, self._frame, self._offers = program, program.frame, program.planned
        windows, classes = program.arrivals.shape
        self._rows = len(self._frame.row_high)
        pools = np.arange(windows * 2 * classes).reshape(windows, 2, classes)
        self._pool_rows = self._rows + pools
        self._cohort_rows = self._rows + pools.size + np.arange(windows)
        cohorts = program.cohorts
        self._pools = self._columns(
            pools.size,
            (1.0, self._pool_rows, pools),
            (-cohorts.staying[:-1], self._pool_rows[1:], pools[:-1]),
            (cohorts.admitted, program.admission_rows[:, None, None], pools),
            (cohorts.harming[:, None] * cohorts.exposure, program.loss_rows[:, None], pools),
        )
        self._duals = np.zeros(self._rows)
        self.point: Array = np.zeros(windows)
        """Each window's mean price, as a share of p_max."""

    def _columns(self, count: int, *parts: tuple[Array | float, Array, Array]) -> sparse.csc_array:
        """From entries, their rows and their columns."""
        flat = [[one.ravel() for one in np.broadcast_arrays(*part)] for part in parts]
        entries, rows, columns = map(np.concatenate, zip(*flat, strict=True))
        kept = (rows != NO_ROW) & (entries != 0)
        shape = self._cohort_rows[-1] + 1, count
        return sparse.csc_array((entries[kept], (rows[kept], columns[kept])), shape)

    def _best_plans(self, duals: Array) -> tuple[float, Plans]:
        """About the bound at these duals, and the plans that are worth adding."""
        program, prices = self._program, self._offers.prices
        values, choices = program.worth(self._offers, duals, proving=False)
        neighbours = np.append(prices[0], prices[:-1]), np.append(prices[1:], prices[-1])
        ranges = (prices, prices) if program.case.system.posting.levels else neighbours
        values[~program.allowed(*ranges)] = -math.inf
        taken = values == values.max(1, keepdims=True)
        taken &= taken.cumsum(1) == 1
        for band in np.array_split(np.arange(len(prices)), min(BANDS, len(prices))):
            best = values[:, band].reshape(len(values), -1).argmax(1)
            price, backlog = np.divmod(best, values.shape[2])
            taken[np.arange(len(values)), band[price], backlog] = True
        plans = self._plans(choices, *np.nonzero(taken & np.isfinite(values)))
        return self._frame.bound(duals) + values.max((1, 2)).sum(), plans

    def _plans(self, choices: Choices, cohorts: Array, price: Array, backlog: Array) -> Plans:
        program, offers, each = self._program, self._offers, np.arange(len(cohorts))
        lives = program.cohorts.follow(offers, choices, cohorts, price, backlog)
        parts = [
            (1.0, self._cohort_rows[cohorts], each),
            (lives.admitted.sum(1), program.admission_rows[cohorts], each),
            (lives.harm, program.loss_rows[cohorts], each[:, None]),
            (-lives.patience, program.order_rows[cohorts], each),
        ]
        for column, window, gate, i, users in lives.switches:
            parts.append((-users, self._pool_rows[window, gate, i], column))
        shape = program.case.windows, *offers.joining.shape[:2]
        for rows, entries in program.postings(offers):
            own = np.broadcast_to(entries, shape)[cohorts, price, backlog]
            parts.append((own, rows[cohorts], each))
        return Plans(cohorts, offers.prices[price], lives.gains, self._columns(len(each), *parts))

    def _master(self, plans: Plans, width: float) -> LinearForm:
        """Room in a linking row can be bought and sold, so its toll moves by at most `width`."""
        frame, pools, centre = self._frame, self._pools.shape[1], self._duals
        bought = self._program.linking_rows
        sold = bought[centre[bought] > width]
        signs = np.append(np.full(len(bought), -1.0), np.ones(len(sold)))
        traded = np.append(bought, sold)
        trades = self._columns(len(traded), (signs, traded, np.arange(len(traded))))
        own = frame.matrix.copy()
        own.resize(trades.shape[0], own.shape[1])
        # No entry is larger than this, so the added columns' boxes do not bind.
        ample = 2 * (self._program.most_present.sum(1).max() + self._program.cohorts.together + 1)
        sides = np.append(np.zeros(pools), np.ones(len(self._cohort_rows)))
        gains = np.hstack([np.zeros(pools), signs * centre[traded] - width, plans.gains])
        highs = np.append(np.full(pools + len(traded), ample), np.full(len(plans.gains), 2.0))
        return replace(
            frame,
            gain=np.append(frame.gain, gains),
            matrix=sparse.hstack([own, self._pools, trades, plans.entries], "csc"),
            row_low=np.append(frame.row_low, sides),
            row_high=np.append(frame.row_high, sides),
            low=np.hstack([frame.low, np.full(pools, -1.0), np.zeros(len(gains) - pools)]),
            high=np.append(frame.high, highs),
        )

    def solve(self, stop: Stop) -> LinearOutcome:
        """Any tolls give a bound, so there is one whenever this ends."""
        program, width, windows = self._program, FIRST_WIDTH, len(self.point)
        if stop():
            return LinearOutcome("Stopped before it began")
        # No run's objective is under this, so a bound that is lower leaves room for none.
        cohorts = program.cohorts
        costs = cohorts.loss_cost + cohorts.waiting_cost + cohorts.unserved_cost
        least = -costs * program.most_present.sum()
        best, plans = self._best_plans(self._duals)
        for _ in range(ROUNDS):
            master = LinearProgram(self._master(plans, width))
            outcome = master.solve(stop)
            if outcome.bound is None or not outcome.solved:
                return LinearOutcome(outcome.message, program.bound(self._duals))
            duals, shares = master.duals, master.point[-len(plans.gains) :]
            self.point = np.bincount(plans.cohorts, shares * plans.prices)
            traded = master.point[len(self._frame.gain) + self._pools.shape[1] : -len(shares)].sum()

            estimate, new = self._best_plans(duals[: self._rows])
            promised, gained = best - outcome.bound, best - estimate
            if gained > 0:
                best, self._duals = estimate, duals[: self._rows]
            small = SETTLED * abs(best)
            # Plans leave out the dropouts that the backlog may add, so they can run out early.
            rises, most = new.gains - duals @ new.entries, np.zeros(windows)
            np.maximum.at(most, new.cohorts, rises)
            exhausted = min(best - outcome.bound, most.sum()) <= small
            if exhausted and traded * max(width, 1) <= small:
                return LinearOutcome(outcome.message, program.bound(self._duals), solved=True)
            if best < least and program.bound(self._duals) < least:
                return LinearOutcome("Infeasible", infeasible=True)
            if exhausted or gained >= promised / 2:
                width *= WIDER
            elif gained < -promised:
                width *= NARROWER

            plans = plans.joined_by(
                new.only(np.flatnonzero(rises > WORTH_ADDING * small / windows))
            )
            plans = plans.only(np.argsort(duals @ plans.entries - plans.gains)[: KEPT * windows])
        return LinearOutcome(f"not settled in {ROUNDS} rounds", program.bound(self._duals))
