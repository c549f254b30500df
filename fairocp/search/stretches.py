"""Ipopt on a long horizon, one stretch at a time, with one model for all. See docs/offline.md."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo

from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.plant.simulator import Plant
from fairocp.problems.problem1_offline import HorizonProblem
from fairocp.scenario.system import Case
from fairocp.search.partway import Partway
from fairocp.search.polish import Polished, together
from fairocp.search.repair import repair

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
