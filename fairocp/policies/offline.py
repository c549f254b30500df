"""The offline benchmark: a multi-start search for Problem 1's optimum, knowing the future.

Problem 1 is far from convex, so cheap schedules come first: `nominal`'s run and tuned feedback
rules. Ipopt polishes the most promising, and then the others in turn, while a relaxation proves an
upper bound. Each outcome is replayed on the plant, and the best that holds the limits is kept. The
search ends when the gap, its progress or its budget says so. See docs/offline.md.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairocp.backends.names import Route
from fairocp.errors import FairocpWarning, NoSolutionError
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.policies.loop import Run, drive
from fairocp.policies.messages import Controller
from fairocp.policies.nominal import Nominal
from fairocp.policies.surge import Surge
from fairocp.problems.objective_bound import OUR_OBJECTIVE, ObjectiveForm
from fairocp.progress import Advance, progress_bar
from fairocp.scenario.schema import Offline
from fairocp.scenario.system import Case
from fairocp.search import levels, starts
from fairocp.search.bound import Ceiling, bound_details
from fairocp.search.polish import Improver, Polished, Polisher
from fairocp.search.repair import faults, repair
from fairocp.search.verdict import Verdict
from fairocp.summary import Findings, ShadowPrices, SolveRecord, StartRecord

WORK = 800_000
"""Ipopt iterations times windows times classes at effort 1: about a minute on one core."""
FEWEST_ITERATIONS, MOST_ITERATIONS = 100, 1500
"""A large problem still gets one useful solve, and a small one does not go on for that minute."""
SHORTEST_SOLVE = 30
"""Ipopt first moves away from a start, so fewer iterations than this only make it worse."""
LEAST_CHARGE = 10
"""What any solve costs of the budget, for its replay and its repair."""

NEAR_BEST = 0.005
"""A solution within this share of the best is worth a finer mesh, and its duals are kept."""
TRUSTED_GAP = 0.01
"""Within this gap the bound follows the optimum, and its duals are the better shadow prices."""
DUAL_TRACE = 2e-5
"""The share of the revenue that an interior-point method leaves on a limit that does not bind."""
SMALL_PROBLEM = 50
"""Up to this many windows, a schedule that is drawn wholly anew has a chance of being better."""
TINY_PROBLEM = 12
"""Up to this many windows, a solve takes no longer than its replay and its repair."""
PATIENCE, LEAST_GAIN = 3, 1e-4
"""With a hold or levels, a larger problem ends once this many starts in a row gain under this
share: Ipopt then finds the same few prices from any start."""
LISTED_PERTURBATIONS = 10

TIGHT_EFFORT = 2
"""From this effort on, a gap that stays open also gets the tighter bound."""
TICK = 1.0
"""Seconds of waiting for that bound that count as one step on the progress bar."""
WIDE_GAP, ADVISED_EFFORT = 0.02, 10


class Rank(NamedTuple):
    """Candidates are compared by these, in order."""

    holds_limits: bool
    holds_constraints: bool
    keeps_rate_limits: bool
    merit: float


@dataclass(frozen=True)
class Candidate:
    """A replayed schedule, under the name of the start that led to it."""

    name: str
    plant: Plant
    verdict: Verdict
    solves: list[SolveRecord] = field(default_factory=list)

    @cached_property
    def faults(self) -> list[str]:
        return faults(self.plant)

    @cached_property
    def revenue(self) -> float:
        return float(self.plant.revenue[-1])

    @property
    def admissible(self) -> bool:
        """Whether it holds both limits, the hold and the levels, which outrank the rate limits."""
        return not set(self.faults) - {"rate"}

    @property
    def rank(self) -> Rank:
        if not self.admissible:
            return Rank(False, False, False, -float(peaks.unfairness_peaks(self.plant).max()))
        if self.verdict.breaches:
            return Rank(True, False, False, -self.verdict.total_breach)
        return Rank(True, True, not self.faults, self.verdict.merit)

    @property
    def acceptable(self) -> bool:
        """Whether it can be the answer."""
        return self.admissible and not self.verdict.breaches

    def gains_on(self, other: "Candidate") -> bool:
        merit = other.rank.merit
        return self.rank > other.rank._replace(merit=merit + LEAST_GAIN * abs(merit))


class Duals(NamedTuple):
    """The shadow prices of a converged solve, and the merit of its schedule."""

    merit: float
    prices: dict[str, float]


def iteration_budget(case: Case, effort: float) -> int:
    """Ipopt iterations for all starts. Counting them, not seconds, makes a search repeatable."""
    iterations = min(max(WORK / case.arrivals.size, FEWEST_ITERATIONS), MOST_ITERATIONS)
    return math.ceil(effort * iterations)


def schedule_of(controller: Controller, case: Case, seed: int) -> Plant:
    """A controller's run as a start, repaired if it breaks more than a rate limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        plant = drive(case, controller, seed).plant
    assert isinstance(plant, Plant)
    return repair(case, plant.price, plant.admission) if set(faults(plant)) - {"rate"} else plant


def run_offline(
    new_search: Callable[[Advance], "Search"], progress: bool | None, others: Mapping[str, Plant]
) -> Run:
    """`others` are finished runs of other policies, which the answer must not fall short of."""
    with progress_bar("offline: steps of the search", None, progress) as advance:
        search = new_search(advance)
        run = Run.of_schedule(search.run(others), search.findings())
    if reason := run.findings.get("loose_bound"):
        _warn(f"the upper bound holds, but is looser than it could be ({reason})")
    if "rate_limit" in run.statuses:
        _warn("found no schedule that also keeps the rate limits; such steps are marked rate_limit")
    return run


def _warn(message: str) -> None:
    warnings.warn(f"offline: {message}", FairocpWarning, stacklevel=3)


class Search:
    """`run` returns the best schedule; `findings` then say how it was found, and how good it is."""

    _best: Candidate

    def __init__(
        self, case: Case, settings: Offline, seed: int, route: Route, advance: Advance
    ) -> None:
        self._case, self._settings, self._seed = case, settings, seed
        self._route, self._advance = route, advance
        self._deadline = time.monotonic() + (settings.time_limit or math.inf)
        self._iterations_left = iteration_budget(case, settings.effort)
        self._ceiling: Ceiling | None = None
        self._tighter: Ceiling | None = None
        self._records: list[StartRecord] = []
        self._duals = Duals(-math.inf, {})
        self._ended_by = "budget"
        self._polished: set[bytes] = set()
        self._form: ObjectiveForm | str = OUR_OBJECTIVE

    def run(self, others: Mapping[str, Plant]) -> Plant:
        nominal = Nominal(self._case.system, Route())
        self._offer("nominal", schedule_of(nominal, self._case, self._seed))
        try:
            self._search()
        except KeyboardInterrupt:
            self._ended_by = "interrupt"
        finally:
            for ceiling in filter(None, (self._ceiling, self._tighter)):
                ceiling.cancel()
        for name, plant in others.items():
            if self._judged(name, plant).rank > self._best.rank:
                self._offer(name, plant)
        if not self._best.acceptable:
            raise NoSolutionError(self._why_not())
        return self._best.plant

    def _late(self) -> bool:
        return time.monotonic() > self._deadline

    def _assess(self, plant: Plant) -> Verdict:
        return Verdict.without_additions(plant)

    def _judged(self, name: str, plant: Plant) -> Candidate:
        return Candidate(name, plant, self._assess(plant))

    def _offer(self, name: str, plant: Plant) -> Candidate:
        """Record a start, and keep it if it is the best so far."""
        start = self._judged(name, plant)
        if not self._records or start.rank > self._best.rank:
            self._best = start
        self._records.append(
            StartRecord(
                start=name, revenue=start.revenue, limits_broken=start.faults, ipopt=start.solves
            )
        )
        return start

    def _search(self) -> None:
        if not self._late():
            self._ceiling = self._new_ceiling()
        cheap = self._cheap_starts()
        if self._settings.effort >= TIGHT_EFFORT and not (self._late() or self._settled()):
            self._tighter = self._new_tighter()
        if not self._late():
            self._improve(cheap)
        while self._tighter and not self._tighter.ready_within(TICK):
            self._advance()
        if self._late():
            self._ended_by = "time_limit"

    def _new_ceiling(self) -> Ceiling:
        return Ceiling(self._case, self._late)

    def _new_tighter(self) -> Ceiling | None:
        return Ceiling(self._case, self._late, tight=True)

    def _improve(self, cheap: list[Candidate]) -> None:
        polisher = Polisher(self._case, self._settings.points, self._route)
        self._polish_in_turn(polisher, self._starts(by_promise(cheap)))

    def _cheap_starts(self) -> list[Candidate]:
        nominal = self._best
        found = [nominal]
        if not self._late():
            found += [self._offer(name, plant) for name, plant in self._rules()]
        if "rate" in nominal.faults and not self._late():
            smoothed = repair(self._case, nominal.plant.price, nominal.plant.admission)
            found.append(self._offer("nominal, repaired", smoothed))
        return found

    def _rules(self) -> Iterator[tuple[str, Plant]]:
        return starts.from_the_surrogate(self._case, self._settings.effort, self._late)

    def _starts(self, cheap: list[Candidate]) -> Iterator[Candidate]:
        """The most promising first. Only a small problem's budget reaches the perturbed ones."""
        case = self._case
        yield from cheap[:1]
        rest = cheap[1:]
        assert self._ceiling is not None
        if self._ceiling.objective is not None:
            rest.append(self._offer("relaxation", repair(case, *self._ceiling.controls())))
        rest.append(self._offer("surge", schedule_of(Surge(case.system), case, self._seed)))
        yield from by_promise(rest)

        if case.system.posting.levels:
            others = levels.other_levels(lambda: self._best.plant, self._polished)
            for number, plant in enumerate(others, 1):
                yield self._offer(f"perturbed {number}", plant)
            self._ended_by = "no_progress"
            return
        random = np.random.default_rng(0)
        # A handful of windows, growing slowly with the horizon, so that Ipopt can mend the rest.
        a_few = min(0.3, 3 / case.windows**0.75)
        for number in range(1, iteration_budget(case, self._settings.effort)):
            share = 1.0 if number % 2 and case.windows <= SMALL_PROBLEM else a_few
            plant = starts.perturbed(self._best.plant, random, share)
            yield self._offer(f"perturbed {number}", plant)

    def _polish_in_turn(self, polisher: Improver, candidates: Iterator[Candidate]) -> None:
        posting = self._case.system.posting
        impatient = posting.restricted and self._case.windows > SMALL_PROBLEM
        last_took = in_vain = 0
        for start in candidates:
            if posting.levels and start.plant.price.tobytes() in self._polished:
                continue
            self._polished.add(start.plant.price.tobytes())
            iterations_before, best_before = self._iterations_left, self._best
            # A solve that is cut short gains nothing, and the next is likely as long as the last.
            if iterations_before < last_took:
                return
            self._polish(polisher, start)
            last_took = iterations_before - self._iterations_left
            if self._late() or self._settled():
                return
            in_vain = 0 if self._best.gains_on(best_before) else in_vain + 1
            if impatient and in_vain >= PATIENCE and self._best.acceptable:
                self._ended_by = "no_progress"
                return

    def _settled(self) -> bool:
        """Whether no further start can matter."""
        assert self._ceiling is not None
        if self._ceiling.wait().infeasible and not self._best.acceptable:
            return True
        gap = self._bound().get("gap")
        if gap is not None and gap <= self._settings.gap_tolerance and not self._best.faults:
            self._ended_by = "gap"
            return True
        return False

    def _monitor(self) -> bool:
        self._advance()
        return self._late()

    def _polish(self, polisher: Improver, start: Candidate, *, within_budget: bool = True) -> None:
        """Solve from one start, and again on a finer mesh for as long as that matters."""
        plant = start.plant
        while True:
            allowed = max(self._iterations_left, SHORTEST_SOLVE)
            polished = polisher.improve(plant, allowed if within_budget else None, self._monitor)
            taken = polished.outcome.iterations
            if within_budget:
                self._iterations_left -= self._charge(allowed if taken is None else taken)
            record = _record(polished)
            start.solves.append(record)
            if polished.plant is None:
                return
            plant = polished.plant
            candidate = self._judged(start.name, plant)
            record["revenue"], record["limits_broken"] = candidate.revenue, candidate.faults
            if candidate.rank > self._best.rank:
                self._best = candidate
            merit = candidate.verdict.merit
            lost_to_repair = (polished.unrepaired or plant).objective - plant.objective
            if not self._near_best(merit + max(lost_to_repair, 0.0)):
                return
            if polished.shadow_prices and merit > self._duals.merit:
                self._duals = Duals(merit, polished.shadow_prices)
            if self._late() or not self._may_refine() or not polisher.refine(polished):
                return
            if self._case.system.posting.levels:
                plant = polished.unrepaired or plant  # The repair may have left these levels.

    def _may_refine(self) -> bool:
        return True

    def _charge(self, iterations: int) -> int:
        """A small problem's many choices of levels are each quick, so all cost the least."""
        if self._case.system.posting.levels and self._case.windows <= TINY_PROBLEM:
            return LEAST_CHARGE
        return max(iterations, LEAST_CHARGE)

    def _near_best(self, merit: float) -> bool:
        best = self._best.verdict.merit
        return merit >= best - NEAR_BEST * abs(best)

    def _bound(self, tighter: Ceiling | None = None) -> Findings:
        best = self._best
        return bound_details(
            self._ceiling,
            best.plant,
            admissible=best.acceptable,
            objective=best.verdict.objective,
            form=self._form,
            tighter=tighter,
        )

    def _why_not(self) -> str:
        system, plant = self._case.system, self._best.plant
        if self._best.admissible:
            broken = ", ".join(self._best.verdict.broken)
            return f"offline: found no schedule that holds both limits and {broken}"
        proved = self._ceiling is not None and self._ceiling.wait().infeasible
        if proved or "fairness" in self._best.faults:
            limit = f"the fairness limit {system.threshold:g}"
            peak = peaks.unfairness_peaks(plant).max()
        else:
            limit = f"the capacity limit {system.capacity:g}"
            peak = peaks.queue_peaks(plant).max()
        verdict = "no schedule can hold" if proved else "found no schedule that holds"
        if self._ceiling and self._ceiling.case.system.control_range != system.control_range:
            limit += " within the added bounds"
        return f"offline: {verdict} {limit}; the closest that was found peaks at {peak:.4g}"

    def findings(self) -> Findings:
        names = [record["start"] for record in self._records]
        perturbed = [name for name in names if name.startswith("perturbed")]
        unlisted = set(perturbed[LISTED_PERTURBATIONS:]) - {self._best.name}
        findings = self._bound(None if self._best.faults else self._tighter)
        if (findings["gap"] or 0.0) > WIDE_GAP and self._settings.effort < ADVISED_EFFORT:
            findings["gap_advice"] = self._advice()
        findings["shadow_prices"] = self._shadow_prices(self._bound()["gap"])
        findings["search"] = {
            "ended_by": self._ended_by,
            "best_start": self._best.name,
            "tried": len(self._records),
            "starts": [record for record in self._records if record["start"] not in unlisted],
        }
        return findings

    def _advice(self) -> str:
        gains = "a longer search" if self._tighter else "a longer search and a tighter bound"
        return f"set offline.effort = {ADVISED_EFFORT} for {gains}"

    def _shadow_prices(self, gap: float | None) -> ShadowPrices | None:
        system, ceiling = self._case.system, self._ceiling
        trusted = ceiling is not None and gap is not None and gap <= TRUSTED_GAP
        if ceiling and trusted and (prices := ceiling.shadow_prices()):
            source = "bound"
        elif self._near_best(self._duals.merit):
            prices, source = self._duals.prices, "collocation"
        else:
            return None

        def beyond_a_trace(price: float, limit: float) -> float:
            return price if price * limit > DUAL_TRACE * self._best.revenue else 0.0

        return ShadowPrices(
            capacity=beyond_a_trace(prices["capacity"], system.capacity),
            fairness=beyond_a_trace(prices["fairness"], min(system.threshold or 1.0, 1.0)),
            source=source,
        )


def by_promise(candidates: list[Candidate]) -> list[Candidate]:
    """As a start, a schedule need not keep the rate limits: Ipopt smooths it.

    With levels it need not hold the limits either, since only near misses are left unrepaired.
    """

    def promise(start: Candidate) -> tuple[bool, float]:
        return start.admissible or bool(start.plant.system.posting.levels), start.verdict.merit

    return sorted(candidates, key=promise, reverse=True)


def _record(polished: Polished) -> SolveRecord:
    outcome = polished.outcome
    return SolveRecord(
        status=outcome.status,
        message=outcome.message,
        iterations=outcome.iterations,
        seconds=outcome.seconds,
        elements_per_window=polished.elements,
        collocation_error=polished.errors,
        revenue_before_repair=float(polished.unrepaired.revenue[-1])
        if polished.unrepaired
        else None,
    )
