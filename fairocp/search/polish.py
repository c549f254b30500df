"""Improving one schedule with Ipopt on the collocation model, and judging it on the plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Options, Route
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.problems.problem1_offline import HorizonProblem, elements_for
from fairocp.scenario.system import Case
from fairocp.search.repair import faults, limits_broken, repair
from fairocp.summary import CollocationError

ERROR_THAT_MATTERS = 1e-3
"""The default gap tolerance. A solution further than this from its replay needs a finer mesh."""
REFINEMENTS = 2
"""Each doubles the model, and two cut the error of two Radau points by a factor of 64."""
DRAWINGS_IN, DRAW_IN_GROWTH = 5, 1.5
"""A bound is drawn in by more than its breach, and by more again at each of a few tries."""
ADMISSION_ITERATIONS = 80
"""With prices on levels Ipopt converges well within this, unless those prices are infeasible."""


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

    def __init__(
        self, case: Case, points: int, route: Route, options: Options = tuning.FROM_A_GOOD_START
    ) -> None:
        self._case, self._points, self._route, self._options = case, points, route, options
        self._refinements = 0
        self._build(elements_for(case.system))

    def _build(self, elements: int) -> None:
        self._problem = HorizonProblem(self._case, self._points, elements)
        self._solver = ipopt.bind(self._problem.model, self._route, self._options)

    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished:
        problem, case = self._problem, self._case
        problem.start_from(start)
        if case.system.posting.levels:
            outcome = self._solve_for_admissions(iterations, monitor)
        else:
            outcome = self._solver.solve(iterations=iterations, monitor=monitor)
        if not outcome.has_point:
            return Polished(outcome, problem.mesh.elements)
        replay = Plant.replay(case, *problem.postable_controls())
        # A repair is stricter than the judge, and would drop a whole level for a hair.
        stands = case.system.posting.levels and not faults(replay)
        return Polished(
            outcome,
            problem.mesh.elements,
            plant=replay if stands else repair(case, replay.price, replay.admission),
            errors=problem.errors(replay),
            unrepaired=replay,
            shadow_prices=problem.shadow_prices(),
        )

    def _solve_for_admissions(
        self, iterations: int | None, monitor: ipopt.Monitor
    ) -> ipopt.Outcome:
        """A repair would cost a whole level, so the limits are drawn in until the replay holds."""
        problem, limits = self._problem, ("capacity", "fairness")
        allowed = min(iterations or ADMISSION_ITERATIONS, ADMISSION_ITERATIONS)
        outcomes = []
        with problem.prices_on_levels(), problem.limits_restored():
            for attempt in range(1, DRAWINGS_IN + 1):
                outcomes.append(self._solver.solve(iterations=allowed, monitor=monitor))
                if not outcomes[-1].converged:
                    break
                replay = Plant.replay(self._case, *problem.controls())
                if not draw_in_limits(problem, replay, limits, DRAW_IN_GROWTH**attempt):
                    break
        return together(outcomes)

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


def draw_in_limits(
    problem: HorizonProblem, replay: Plant, limits: Sequence[str], boost: float
) -> bool:
    """Tighten these limits by `boost` times the replay's breach. Returns whether there was one."""
    broken = [limit for limit in limits_broken(replay) if limit in limits]
    queue = unfairness = 0.0
    if "capacity" in broken:
        queue = float(peaks.queue_peaks(replay).max()) - replay.system.capacity
    if "fairness" in broken:
        unfairness = float(peaks.unfairness_peaks(replay).max()) - replay.system.threshold
    problem.draw_in(boost * queue, boost * unfairness)
    return bool(broken)


def together(outcomes: Sequence[ipopt.Outcome]) -> ipopt.Outcome:
    """The last of several solves, with the iterations and the seconds of all."""
    return replace(
        outcomes[-1],
        iterations=sum(outcome.iterations or 0 for outcome in outcomes),
        seconds=sum(outcome.seconds for outcome in outcomes),
    )
