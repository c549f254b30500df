"""A tariff for whole users that is posted as printed: with no guard, and with the gate open.

Where users hold a quote, it is designed for that. See docs/tariffs.md.
"""

import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from fairocp.arrays import TINY, Array, shares_of
from fairocp.control.flat import AIM, FlatPrice, on_whole_users
from fairocp.control.whole.congestion import congestion
from fairocp.control.whole.steady import prices_tried, steady_states
from fairocp.errors import FairocpWarning
from fairocp.model.behaviour import Factors
from fairocp.model.system import Case, System
from fairocp.scenario.schema import Tariff
from fairocp.summary import AsPrinted

PENALTIES = np.geomspace(1e4, 0.03, 48)
"""For each decision time over θ, in revenues of a window. Each design goes on from the last."""
SHORTEST_STAY = 1 / 4
"""Of the fairness window. A price that changed more often would earn no more."""
AIM_WITH_ERRORS = 0.9
MISJUDGED = 5


class _Printed(FlatPrice):
    def __init__(self, system: System, prices: Array) -> None:
        super().__init__(system, float(prices[0]))
        self._prices = prices

    def _posted(self) -> float:
        return float(self._prices[self._step.window])


def _tried(
    expected: Case, noise: float, prices: Array, error: float, of: Tariff
) -> tuple[float, float]:
    """The objective and the share over θ, if users are worse by `error` times the stated errors."""
    of_price, of_patience = (1 + of.price_error) ** error, (1 + of.patience_error) ** error
    system = expected.system.scaled(Factors(of_price, of_patience, of_price))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        return on_whole_users(replace(expected, system=system), noise, _Printed(system, prices))


def as_printed(expected: Case, noise: float, prices: Array, settings: Tariff) -> AsPrinted:
    """How these prices fare on their own, over many runs."""
    objective, share = _tried(expected, noise, prices, 0, settings)
    found = AsPrinted(objective=objective, share_over_threshold=share)
    if settings.price_error or settings.patience_error:
        (worse, most), (better, _) = (
            _tried(expected, noise, prices, one, settings) for one in (1, -1)
        )
        found["objective_range"] = sorted([worse, better])
        found["highest_share"] = max(most, share)
    return found


def printed_prices(expected: Case, noise: float, settings: Tariff) -> Array:
    """Each window's, for the boldest design that keeps the risk with users at their worst."""
    system = expected.system
    expected = replace(
        expected, system=system.with_limit(threshold=system.threshold * (1 - settings.margin))
    )
    designs = _Design(expected).from_safe_to_bold()
    # Stated errors leave a margin of their own, since the design meets them at their worst.
    aim = system.users.risk * (AIM_WITH_ERRORS if settings.price_error else AIM)
    # Steady states misjudge a share by a factor of a few, so the plant decides, by bisection.
    designs = [one for one in designs if one[1] < MISJUDGED * aim] or designs[:1]
    low, high, shares = -1, len(designs), {}
    while high - low > 1:
        middle = (low + high) // 2
        shares[middle] = _tried(expected, noise, designs[middle][0], 1, settings)[1]
        low, high = (middle, high) if shares[middle] <= aim else (low, middle)
    return designs[low if low >= 0 else min(shares, key=shares.__getitem__)][0]


class _Design:
    """Coordinate ascent on the objective less a penalty for breaches, both from steady states."""

    def __init__(self, expected: Case) -> None:
        self._system = system = expected.system
        self._prices = np.array(system.posting.levels or prices_tried(system))
        self._depth, hold = math.ceil(system.lag), system.posting.hold
        stay = hold * math.ceil(SHORTEST_STAY * system.lag / hold)
        self._ends = [*range(0, expected.windows, stay), expected.windows]
        stays = [self._of(expected, *span) for span in pairwise(self._ends)]
        merits, harms = zip(*stays, strict=True)
        self._merits, self._harms = np.array(merits), harms
        self._chosen = np.full(len(merits), abs(self._prices - system.first_quote).argmin())
        self._moments = np.zeros((2, expected.windows + self._depth, len(system.support)))
        """The mean and the variance of I, at the end of each window."""
        faded = (1 - np.arange(1, self._depth) / system.lag)[:, None]
        self._moments[0, : self._depth - 1] = system.initial.unfairness * faded

    def _of(self, expected: Case, start: int, end: int) -> tuple[Array, Array]:
        """What each price earns in these windows, and adds (2, time, index, price) to I."""
        system, arrivals = self._system, expected.arrivals[start:end]
        split = shares_of(arrivals.sum(0))
        backlog = arrivals.sum(1).mean() / system.control.admission_max
        dropout = float(split @ system.behaviour.dropout(self._prices[0], backlog))
        queueing = congestion(system, float(expected.service_rates[start:end].mean()), dropout)
        steady = steady_states(system, arrivals, self._prices, backlog, queueing)
        added = np.array([steady.harm, steady.variance + steady.of_congestion]) * system.step
        so_far = np.pad(added, ((0, 0), (0, self._depth), (0, 0), (0, 0))).cumsum(1)
        so_far[:, self._depth :] -= so_far[:, : -self._depth].copy()
        return steady.merit.sum(0) * system.step, so_far.transpose(0, 1, 3, 2)

    def _chances(self, moments: Array) -> Array:
        """Of I > θ. The root of a count is close to normal."""
        root, spread = np.sqrt(moments.clip(TINY))
        return np.asarray(ndtr(2 * root * (root - math.sqrt(self._system.threshold)) / spread))

    def from_safe_to_bold(self) -> list[tuple[Array, float]]:
        """Each window's price, and the expected share of decisions over θ."""
        windows, designs = self._ends[-1], {}
        for stay, chosen in enumerate(self._chosen):
            self._counted(stay)[:] += self._harms[stay][..., chosen]
        for penalty in PENALTIES * (abs(self._merits).max(1).sum() / windows + TINY):
            for stay in range(len(self._chosen)):
                self._improve(stay, penalty)
            share = self._chances(self._moments[:, :windows]).max(1).mean()
            prices = self._prices[self._chosen].repeat(np.diff(self._ends))
            designs[self._chosen.tobytes()] = prices, float(share)
        return list(designs.values())

    def _counted(self, stay: int) -> Array:
        return self._moments[:, self._ends[stay] : self._ends[stay + 1] + self._depth]

    def _improve(self, stay: int, penalty: float) -> None:
        system, harms, counted = self._system, self._harms[stay], self._counted(stay)
        counted -= harms[..., self._chosen[stay]]
        chances = self._chances(counted[..., None] + harms)[: self._ends[-1] - self._ends[stay]]
        scores = self._merits[stay] - penalty * chances.max(1).sum(0)
        beside = [*self._prices[self._chosen[max(stay - 1, 0) : stay + 2]]]
        if not stay and system.initial.price is not None:
            beside.append(system.initial.price)
        in_reach = abs(self._prices[:, None] - beside).max(1) <= system.largest_moves.price
        if in_reach.any():
            self._chosen[stay] = np.where(in_reach, scores, -math.inf).argmax()
        counted += harms[..., self._chosen[stay]]
