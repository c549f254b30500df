"""The controller that holds both limits from aggregate measurements, by Problems 3 and 4."""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.control.estimate import MixEstimate
from fairocp.control.forecast import Persistence
from fairocp.control.guard import Guard, Outlook
from fairocp.control.messages import Decision, Observation, dropout_rate_of
from fairocp.model.controls import Controls
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.ocp.problem3 import ROUNDING, Mixes, consistent_mixes
from fairocp.ocp.problem4 import Knots, RobustProblem

CARRY_ROUNDING = 1e-6
"""A bound that is carried from window to window is loosened by this share, for rounding."""


class Bounds(NamedTuple):
    least: float
    most: float


def arrival_bounds(system: System, told: float) -> Bounds:
    """What the coming K can be."""
    error, margin = system.robust.arrivals_error, system.robust.arrivals_margin
    return Bounds(max(told * (1 - error) - margin, 0.0), told * (1 + error) + margin)


def estimate_bounds(system: System, arrivals: Bounds) -> Bounds:
    """What `arrival_bounds` can come to, for any estimate of a K within these bounds."""
    error, margin = system.robust.arrivals_error, system.robust.arrivals_margin
    lowest_told = max(arrivals.least - margin, 0.0) / (1 + error)
    highest_told = (arrivals.most + margin) / (1 - error)
    return Bounds(
        arrival_bounds(system, lowest_told).least, arrival_bounds(system, highest_told).most
    )


class Robust(Guard):
    name = "robust"
    _problem: RobustProblem
    _seen: Observation

    def __init__(self, system: System, route: Route) -> None:
        super().__init__(system, RobustProblem(system, route), indices=1)
        top_rates = system.dropout_rates(system.control.price_max)
        self._end_rates = np.column_stack(
            [system.dropout_rates(system.control.price_min), top_rates]
        )
        """Each class's dropout rate at the two ends of the range of prices."""
        self._fastest_at_ends: list[float] = self._end_rates.max(0).tolist()

    def reset(self) -> None:
        super().reset()
        self._arrivals = Bounds(0.0, 0.0)
        self._dropout_at_ends = [math.inf, math.inf]
        """Upper bounds, from past measurements, on d at the two ends of the range of prices."""
        self._known = np.zeros(len(self._system.classes))
        """Lower bounds, likewise, on each class's queue. Only nonlinear dropout needs them."""
        self._estimate, self._persistence = MixEstimate(self._system), Persistence()

    @property
    def _looks_ahead(self) -> bool:
        """Whether it needs a best guess at the mix and the demand, beside its bounds on them."""
        return self._system.posting.hold > 1

    def _expected_case(self, initial: Initial, windows: int) -> Case:
        estimate = self._estimate
        system = self._system.of_classes(estimate.classes)
        system = system.starting_at(initial, estimate.waiting(self._seen.waiting))
        arrivals = self._persistence.mean * estimate.split
        return Case.steady(system, arrivals, self._service_rate, windows)

    def step(self, observation: Observation) -> Decision:
        system, problem, waiting = self._system, self._problem, observation.waiting
        dropout_rate = dropout_rate_of(observation)
        passed = self._open(observation)
        price = system.control.price_min if self._price is None else self._price
        rates = system.dropout_rates(price)
        explained = self._close_window(observation, rates) if passed else True
        mixes = self._mixes(waiting, dropout_rate, rates)
        explained = explained and mixes.explained
        if not explained:
            self._known_fair = False
            self._warn(
                "unexplained",
                "the measurements do not fit the classes or the error bounds in [robust], so the "
                "guarantee does not cover this run; such steps are marked unexplained",
            )

        if self._looks_ahead:
            self._update_guesses(observation, passed)
        self._arrivals = arrival_bounds(system, observation.arrival_rate)
        problem.set_demand(waiting * self._cushion, self._arrivals.most * self._cushion)
        least, most = mixes.vertices.min(0) * waiting, mixes.vertices.max(0) * waiting
        if system.linear:
            self._bound_dropouts(mixes, price, rates, waiting, trust_past=explained)
        else:
            self._bound_queues(least, most, waiting, trust_past=explained)
        problem.weights[:] = self._weight(self._arrivals)

        decision = self._decide(self._outlook(waiting), self._plan(observation))
        status = decision.status
        if not explained and status not in ("fallback", "price_cut", "rate_limit"):
            status = "unexplained"
        return Decision(decision.price, decision.admission, status, (least.tolist(), most.tolist()))

    def _update_guesses(self, observation: Observation, passed: bool) -> None:
        if passed:
            assert self._price is not None and self._admission is not None
            self._estimate.update(
                observation, self._price, self._admission, self._seen.arrival_rate
            )
        self._persistence.see(np.array([observation.arrival_rate]))
        self._seen = observation

    def _plan(self, observation: Observation) -> Controls | None:
        """Controls not to exceed. `lookahead` has some."""
        return None

    def _mixes(self, waiting: float, dropout_rate: float, rates: Array) -> Mixes:
        if self._price is None:
            return Mixes(np.eye(len(rates)), True)
        return consistent_mixes(self._system, rates, waiting, dropout_rate)

    def _weight(self, arrivals: Bounds) -> float:
        """The most that one dropout can count."""
        return 1 / max(arrivals.least, self._system.demand_floor)

    def _outlook(self, waiting: float) -> Outlook:
        system, arrivals = self._system, self._arrivals
        # The ledger will have to assume that the measured dropout was too low, even if too high.
        overbooking = (1 + system.robust.dropout_error) / (1 - system.robust.dropout_error)
        most_waiting = (waiting + arrivals.most * system.step) * self._cushion
        # The swing is one of max(K, K_floor), so a K under the floor can rise by any factor.
        swing, floor = system.robust.demand_swing, system.demand_floor
        later = Bounds(arrivals.least / swing, swing * max(arrivals.most, floor))
        # Later windows will be planned and booked from their own estimates, which err anew.
        expected = estimate_bounds(system, later)
        base_cost = np.array([self._weight(expected) * self._base_rates.max()])
        overweighting = self._weight(arrivals) * max(sum(arrivals) / 2, floor)
        return Outlook(
            most_waiting, base_cost, later.most, expected.most, overbooking, overweighting
        )

    def _close_window(self, observation: Observation, rates: Array) -> bool:
        """Book the last window. Returns whether its arrivals were within their bounds."""
        system, arrivals, as_bounded = self._system, self._arrivals, True
        if observation.arrived is not None:
            rate = observation.arrived / system.step
            rounding = ROUNDING * arrivals.most
            as_bounded = arrivals.least - rounding <= rate <= arrivals.most + rounding
            arrivals = Bounds(rate, rate)
        weight = self._weight(arrivals)
        dropped = observation.dropped / (1 - system.robust.dropout_error)
        self._ledger.record(weight * dropped, weight * arrivals.most * max(rates.tolist()))
        self._carry_bounds(rates, arrivals.most)
        return as_bounded

    def _carry_bounds(self, rates: Array, most_arriving: float) -> None:
        """Move what past measurements prove of the backlog on by one window."""
        assert self._admission is not None
        step = self._system.step
        turnover = (self._admission + min(rates.tolist())) * step
        kept = math.exp(-turnover)
        joined = most_arriving * step * (-math.expm1(-turnover) / turnover if turnover else 1.0)
        self._dropout_at_ends = [
            dropout * kept + fastest * joined
            for dropout, fastest in zip(self._dropout_at_ends, self._fastest_at_ends, strict=True)
        ]
        if not self._system.linear:
            left = np.exp(-(rates + self._admission) * step)
            self._known = self._known * left * (1 - CARRY_ROUNDING)

    def _bound_dropouts(
        self, mixes: Mixes, price: float, rates: Array, waiting: float, trust_past: bool
    ) -> None:
        means = mixes.vertices @ self._end_rates
        least, most = means.min(0).tolist(), means.max(0).tolist()
        for end, carried in enumerate(self._dropout_at_ends):
            # At price 0 a measurement says nothing, but the mix changes only as users arrive.
            carried *= 1 + CARRY_ROUNDING
            if trust_past and least[end] * waiting <= carried < most[end] * waiting:
                most[end] = carried / waiting
        self._dropout_at_ends = [mean * waiting for mean in most]

        def knots(at_ends: list[float], at_measured: float) -> Knots:
            at_lowest, at_highest = at_ends
            return Knots(at_lowest, at_measured, at_highest)

        self._problem.set_dropouts(
            price,
            backlog=knots(most, float((mixes.vertices @ rates).max())),
            arrivals=knots(self._fastest_at_ends, float(rates.max())),
        )

    def _bound_queues(self, least: Array, most: Array, waiting: float, trust_past: bool) -> None:
        known = np.maximum(self._known, least)
        fits = known.sum() <= waiting * (1 + ROUNDING) and (self._known <= most).all()
        self._known = known if trust_past and fits else least
        self._problem.set_known(self._known * self._cushion)
