"""A linear program whose optimum no covered run can beat on the continuous plant.

Within a window, admissions, dropouts and revenue are all the controls times the exposure ∫x. Held
controls are a mixture of the four corners of their box, so we share the exposure among the corners,
and all three become linear. The relaxation lets those shares be anything. What is left are the
balances of users and the two limits. These are claims 5 and 6 of docs/bound.md.

The program has no units: users are counted in μ* T_d, time in windows and prices in p_max.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.backends.linear import LinearForm, LinearModel, Real, Terms, total
from fairocp.bound import reach
from fairocp.bound.mix import CURVE_SAMPLES, surplus_factors
from fairocp.bound.ratios import counting
from fairocp.model.system import TOLERANCE, Case

SERIES_BELOW = 1e-3
"""Below this turnover the formula for ω cancels, and its series, which errs upwards, takes over."""
TRACE = 1e-12
"""Exposure added to each corner, so that a window with nobody in it still has mean controls."""
CHORDS = 8
"""Evenly spaced chords that lend their slopes. Each slope costs two rows a window and class."""
LONG_EDGES = 2
"""An S-shaped curve has two long edges in its hull, one above it and one below."""
SLOPE_DIGITS = 9
"""Slopes are chosen on the curve scaled to the unit square, and rounded to this many decimals."""
PRICE_BANDS = 24
"""For users who balk. Each band costs two variables a window."""


class Corner(NamedTuple):
    """A corner of a window's box of controls. Each is 1 at its highest and 0 at its lowest."""

    price: int
    admission: int


CORNERS = [Corner(price, admission) for price in (0, 1) for admission in (0, 1)]

ByPrice = tuple[Real, Real]
"""A quantity at a window's lowest price and at its highest."""


def _late_weight(turnover: float) -> float:
    """Claim 1's ω in ∫x = T_d ((1 − ω) x_start + ω x_end), where `turnover` is (f + α) T_d."""
    if turnover < SERIES_BELOW:
        return 0.5 + turnover / 12
    return 1 / -math.expm1(-turnover) - 1 / turnover


def _least_late_share(turnover: float, fraction: float) -> float:
    """Claim 1: the least share of a window's dropouts that falls in its last `fraction`."""
    # This is expm1(turnover × fraction) / expm1(turnover), in a form that cannot overflow.
    decayed = math.exp(-turnover * (1 - fraction))
    return decayed * fraction * float(exprel(-turnover * fraction) / exprel(-turnover))


class Limits:
    """What every program has: its units, and the rows of the two limits.

    The objective is in units of `money`. Terms have an entry for each window.
    """

    def __init__(self, case: Case, found: reach.Reach | None = None) -> None:
        system = case.system
        self.case = case
        self.users = system.service_scale * system.step
        self.money = self.users * system.control.price_max
        self.reach = found or reach.reach(case)
        self.model = LinearModel()

        self.arrivals = case.arrivals * system.step / self.users
        self.admissions = self.reach.admissions * system.step
        self.capacity = reach.longest_queue(system) / self.users
        self.most_served = reach.most_served(case) / self.users
        # A queue moves one way within a window, so it is longest at one of the ends.
        self.most_exposure = np.maximum(self.reach.high[:-1], self.reach.high[1:]) / self.users
        self.most_backlog = self.reach.high[:-1].sum(1)
        self.queued = counting(case).queued
        self.waiting_weight = system.fairness.waiting_weight * system.step
        self.at_the_end = np.arange(case.windows) == case.windows - 1
        self._classes = range(len(system.classes))
        self._turnovers = reach.drains(system, self.most_backlog.max()).fastest * system.step
        self.early = _late_weight(float(self._turnovers.max()))
        """ω̄: at most this share of a window's leavers has left, on average over the window."""

    def variables(self, low: Real, high: Real) -> Terms:
        """A new variable for each window."""
        return self.model.variables(self.case.windows, low, high)

    def _define_service(self, admitted: Terms) -> None:
        """The service queue's balance. What is served is under both pieces of μ."""
        self.queue = end = self.variables(0.0, self.capacity)
        self.queue_before = start = end.delayed(before=self.case.system.initial.queue / self.users)
        self.served = served = self.variables(0.0, self.most_served)
        self.model.equal(end - start + served, admitted)
        self.slopes = np.array([law.slope for law in reach.service_laws(self.case)])
        most_mean_queue = start + self.early * (end - start + served)
        self.model.at_most(served, self.slopes * most_mean_queue)

    def _define_fairness(self, harm: list[Terms]) -> None:
        """`unfairness[m]` is the least that index m can be when a window ends.

        It leaves out the initial unfairness, and is multiplied by T_I / T_d.
        """
        system = self.case.system
        weights = counting(self.case).weights * self.users / system.step
        indices = system.support if math.isfinite(system.threshold) else []
        budget = (system.threshold + TOLERANCE) * system.lag
        lasting = (system.lag - np.arange(self.case.windows) - 1).clip(0)
        allowed = budget - system.initial.unfairness * lasting
        self.unfairness = [self.variables(0.0, allowed) for _ in indices]
        # The fairness window covers `whole` decision windows, and the end of one more.
        whole = math.floor(system.lag)
        tail = _least_late_share(float(self._turnovers.max()), system.lag - whole)
        # The share of a window's dropouts that comes to count, or ceases to, so many windows later.
        changes = {0: 1.0, whole: tail - 1} if whole else {0: tail}
        changes[whole + 1] = -tail
        for m, (index, classes) in enumerate(zip(self.unfairness, indices, strict=True)):
            added = total(weights[:, m, i] * harm[i] for i in classes)
            change = total(share * added.delayed(age) for age, share in changes.items())
            self.model.equal(index - index.delayed(), change)

    def _harm(self, i: int, dropped: Terms, exposure: Terms) -> Terms:
        """What counts of the dropouts and the waiting in class i's queue."""
        if self.waiting_weight:
            dropped = dropped + self.waiting_weight * exposure
        return self.queued[:, i] * dropped

    @property
    def boxed_in(self) -> bool:
        """Whether the limits narrow any window's controls, which the duals cannot see."""
        control = self.case.system.control
        return bool(
            self.reach.prices.min() < control.price_max
            or self.reach.admissions.min() < control.admission_max
        )

    def shadow_prices(self, gain: Callable[[Array], float]) -> dict[str, float]:
        """d bound / d limit, given the objective's `gain` from the upper bounds of some columns."""
        fairness = sum(gain(index.columns) for index in self.unfairness)
        return {
            "capacity": gain(self.queue.columns) * self.money / self.users,
            "fairness": fairness * self.money * self.case.system.lag,
        }


class Relaxation(Limits):
    """The program for users who pay on admission.

    All classes meet the same controls, so a bound x_i ≥ ρ x_j holds at each corner. To save those
    rows, `surplus[i, corner]` is the exposure of class i less ρ times that of class j. `exposure`,
    `admitted`, `dropped` and `revenue` are made from it, and have terms for each class.
    """

    def __init__(self, case: Case, found: reach.Reach | None = None) -> None:
        super().__init__(case, found)
        self._factors = surplus_factors(case)

        self._define_flows()
        harm = list(map(self._harm, self._classes, self.dropped, self.exposure))
        if case.system.behaviour.balks:
            harm = [
                queued + balked for queued, balked in zip(harm, self._define_balking(), strict=True)
            ]
        self._define_demand()
        self._define_service(total(self.admitted))
        self._define_fairness(harm)

    def exposure_at(self, corner: Corner, weights: Array | None = None) -> Terms:
        """The sum over the classes, with weights by class or by window and class, or else alike."""
        weights = np.ones(len(self._classes)) if weights is None else weights
        return total(weights[..., i] * self._at(i, corner) for i in self._classes)

    def _at(self, i: int, corner: Corner) -> Terms:
        return total(factor * self.surplus[j, corner] for j, factor in self._factors[i].items())

    def _over_corners(self, i: int, weights: ByPrice, *, admitting: bool = False) -> Terms:
        """Σ weight × exposure of class i, over all corners or the `admitting` ones."""
        corners = [corner for corner in CORNERS if corner.admission or not admitting]
        return total(weights[corner.price] * self._at(i, corner) for corner in corners)

    def _define_flows(self) -> None:
        control, classes = self.case.system.control, self._classes
        self.surplus = {
            (i, corner): self.variables(0.0, self.most_exposure[:, i])
            for i in classes
            for corner in CORNERS
        }
        rates = self.admissions, self.admissions
        lowest, highest = (
            control.price_min / control.price_max,
            self.reach.prices / control.price_max,
        )
        takings = self.admissions * lowest, self.admissions * highest
        self.exposure = [self._over_corners(i, (1.0, 1.0)) for i in classes]
        self.admitted = [self._over_corners(i, rates, admitting=True) for i in classes]
        self.revenue = [self._over_corners(i, takings, admitting=True) for i in classes]
        self.dropped = self.lost = self._dropouts()
        self.joined: list[Terms] | Array = self.arrivals.T

    def _dropouts(self) -> list[Terms]:
        """Exact if f is linear, or else variables within its envelope."""
        system, control = self.case.system, self.case.system.control
        least = system.behaviour.dropout(control.price_min) * system.step
        most = system.behaviour.dropout_at(self.reach.prices) * system.step
        if impatient := system.behaviour.impatient_of_backlog:
            at_most = map(system.behaviour.dropout, self.reach.prices, self.most_backlog)
            most = np.array(list(at_most)) * system.step
        elif system.behaviour.linear:
            return [self._over_corners(i, (least[i], most[:, i])) for i in self._classes]
        dropped = [self.variables(0.0, limit) for limit in (most * self.most_exposure).T]
        price_range = control.price_max - control.price_min or 1
        highest = (self.reach.prices - control.price_min) / price_range
        _, curves = system.dropout_table(CURVE_SAMPLES)
        for i, user in enumerate(system.classes):
            by_price = dropped[i]
            if impatient:
                self.model.at_most(dropped[i], most[:, i] * self.exposure[i])
                rate = user.backlog_sensitivity * self.reach.backlog[:-1] * system.step
                by_price -= rate * self.exposure[i]
            for side in _envelope(curves[:, i]):
                if impatient and side.rate > 0:
                    continue  # The backlog lifts the rate over the curve.
                line = self._over_corners(i, (side.constant, side.price * highest + side.constant))
                self.model.at_most(system.step * line + side.rate * by_price, 0.0)
        return dropped

    def _define_balking(self) -> list[Terms]:
        """Claim 17: a price that anyone pays is posted for a window. Returns who balks at it."""
        system, model, control = self.case.system, self.model, self.case.system.control
        edges = np.linspace(control.price_min, control.price_max, PRICE_BANDS + 1)
        bottoms, tops = edges[:-1], edges[1:]
        if 0 < len(system.posting.levels) <= PRICE_BANDS:
            bottoms = tops = np.array(system.posting.levels)
        holds = system.posting.holds(self.case.windows)
        firsts = system.posting.firsts(self.case.windows)
        caps = np.minimum.reduceat(self.reach.prices, firsts)
        by_hold = [model.variables(len(firsts), 0.0, bottom <= caps) for bottom in bottoms]
        model.equal(total(by_hold), 1.0)
        posted = [share[holds] for share in by_hold]

        most_admitted = self.admissions * self.most_exposure.sum(1)
        pulse = np.minimum(self.capacity + self.most_served, most_admitted)
        paying = [self.variables(0.0, pulse) for _ in posted]
        for share, users in zip(posted, paying, strict=True):
            model.at_most(users, pulse * share)
        model.equal(total(paying), total(self.admitted))
        model.at_most(total(self.revenue), _weighted(paying, tops / control.price_max))

        table = system.behaviour.balking_at
        least, most = table(bottoms), table(tops, self.most_backlog.max())
        if system.behaviour.sees_backlog:
            least = np.stack([table(bottoms, z) for z in self.reach.backlog[:-1]], axis=1)
        balking = [self.variables(0.0, 1.0) for _ in self._classes]
        for i, share in enumerate(balking):
            model.at_least(share, _weighted(posted, least[..., i]))
            model.at_most(share, _weighted(posted, most[..., i]))
        balked = [self.arrivals[:, i] * balking[i] for i in self._classes]
        self.joined = [self.arrivals[:, i] - balked[i] for i in self._classes]
        self.lost = [self.dropped[i] + balked[i] for i in self._classes]
        return balked

    def _define_demand(self) -> None:
        """Each class's balance, and how far its exposure can be from the trapezoid rule."""
        model, low, high = self.model, self.reach.low / self.users, self.reach.high / self.users
        self.waiting = [
            model.variables(self.case.windows + 1, low[:, i], high[:, i]) for i in self._classes
        ]
        for i, waiting in enumerate(self.waiting):
            start, end, arrived = waiting[:-1], waiting[1:], self.joined[i]
            model.equal(end - start + self.dropped[i] + self.admitted[i], arrived)
            bend = _late_weight(float(self._turnovers[i])) - 0.5
            over_trapezoid = self.exposure[i] - 0.5 * (start + end)
            model.at_most(over_trapezoid, bend * arrived)
            model.at_least(over_trapezoid + bend * (start - end), -bend * arrived)

    def form(self) -> LinearForm:
        system, costs = self.case.system, self.case.system.costs
        waiting = costs.waiting * system.step * total(self.exposure)
        spent = waiting + costs.dropout * total(self.lost)
        if costs.unserved:
            spent += costs.unserved * self.at_the_end * total(self.waiting)[1:]
        return self.model.maximising(total(self.revenue) - spent * (1 / system.control.price_max))

    def controls(self, point: Array) -> tuple[Array, Array]:
        """The mean price and admission rate of each window at a point of the program."""
        at_corners = [self.exposure_at(corner).at(point.clip(0)) + TRACE for corner in CORNERS]
        exposure = np.reshape(at_corners, (2, 2, -1))  # By price, admission and window.
        admitting = exposure[:, 1]
        price_share = admitting[1] / admitting.sum(0)
        admission_share = admitting.sum(0) / exposure.sum((0, 1))
        lowest = self.case.system.control.price_min
        prices = lowest + price_share * (self.reach.prices - lowest)
        return prices, admission_share * self.reach.admissions


def _weighted(parts: list[Terms], weights: Array) -> Terms:
    return total(part * weight for part, weight in zip(parts, weights, strict=True))


class HalfPlane(NamedTuple):
    """`price` × s + `rate` × f + `constant` ≤ 0, where s ∈ [0, 1] spans the range of prices."""

    price: float
    rate: float
    constant: float


def _envelope(rates: Array) -> list[HalfPlane]:
    """Half-planes that hold a dropout curve, given its `rates` at evenly spaced prices."""
    shares = np.linspace(0, 1, len(rates))
    # A curve that never falls lies within the boxes between neighbouring samples.
    upper_left = np.column_stack([shares[:-1], rates[1:]])
    lower_right = np.column_stack([shares[1:], rates[:-1]])
    corners = np.vstack([upper_left, lower_right])
    slopes = _slopes(shares, rates)
    normals = [(-slope * side, side) for side in (1.0, -1.0) for slope in slopes]
    return [HalfPlane(*normal, -float((corners @ normal).max())) for normal in normals]


def _slopes(shares: Array, rates: Array) -> list[float]:
    """A few slopes along the curve, and those of the longest edges of its hull."""
    rise = float(np.ptp(rates))
    if rise <= 10.0**-SLOPE_DIGITS * rates.max():
        return [0.0]
    # Scaled and rounded, the curve is the same in any unit of time, and so is Qhull's answer.
    heights = ((rates - rates.min()) / rise).round(SLOPE_DIGITS)
    stride = (len(shares) - 1) // CHORDS
    slopes = list(np.diff(heights[::stride]) / np.diff(shares[::stride]))
    if np.ptp(slopes) > 10.0**-SLOPE_DIGITS:
        # QJ lets Qhull cope with the straight stretches of a curve.
        hull = ConvexHull(np.column_stack([shares, heights]), qhull_options="QJ").vertices
        edges = sorted(pairwise([*hull, hull[0]]), key=lambda ends: -abs(ends[0] - ends[1]))
        for start, end in edges[:LONG_EDGES]:
            slopes.append((heights[start] - heights[end]) / (shares[start] - shares[end]))
    return sorted({0.0, *(rise * round(float(slope), SLOPE_DIGITS) for slope in slopes)})
