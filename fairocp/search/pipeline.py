"""The offline benchmark: a multi-start search for Problem 1's optimum, knowing the future.

Problem 1 is far from convex, so cheap schedules come first: `nominal`'s run and tuned feedback
rules. Ipopt polishes the most promising, and then the others in turn, while a relaxation proves an
upper bound. Each outcome is replayed on the plant, and the best that holds the limits is kept. The
search ends when the gap, its progress or its budget says so. See docs/offline.md.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from fairocp.arrays import Array
from fairocp.backends import tuning
from fairocp.backends.names import Route
from fairocp.bound.upper import OUR_OBJECTIVE, ObjectiveForm, UpperBound, bound_details, can_tighten
from fairocp.errors import NoSolutionError
from fairocp.model.controls import Schedule
from fairocp.model.system import Case
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.process import without_gc
from fairocp.progress import Advance
from fairocp.scenario.schema import Offline
from fairocp.search import starts
from fairocp.search.candidates import Candidate, Verdict, by_promise
from fairocp.search.polish import Improver, Polished, Polisher, StretchPolisher, stretch_length
from fairocp.search.repair import repair
from fairocp.search.rounds import Rounds
from fairocp.search.starts import TINY_PROBLEM, other_levels
from fairocp.search.steady import enough_service, steady_start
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
PATIENCE = 3
"""With a hold, levels or users who are not the paper's, a larger problem ends once this many starts
in a row gain nothing: Ipopt then finds much the same prices from any start."""
LISTED_PERTURBATIONS = 10

TIGHT_EFFORT = 2
"""From this effort on, a gap that stays open also gets the tighter bound."""
TICK = 1.0
"""Seconds of waiting for that bound that count as one step on the progress bar."""
WIDE_GAP, ADVISED_EFFORT = 0.02, 10

LAST_WORK = 70_000
"""Ipopt iterations times windows times classes at effort 1: about two seconds. The rounds leave it
a tenth of a percent to gain."""
STRETCHES_FROM = 1.5
"""A horizon of fewer stretches than this is solved whole."""


class Duals(NamedTuple):
    """The shadow prices of a converged solve, and the merit of its schedule."""

    merit: float
    prices: dict[str, float]


def iteration_budget(case: Case, effort: float) -> int:
    """Ipopt iterations for all starts. Counting them, not seconds, makes a search repeatable."""
    iterations = min(max(WORK / case.arrivals.size, FEWEST_ITERATIONS), MOST_ITERATIONS)
    return math.ceil(effort * iterations)


def _can_climb(case: Case) -> bool:
    """Posted prices have the beam search, θ = 0 leaves nothing to trade, and a small problem can
    afford many starts. The ascent's gradients are those of the paper's users."""
    system = case.system
    plain = system.as_in_paper and not system.posting.restricted
    return plain and system.threshold > 0 and case.windows > SMALL_PROBLEM


class Goal(Protocol):
    """A user's own objective and constraints, as the search needs them."""

    form: ObjectiveForm | str
    maximises: bool
    bounded: Case
    """The case whose upper bound serves the user's model."""
    narrowed: Case
    """The case within what the user's simple bounds leave of the ranges."""

    def assess(self, plant: Plant) -> Verdict: ...

    def polisher(self, route: Route) -> Improver: ...

    def clip(self, prices: Array, admissions: Array) -> Schedule: ...


class Search:
    """`run` returns the best schedule; `findings` then say how it was found, and how good it is.

    `closed_loop(name, case)` gives a controller's run as a start.
    """

    _best: Candidate

    def __init__(
        self,
        case: Case,
        settings: Offline,
        route: Route,
        closed_loop: Callable[[str, Case], Plant],
        advance: Advance,
        goal: Goal | None = None,
    ) -> None:
        self._case, self._settings, self._route = case, settings, route
        self._closed_loop, self._advance, self._goal = closed_loop, advance, goal
        self._climbs = goal is None and _can_climb(case)
        self._deadline = time.monotonic() + (settings.time_limit or math.inf)
        self._iterations_left = iteration_budget(case, settings.effort)
        self._upper: UpperBound | None = None
        self._tighter: UpperBound | None = None
        self._records: list[StartRecord] = []
        self._duals = Duals(-math.inf, {})
        self._ended_by = "budget"
        self._polished: set[bytes] = set()

    def run(self, others: Mapping[str, Plant]) -> Plant:
        self._offer("nominal", self._closed_loop("nominal", self._case))
        try:
            (without_gc(self._search) if self._climbs else self._search)()
        except KeyboardInterrupt:
            self._ended_by = "interrupt"
        finally:
            for upper in filter(None, (self._upper, self._tighter)):
                upper.cancel()
        for name, plant in others.items():
            if self._judged(name, plant).rank > self._best.rank:
                self._offer(name, plant)
        if not self._best.acceptable:
            raise NoSolutionError(self._why_not())
        return self._best.plant

    def _late(self) -> bool:
        return time.monotonic() > self._deadline

    def _judged(self, name: str, plant: Plant) -> Candidate:
        goal = self._goal
        verdict = goal.assess(plant) if goal else Verdict(plant.objective, plant.objective)
        return Candidate(name, plant, verdict)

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
        case, goal = self._case, self._goal
        if not self._late():
            self._upper = UpperBound(goal.bounded if goal else case, self._late)
        # Waiting often makes the limit impossible, and repairs are slowest then.
        counts_waiting = case.system.fairness.waiting_weight and not self._best.admissible
        if counts_waiting and self._upper and self._upper.wait().infeasible:
            self._offer("steady price", steady_start(case))
            return
        cheap = self._cheap_starts()
        # The tighter bound counts on the rate limits and the hold, which a user may have lifted.
        affordable = self._settings.effort >= TIGHT_EFFORT or case.system.quoted
        wants_tighter = affordable and can_tighten(case.system) and goal is None
        if wants_tighter and not (self._late() or self._settled()):
            self._tighter = UpperBound(case, self._late, tight=True)
        if not self._late():
            self._improve(cheap)
        while self._tighter and not self._tighter.ready_within(TICK):
            self._advance()
        if self._late():
            self._ended_by = "time_limit"

    def _improve(self, cheap: list[Candidate]) -> None:
        if self._goal:
            self._improve_towards(self._goal, cheap)
            return
        if self._climbs and not self._settled():
            cheap = [*cheap, self._climb(cheap)]
        if self._late():
            return
        if self._climbs and self._best.acceptable and not self._best.faults:
            self._polish_the_best()
        else:
            polisher = Polisher(self._case, self._settings.points, self._route)
            self._polish_in_turn(polisher, self._starts(by_promise(cheap)))

    def _improve_towards(self, goal: Goal, cheap: list[Candidate]) -> None:
        polisher = goal.polisher(self._route)
        # First comes the very solve of `solve_offline_model`, outside the budget.
        nominal = cheap[0]
        first = max(cheap, key=lambda start: start.plant.objective)
        self._polish(polisher, first, within_budget=False)
        if first.solves[-1]["status"] != "converged" and first is not nominal and not self._late():
            self._polish(polisher, nominal, within_budget=False)
        if self._late() or self._settled():
            return
        untried = list(self._narrowed_starts(goal)) or [one for one in cheap if not one.solves]
        self._polish_in_turn(polisher, self._starts(by_promise(untried)))

    def _narrowed_starts(self, goal: Goal) -> Iterator[Candidate]:
        """The cheap starts again, within the user's simple bounds."""
        narrowed = goal.narrowed
        if narrowed.system == self._case.system:
            return
        rules = starts.from_the_surrogate(narrowed, self._settings.effort, self._late)
        for name, plant in [("nominal", self._closed_loop("nominal", narrowed)), *rules]:
            clipped = repair(self._case, *goal.clip(plant.price, plant.admission))
            yield self._offer(f"{name}, within the added bounds", clipped)

    def _climb(self, cheap: list[Candidate]) -> Candidate:
        assert self._upper is not None
        promising = {start.name: start.plant for start in by_promise(cheap)}
        rounds = Rounds(promising, self._settings.effort, self._late)
        bound = self._upper.objective or 0.0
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
        assert self._upper is not None
        if self._case.windows <= STRETCHES_FROM * stretch_length(self._case):
            return True
        nothing_to_find = self._settled() and self._upper.shadow_prices()
        return iterations >= SHORTEST_SOLVE and not nothing_to_find

    def _cheap_starts(self) -> list[Candidate]:
        nominal = self._best
        found = [nominal]
        if self._case.system.fairness.waiting_weight:
            found.append(self._offer("steady price", steady_start(self._case)))
        if not self._late():
            found += [self._offer(name, plant) for name, plant in self._rules()]
        if "rate" in nominal.faults and not self._late():
            smoothed = repair(self._case, nominal.plant.price, nominal.plant.admission)
            found.append(self._offer("nominal, repaired", smoothed))
        return found

    def _rules(self) -> Iterator[tuple[str, Plant]]:
        case, effort = self._case, self._settings.effort
        if not self._climbs:
            yield from starts.from_the_surrogate(case, effort, self._late)
            return
        for rule in starts.tuned_rules(case, effort, self._late, frugal=True):
            yield rule
            if self._settled():
                return

    def _starts(self, cheap: list[Candidate]) -> Iterator[Candidate]:
        """The most promising first. Only a small problem's budget reaches the perturbed ones."""
        case = self._case
        yield from cheap[:1]
        rest = cheap[1:]
        assert self._upper is not None
        if self._upper.objective is not None:
            rest.append(self._offer("relaxation", repair(case, *self._upper.controls())))
        rest.append(self._offer("surge", self._closed_loop("surge", case)))
        yield from by_promise(rest)

        if case.system.posting.levels:
            others = other_levels(lambda: self._best.plant, self._polished)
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
        few_optima = posting.restricted or not self._case.system.as_in_paper
        impatient = few_optima and self._case.windows > SMALL_PROBLEM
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
        assert self._upper is not None
        if self._upper.wait().infeasible and not self._best.acceptable:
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
        return not self._climbs or self._iterations_left >= 2 * SHORTEST_SOLVE

    def _charge(self, iterations: int) -> int:
        """A small problem's many choices of levels are each quick, so all cost the least."""
        if self._case.system.posting.levels and self._case.windows <= TINY_PROBLEM:
            return LEAST_CHARGE
        return max(iterations, LEAST_CHARGE)

    def _near_best(self, merit: float) -> bool:
        best = self._best.verdict.merit
        return merit >= best - NEAR_BEST * abs(best)

    def _bound(self, tighter: UpperBound | None = None) -> Findings:
        best = self._best
        return bound_details(
            self._upper,
            best.plant,
            admissible=best.acceptable,
            objective=best.verdict.objective,
            form=self._goal.form if self._goal else OUR_OBJECTIVE,
            tighter=tighter,
        )

    def _why_not(self) -> str:
        system, plant = self._case.system, self._best.plant
        if self._best.admissible:
            broken = ", ".join(self._best.verdict.broken)
            return f"offline: found no schedule that holds both limits and {broken}"
        proved = self._upper is not None and self._upper.wait().infeasible
        if proved or "fairness" in self._best.faults:
            limit = f"the fairness limit {system.threshold:g}"
            peak = peaks.unfairness_peaks(plant).max()
        else:
            limit = f"the capacity limit {system.capacity:g}"
            peak = peaks.queue_peaks(plant).max()
        verdict = "no schedule can hold" if proved else "found no schedule that holds"
        if system.posting.hold > 1:
            limit += f" with a price that is held for {system.control.price_hold:g}"
        if levels := system.posting.levels:
            limit += f" on these levels ({', '.join(f'{level:g}' for level in levels)})"
        if self._upper and self._upper.case.system.control_range != system.control_range:
            limit += " within the added bounds"
        reason = f"offline: {verdict} {limit}; the closest that was found peaks at {peak:.4g}"
        return f"{reason}. {self._remedy()}" if system.fairness.waiting_weight else reason

    def _remedy(self) -> str:
        case, cause = self._case, "Waiting counts against the limit"
        if (rate := enough_service(case)) is None:
            return (
                f"{cause}, and no faster service was found to help; raise control.admission_max or "
                "fairness.threshold, or lower fairness.waiting_weight"
            )
        profile = ", at its peak and in proportion elsewhere," * case.system.service_varies
        return (
            f"{cause}, so an overload cannot last: service.max_rate = {rate:g}{profile} would be "
            f"enough, in place of {case.service_rates.max():g}"
        )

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
        untried = can_tighten(self._case.system) and not (self._tighter or self._goal)
        gains = "a longer search" + (" and a tighter bound" if untried else "")
        return f"set offline.effort = {ADVISED_EFFORT} for {gains}"

    def _shadow_prices(self, gap: float | None) -> ShadowPrices | None:
        system, upper = self._case.system, self._upper
        if self._goal and not self._goal.maximises:
            return None
        # The relaxation's duals know nothing of a user's constraints.
        trusted = not self._goal and gap is not None and gap <= TRUSTED_GAP
        if upper and trusted and (prices := upper.shadow_prices()):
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
