"""One run of a sweep: what identifies it, and the row that it gives."""

import contextlib
import copy
import hashlib
import json
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import cast

from fairocp.backends.names import Route
from fairocp.errors import FairocpError, FairocpWarning
from fairocp.policies.names import Policy
from fairocp.problems.extension import Extend
from fairocp.results.comparison import JUDGED, LATER_FIGURES, OVER_THRESHOLD
from fairocp.results.figures import versions
from fairocp.results.sweep import COLUMNS, Row
from fairocp.runs.runner import Runner
from fairocp.scenario.fields import Custom
from fairocp.scenario.schema import Scenario


@dataclass(frozen=True)
class Task:
    scenario: Scenario
    name: str
    policy: Policy
    route: Route
    extend: Extend | None = None

    def fingerprint(self) -> str | None:
        """A checksum of the run's inputs; None if they hold Python, which can change unseen."""
        functions = (
            self.scenario.fairness.measure,
            *(user.dropout for user in self.scenario.classes),
        )
        has_function = any(isinstance(function, Custom) for function in functions)
        if has_function or self.extend is not None or not isinstance(self.policy, str):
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
    """A checksum of fairocp's source, and of the versions of the numerical libraries."""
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
            runner = Runner.of(task.scenario, task.route, progress=False, extend=task.extend)
            summary = runner.play(task.name, policy, {})[0].summary
    except (Exception, SystemExit) as error:
        return failure(error)
    if "search" in summary and summary["search"]["ended_by"] == "interrupt":
        raise KeyboardInterrupt
    row = cast(Row, {name: summary.get(name) for name in COLUMNS})
    for name, fate in summary["classes"].items():
        row[f"served_share_{name}"] = fate["served_share"]
    for name, fate in summary["classes"].items():
        row[f"dropped_share_{name}"] = fate["dropped_share"]
    row |= cast(
        Row, {name: summary.get(name) for name in (*LATER_FIGURES, JUDGED) if name in summary}
    )
    if task.scenario.users.kind == "whole":
        row[OVER_THRESHOLD] = summary["share_over_threshold"]
        row["plant"] = "fluid" if "reference" in summary else "whole"
    for name, fate in summary["classes"].items():
        row[f"mean_wait_{name}"] = fate["mean_wait"]
    row["warnings"] = "\n".join(summary["warnings"])
    return row
