"""The likelihood of what users did, for one class or a mixture, and its maximum.

A user who sees the price p and the backlog z balks with the chance
b = ceiling · σ(k u − a) · (1 − e^(−k u)), where u = p + cost · z. That is the model's logistic
curve, with the steepness k and the midpoint a / k. One who waits for W, through prices whose
integral is P, has the likelihood (r2 + r1 p_end)^[gave up] · exp(−r2 W − r1 P).
Everything here is in units that make the constants about 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from fairocp.arrays import Array

OFFSET, STEEPNESS, CEILING, COST, BASE, SENSITIVITY = range(6)
"""The columns of a table of constants, which has a row for each class."""
USUAL = np.array([4.0, 4.0, 1.0, 0.0, 1.0, 0.0])
LOWEST = np.array([0.0, 0.01, 1e-4, 0.0, 0.0, 0.0])
HIGHEST = np.array([200.0, 200.0, 1.0, 1e3, 1e6, 1e6])
_SPREAD = np.array([30.0, 30.0, 30.0, 30.0, 1e3, 1e3])
_MIX_SPREAD = 5.0
"""Of a normal prior about `USUAL`, so wide that it acts only where the log says nothing."""
_TINY = 1e-12
_RULE_OF_THREE = (3 / 1.96) ** 2
"""With no event in an exposure W, a rate is under 3 / W; this is the variance that says so."""


class Users(NamedTuple):
    """An entry for each user, or the means of each group of like users."""

    size: Array
    balked: Array
    gave_up: Array
    price: Array
    backlog: Array
    wait: Array
    price_integral: Array
    last_price: Array
    cell: Array
    """The row of the mix's terms for the time of arrival."""

    def take(self, rows: Array) -> "Users":
        return Users(*(column[rows] for column in self))

    def grouped(self, *keys: Array) -> "Users":
        """Merge the users who agree in their fate and in these whole numbers."""
        group = (2 * self.balked + self.gave_up).astype(np.int64)
        for key in keys:
            group = group * (int(key.max(initial=0)) + 1) + key.astype(np.int64)
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        count = np.bincount(group).astype(float)
        means = [np.bincount(group, column) / count for column in self[1:-1]]
        return Users(count, *means, self.cell[first])  # type: ignore[call-arg]


def shares(mix: Array, terms: Array) -> Array:
    """Each class's share (..., class, cell), from log-odds against the first class."""
    odds = mix @ terms.T
    return np.asarray(special.softmax(np.insert(odds, 0, 0.0, axis=-2), axis=-2))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Constants (class, column), of which the `free` columns are fitted, and the classes' mix."""

    constants: Array
    free: list[int]
    mix: Array
    """Log-odds (class after the first, term)."""
    terms: Array
    """What the mix depends on (cell, term)."""
    balks: bool
    lowest_ceiling: float = LOWEST[CEILING]
    pinned: tuple[int, ...] = ()
    """The classes whose balking curves are assumed, and stay as they are."""

    @property
    def vector(self) -> Array:
        return self._packed(self.constants, self.mix)

    def _packed(self, constants: Array | float, mix: Array | float) -> Array:
        table = np.broadcast_to(constants, self.constants.shape)[:, self.free]
        return np.append(table, np.broadcast_to(mix, self.mix.shape))

    def unpacked(self, vectors: Array) -> tuple[Array, Array]:
        """The constants and the mix of one vector, or of each of many."""
        lead, classes = vectors.shape[:-1], len(self.constants)
        size = classes * len(self.free)
        constants = np.tile(self.constants, (*lead, 1, 1))
        constants[..., self.free] = vectors[..., :size].reshape(*lead, classes, len(self.free))
        return constants, vectors[..., size:].reshape(*lead, *self.mix.shape)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lowest, highest = (np.tile(one, (len(self.constants), 1)) for one in (LOWEST, HIGHEST))
        lowest[:, CEILING] = self.lowest_ceiling
        for i in self.pinned:
            lowest[i, :COST] = highest[i, :COST] = self.constants[i, :COST]
        return self._packed(lowest, -np.inf), self._packed(highest, np.inf)

    def loss(self, vector: Array, users: Users) -> tuple[float, Array]:
        """Minus the log-likelihood, with the prior, and its gradient."""
        constants, mix = self.unpacked(vector)
        logs, slopes = _each_class(constants, users, self.balks)
        chances = shares(mix, self.terms)[:, users.cell]
        top = logs.max(0)
        joint = chances * np.exp(logs - top)
        total = joint.sum(0) + 1e-300
        members = joint * (users.size / total)
        by_constant = np.zeros_like(constants)
        for column in self.free:
            by_constant[:, column] = (members * slopes[column]).sum(1)
        surplus = (members - chances * users.size)[1:]
        by_cell = [np.bincount(users.cell, row, len(self.terms)) for row in surplus]
        by_mix = np.reshape(by_cell, (len(mix), len(self.terms))) @ self.terms
        spread = self._packed(_SPREAD, _MIX_SPREAD)
        away = (vector - self._packed(USUAL, 0.0)) / spread
        loss = away @ away / 2 - users.size @ (np.log(total) + top)
        return float(loss), away / spread - self._packed(by_constant, by_mix)

    def maximised(self, users: Users) -> tuple["Mixture", float]:
        """Climb from here. Returns the best constants, and their loss."""
        if not len(start := self.vector.clip(*self.bounds)):
            return self, self.loss(start, users)[0]
        size = users.size.sum() + 1

        def mean_loss(vector: Array) -> tuple[float, Array]:
            loss, gradient = self.loss(vector, users)
            return loss / size, gradient / size

        # SLSQP keeps a whole Hessian, and so follows a mixture's long ridges where L-BFGS crawls.
        best = optimize.minimize(
            mean_loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(*self.bounds),
            options={"maxiter": 400, "ftol": 1e-6 / size},
        ).x
        constants, mix = self.unpacked(best)
        return replace(self, constants=constants, mix=mix), self.loss(best, users)[0]

    def draws(self, users: Users, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Constants and mixes from the normal law that the observed information gives."""
        best, (lowest, highest) = self.vector, self.bounds
        if not len(best):
            return self.unpacked(np.empty((count, 0)))
        steps = np.where(best + 1e-6 > highest, -1e-6, 1e-6)
        slope = self.loss(best, users)[1]
        moved = np.array([self.loss(best + step, users)[1] for step in np.diag(steps)])
        curvature = (moved - slope) / steps[:, None]
        # The slope is 0 except at a bound, where it is what limits the constant.
        information = (curvature + curvature.T) / 2 + np.diag(slope**2 / _RULE_OF_THREE)
        values, axes = np.linalg.eigh(information)
        deviations = axes / np.sqrt(abs(values).clip(_SPREAD.max() ** -2))
        noise = random.standard_normal((count, len(best))) @ deviations.T
        return self.unpacked((best + noise).clip(lowest, highest))


def _each_class(constants: Array, users: Users, balks: bool) -> tuple[Array, dict[int, Array]]:
    """The log-likelihood (class, user), and its slope along each column."""
    offset, steepness, ceiling, cost, base, sensitivity = constants.T[..., None]
    rate = base + sensitivity * users.last_price + _TINY
    logs = users.gave_up * np.log(rate) - base * users.wait - sensitivity * users.price_integral
    slopes = {
        BASE: users.gave_up / rate - users.wait,
        SENSITIVITY: users.gave_up * users.last_price / rate - users.price_integral,
    }
    if balks:
        deterrent = users.price + cost * users.backlog + _TINY
        rise, start = (
            special.expit(steepness * deterrent - offset),
            -np.expm1(-steepness * deterrent),
        )
        share = ceiling * rise * start
        chance = np.where(users.balked, share, 1 - share) + _TINY
        by_log_share = np.where(users.balked, share, -share) / chance
        by_product = by_log_share * (1 / start - rise)
        logs = logs + np.log(chance)
        slopes[OFFSET] = by_log_share * (rise - 1)
        slopes[STEEPNESS] = by_product * deterrent
        slopes[CEILING] = by_log_share / ceiling
        slopes[COST] = by_product * steepness * users.backlog
    return logs, slopes
