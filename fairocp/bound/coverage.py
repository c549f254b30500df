"""Which runs `offline` and its bound cover. docs/bound.md has the assumptions, under their names.

A run is judged by its controls, and never by the statuses that a policy gave its steps.
"""

from dataclasses import replace

from fairocp.arrays import Array
from fairocp.model.settings import Control, Users
from fairocp.model.system import System
from fairocp.plant.record import moves_too_far
from fairocp.summary import Summary


def rules_broken(system: System, prices: Array, admissions: Array) -> list[str]:
    """Which of the rules on the controls a schedule breaks."""
    broken = {
        "price_hold": not replace(system.posting, levels=()).allows(prices),
        "price_levels": not replace(system.posting, hold=1).allows(prices),
        "rate_limits": moves_too_far(system, prices, admissions).any(),
    }
    return [rule for rule, is_broken in broken.items() if is_broken]


def bound_assumes(control: Control, offline: Summary) -> list[str]:
    """What a run must meet for the `upper_bound` in this summary to cover it."""
    rate_limited = control.price_rate_limit or control.admission_rate_limit
    assumed = {
        "fluid": True,
        "capacity": True,
        "fairness": True,
        "price_hold": control.price_hold,
        "price_levels": control.price_levels,
        "rate_limits": rate_limited and offline.get("tight_bound"),
        "constraints": "constraints_held" in offline,
    }
    return [name for name, is_assumed in assumed.items() if is_assumed]


def assumptions_broken(users: Users, run: Summary) -> list[str]:
    """What sets a run apart from the schedules that `offline` chooses among."""
    if users.kind == "whole" and "reference" not in run:
        return ["fluid"]
    constraints = ["constraints"] if run.get("constraints_broken") else []
    return [*run["limits_broken"], *run["rules_broken"], *constraints]
