"""The fairness budget: what the past still counts in I, and so what the coming windows may spend."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.blocks.mesh import Mesh, bernstein_matrix, radau_nodes
from fairocp.scenario.system import System


class Horizon:
    """Where in the past each row of a mesh's fairness limit reaches back to."""

    def __init__(self, mesh: Mesh, system: System) -> None:
        depth, nodes = math.ceil(system.lag), radau_nodes(mesh.points)
        to_bernstein = bernstein_matrix(mesh.points, 0.0, 1.0)[1:].T
        ends = np.array(mesh.pieces(system.lag)) / mesh.elements + (depth - system.lag)
        window = np.floor(ends.mean(1)).astype(int)
        u = (ends[:, :1] + np.diff(ends) * nodes - window[:, None]).clip(0, 1)
        self.window = np.repeat(np.minimum(window, depth), mesh.points)
        self.straight = ((1 - u) @ to_bernstein).ravel()
        self.bowed = ((u * (1 - u)) @ to_bernstein).ravel()


class Ledger:
    """Upper bounds on what each of the last ⌈T_I / T_d⌉ windows added to each fairness index.

    Only a window's total G is measured, yet I forgets it gradually. If the integrand's slope was at most L,
    then at most G (1 − u) + min(L T_d² / 2 T_I, G) u (1 − u) of it came after the fraction u of the window.
    """

    def __init__(self, system: System, indices: int) -> None:
        self._system, self._depth = system, math.ceil(system.lag)
        # One more column, always zero, stands for all that lies after now.
        self._totals = np.zeros((indices, self._depth + 1))
        self._totals[:, :-1] = system.initial.unfairness / system.lag
        self._bows = np.zeros_like(self._totals)
        self.booked: Array | float = 0.0
        """The sum of all that `record` has added to each index."""
        self._sum_up()

    def _sum_up(self) -> None:
        self._since = self._totals[:, ::-1].cumsum(1)[:, ::-1]
        self._after = self._since - self._totals

    def record(self, integral: Array | float, slope: Array | float) -> None:
        """Close a window, given bounds on the integral of each index's integrand and on its slope."""
        system = self._system
        total = integral / system.fairness_window
        self._totals[:, :-2], self._bows[:, :-2] = self._totals[:, 1:-1], self._bows[:, 1:-1]
        self._totals[:, -2], self.booked = total, self.booked + total
        self._bows[:, -2] = np.minimum(slope * (system.step**2 / 2 / system.fairness_window), total)
        self._sum_up()

    def unfairness(self) -> float:
        """An upper bound on I now."""
        u = self._depth - self._system.lag
        return float(
            (self._after[:, 0] + (self._totals[:, 0] + self._bows[:, 0] * u) * (1 - u)).max()
        )

    def remaining(self) -> Array:
        """What the past still counts in each index (row) at each coming decision time (column), at most."""
        return self._since

    def allowance(self, horizon: Horizon) -> Array:
        """The right-hand sides (index, row) of the fairness limit."""
        at = horizon.window
        left = self._totals.take(at, 1) * horizon.straight + self._bows.take(at, 1) * horizon.bowed
        return self._system.threshold - self._after.take(at, 1) - left

    def reserve_cap(self, ratio: Array, growth: Array) -> Array:
        """The most that this window may add to each index, if the floor price is to stay possible after it.

        `ratio` bounds the integrand at the floor price in this window, and `growth` its rise per unit of time,
        both at today's demand. docs/guarantee.md has the argument.
        """
        system, swing = self._system, self._system.robust.demand_swing
        ahead = np.arange(1, self._depth + 1) * system.step
        ratios = np.minimum(
            swing * (ratio[:, None] + swing * growth[:, None] * ahead), ratio_ceiling(system)
        )
        reserve = ratios.cumsum(1) / system.lag
        cap = system.threshold - (self._since[:, 1:] + reserve).max(1)
        if (lag := system.lag) < 1:
            # The cap then binds the window's last T_I alone, for which `record` may book up to G lag (2 − lag).
            turnover = system.fastest_drain * system.step
            cap *= math.expm1(turnover * lag) / math.expm1(turnover) / (lag * (2 - lag))
        return cap


def ratio_ceiling(system: System) -> float:
    """The highest dropout ratio that may go on for ever, when whole windows are counted against θ."""
    return system.threshold * system.lag / (math.ceil(system.lag) + 1)
