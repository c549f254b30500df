"""Problems 3 and 4: the controller that holds both limits from aggregate measurements alone."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.backends.vertex import Pair
from fairocp.errors import InputError
from fairocp.policies.guarded import Guarded
from fairocp.policies.messages import Decision, Observation
from fairocp.problems.mixes import Mixes, consistent_mixes
from fairocp.problems.problem4_robust import RobustProblem
from fairocp.scenario.system import System


def arrival_bounds(system: System, told: float) -> Pair:
    """The least and the most that the coming K can be."""
    error, margin = system.robust.arrivals_error, system.robust.arrivals_margin
    return max(told * (1 - error) - margin, 0.0), told * (1 + error) + margin


def require_aggregate_measure(system: System, name: str) -> None:
    if system.measure != "aggregate":
        raise InputError(
            f"{name} sees only aggregates, so it cannot hold a fairness.measure that tells classes apart; "
            "use nominal or offline"
        )


class Robust(Guarded):
    name = "robust"
    _problem: RobustProblem

    def __init__(self, system: System, route: Route) -> None:
        require_aggregate_measure(system, self.name)
        super().__init__(system, RobustProblem(system, route), 1)
        self._end_rates = np.column_stack(
            [self._floor_rates, system.dropout_rates(system.control.price_max)]
        )
        self._highest: list[float] = self._end_rates.max(0).tolist()

    def reset(self) -> None:
        super().reset()
        self._arrivals: Pair = (0.0, 0.0)
        self._carried = [math.inf, math.inf]
        """Upper bounds, from past measurements, on the dropout d at the lowest and at the highest price."""
        self._known = np.zeros(len(self._system.classes))
        """Lower bounds, from past measurements, on each class's queue. Only nonlinear dropout needs them."""

    def step(self, observation: Observation) -> Decision:
        system, problem, waiting = self._system, self._problem, observation.waiting
        passed = self._open(observation)
        price = system.control.price_min if self._price is None else self._price
        rates = system.dropout_rates(price)
        explained = self._close_window(observation, rates) if passed else True
        if self._price is None:
            mixes = Mixes(np.eye(len(rates)), True)
        else:
            mixes = consistent_mixes(
                rates, waiting, observation.dropout_rate, system.robust.dropout_error
            )
        explained = explained and mixes.explained
        if not explained:
            self._vouched = False
            self._warn(
                "unexplained",
                "the measurements do not fit the classes or the error bounds in [robust], so the guarantee does "
                "not cover this run; such steps are marked unexplained",
            )

        self._arrivals = least, most = arrival_bounds(system, observation.arrival_rate)
        weight = 1 / max(least, system.demand_floor)
        problem.set_demand(waiting * self._cushion, most * self._cushion)
        extremes = mixes.vertices.min(0) * waiting, mixes.vertices.max(0) * waiting
        if system.linear:
            self._bound_dropouts(mixes, price, rates, waiting, trust_past=explained)
        else:
            self._bound_queues(*extremes, waiting, trust_past=explained)
        problem.weights[:] = weight
        # The ledger will have to assume that the measured dropout was too low, even if it was too high.
        shrink = (1 + system.robust.dropout_error) / (1 - system.robust.dropout_error)
        most_waiting = (waiting + most * system.step) * self._cushion
        dearest = np.array([shrink * weight * self._highest[0]])
        floor_cost = dearest * most_waiting, dearest * (most * self._cushion)
        plan = self._plan(observation)
        price, admission, status = self._decide(most_waiting, floor_cost, shrink, plan)
        if not explained and status not in ("fallback", "rate_limit"):
            status = "unexplained"
        return Decision(price, admission, status, (extremes[0].tolist(), extremes[1].tolist()))

    def _plan(self, observation: Observation) -> Pair | None:
        """Controls not to exceed. `lookahead` has some."""
        return None

    def _close_window(self, observation: Observation, rates: Array) -> bool:
        """Book the last window. Returns whether its arrivals were within their bounds."""
        assert self._admission is not None
        system, (least, most), within = self._system, self._arrivals, True
        if observation.arrived is not None:
            rate = observation.arrived / system.step
            within = least * (1 - 1e-9) <= rate <= most * (1 + 1e-9)
            least = most = rate
        weight = 1 / max(least, system.demand_floor)
        dropped = observation.dropped / (1 - system.robust.dropout_error)
        listed = rates.tolist()
        self._ledger.record(weight * dropped, weight * most * max(listed))
        drain = (self._admission + min(listed)) * system.step
        kept, joined = (
            math.exp(-drain),
            most * system.step * (-math.expm1(-drain) / drain if drain else 1.0),
        )
        self._carried = [
            d * kept + rate * joined for d, rate in zip(self._carried, self._highest, strict=True)
        ]
        if not system.linear:
            self._known = (
                self._known * np.exp(-(rates + self._admission) * system.step) * (1 - 1e-6)
            )
        return within

    def _bound_dropouts(
        self, mixes: Mixes, price: float, rates: Array, waiting: float, trust_past: bool
    ) -> None:
        means = mixes.vertices @ self._end_rates
        bounds, lowest = means.max(0).tolist(), means.min(0).tolist()
        for end, carried in enumerate(self._carried):
            # At price 0 a measurement says nothing, but the backlog's mix changes only as fast as users arrive.
            if trust_past and lowest[end] * waiting <= carried * (1 + 1e-6) < bounds[end] * waiting:
                bounds[end] = carried * (1 + 1e-6) / waiting
        self._carried = [bound * waiting for bound in bounds]
        backlog = bounds[0], float((mixes.vertices @ rates).max()), bounds[1]
        self._problem.set_dropouts(
            price, backlog, (self._highest[0], float(rates.max()), self._highest[1])
        )

    def _bound_queues(self, least: Array, most: Array, waiting: float, trust_past: bool) -> None:
        known = np.maximum(self._known, least)
        fits = trust_past and known.sum() <= waiting * (1 + 1e-9) and (self._known <= most).all()
        self._known = known if fits else least
        self._problem.set_known(self._known * self._cushion)
