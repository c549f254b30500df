"""Improving one schedule with Ipopt, whole or in stretches, and replaying it on the plant."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyomo.core as pyo

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Options, Route
from fairocp.model.system import Case
from fairocp.ocp.problem1 import HorizonProblem, elements_for
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults, limits_broken
from fairocp.search.partway import Partway
from fairocp.search.repair import repair
from fairocp.summary import CollocationError

ERROR_THAT_MATTERS = 1e-3
"""The default gap tolerance. A solution further than this from its replay needs a finer mesh."""
REFINEMENTS = 2
"""Each doubles the model, and two cut the error of two Radau points by a factor of 64."""
DRAWINGS_IN, DRAW_IN_GROWTH = 5, 1.5
"""A bound is drawn in by more than its breach, and by more again at each of a few tries."""
ADMISSION_ITERATIONS = 80
"""With prices on levels Ipopt converges well within this, unless those prices are infeasible."""

SIZE = 1200
"""Windows times classes in a stretch: about 20 ms an iteration."""
FAIRNESS_WINDOWS = 4
"""A stretch spans at least this many, since its last is only there to join it to the rest."""
END_SHARE = FAIRNESS_WINDOWS
"""The end is one of so many parts of a stretch, and so at least a fairness window."""
JOIN = 1e-3
"""The share by which a stretch's last state may differ from that of the schedule around it."""
LEAST_GAIN = 1e-4
"""After a stretch that gains under this share of its objective, the rest are left as they are."""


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
        if levels := case.system.posting.levels:
            iterations = min(iterations or ADMISSION_ITERATIONS, ADMISSION_ITERATIONS)
            if not case.system.posting.allows(start.price):
                self._solver.solve(iterations=iterations, monitor=monitor)
        # For a hair, a repair can drop a whole level, or a whole ramp that no mesh has spared.
        avoids_repair = levels or (case.system.rate_limited and self._refinements == REFINEMENTS)
        if avoids_repair:
            outcome = self._solve_until_held(iterations, monitor)
        else:
            outcome = self._solver.solve(iterations=iterations, monitor=monitor)
        if not outcome.has_point:
            return Polished(outcome, problem.mesh.elements)
        replay = Plant.replay(case, *problem.postable_controls())
        stands = avoids_repair and not faults(replay)  # A repair is stricter than the judge.
        return Polished(
            outcome,
            problem.mesh.elements,
            plant=replay if stands else repair(case, replay.price, replay.admission),
            errors=problem.errors(replay),
            unrepaired=replay,
            shadow_prices=problem.shadow_prices(),
        )

    def _solve_until_held(self, iterations: int | None, monitor: ipopt.Monitor) -> ipopt.Outcome:
        """The limits are drawn in until the replay holds. Prices stay on their levels."""
        problem, limits = self._problem, ("capacity", "fairness")
        outcomes = []
        with problem.prices_on_levels(), problem.limits_restored():
            for attempt in range(1, DRAWINGS_IN + 1):
                outcomes.append(self._solver.solve(iterations=iterations, monitor=monitor))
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


def stretch_length(case: Case) -> int:
    system = case.system
    return max(SIZE // len(system.classes), FAIRNESS_WINDOWS * math.ceil(system.lag))


class StretchPolisher:
    """Each stretch keeps the controls of its last T_I and its last state, so the rest still fits.

    The next stretch begins with that last T_I.
    """

    def __init__(self, case: Case, points: int, route: Route, *, end_only: bool = False) -> None:
        """The end of the horizon is where a rule that is tuned for the long run fits worst."""
        self._case, self._end_only = case, end_only
        self._length = stretch_length(case) // (END_SHARE if end_only else 1)
        self._problem = HorizonProblem(Partway(case).ahead(self._length), points)
        self._route = route

    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished:
        """`iterations` are for all stretches together."""
        case, problem, length = self._case, self._problem, self._length
        controls = np.array([start.price, start.admission])
        left = math.inf if iterations is None else iterations
        so_far, outcomes, errors = Partway(case), [], None
        last = case.windows - length
        earlier = [] if self._end_only else range(0, last, length - math.ceil(case.system.lag))
        for first in [*earlier, last]:
            so_far.follow(*controls[:, so_far.window : first])
            part, stretch = so_far.ahead(length), slice(first, first + length)
            before = Plant.replay(part, *controls[:, stretch])
            problem.load(part, so_far.ledger)
            problem.start_from(before)
            with self._joined(before) if first < last else contextlib.nullcontext():
                solver = ipopt.bind(problem.model, self._route, tuning.NEAR_AN_OPTIMUM)
                allowed = None if left == math.inf else math.ceil(left)
                outcomes.append(solver.solve(iterations=allowed, monitor=monitor))
            if not outcomes[-1].has_point:
                break
            after = Plant.replay(part, *problem.controls())
            errors = problem.errors(after)
            if outcomes[-1].converged and after.objective > before.objective:
                controls[:, stretch] = after.price, after.admission
            # A solve that is cut short gains nothing, and the next is likely as long as the last.
            left -= (taken := outcomes[-1].iterations or left)
            gained = after.objective - before.objective > LEAST_GAIN * abs(before.objective)
            if left < taken or not (gained and outcomes[-1].converged):
                break
        outcome = together(outcomes)
        if not outcome.has_point:
            return Polished(outcome, problem.mesh.elements)
        plant = unrepaired = start
        if not np.array_equal(controls, [start.price, start.admission]):
            plant, unrepaired = repair(case, *controls), Plant.replay(case, *controls)
        return Polished(outcome, problem.mesh.elements, plant, errors, unrepaired)

    @contextlib.contextmanager
    def _joined(self, run: Plant) -> Iterator[None]:
        model, end = self._problem.model, self._problem.mesh.end
        kept = range(self._length - math.ceil(run.system.lag), self._length)
        controls = [control[k] for control in (model.price, model.admission) for k in kept]
        slack = JOIN * (run.waiting[-1] + run.system.service_scale * run.system.step)
        states: list[pyo.Var] = [model.demand.waiting[i, end] for i in model.demand.classes]
        for state, users, give in zip(states, run.waiting[-1], slack, strict=True):
            state.bounds = float(users - give), float(users + give)
        model.service.queue[end].setub(float(run.queue[-1] + JOIN * run.system.capacity))
        for control in controls:
            control.fix()
        try:
            yield
        finally:
            for control in controls:
                control.unfix()
            for state in [*states, model.service.queue[end]]:
                state.bounds = None, None

    def refine(self, polished: Polished) -> bool:
        return False
