"""Which runs `offline` and its bound cover. docs/bound.md has the assumptions, under their names.

A run is judged by its controls, and never by the statuses that a policy gave its steps.
"""

from fairocp.model.settings import Control, Users
from fairocp.plant.record import Applied, Record, off_hold, off_levels, too_fast
from fairocp.summary import Summary


def rules_broken(run: Record | Applied) -> list[str]:
    """Which of the rules on the controls a run breaks."""
    steps = {"price_hold": off_hold, "price_levels": off_levels, "rate_limits": too_fast}
    return [rule for rule, breaks in steps.items() if breaks(run).any()]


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
