"""The relaxation, with rows for what a pulse really costs. It takes about ten times as long.

The plain relaxation never names the controls, so it can charge a thin slice of the backlog and
leave the rest alone. Here each corner has its share of the window, and a bound on the state holds
at every corner. These are claims 10 to 14 of docs/bound.md.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from fairocp.arrays import Array
from fairocp.backends.linear import Real, Terms, total
from fairocp.bound.floors import Floors, floors, least_population, rationed, relative_sensitivities
from fairocp.bound.mix import user_allowance
from fairocp.bound.reach import reach
from fairocp.bound.relaxation import CORNERS, Corner, Relaxation
from fairocp.model.system import TOLERANCE, Case

PULSING, SHEDDING, FREE_ENTRY = Corner(1, 1), Corner(1, 0), Corner(0, 1)

LIKELY_BACKLOGS = 1.2, 3.0
"""Times the least backlog. Of a window's floors, those that are highest there become rows."""
DEPTHS = 0.0, 0.2, 0.4, 0.6, 0.8
"""Shares of the allowance. The time that a burst spends deeper than each gets a row."""
SHORT_QUEUES = 0.7, 0.45, 0.25, 0.12, 0.04
"""Of q_c: where the time that a pulse takes to drain is touched by a tangent."""


class TightRelaxation(Relaxation):
    """`share[corner]` is a corner's share of a window's exposure, in every class."""

    def __init__(self, case: Case) -> None:
        super().__init__(case, reach(case, least_population(case)))
        self.share = {corner: self.variables(0.0, 1.0) for corner in CORNERS}
        self.model.equal(total(self.share.values()), 1.0)
        self.priced = self.share[SHEDDING] + self.share[PULSING]
        """s: how far the price is up its range."""
        self.paying = self.admissions * self.exposure_at(PULSING)
        """s times the users admitted."""
        slopes = self.slopes
        self._left_per_served = np.exp(-slopes) / np.where(slopes > 0, -np.expm1(-slopes), np.inf)
        """ℓ: each user who is served in a window means at least this many in q at its end."""

        self._hold_at_each_corner(np.ones(self.arrivals.shape), self.reach.backlog[1:] / self.users)
        if rationed(case):
            found = floors(case, self.reach)
            self._define_floors(found)
            self._ration_the_dips(found)
        self._define_draining()
        if case.system.largest_moves.price < math.inf or case.system.posting.hold > 1:
            self._limit_the_price()
        if case.system.largest_moves.admission < math.inf:
            self._limit_the_admission()

    def priced_exposure(self, weights: Array | None = None) -> Terms:
        """s times the weighted exposure."""
        return self.exposure_at(SHEDDING, weights) + self.exposure_at(PULSING, weights)

    def _define_floors(self, found: Floors) -> None:
        windows, heights = np.arange(self.case.windows), found.heights / self.users
        backlog = self.reach.backlog[1:] / self.users
        likely = LIKELY_BACKLOGS[0] * backlog, LIKELY_BACKLOGS[1] * backlog + self.capacity
        highest = [(np.outer(size, found.offsets) + heights).argmax(1) for size in likely]
        chosen = [np.zeros_like(windows), *highest]
        for number, j in enumerate(chosen):
            repeated = np.any([j == earlier for earlier in chosen[:number]], axis=0)
            self._hold_at_each_corner(
                found.weights[j], np.where(repeated, -np.inf, heights[windows, j])
            )

    def _hold_at_each_corner(self, weights: Array, height: Array) -> None:
        """Claim 10, for the floor Σ weights × x ≥ `height` at each window's end.

        With a negative weight it must be a floor of claim 9, since only those hold inside a window.
        """
        arrived, positive = (weights * self.arrivals).sum(1), weights.min(1) >= 0
        least = height - np.where(positive, arrived / 2, arrived.clip(0))
        useful = np.where(positive, least > 0, np.isfinite(least)) & weights.any(1)
        least = np.where(useful, least, 0.0)
        for corner in CORNERS:
            margin = self.exposure_at(corner, weights) - least * self.share[corner]
            self.model.at_least(margin[useful], 0.0)
        # Those whom a pulse admits were also there, for the first part of the window.
        leaving = (1 - self.early) * self.admissions * self.exposure_at(PULSING, weights)
        margin = self.priced_exposure(weights) - leaving - least * self.priced
        self.model.at_least(margin[useful & positive], 0.0)

    def _ration_the_dips(self, found: Floors) -> None:
        """Only for dropouts that rise in step with the price, and whose number has a limit."""
        case = self.case
        allowance = _most_nearby(user_allowance(case), case.system.lag) / self.users
        elastic = case.system.behaviour.linear and relative_sensitivities(case).any()
        if elastic and np.isfinite(allowance).all():
            _Rationing(self, found, allowance).add_rows()

    def _define_draining(self) -> None:
        """Claim 13: a pulse larger than q_max − q_c needs a short queue, which is served slowly."""
        system, model = self.case.system, self.model
        capacity, most_served = self.capacity, self.most_served
        busy = min(system.critical_queue / self.users, capacity)

        def drain_time(queue: Real) -> Real:
            """φ, in users served at full speed. From `busy` on it is the queue itself."""
            knee = np.clip(queue, SHORT_QUEUES[-1] * busy, busy)
            return busy * (np.log(knee / busy) + queue / knee)

        times = self.variables(drain_time(0.0), capacity)
        before = times.delayed(before=float(drain_time(system.initial.queue / self.users)))
        free, room = self.admissions * self.exposure_at(FREE_ENTRY), capacity + most_served
        model.at_most(self.paying, room * self.priced)
        for share in (1.0, *SHORT_QUEUES):
            offset = room - drain_time(share * busy) - (room - share * busy) / share
            added = free + (1 / share) * self.paying + offset * self.priced
            model.at_least(times - before + most_served, added)

        # q − φ(q) is the idle time that a short queue has had, so a busy service has next to none.
        shortest_if_busy = self._left_per_served * most_served
        if_empty, if_busy = -drain_time(0.0), shortest_if_busy - drain_time(shortest_if_busy)
        per_served = (if_busy - if_empty) / np.where(most_served > 0, most_served, np.inf)
        model.at_most(self.queue - times, if_empty + per_served * self.served)
        model.at_most(times, self.queue)

    def _limit_the_price(self) -> None:
        """Claim 14: a price that moves slowly is paid by few more users than can be served."""
        system, control, model = self.case.system, self.case.system.control, self.model
        capacity, most_served, left = self.capacity, self.most_served, self._left_per_served
        spans = (self.reach.prices - control.price_min) / control.price_max
        height = spans * self.priced
        free_move = min(system.largest_moves.price * (1 + TOLERANCE) / control.price_max, 1.0)
        move = free_move * np.array([system.posting.may_change(k) for k in range(len(height))])[1:]
        change = height[1:] - height[:-1]
        self._within(change, move)
        if system.initial.price is not None:
            highest = (system.first_range.high.price - control.price_min) / control.price_max
            model.at_most(height[:1], highest + TOLERANCE * free_move)

        # The height times what is served, and times the queue at the window's end and at its start.
        served = self.variables(0.0, most_served)
        end, start = self.variables(0.0, capacity), self.variables(0.0, capacity)
        model.equal(end - start + served, spans * self.paying)
        model.at_most(served, most_served * height)
        model.at_most(end, capacity * height)
        model.at_least(end, left * served)
        model.equal(start[:1], system.initial.queue / self.users * height[:1])

        # The change times the queue between two windows, by McCormick's envelope.
        product, queue = start[1:] - end[:-1], self.queue[:-1]
        model.at_least(product, move * queue + capacity * (change - move))
        model.at_least(product, -move * queue)
        idle = (most_served - self.served)[:-1]
        kept_busy = left[:-1] * (most_served[:-1] * (move + change) - 2 * move * idle)
        model.at_least(product, kept_busy - move * queue)

    def _limit_the_admission(self) -> None:
        system = self.case.system
        move = system.largest_moves.admission * system.step * (1 + TOLERANCE)
        rates = self.admissions * (self.share[FREE_ENTRY] + self.share[PULSING])
        highest = system.first_range.high.admission * system.step
        self.model.at_most(rates[:1], highest + TOLERANCE * move)
        self._within(rates[1:] - rates[:-1], move)

    def _within(self, terms: Terms, size: Real) -> None:
        self.model.at_most(terms, size)
        self.model.at_least(terms, -size)


def _most_nearby(values: Array, lag: float) -> Array:
    """The largest within T_I of each window."""
    radius = min(math.ceil(lag), len(values))
    return np.asarray(maximum_filter1d(values, 2 * radius + 1, mode="nearest"))


class _Rationing:
    """Claims 11 and 12: each floor becomes a higher one less a *dip*, and the dips are rationed.

    A *period* is each run of the whole windows that fit in T_I, counted from time 0. Every variable
    here but the banks and the running sum is a mean over a window, times s.
    """

    def __init__(self, program: TightRelaxation, found: Floors, allowance: Array) -> None:
        system, windows = program.case.system, np.arange(program.case.windows)
        self._program, self._model = program, program.model
        self._allowance = allowance
        """B: the most users that any T_I which meets a window can lose."""
        self._span = min(math.floor(system.lag), len(windows))
        self._opening = windows // self._span * self._span
        """The first window of each window's period."""
        self._goes_on = windows > self._opening
        self._dropped = total(program.dropped)

        rises = program.reach.prices - system.control.price_min
        self._rate = rises * system.behaviour.sensitivities.max() * system.step
        """η: what s = 1 adds to the dropout rate of the most elastic class."""
        backlog = program.reach.backlog[1:] / program.users - program.arrivals.sum(1)
        elastic = found.lows / program.users + np.outer(backlog, found.offsets)
        self._least_loss = self._rate * elastic.max(1).clip(0)
        """η T F_min: the fewest users that a window at s = 1 can lose."""

    def add_rows(self) -> None:
        program = self._program
        unserved = np.append(0.0, np.cumsum(program.arrivals.sum(1) - program.most_served))
        present = program.reach.population[self._opening] / program.users
        present += unserved[1:] - unserved[self._opening]
        backlog = present - program.capacity - program.arrivals.sum(1) / 2
        leaving = (1 - program.early) * program.paying
        least = backlog * program.priced + leaving + self._excess() - self._spent()
        self._model.at_least(program.priced_exposure(), least)
        self._hold_the_mix(backlog - self._allowance / 2)

    def _hold_the_mix(self, likely_backlog: Array) -> None:
        """v ≥ b_E − ν E: the floor that even spending would leave, less the dip of a burst."""
        program, case = self._program, self._program.case
        even = floors(case, program.reach, self._allowance * program.users / case.system.lag)
        lows = even.lows / program.users
        dips = np.outer(self._allowance / 2, even.per_dropout)
        j = (lows - dips + np.outer(likely_backlog, even.offsets)).argmax(1)
        least = lows[np.arange(len(j)), j] * program.priced - even.per_dropout[j] * self._burst()
        self._model.at_least(program.priced_exposure(even.weights[j]), least)

    def _dip(self, *, banks_on: Array | float) -> Terms:
        """At most s ū, where u counts the dropouts since a stretch of at most T_I began.

        With U ≤ B the stretch's total, a window adds at most B D / 2 − η T F_min s ū to the bank
        u (U − u) / 2, which stays in [0, B² / 8].
        """
        program, allowance = self._program, self._allowance
        dip, bank = program.variables(0.0, allowance), program.variables(0.0, allowance**2 / 8)
        self._model.at_most(dip, allowance * program.priced)
        paid_in = allowance / 2 * self._dropped - self._least_loss * dip
        self._model.at_most(bank, banks_on * bank.delayed() + paid_in)
        return dip

    def _spent(self) -> Terms:
        """c: the dropouts since the period began."""
        dip = self._dip(banks_on=self._goes_on)
        so_far = self._program.variables(0.0, self._allowance)
        self._model.equal(so_far, self._goes_on * so_far.delayed() + self._dropped)
        self._model.at_most(dip, so_far - (1 - self._program.early) * self._dropped)
        return dip

    def _burst(self) -> Terms:
        """E: how far the dropouts are ahead of an even pace. It must fall back within T_I."""
        dip, lag = self._dip(banks_on=1.0), self._program.case.system.lag
        most = _most_nearby(self._allowance, 2 * lag)[:: self._span]
        dips, priced = dip.in_sums_of(self._span), self._program.priced.in_sums_of(self._span)
        for depth in DEPTHS:
            self._model.at_most(dips - depth * most * priced, lag * most * (1 - depth) ** 2 / 2)
        return dip

    def _excess(self) -> Terms:
        """L: how far z + q was over its floor when the period began. Each of those is charged."""
        program, found = self._program, self._program.reach
        sensitivities = relative_sensitivities(program.case)
        floor = found.population[self._opening] / program.users
        longest = found.high[self._opening].sum(1) / program.users + program.capacity
        most = (longest - floor).clip(0)
        excess = program.variables(0.0, most)
        self._model.at_most(excess, most * program.priced)

        # The product of two slacks, (B − priced dropouts)(most − L), is not negative.
        present = total(program.waiting)[:-1] + program.queue_before
        slack = (floor + most - present)[:: self._span]
        priced_loss = self._rate * program.priced_exposure(sensitivities)
        charged = self._rate * (program.most_exposure @ sensitivities) * excess
        product = (most * priced_loss - charged).in_sums_of(self._span)
        self._model.at_most(product, self._allowance[:: self._span] * slack)
        return excess
