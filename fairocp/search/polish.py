"""Improving one schedule with Ipopt on the collocation model, and judging it on the plant."""

from dataclasses import dataclass
from typing import Protocol

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.plant.simulator import Plant
from fairocp.problems.problem1_offline import HorizonProblem, elements_for
from fairocp.scenario.system import Case
from fairocp.search.repair import repair
from fairocp.summary import CollocationError

ERROR_THAT_MATTERS = 1e-3
"""The default gap tolerance. A solution further than this from its replay needs a finer mesh."""
REFINEMENTS = 2
"""Each doubles the model, and two cut the error of two Radau points by a factor of 64."""


@dataclass(frozen=True)
class Polished:
    """`plant` is the replay of the repaired solution, and None if Ipopt failed."""

    outcome: ipopt.Outcome
    elements: int
    plant: Plant | None = None
    errors: CollocationError | None = None
    unrepaired: Plant | None = None
    shadow_prices: dict[str, float] | None = None


class Improver(Protocol):
    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished: ...

    def refine(self, polished: Polished) -> bool: ...


class Polisher:
    """Builds the model once for all starts, and again only to refine its mesh."""

    def __init__(self, case: Case, points: int, route: Route) -> None:
        self._case, self._points, self._route = case, points, route
        self._refinements = 0
        self._build(elements_for(case.system))

    def _build(self, elements: int) -> None:
        self._problem = HorizonProblem(self._case, self._points, elements)
        self._solver = ipopt.bind(self._problem.model, self._route, tuning.FROM_A_GOOD_START)

    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished:
        problem, case = self._problem, self._case
        problem.start_from(start)
        outcome = self._solver.solve(iterations=iterations, monitor=monitor)
        if not outcome.has_point:
            return Polished(outcome, problem.mesh.elements)
        replay = Plant.replay(case, *problem.controls())
        return Polished(
            outcome,
            problem.mesh.elements,
            plant=repair(case, replay.price, replay.admission),
            errors=problem.errors(replay),
            unrepaired=replay,
            shadow_prices=problem.shadow_prices(),
        )

    def refine(self, polished: Polished) -> bool:
        """Halve the elements if the error of collocation matters here. Returns whether it did."""
        if self._refinements == REFINEMENTS:
            return False
        plant, unrepaired = polished.plant, polished.unrepaired
        if not (polished.outcome.converged and plant and unrepaired and polished.errors):
            return False
        repair_was_costly = plant.revenue[-1] < (1 - ERROR_THAT_MATTERS) * unrepaired.revenue[-1]
        if polished.errors["revenue"] <= ERROR_THAT_MATTERS and not repair_was_costly:
            return False
        self._refinements += 1
        self._build(2 * polished.elements)
        return True
