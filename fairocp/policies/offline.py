"""Problem 1 from several starts. The best schedule that holds the limits on replay is kept."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairocp.backends.names import Route
from fairocp.errors import NoSolutionError
from fairocp.plant import peaks
from fairocp.plant.simulator import Plant
from fairocp.problems.problem1_offline import check_size
from fairocp.scenario.schema import Scenario
from fairocp.scenario.system import Case
from fairocp.search import starts
from fairocp.search.bound import Ceiling, bound_details
from fairocp.search.polish import Polished, Polisher
from fairocp.search.repair import faults, repair

LISTED_SHAKES = 10
TRUSTED_GAP = 0.01
"""Within this gap the bound follows the optimum closely, and its duals are the better shadow prices."""


@dataclass(frozen=True)
class Candidate:
    name: str
    plant: Plant

    @cached_property
    def faults(self) -> list[str]:
        return faults(self.plant)

    @cached_property
    def revenue(self) -> float:
        return float(self.plant.revenue[-1])

    @property
    def admissible(self) -> bool:
        """Whether it holds capacity and fairness, which outrank the rate limits."""
        return not set(self.faults) - {"rate"}

    @property
    def rank(self) -> tuple[bool, bool, float]:
        if self.admissible:
            return True, not self.faults, self.revenue
        return False, False, -float(peaks.unfairness_peaks(self.plant).max())


def _promise(candidate: Candidate) -> tuple[bool, float]:
    """As a start, a schedule need not keep the rate limits: Ipopt smooths it."""
    return candidate.admissible, candidate.revenue


def iteration_budget(case: Case, effort: float) -> int:
    """Ipopt iterations for all starts together. Counting them, not seconds, makes a search repeatable."""
    return math.ceil(effort * min(max(800_000 / case.arrivals.size, 100), 1500))


class Search:
    """`run` returns the best schedule, and `details` then says how it was found and how good it is."""

    def __init__(
        self, scenario: Scenario, case: Case, route: Route, advance: Callable[[], None]
    ) -> None:
        check_size(case)
        self._case, self._route, self._advance = case, route, advance
        self._settings, self._seed = scenario.offline, scenario.seed
        self._deadline = time.monotonic() + (self._settings.time_limit or math.inf)
        self._left = self._budget = iteration_budget(case, self._settings.effort)
        self._ceiling: Ceiling | None = None
        self._best: Candidate | None = None
        self._records: list[dict[str, Any]] = []
        self._duals: tuple[float, dict[str, float]] = (-math.inf, {})
        """The best revenue at which Ipopt converged, and its shadow prices there."""
        self._ended = "budget"

    def run(self, others: Mapping[str, Plant]) -> Plant:
        """`others` are finished runs of other policies, which the answer must not fall short of."""
        self._offer(Candidate("nominal", starts.controller(self._case, "nominal", self._seed)))
        try:
            self._search()
        except KeyboardInterrupt:
            self._ended = "interrupt"
        finally:
            if self._ceiling:
                self._ceiling.cancel()
        for name, plant in others.items():
            if (other := Candidate(name, plant)).rank > self.best.rank:
                self._offer(other)
        if not self.best.admissible:
            raise NoSolutionError(self._why_not())
        return self.best.plant

    @property
    def best(self) -> Candidate:
        assert self._best is not None
        return self._best

    def _late(self) -> bool:
        return time.monotonic() > self._deadline

    def _offer(self, candidate: Candidate) -> Candidate:
        record = {
            "start": candidate.name,
            "revenue": candidate.revenue,
            "limits_broken": candidate.faults,
        }
        self._records.append({**record, "ipopt": []})
        if self._best is None or candidate.rank > self._best.rank:
            self._best = candidate
        return candidate

    def _search(self) -> None:
        case, first = self._case, [self.best]
        if not self._late():
            self._ceiling = Ceiling(case, self._late)
        if not self._late():
            rules = starts.bred_rules(case, self._settings.effort, self._late)
            first += [self._offer(Candidate(name, plant)) for name, plant in rules]
        if "rate" in first[0].faults and not self._late():
            smoothed = repair(case, first[0].plant.price, first[0].plant.admission)
            first.append(self._offer(Candidate("nominal, repaired", smoothed)))
        if not self._late():
            polisher = Polisher(case, self._settings.points, self._route)
            last_took = 0
            for start in self._starts(sorted(first, key=_promise, reverse=True)):
                # Ipopt is not given another start without as many iterations left as the last one took.
                if (before := self._left) < last_took:
                    break
                self._polish(polisher, start)
                last_took = before - self._left
                if self._late() or self._settled():
                    break
        if self._late():
            self._ended = "time_limit"

    def _starts(self, first: list[Candidate]) -> Iterator[Candidate]:
        """The most promising first. Only a small problem's budget reaches the shaken ones."""
        case, random = self._case, np.random.default_rng(0)
        yield first[0]
        assert self._ceiling is not None
        if self._ceiling.revenue is not None:
            first.append(
                self._offer(Candidate("relaxation", repair(case, *self._ceiling.controls())))
            )
        first.append(self._offer(Candidate("surge", starts.controller(case, "surge", self._seed))))
        yield from sorted(first[1:], key=_promise, reverse=True)
        for number in range(1, self._budget):
            share = 1.0 if number % 2 and case.windows <= 50 else min(0.3, 3 / case.windows**0.75)
            yield self._offer(
                Candidate(f"shaken {number}", starts.shaken(self.best.plant, random, share))
            )

    def _settled(self) -> bool:
        assert self._ceiling is not None
        if self._ceiling.wait().infeasible and not self.best.admissible:
            return True
        gap = self._gap()
        if gap is not None and gap <= self._settings.gap_tolerance and not self.best.faults:
            self._ended = "gap"
            return True
        return False

    def _polish(self, polisher: Polisher, start: Candidate) -> None:
        def monitor() -> bool:
            self._advance()
            return self._late()

        record = next(record for record in reversed(self._records) if record["start"] == start.name)
        plant = start.plant
        while True:
            polished = polisher.improve(plant, iterations := max(self._left, 30), monitor)
            self._left -= max(
                iterations if polished.outcome.iterations is None else polished.outcome.iterations,
                10,
            )
            record["ipopt"].append(report := _report(polished))
            if polished.plant is None:
                return
            plant = polished.plant
            candidate = Candidate(start.name, plant)
            report |= {"revenue": candidate.revenue, "limits_broken": candidate.faults}
            self._best = max(self.best, candidate, key=lambda one: one.rank)
            if not self._near_best(max(candidate.revenue, polished.before_repair)):
                return
            if polished.shadow_prices:
                self._duals = max(
                    self._duals,
                    (candidate.revenue, polished.shadow_prices),
                    key=lambda pair: pair[0],
                )
            if self._late() or not polisher.refine(polished):
                return

    def _near_best(self, revenue: float) -> bool:
        return revenue >= 0.995 * self.best.revenue

    def _gap(self) -> float | None:
        return bound_details(self._ceiling, self.best.plant, admissible=self.best.admissible)["gap"]

    def _why_not(self) -> str:
        system, plant = self._case.system, self.best.plant
        proved = self._ceiling is not None and self._ceiling.wait().infeasible
        if proved or "fairness" in self.best.faults:
            limit, peak = (
                f"the fairness limit {system.threshold:g}",
                peaks.unfairness_peaks(plant).max(),
            )
        else:
            limit, peak = f"the capacity limit {system.capacity:g}", peaks.queue_peaks(plant).max()
        verdict = "no schedule can hold" if proved else "found no schedule that holds"
        return f"offline: {verdict} {limit}; the closest that was found peaks at {peak:.4g}"

    def details(self) -> dict[str, Any]:
        shaken = [
            record["start"] for record in self._records if record["start"].startswith("shaken")
        ]
        dull = set(shaken[LISTED_SHAKES:]) - {self.best.name}
        listed = [record for record in self._records if record["start"] not in dull]
        return {
            **bound_details(self._ceiling, self.best.plant, admissible=True),
            "shadow_prices": self._shadow_prices(),
            "search": {
                "ended_by": self._ended,
                "best_start": self.best.name,
                "tried": len(self._records),
                "starts": listed,
            },
        }

    def _shadow_prices(self) -> dict[str, Any] | None:
        gap, system = self._gap(), self._case.system
        trusted = (
            self._ceiling.shadow_prices()
            if self._ceiling and gap is not None and gap <= TRUSTED_GAP
            else None
        )
        if not trusted and not self._near_best(self._duals[0]):
            return None
        prices, source = (trusted, "bound") if trusted else (self._duals[1], "collocation")
        # An interior-point method leaves a trace on limits that do not bind.
        limits = {"capacity": system.capacity, "fairness": min(system.threshold or 1.0, 1.0)}
        kept = {
            name: price * (price * limits[name] > 2e-5 * self.best.revenue)
            for name, price in prices.items()
        }
        return {**kept, "source": source}


def _report(polished: Polished) -> dict[str, Any]:
    outcome = polished.outcome
    return {
        "status": outcome.status,
        "message": outcome.message,
        "iterations": outcome.iterations,
        "seconds": outcome.seconds,
        "elements_per_window": polished.elements,
        "collocation_error": polished.errors,
        "revenue_before_repair": polished.before_repair if polished.plant else None,
    }
