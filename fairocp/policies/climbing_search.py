"""`offline`'s search for free prices over many windows: compiled rounds, and then one polish.

Ipopt would take hundreds of iterations for what gradient steps do in a tenth of a second, so it
only finishes the best schedule. See docs/offline.md.
"""

import math
from collections.abc import Iterator

from fairocp.backends import tuning
from fairocp.backends.garbage import without_gc
from fairocp.plant.simulator import Plant
from fairocp.policies.offline import SHORTEST_SOLVE, SMALL_PROBLEM, Candidate, Search, by_promise
from fairocp.scenario.system import Case
from fairocp.search import starts
from fairocp.search.polish import Improver, Polisher
from fairocp.search.rounds import Rounds
from fairocp.search.stretches import StretchPolisher, stretch_length

LAST_WORK = 70_000
"""Ipopt iterations times windows times classes at effort 1: about two seconds. The rounds leave it
a tenth of a percent to gain."""
STRETCHES_FROM = 1.5
"""A horizon of fewer stretches than this is solved whole."""


def can_climb(case: Case) -> bool:
    """Posted prices have the beam search, θ = 0 leaves nothing to trade, and a small problem can
    afford many starts."""
    system = case.system
    return not system.posting.restricted and system.threshold > 0 and case.windows > SMALL_PROBLEM


class ClimbingSearch(Search):
    @without_gc
    def _search(self) -> None:
        super()._search()

    def _rules(self) -> Iterator[tuple[str, Plant]]:
        for rule in starts.tuned_rules(self._case, self._settings.effort, self._late, frugal=True):
            yield rule
            if self._settled():
                return

    def _improve(self, cheap: list[Candidate]) -> None:
        if not self._settled():
            cheap = [*cheap, self._climb(cheap)]
        if self._late():
            return
        if self._best.acceptable and not self._best.faults:
            self._polish_the_best()
        else:
            super()._improve(cheap)

    def _climb(self, cheap: list[Candidate]) -> Candidate:
        assert self._ceiling is not None
        promising = {start.name: start.plant for start in by_promise(cheap)}
        rounds = Rounds(promising, self._settings.effort, self._late)
        bound = self._ceiling.objective or 0.0
        best = self._offer(*rounds.run(bound, self._settings.gap_tolerance, self._advance))
        if rounds.stalled:
            self._ended_by = "no_progress"
        return best

    def _polish_the_best(self) -> None:
        case, points, route = self._case, self._settings.points, self._route
        allowed = self._settings.effort * LAST_WORK / case.arrivals.size
        polisher: Improver
        if self._whole_horizon_pays(allowed):
            polisher = Polisher(case, points, route, tuning.NEAR_AN_OPTIMUM)
        else:
            polisher = StretchPolisher(case, points, route, end_only=self._settled())
            allowed *= case.windows / stretch_length(case)
        self._iterations_left = math.ceil(allowed)
        self._polish(polisher, self._best)
        self._settled()

    def _whole_horizon_pays(self, iterations: float) -> bool:
        """One solve of it needs a useful budget, and a gap or shadow prices still to find."""
        assert self._ceiling is not None
        if self._case.windows <= STRETCHES_FROM * stretch_length(self._case):
            return True
        nothing_to_find = self._settled() and self._ceiling.shadow_prices()
        return iterations >= SHORTEST_SOLVE and not nothing_to_find

    def _may_refine(self) -> bool:
        return self._iterations_left >= 2 * SHORTEST_SOLVE
