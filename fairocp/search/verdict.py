"""How a run fares by the objective, and by the constraints that a user has added."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fairocp.plant.simulator import Plant

if TYPE_CHECKING:
    from fairocp.problems.additions import Rule


@dataclass(frozen=True)
class Breach:
    rule: "Rule"
    excess: float
    """Over the upper bound if positive, and under the lower if negative."""
    size: float
    """The same as a share of the rule's own scale, and without a sign."""


@dataclass(frozen=True)
class Verdict:
    objective: float | None
    """None where it is undefined."""
    merit: float
    """The objective, negated if it is to be minimised."""
    maximised: bool = True
    breaches: list[Breach] = field(default_factory=list)
    bodies: list[float] = field(default_factory=list)
    """The value of each rule's body."""
    values: list[float] = field(default_factory=list)
    """Of the user's own variables."""

    @classmethod
    def without_additions(cls, plant: Plant) -> "Verdict":
        return cls(plant.objective, plant.objective)

    @property
    def broken(self) -> list[str]:
        return list(dict.fromkeys(breach.rule.name for breach in self.breaches))

    @property
    def total_breach(self) -> float:
        return sum(breach.size for breach in self.breaches)
