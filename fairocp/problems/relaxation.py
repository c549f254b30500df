"""A linear program whose optimum no admissible policy can beat on the continuous plant.

Within a window, admissions, dropouts and revenue are all the controls times the exposure ∫x. Held
controls are a mixture of the four corners of their box, so we share the exposure among the corners,
and all three become linear. The relaxation lets those shares be anything. What is left are the
balances of users and the two limits. docs/bound.md derives every row.

The program has no units: users are counted in μ* T_d, time in windows and prices in p_max.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import NumericValue
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.backends.garbage import without_gc
from fairocp.problems import reach
from fairocp.problems.class_ratios import surplus_factors
from fairocp.problems.envelope import dropout_envelopes
from fairocp.scenario.system import TOLERANCE, Case

SERIES_BELOW = 1e-3
"""Below this turnover the formula for ω cancels, and its series, which errs upwards, takes over."""
TRACE = 1e-12
"""Exposure added to each corner, so that a window with nobody in it still has mean controls."""


class Corner(NamedTuple):
    """A corner of a window's box of controls. Each is 1 at its highest and 0 at its lowest."""

    price: int
    admission: int


CORNERS = [Corner(price, admission) for price in (0, 1) for admission in (0, 1)]

ByPrice = tuple[float, float]
"""A quantity at a window's lowest price and at its highest."""


def late_weight(turnover: float) -> float:
    """ω in ∫x = T_d ((1 − ω) x_start + ω x_end), where `turnover` is (f + α) T_d."""
    if turnover < SERIES_BELOW:
        return 0.5 + turnover / 12
    return 1 / -math.expm1(-turnover) - 1 / turnover


def _least_late_share(turnover: float, fraction: float) -> float:
    """The least share of a window's dropouts that falls in the last `fraction` of the window."""
    # This is expm1(turnover × fraction) / expm1(turnover), in a form that cannot overflow.
    decayed = math.exp(-turnover * (1 - fraction))
    return decayed * fraction * float(exprel(-turnover * fraction) / exprel(-turnover))


class Relaxation:
    """The Pyomo `model`, whose objective is in units of `money`.

    All classes meet the same controls, so a bound x_i ≥ ρ x_j holds at each corner. To save those
    rows, `model.surplus[k, i, corner]` is the exposure of class i in window k less ρ times that of
    class j. `exposure`, `admitted`, `dropped` and `revenue` are the linear terms made from it.
    """

    @without_gc
    def __init__(self, case: Case) -> None:
        system = case.system
        self.case = case
        self.users = system.service_scale * system.step
        self.money = self.users * system.control.price_max
        self.reach = reach.reach(case)
        self.model = pyo.ConcreteModel("relaxation")

        self._windows = range(case.windows)
        self._classes = range(len(system.classes))
        self._turnovers = reach.drains(system).fastest * system.step
        self._admissions = (self.reach.admissions * system.step).tolist()
        self._factors = surplus_factors(case)
        # A queue moves one way within a window, so it is longest at one of the ends.
        high = self.reach.high / self.users
        self._most_exposure = np.maximum(high[:-1], high[1:]).tolist()

        self._define_surplus()
        self.model.rows = pyo.ConstraintList()
        self._dropped = self._define_dropouts()
        self._define_demand()
        self._define_service()
        self._define_fairness()
        self._define_objective()

    def exposure(self, k: int, i: int) -> NumericValue:
        """∫ x_i over window k."""
        return self._over_corners(k, i, (1.0, 1.0))

    def admitted(self, k: int, i: int) -> NumericValue:
        """∫ α x_i over window k."""
        admission = self._admissions[k]
        return self._over_corners(k, i, (admission, admission), admitting=True)

    def dropped(self, k: int, i: int) -> NumericValue:
        """∫ f_i x_i over window k."""
        return self._dropped[k][i]

    def revenue(self, k: int, i: int) -> NumericValue:
        """∫ p α x_i over window k."""
        control = self.case.system.control
        lowest = control.price_min / control.price_max
        highest = float(self.reach.prices[k]) / control.price_max
        admission = self._admissions[k]
        return self._over_corners(k, i, (admission * lowest, admission * highest), admitting=True)

    def _over_corners(
        self, k: int, i: int, weights: ByPrice, *, admitting: bool = False
    ) -> NumericValue:
        """Σ weight × exposure of class i in window k, over all corners or the `admitting` ones."""
        surplus = self.model.surplus
        return sum(
            weights[corner.price] * factors[k] * surplus[k, j, corner.price, corner.admission]
            for corner in CORNERS
            if weights[corner.price] and (corner.admission or not admitting)
            for j, factors in self._factors[i].items()
            if factors[k]
        )

    def _define_surplus(self) -> None:
        self.model.surplus = pyo.Var(
            self._windows,
            self._classes,
            [tuple(corner) for corner in CORNERS],
            bounds=lambda _, k, i, *corner: (0, self._most_exposure[k][i]),
        )

    def _define_dropouts(self) -> list[list[NumericValue]]:
        """The dropouts by window and class: exact if f is linear, or else within its envelope."""
        system, model = self.case.system, self.model

        def per_window(price: float) -> list[float]:
            return (system.dropout_rates(price) * system.step).tolist()

        least = per_window(system.control.price_min)
        most = [per_window(price) for price in self.reach.prices]
        if system.linear:
            return [
                [self._over_corners(k, i, (least[i], most[k][i])) for i in self._classes]
                for k in self._windows
            ]
        model.dropped = pyo.Var(
            self._windows,
            self._classes,
            bounds=lambda _, k, i: (0, most[k][i] * self._most_exposure[k][i]),
        )
        self._define_envelopes()
        return [[model.dropped[k, i] for i in self._classes] for k in self._windows]

    def _define_envelopes(self) -> None:
        system, model = self.case.system, self.model
        control = system.control
        price_range = control.price_max - control.price_min or 1
        highest = ((self.reach.prices - control.price_min) / price_range).tolist()
        for i, envelope in enumerate(dropout_envelopes(system)):
            for k, side in product(self._windows, envelope):
                at_lowest = side.constant * system.step
                at_highest = (side.price * highest[k] + side.constant) * system.step
                line = self._over_corners(k, i, (at_lowest, at_highest))
                model.rows.add(line + side.rate * model.dropped[k, i] <= 0)

    def _define_demand(self) -> None:
        """Each class's balance, and how far its exposure can be from the trapezoid rule."""
        case, model = self.case, self.model
        low = (self.reach.low / self.users).tolist()
        high = (self.reach.high / self.users).tolist()
        model.waiting = pyo.Var(
            range(case.windows + 1),
            self._classes,
            bounds=lambda _, k, i: (low[k][i], high[k][i]),
        )
        arrivals = (case.arrivals * case.system.step / self.users).tolist()
        for i in self._classes:
            bend = late_weight(float(self._turnovers[i])) - 0.5
            for k in self._windows:
                start, end = model.waiting[k, i], model.waiting[k + 1, i]
                arrived = arrivals[k][i]
                model.rows.add(end - start + self.dropped(k, i) + self.admitted(k, i) == arrived)
                over_trapezoid = self.exposure(k, i) - 0.5 * start - 0.5 * end
                model.rows.add(over_trapezoid <= bend * arrived)
                model.rows.add(over_trapezoid + bend * (start - end) >= -bend * arrived)

    def _define_service(self) -> None:
        """The service queue's balance. What is served is under both pieces of μ."""
        case, system, model = self.case, self.case.system, self.model
        capacity = reach.longest_queue(system) / self.users
        most_served = (reach.most_served(case) / self.users).tolist()
        model.queue = pyo.Var(range(1, case.windows + 1), bounds=(0, capacity))
        model.served = pyo.Var(self._windows, bounds=lambda _, k: (0, most_served[k]))
        queue = [system.initial.queue / self.users, *model.queue.values()]
        # At most this share of a window's admissions has arrived, on average over the window.
        early = late_weight(float(self._turnovers.max()))
        for k, law in enumerate(reach.service_laws(case)):
            start, end, served = queue[k], queue[k + 1], model.served[k]
            admitted = sum(self.admitted(k, i) for i in self._classes)
            model.rows.add(end - start - admitted + served == 0)
            most_mean_queue = start + early * (end - start + served)
            model.rows.add(served - law.slope * most_mean_queue <= 0)

    def _define_fairness(self) -> None:
        """`model.unfairness[k, m]` is the least that index m can be when window k ends.

        It leaves out the initial unfairness, and is multiplied by T_I / T_d.
        """
        system, model = self.case.system, self.model
        indices = range(len(system.support) if math.isfinite(system.threshold) else 0)
        budget = (system.threshold + TOLERANCE) * system.lag

        def allowed(_: pyo.Block, k: int, m: int) -> tuple[float, float]:
            inherited = system.initial.unfairness * max(system.lag - k - 1, 0)
            return 0, budget - inherited

        model.unfairness = pyo.Var(self._windows, indices, bounds=allowed)
        weights = (self.case.weights * self.users / system.step).tolist()
        # The fairness window covers `whole` decision windows, and the end of one more.
        whole = math.floor(system.lag)
        tail = _least_late_share(float(self._turnovers.max()), system.lag - whole)
        # The share of a window's dropouts that comes to count, or ceases to, so many windows later.
        changes = {0: 1.0, whole: tail - 1} if whole else {0: tail}
        changes[whole + 1] = -tail
        for m in indices:
            added = [
                sum(weights[k][m][i] * self.dropped(k, i) for i in system.support[m])
                for k in self._windows
            ]
            for k in self._windows:
                change = sum(
                    share * added[k - age] for age, share in changes.items() if share and age <= k
                )
                before = model.unfairness[k - 1, m] if k else 0
                model.rows.add(model.unfairness[k, m] - before - change == 0)

    def _define_objective(self) -> None:
        revenue = sum(self.revenue(k, i) for k, i in product(self._windows, self._classes))
        system, costs = self.case.system, self.case.system.costs
        waiting = costs.waiting * system.step / system.control.price_max
        dropout = costs.dropout / system.control.price_max
        for k, i in product(self._windows, self._classes) if waiting or dropout else ():
            revenue -= waiting * self.exposure(k, i) + dropout * self.dropped(k, i)
        self.model.objective = pyo.Objective(expr=revenue, sense=pyo.maximize)

    @property
    def boxed_in(self) -> bool:
        """Whether the limits narrow any window's controls, which the duals cannot see."""
        control = self.case.system.control
        return bool(
            self.reach.prices.min() < control.price_max
            or self.reach.admissions.min() < control.admission_max
        )

    def shadow_prices(self, gain: Callable[[pyo.Var], float]) -> dict[str, float]:
        """d bound / d limit, given the objective's `gain` from a Var's upper bounds."""
        return {
            "capacity": gain(self.model.queue) * self.money / self.users,
            "fairness": gain(self.model.unfairness) * self.money * self.case.system.lag,
        }

    def controls(self) -> tuple[Array, Array]:
        """The mean price and admission rate of each window, in the solution that is loaded."""
        values = np.array([variable.value or 0.0 for variable in self.model.surplus.values()])
        surplus = values.reshape(self.case.windows, len(self._classes), 2, 2).clip(0)
        # The exposure of all classes, by window, price corner and admission corner.
        exposure = np.full((self.case.windows, 2, 2), TRACE)
        for of_class in self._factors:
            for j, factors in of_class.items():
                exposure += np.array(factors)[:, None, None] * surplus[:, j]
        admitting = exposure[:, :, 1]
        price_share = admitting[:, 1] / admitting.sum(1)
        admission_share = admitting.sum(1) / exposure.sum((1, 2))
        lowest = self.case.system.control.price_min
        prices = lowest + price_share * (self.reach.prices - lowest)
        return prices, admission_share * self.reach.admissions
