"""A linear relaxation whose optimum no admissible policy can beat on the continuous plant.

docs/bound.md derives every row. Users are counted in units of μ* T_d, time in windows and prices in p_max.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy.spatial import ConvexHull

from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.problems import reach
from fairocp.scenario.system import TOLERANCE, Case, System

CORNERS = list(product((0, 1), (0, 1)))
"""Of the control box: (price at its highest?, gate fully open?)."""


def _late_weight(turnover: float) -> float:
    """ω in ∫x = T_d ((1 − ω) x_start + ω x_end), for a queue that turns over this often in the window."""
    return 0.5 + turnover / 12 if turnover < 1e-3 else 1 / -math.expm1(-turnover) - 1 / turnover


def _envelopes(system: System) -> list[list[tuple[float, float, float]]]:
    """For each class the half-planes a s + b f + c ≤ 0 that hold its dropout curve, with s ∈ [0, 1] the price.

    A curve that never falls lies within the boxes between neighbouring samples, so within their hull.
    """
    _, table = system.dropout_table(2001)
    at = np.linspace(0, 1, len(table))
    envelopes = []
    for rates in table.T:
        points = np.column_stack([np.r_[at[:-1], at[1:]], np.r_[rates[1:], rates[:-1]]])
        normals = [
            (-slope * side, side) for side in (1.0, -1.0) for slope in _hull_slopes(at, rates)
        ]
        envelopes.append([(a, b, -float((points @ (a, b)).max())) for a, b in normals])
    return envelopes


def _hull_slopes(at: Array, rates: Array) -> list[float]:
    """A few slopes along the curve, and those of the two longest edges of its hull."""
    slopes = list(np.diff(rates[::250]) / np.diff(at[::250]))
    if np.ptp(slopes) > 1e-9:
        corners = ConvexHull(np.column_stack([at, rates]), qhull_options="QJ").vertices
        edges = sorted(pairwise([*corners, corners[0]]), key=lambda edge: -abs(edge[0] - edge[1]))[
            :2
        ]
        slopes += [(rates[a] - rates[b]) / (at[a] - at[b]) for a, b in edges]
    return sorted({0.0, *(round(float(slope), 9) for slope in slopes)})


class Relaxation:
    """The Pyomo `model`. The exposure ∫x_i of each window is shared among the corners of its box of controls.

    All classes meet the same controls, so a bound x_i ≥ ρ x_j holds at each corner. To save those rows,
    `model.surplus[k, i, corner]` is the exposure of class i less ρ times that of j.
    """

    @without_gc
    def __init__(self, case: Case) -> None:
        self.case, system = case, case.system
        self.users = system.peak_service * system.step
        self.money = self.users * system.control.price_max
        self.model = model = pyo.ConcreteModel("relaxation")
        self._windows, self._classes = range(case.windows), range(len(system.classes))
        self._turnover = reach.drains(case)[1] * system.step
        self._reach = reach.reach(case)
        self._gates = (self._reach.admissions * system.step).tolist()
        self._low, self._high = self._reach.low / self.users, self._reach.high / self.users
        self._most = np.maximum(self._high[:-1], self._high[1:])
        most = self._most.tolist()
        model.surplus = pyo.Var(
            self._windows, self._classes, CORNERS, bounds=lambda _, k, i, *c: (0, most[k][i])
        )
        model.rows = pyo.ConstraintList()
        self._parts = reach.exposure_parts(case)
        self._dropped = self._define_dropouts()
        self._define_demand()
        self._define_service()
        self._define_fairness()
        cheap, dear = (
            system.control.price_min / system.control.price_max,
            self._reach.prices / system.control.price_max,
        )
        paid = [
            [0, gate * cheap, 0, gate * price]
            for gate, price in zip(self._gates, dear.tolist(), strict=True)
        ]
        revenue = sum(self._share(k, i, paid[k]) for k, i in product(self._windows, self._classes))
        model.objective = pyo.Objective(expr=revenue, sense=pyo.maximize)

    def _share(self, k: int, i: int, weights: Sequence[float]) -> Any:
        """Σ over the corners of weight × the exposure of class i in window k."""
        surplus = self.model.surplus
        return sum(
            weight * ratios[k] * surplus[k, j, dear, gate]
            for weight, (dear, gate) in zip(weights, CORNERS, strict=True)
            for j, ratios in self._parts[i].items()
            if weight and ratios[k]
        )

    def _admitted(self, k: int, i: int) -> Any:
        return self._share(k, i, [0, self._gates[k], 0, self._gates[k]])

    def _define_dropouts(self) -> list[list[Any]]:
        """Returns ∫ f_i x_i for each window and class."""
        system, model = self.case.system, self.model
        control = system.control
        cheap = (system.dropout_rates(control.price_min) * system.step).tolist()
        dear = [
            (system.dropout_rates(price) * system.step).tolist() for price in self._reach.prices
        ]
        if system.linear:
            return [
                [
                    self._share(k, i, [cheap[i], cheap[i], dear[k][i], dear[k][i]])
                    for i in self._classes
                ]
                for k in self._windows
            ]
        model.dropped = pyo.Var(
            self._windows, self._classes, bounds=lambda _, k, i: (0, dear[k][i] * self._most[k, i])
        )
        tops = (
            (self._reach.prices - control.price_min) / (control.price_max - control.price_min or 1)
        ).tolist()
        for i, envelope in enumerate(_envelopes(system)):
            for k, (a, b, c) in product(self._windows, envelope):
                priced = self._share(
                    k, i, [(a * tops[k] * top + c) * system.step for top, _ in CORNERS]
                )
                model.rows.add(priced + b * model.dropped[k, i] <= 0)
        return [[model.dropped[k, i] for i in self._classes] for k in self._windows]

    def _define_demand(self) -> None:
        model, low, high = self.model, self._low.tolist(), self._high.tolist()
        model.waiting = x = pyo.Var(
            range(self.case.windows + 1),
            self._classes,
            bounds=lambda _, k, i: (low[k][i], high[k][i]),
        )
        arrived = (self.case.arrivals * self.case.system.step / self.users).tolist()
        for i in self._classes:
            bend = _late_weight(float(self._turnover[i])) - 0.5
            for k in self._windows:
                model.rows.add(
                    x[k + 1, i] - x[k, i] + self._dropped[k][i] + self._admitted(k, i)
                    == arrived[k][i]
                )
                over_trapezoid = self._share(k, i, [1.0] * 4) - 0.5 * x[k, i] - 0.5 * x[k + 1, i]
                model.rows.add(over_trapezoid <= bend * arrived[k][i])
                model.rows.add(
                    over_trapezoid + bend * (x[k, i] - x[k + 1, i]) >= -bend * arrived[k][i]
                )

    def _define_service(self) -> None:
        case, system, model = self.case, self.case.system, self.model
        capacity = system.capacity * (1 + TOLERANCE) / self.users
        model.queue = pyo.Var(range(1, case.windows + 1), bounds=(0, capacity))
        q = [system.initial.queue / self.users, *model.queue.values()]
        most, early = (
            (reach.most_served(case) / self.users).tolist(),
            _late_weight(float(self._turnover.max())),
        )
        model.served = served = pyo.Var(self._windows, bounds=lambda _, k: (0, most[k]))
        for k, fade in enumerate(
            (case.service_rates * system.step / system.critical_queue).tolist()
        ):
            model.rows.add(
                q[k + 1] - q[k] - sum(self._admitted(k, i) for i in self._classes) + served[k] == 0
            )
            model.rows.add(served[k] - fade * (q[k] + early * (q[k + 1] - q[k] + served[k])) <= 0)

    def _define_fairness(self) -> None:
        """`unfairness` is the least that I can be at a decision time, less the initial part, times T_I / T_d."""
        case, system, model = self.case, self.case.system, self.model
        indices = range(len(system.support) if math.isfinite(system.threshold) else 0)
        budget, whole = (system.threshold + TOLERANCE) * system.lag, math.floor(system.lag)
        model.unfairness = level = pyo.Var(
            self._windows,
            indices,
            bounds=lambda _, k, m: (
                0,
                budget - system.initial.unfairness * max(system.lag - k - 1, 0),
            ),
        )
        weights = (case.weights * self.users / system.step).tolist()
        turnover = float(self._turnover.max())
        tail = math.expm1(turnover * (system.lag - whole)) / math.expm1(turnover)
        for m in indices:
            added = [
                sum(weights[k][m][i] * self._dropped[k][i] for i in system.support[m])
                for k in self._windows
            ]
            for k in self._windows:
                shares = (k - whole, 1 - tail), (k - whole - 1, tail)
                forgotten = sum(
                    share * added[then] for then, share in shares if share and then >= 0
                )
                model.rows.add(
                    level[k, m] - (level[k - 1, m] if k else 0) - added[k] + forgotten == 0
                )

    @property
    def boxed_in(self) -> bool:
        """Whether the limits narrow any window's controls, which the duals cannot see."""
        control, found = self.case.system.control, self._reach
        return bool(
            found.prices.min() < control.price_max or found.admissions.min() < control.admission_max
        )

    def shadow_prices(self, gain: Callable[[Any], float]) -> dict[str, float]:
        """d bound / d limit, given what the objective gains for each unit more on a Var's upper bounds."""
        return {
            "capacity": gain(self.model.queue) * self.money / self.users,
            "fairness": gain(self.model.unfairness) * self.money * self.case.system.lag,
        }

    def controls(self) -> tuple[Array, Array]:
        """The solution's mean price and admission rate in each window."""
        control = self.case.system.control
        values = np.array([variable.value or 0.0 for variable in self.model.surplus.values()])
        surplus = values.reshape(self.case.windows, -1, 2, 2).clip(0)
        terms = (
            np.array(ratios)[:, None, None] * surplus[:, j]
            for part in self._parts
            for j, ratios in part.items()
        )
        mass = sum(terms, np.full((1, 2, 2), 1e-12))
        dear = mass[:, 1, 1] / mass[:, :, 1].sum(1)
        gate = mass[:, :, 1].sum(1) / mass.sum((1, 2))
        return control.price_min + dear * (
            self._reach.prices - control.price_min
        ), gate * self._reach.admissions
