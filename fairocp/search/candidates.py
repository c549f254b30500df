"""Replayed schedules, and the order in which a search prefers them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults
from fairocp.summary import SolveRecord

LEAST_GAIN = 1e-4
"""A candidate gains on another only by more than this share: less is the solver's noise."""


@dataclass(frozen=True)
class Verdict:
    """How a run fares by the objective, and by the constraints that a user has added."""

    objective: float | None
    """None where it is undefined."""
    merit: float
    """The objective, negated if it is to be minimised."""
    maximised: bool = True
    broken: list[str] = field(default_factory=list)
    """The names of the user's constraints that the run breaks."""
    total_breach: float = 0.0
    """The sum of their excesses, each as a share of its own scale."""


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
        if self.verdict.broken:
            return Rank(True, False, False, -self.verdict.total_breach)
        return Rank(True, True, not self.faults, self.verdict.merit)

    @property
    def acceptable(self) -> bool:
        """Whether it can be the answer."""
        return self.admissible and not self.verdict.broken

    def gains_on(self, other: "Candidate") -> bool:
        merit = other.rank.merit
        return self.rank > other.rank._replace(merit=merit + LEAST_GAIN * abs(merit))


def by_promise(candidates: list[Candidate]) -> list[Candidate]:
    """As a start, a schedule need not keep the rate limits: Ipopt smooths it.

    With levels it need not hold the limits either, since only near misses are left unrepaired.
    """

    def promise(start: Candidate) -> tuple[bool, float]:
        return start.admissible or bool(start.plant.system.posting.levels), start.verdict.merit

    return sorted(candidates, key=promise, reverse=True)
