"""A linear relaxation whose optimum no admissible policy can beat on the continuous plant.

docs/bound.md derives every row. Users are counted in units of μ* T_d, time in windows and prices in p_max.
"""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy.spatial import ConvexHull

from fairocp.arrays import Array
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
        normals = [(-slope * side, side) for side in (1.0, -1.0) for slope in _hull_slopes(at, rates)]
        envelopes.append([(a, b, -float((points @ (a, b)).max())) for a, b in normals])
    return envelopes


def _hull_slopes(at: Array, rates: Array) -> list[float]:
    """A few slopes along the curve, and those of the two longest edges of its hull."""
    slopes = list(np.diff(rates[::250]) / np.diff(at[::250]))
    if np.ptp(slopes) > 1e-9:
        corners = ConvexHull(np.column_stack([at, rates]), qhull_options="QJ").vertices
        edges = sorted(pairwise([*corners, corners[0]]), key=lambda edge: -abs(edge[0] - edge[1]))[:2]
        slopes += [(rates[a] - rates[b]) / (at[a] - at[b]) for a, b in edges]
    return sorted({0.0, *(round(float(slope), 9) for slope in slopes)})


class Relaxation:
    """The Pyomo `model`. `exposure[k, i, corner]` is ∫x_i over window k, shared among the control box's corners."""

    def __init__(self, case: Case) -> None:
        self.case, system = case, case.system
        self.users = system.peak_service * system.step
        self.money = self.users * system.control.price_max
        self.model = model = pyo.ConcreteModel("relaxation")
        self._windows, self._classes = range(case.windows), range(len(system.classes))
        self._turnover = reach.drains(case)[1] * system.step
        self._low, self._high = (bound / self.users for bound in reach.waiting_bounds(case))
        self._most = np.maximum(self._high[:-1], self._high[1:]) + case.arrivals * system.step / self.users
        most = self._most.tolist()
        model.exposure = pyo.Var(self._windows, self._classes, CORNERS, bounds=lambda _, k, i, *c: (0, most[k][i]))
        self._gate = system.control.admission_max * system.step
        model.rows = pyo.ConstraintList()
        self._dropped = self._define_dropouts()
        self._define_demand()
        self._define_service()
        self._define_fairness()
        self._define_shared_controls()
        prices = system.control.price_min / system.control.price_max, 1.0
        paid = (
            self._gate * prices[dear] * model.exposure[k, i, dear, 1]
            for k, i, dear in product(self._windows, self._classes, (0, 1))
        )
        model.objective = pyo.Objective(expr=sum(paid), sense=pyo.maximize)

    def _share(self, k: int, i: int, weight: Any) -> Any:
        """Σ over the corners of weight(dear, open) × exposure."""
        return sum(w * self.model.exposure[k, i, c] for c in CORNERS if (w := weight(*c)))

    def _admitted(self, k: int, i: int) -> Any:
        return self._share(k, i, lambda _, gate: gate * self._gate)

    def _define_dropouts(self) -> Any:
        """Returns the function that gives ∫ f_i x_i over a window."""
        system, model = self.case.system, self.model
        ends = (system.dropout_table(2)[1] * system.step).tolist()
        if system.linear:
            return lambda k, i: self._share(k, i, lambda dear, _: ends[dear][i])
        model.dropped = pyo.Var(self._windows, self._classes, bounds=lambda _, k, i: (0, ends[1][i] * self._most[k, i]))
        for i, envelope in enumerate(_envelopes(system)):
            for k, (a, b, c) in product(self._windows, envelope):
                priced = self._share(k, i, lambda dear, _, a=a, c=c: (a * dear + c) * system.step)
                model.rows.add(priced + b * model.dropped[k, i] <= 0)
        return lambda k, i: model.dropped[k, i]

    def _define_demand(self) -> None:
        model, low, high = self.model, self._low.tolist(), self._high.tolist()
        model.waiting = x = pyo.Var(
            range(self.case.windows + 1), self._classes, bounds=lambda _, k, i: (low[k][i], high[k][i])
        )
        arrived = (self.case.arrivals * self.case.system.step / self.users).tolist()
        for i in self._classes:
            bend = _late_weight(float(self._turnover[i])) - 0.5
            for k in self._windows:
                left = self._dropped(k, i) + self._admitted(k, i)
                surplus = self._share(k, i, lambda *_: 1.0) - 0.5 * x[k, i] - 0.5 * x[k + 1, i]
                model.rows.add(x[k + 1, i] - x[k, i] + left == arrived[k][i])
                model.rows.add(surplus <= bend * arrived[k][i])
                model.rows.add(surplus + bend * left >= 0)

    def _define_service(self) -> None:
        case, system, model = self.case, self.case.system, self.model
        capacity, start = system.capacity * (1 + TOLERANCE) / self.users, system.initial.queue / self.users
        model.queue = q = pyo.Var(
            range(case.windows + 1), bounds=lambda _, k: (0, 2 * capacity) if k else (start, start)
        )
        model.capacity = pyo.Constraint(range(1, case.windows + 1), rule=lambda _, k: q[k] <= capacity)
        most, early = (
            (reach.most_served(case) / self.users).tolist(),
            _late_weight(float(self._turnover.max())),
        )
        model.served = served = pyo.Var(self._windows, bounds=lambda _, k: (0, most[k]))
        for k, fade in enumerate((case.service_rates * system.step / system.critical_queue).tolist()):
            admitted = sum(self._admitted(k, i) for i in self._classes)
            model.rows.add(q[k + 1] - q[k] - admitted + served[k] == 0)
            model.rows.add(served[k] - fade * (q[k] + early * admitted) <= 0)

    def _define_fairness(self) -> None:
        """`spent` is in units of what one window adds to I at a dropout ratio of 1."""
        case, system, model = self.case, self.case.system, self.model
        indices = range(len(system.support))
        model.fairness = pyo.Constraint(range(1, case.windows + 1), indices)
        if not math.isfinite(system.threshold):
            return
        budget, whole = (system.threshold + TOLERANCE) * system.lag, math.floor(system.lag)
        weights = (case.weights * self.users / system.step).tolist()
        turnover = float(self._turnover.max())
        tail = math.expm1(turnover * (system.lag - whole)) / math.expm1(turnover)
        most = (case.weights * self.users * self._most[:, None]).sum(2).cumsum(0)
        model.spent = spent = pyo.Var(
            range(case.windows + 1), indices, bounds=lambda _, k, m: (0, most[k - 1, m] if k else 0)
        )
        for k, m in product(range(1, case.windows + 1), indices):
            added = sum(weights[k - 1][m][i] * self._dropped(k - 1, i) for i in system.support[m])
            model.rows.add(spent[k, m] - spent[k - 1, m] - added == 0)
            before = (1 - tail) * spent[max(k - whole, 0), m] + tail * spent[max(k - whole - 1, 0), m]
            model.fairness[k, m] = spent[k, m] - before <= budget - system.initial.unfairness * max(system.lag - k, 0)

    def _define_shared_controls(self) -> None:
        """All classes meet the same controls, so a bound on the ratio of two queues holds at each corner."""
        system, exposure = self.case.system, self.model.exposure
        if not system.linear:
            return
        ends = system.dropout_table(2)[1]
        for steady, fickle in pairwise(np.lexsort(ends).tolist()):
            if ends[0, steady] <= ends[0, fickle]:
                for k, ratio in enumerate(reach.ratio_floors(self.case, steady, fickle).tolist()):
                    for corner in CORNERS if ratio > 1e-6 else ():
                        self.model.rows.add(exposure[k, steady, corner] - ratio * exposure[k, fickle, corner] >= 0)

    def controls(self) -> tuple[Array, Array]:
        """The solution's mean price and admission rate in each window."""
        control = self.case.system.control
        values = np.array([variable.value or 0.0 for variable in self.model.exposure.values()])
        mass = values.reshape(self.case.windows, -1, 2, 2).sum(1).clip(0) + 1e-12
        dear = mass[:, 1, 1] / mass[:, :, 1].sum(1)
        gate = mass[:, :, 1].sum(1) / mass.sum((1, 2))
        return control.price_min + dear * (control.price_max - control.price_min), gate * control.admission_max
