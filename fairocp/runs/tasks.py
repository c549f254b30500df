"""One run of a sweep: what identifies it, and the row that it gives."""

import contextlib
import copy
import hashlib
import json
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from fairocp.backends.names import Route
from fairocp.errors import FairocpError, FairocpWarning
from fairocp.policies.catalogue import Policy
from fairocp.results.comparison import FIGURES
from fairocp.results.figures import versions
from fairocp.runs.runner import Runner
from fairocp.scenario.fields import Custom
from fairocp.scenario.schema import Scenario
from fairocp.scenario.system import Case

Row = dict[str, Any]

COLUMNS = ("revenue", *FIGURES, "pulses", "upper_bound", "gap")


@dataclass(frozen=True)
class Task:
    scenario: Scenario
    name: str
    policy: Policy
    route: Route

    def fingerprint(self) -> str | None:
        """A checksum of all that the run depends on. None if that includes a user's Python, which can change unseen."""
        functions = (
            self.scenario.fairness.measure,
            *(user.dropout for user in self.scenario.classes),
        )
        if not isinstance(self.policy, str) or any(
            isinstance(function, Custom) for function in functions
        ):
            return None
        inputs = [
            self.scenario.model_dump(),
            self.policy,
            self.route.name,
            dict(self.route.options),
            installation(),
        ]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()


@cache
def installation() -> str:
    """A checksum of fairocp's source, and of the versions of the libraries that the numbers depend on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    libraries = {name: version for name, version in versions().items() if name != "python"}
    return hashlib.sha256(
        b"".join([*map(Path.read_bytes, sources), repr(libraries).encode()])
    ).hexdigest()


def failure(error: BaseException) -> Row:
    reason = str(error) if isinstance(error, FairocpError) else f"{type(error).__name__}: {error}"
    return {"error": " ".join(reason.split())}


def perform(task: Task) -> Row:
    """The run's figures, or its `error`."""
    policy = task.policy
    with contextlib.suppress(Exception):
        # A worker gets a copy, so here too no run may see what the last one left in a controller.
        policy = copy.deepcopy(policy)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairocpWarning)
            runner = Runner(task.scenario, Case.of(task.scenario), task.route, progress=False)
            summary = runner.play(task.name, policy, {})[0].summary
    except (Exception, SystemExit) as error:
        return failure(error)
    if summary.get("search", {}).get("ended_by") == "interrupt":
        raise KeyboardInterrupt
    shares = {
        f"{fate}_share_{name}": outcome[f"{fate}_share"]
        for fate in ("served", "dropped")
        for name, outcome in summary["classes"].items()
    }
    return {
        **{name: summary.get(name) for name in COLUMNS},
        **shares,
        "warnings": "\n".join(summary["warnings"]),
    }
