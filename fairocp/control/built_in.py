"""Which estimator, policy and safety filter make each built-in controller."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fairocp.backends.names import Route
from fairocp.control.controller import Composed, Policy, SafetyFilter
from fairocp.control.estimators import Estimator
from fairocp.control.fluid.estimators import ByClass, FromAggregates
from fairocp.control.fluid.guard import Extending, Guard
from fairocp.control.fluid.nearest import NearestGuard
from fairocp.control.following import as_planned
from fairocp.control.forecast import Forecaster
from fairocp.control.messages import Controller
from fairocp.control.printed import printed_prices
from fairocp.control.proposing import Proposing
from fairocp.control.tariff import PostedTariff
from fairocp.control.whole.estimators import CountEstimator, CountsByClass, CountsInTotal
from fairocp.control.whole.guard import WholeGuard
from fairocp.control.whole.nearest import NearestWholeGuard
from fairocp.control.whole.pace import Paced
from fairocp.model.system import Case, System
from fairocp.ocp.problem2 import NominalProblem
from fairocp.ocp.problem4 import RobustProblem
from fairocp.plant.fluid import Plant
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from fairocp.control.planner import Spans

Aggregates = FromAggregates | CountsInTotal


def nominal(system: System, route: Route, extending: Extending = None) -> Composed:
    """The paper's controller: the best for one window, with each class in view."""
    estimator: Estimator
    safety: SafetyFilter
    policy = Policy()
    if system.whole:
        estimator = counts = CountsByClass(system)
        safety = WholeGuard(system, counts)
        policy = _one_window(system, counts)
    else:
        estimator = flows = ByClass(system)
        safety = Guard(flows, NominalProblem(system, route), extending)
    return Composed("nominal", system, estimator, policy, safety)


def robust(system: System, route: Route, extending: Extending = None) -> Composed:
    """The same from aggregates."""
    estimator = from_aggregates(system)
    policy = _one_window(system, estimator) if isinstance(estimator, CountsInTotal) else Policy()
    return guarded("robust", system, route, policy, estimator, extending)


def _one_window(system: System, estimator: CountEstimator) -> Policy:
    """One window's revenue hardly shows what a price does to users who see it."""
    return Policy() if system.as_in_paper else Paced(system, estimator)


def from_aggregates(system: System) -> Aggregates:
    return CountsInTotal(system) if system.whole else FromAggregates(system)


def guarded(
    name: str,
    system: System,
    route: Route,
    policy: Policy,
    estimator: Aggregates | None = None,
    extending: Extending = None,
) -> Composed:
    """A policy behind the guarantee that needs only aggregates."""
    estimator = estimator or from_aggregates(system)
    safety: SafetyFilter
    if isinstance(estimator, CountsInTotal):
        safety = WholeGuard(system, estimator)
    else:
        safety = Guard(estimator, RobustProblem(system, route), extending)
    return Composed(name, system, estimator, policy, safety)


def whole_lookahead(
    system: System, forecaster: Forecaster, spans: "Spans", mix_margin: float | None
) -> Composed:
    estimator = CountsInTotal(system, forecaster.demand, mix_margin)
    policy: Policy
    policy = pace = Paced(system, estimator, forecaster)
    if not system.quoted:  # Under a quote, pulses gain nothing.
        from fairocp.control.lookahead import pulses_or  # It needs Numba.

        estimator.reset()
        policy = pulses_or(pace, system, estimator, copy.copy(forecaster), spans)
    return Composed("lookahead", system, estimator, policy, WholeGuard(system, estimator))


def filtered(
    name: str,
    system: System,
    route: Route,
    controller: Controller,
    horizon: float,
    extending: Extending = None,
) -> Composed:
    """Any controller behind that guarantee, and changed as little as may be."""
    system = replace(system, barrier=system.barrier.model_copy(update={"guard": True}))
    policy = Proposing(controller)
    if system.whole:
        counts = CountsInTotal(system)
        return Composed(name, system, counts, policy, NearestWholeGuard(system, counts))
    flows, problem = (
        FromAggregates(system, guesses=False),
        RobustProblem(system, route, nearest=True),
    )
    return Composed(name, system, flows, policy, NearestGuard(flows, problem, extending, horizon))


def printed_tariff(system: System, expected: Case, scenario: Scenario) -> Composed:
    prices = printed_prices(expected, scenario.noise, scenario.tariff)
    schedule = Plant.replay(expected, prices, np.full(len(prices), system.control.admission_max))
    forecast = expected.arrivals if scenario.lookahead.forecast else None
    estimator = CountsInTotal(system, forecast, scenario.lookahead.mix_margin)
    policy = PostedTariff(schedule, as_planned)
    return Composed("tariff", system, estimator, policy, WholeGuard(system, estimator))
