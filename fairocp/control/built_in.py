"""Which estimator, policy and safety filter make each built-in controller."""

from fairocp.backends.names import Route
from fairocp.control.controller import Composed, Policy, SafetyFilter
from fairocp.control.estimators import Estimator
from fairocp.control.fluid.estimators import ByClass, FromAggregates
from fairocp.control.fluid.guard import Guard
from fairocp.control.whole.estimators import CountsByClass, CountsInTotal
from fairocp.control.whole.guard import WholeGuard
from fairocp.model.system import System
from fairocp.ocp.problem2 import NominalProblem
from fairocp.ocp.problem4 import RobustProblem

Aggregates = FromAggregates | CountsInTotal


def nominal(system: System, route: Route) -> Composed:
    """The paper's controller: the best for one window, with each class in view."""
    estimator: Estimator
    safety: SafetyFilter
    if system.whole:
        estimator = counts = CountsByClass(system)
        safety = WholeGuard(system, counts)
    else:
        estimator = flows = ByClass(system)
        safety = Guard(system, flows, NominalProblem(system, route))
    return Composed("nominal", system, estimator, Policy(), safety)


def from_aggregates(system: System, *, guesses: bool = False) -> Aggregates:
    return CountsInTotal(system) if system.whole else FromAggregates(system, guesses=guesses)


def guarded(
    name: str, system: System, route: Route, policy: Policy, estimator: Aggregates | None = None
) -> Composed:
    """A policy behind the guarantee that needs only aggregates. With no policy, it is `robust`."""
    estimator = estimator or from_aggregates(system)
    safety: SafetyFilter
    if isinstance(estimator, CountsInTotal):
        safety = WholeGuard(system, estimator)
    else:
        safety = Guard(system, estimator, RobustProblem(system, route))
    return Composed(name, system, estimator, policy, safety)
