"""Rows for "A floor is seldom reached" in docs/bound.md.

A backlog is at its floor only just after a whole fairness budget was spent at once, and only if the
service never idled. So each floor becomes a higher one less a *dip*, and the dips are rationed.
A *period* is each run of the whole windows that fit in T_I, counted from time 0.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from fairocp.arrays import Array
from fairocp.backends.linear import Terms, total
from fairocp.bound.allowance import user_allowance
from fairocp.bound.floors import Floors, fickleness, floors
from fairocp.bound.shares import WithShares

DEPTHS = 0.0, 0.2, 0.4, 0.6, 0.8
"""Shares of the allowance. The time that a burst spends deeper than each gets a row."""


def add_rows(program: WithShares, found: Floors) -> None:
    """They count on dropouts that rise in step with the price, and on a limit to their number."""
    case = program.case
    allowance = _most_nearby(user_allowance(case), case.system.lag) / program.users
    if case.system.linear and fickleness(case).any() and np.isfinite(allowance).all():
        _Rationing(program, found, allowance).add_rows()


def _most_nearby(values: Array, lag: float) -> Array:
    """The largest within T_I of each window."""
    reach = min(math.ceil(lag), len(values))
    return np.asarray(maximum_filter1d(values, 2 * reach + 1, mode="nearest"))


class _Rationing:
    """Every variable here but the banks and the running sum is a mean over a window, times s."""

    def __init__(self, program: WithShares, found: Floors, allowance: Array) -> None:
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
        self._rate = rises * system.sensitivities.max() * system.step
        """What s = 1 adds to the dropout rate of the most fickle."""
        backlog = program.reach.backlog[1:] / program.users - program.arrivals.sum(1)
        fickle = found.lows / program.users + np.outer(backlog, found.offsets)
        self._least_loss = self._rate * fickle.max(1).clip(0)
        """The fewest users that a window at s = 1 can lose."""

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
        """The fickle share is what even spending would leave, less the dip of a burst."""
        program, case = self._program, self._program.case
        even = floors(case, program.reach, self._allowance * program.users / case.system.lag)
        lows = even.lows / program.users
        dips = np.outer(self._allowance / 2, even.per_dropout)
        j = (lows - dips + np.outer(likely_backlog, even.offsets)).argmax(1)
        least = lows[np.arange(len(j)), j] * program.priced - even.per_dropout[j] * self._burst()
        self._model.at_least(program.priced_exposure(even.weights[j]), least)

    def _dip(self, *, banks_on: Array | float) -> Terms:
        """Dropouts since some time within T_I. To the users who are lost, they average B / 2."""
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
        program, found, fickle = self._program, self._program.reach, fickleness(self._program.case)
        floor = found.population[self._opening] / program.users
        longest = found.high[self._opening].sum(1) / program.users + program.capacity
        most = (longest - floor).clip(0)
        excess = program.variables(0.0, most)
        self._model.at_most(excess, most * program.priced)

        # The product of two slacks, (B − priced dropouts)(most − L), is not negative.
        present = total(program.waiting)[:-1] + program.queue_before
        slack = (floor + most - present)[:: self._span]
        priced_loss = self._rate * program.priced_exposure(fickle)
        charged = self._rate * (program.most_exposure @ fickle) * excess
        product = (most * priced_loss - charged).in_sums_of(self._span)
        self._model.at_most(product, self._allowance[:: self._span] * slack)
        return excess
