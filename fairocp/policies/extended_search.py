"""`offline`'s search on a model that a user extends. See docs/extend.md."""

from collections.abc import Iterator

from fairocp.backends import ipopt
from fairocp.backends.names import Route
from fairocp.plant.simulator import Plant
from fairocp.policies.nominal import Nominal
from fairocp.policies.offline import ADVISED_EFFORT, Candidate, Search, by_promise, schedule_of
from fairocp.problems.objective_bound import objective_form
from fairocp.progress import Advance
from fairocp.scenario.schema import Offline
from fairocp.search import starts
from fairocp.search.bound import Ceiling, bounded_case
from fairocp.search.judge import Judge
from fairocp.search.local import LocalSolver
from fairocp.search.polish import Polished
from fairocp.search.repair import limits_broken, repair
from fairocp.search.verdict import Verdict
from fairocp.summary import ShadowPrices


class ExtendedPolisher:
    """Solves the user's model. It draws bounds in, where the plain polisher refines its mesh."""

    def __init__(self, judge: Judge, route: Route) -> None:
        self._judge, self._solver = judge, LocalSolver(judge, route)

    def improve(self, start: Plant, iterations: int | None, monitor: ipopt.Monitor) -> Polished:
        problem = self._judge.problem
        self._judge.start_from(start)
        solved = self._solver.solve(iterations, monitor)
        if (replay := solved.plant) is None:
            return Polished(solved.outcome, problem.mesh.elements)
        # The repaired run is judged anew, so it cannot win if it breaks the user's constraints.
        broken = limits_broken(replay)
        return Polished(
            solved.outcome,
            problem.mesh.elements,
            plant=repair(problem.case, replay.price, replay.admission) if broken else replay,
            errors=problem.errors(replay),
            unrepaired=replay,
            shadow_prices=problem.shadow_prices(),
        )

    def refine(self, polished: Polished) -> bool:
        return False


class ExtendedSearch(Search):
    """Candidates are ranked by the user's constraints and objective."""

    def __init__(
        self, judge: Judge, settings: Offline, seed: int, route: Route, advance: Advance
    ) -> None:
        super().__init__(judge.problem.case, settings, seed, route, advance)
        self._judge, self._box = judge, judge.additions.box()
        self._form = objective_form(judge.problem, judge.additions)

    def _assess(self, plant: Plant) -> Verdict:
        return self._judge.assess(plant)

    def _new_ceiling(self) -> Ceiling:
        return Ceiling(bounded_case(self._case, self._box, self._form), self._late)

    def _new_tighter(self) -> None:
        """It counts on the rate limits and the hold, which a user's model may have lifted."""

    def _advice(self) -> str:
        return f"set offline.effort = {ADVISED_EFFORT} for a longer search"

    def _improve(self, cheap: list[Candidate]) -> None:
        polisher = ExtendedPolisher(self._judge, self._route)
        # First comes the very solve of `solve_offline_model`, outside the budget.
        nominal = cheap[0]
        first = max(cheap, key=lambda start: start.plant.objective)
        self._polish(polisher, first, within_budget=False)
        if first.solves[-1]["status"] != "converged" and first is not nominal and not self._late():
            self._polish(polisher, nominal, within_budget=False)
        if self._late() or self._settled():
            return
        untried = list(self._boxed_starts()) or [start for start in cheap if not start.solves]
        self._polish_in_turn(polisher, self._starts(by_promise(untried)))

    def _boxed_starts(self) -> Iterator[Candidate]:
        """The cheap starts again, within what the user's simple bounds leave of the ranges."""
        narrowed = self._box.narrow(self._case, queue_too=True)
        if narrowed.system == self._case.system:
            return
        nominal = schedule_of(Nominal(narrowed.system, Route()), narrowed, self._seed)
        rules = starts.from_the_surrogate(narrowed, self._settings.effort, self._late)
        for name, plant in [("nominal", nominal), *rules]:
            boxed = repair(self._case, *self._box.clip(plant.price, plant.admission))
            yield self._offer(f"{name}, within the added bounds", boxed)

    def _shadow_prices(self, gap: float | None) -> ShadowPrices | None:
        """The relaxation's duals know nothing of the user's constraints."""
        return super()._shadow_prices(None) if self._judge.maximises else None
