"""Running policies on the plant, and turning what happened into results."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Options, Route
from fairocp.errors import FairocpWarning, InputError
from fairocp.plant.simulator import Plant
from fairocp.policies import catalogue
from fairocp.policies.loop import drive
from fairocp.policies.messages import Controller
from fairocp.progress import progress_bar
from fairocp.results import figures
from fairocp.results.result import Result
from fairocp.scenario.schema import Scenario
from fairocp.scenario.system import Case


@dataclass
class Run:
    """A finished run, before its figures are read off."""

    plant: Plant
    statuses: list[str]
    ranges: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_schedule(cls, plant: Plant, details: dict[str, Any] | None = None) -> "Run":
        from fairocp.search.repair import too_fast

        return cls(
            plant, ["rate_limit" if fast else "ok" for fast in too_fast(plant)], None, details or {}
        )


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Collect the text of our warnings, and then issue every warning as it would have been."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FairocpWarning)
            yield messages
    finally:
        for warning in caught:
            if issubclass(warning.category, FairocpWarning):
                messages.append(str(warning.message))
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def checked_route(solver: str, options: Options | None) -> Route:
    """A missing solver or a bad option is refused now, even if no step would come to need it."""
    route = Route(solver, dict(options or {}))
    if route != Route():
        from fairocp.backends.ipopt import check_route

        check_route(route)
    return route


def refusal(case: Case, policy: catalogue.Policy) -> str | None:
    """Why a built-in policy cannot take this case, if it cannot."""
    try:
        if policy == "offline":
            from fairocp.problems.problem1_offline import check_size

            check_size(case)
        elif policy in ("robust", "lookahead"):
            from fairocp.policies.robust import require_aggregate_measure

            require_aggregate_measure(case.system, str(policy))
    except InputError as error:
        return str(error)
    return None


@dataclass(frozen=True)
class Runner:
    scenario: Scenario
    case: Case
    route: Route
    progress: bool | None
    noted: Sequence[str] = ()
    """What loading the scenario warned of."""

    def play(
        self, name: str, policy: catalogue.Policy, others: Mapping[str, Plant]
    ) -> tuple[Result, Plant]:
        """`others` are the runs so far, which `offline` will not fall short of."""
        began = time.perf_counter()
        with noted_warnings() as noted:
            run = self._offline(others) if policy == "offline" else self._causal(name, policy)
        return self.result(name, run, began, noted), run.plant

    def result(self, name: str, run: Run, began: float, noted: list[str]) -> Result:
        summary = {
            "format_version": figures.FORMAT_VERSION,
            "policy": name,
            **figures.summary(run.plant, run.statuses),
            "seconds": time.perf_counter() - began,
            **run.details,
            "warnings": [*self.noted, *noted],
            "solver": {"name": self.route.name, "options": dict(self.route.options)},
            "versions": dict(figures.versions()),
        }
        return Result(
            self.scenario, name, figures.trajectory(run.plant, run.statuses, run.ranges), summary
        )

    def _controller(self, policy: catalogue.Policy) -> Controller:
        if isinstance(policy, str):
            return catalogue.built_in(self.scenario, policy, self.route)
        made: Any = policy
        if isinstance(made, type) or not hasattr(made, "step"):
            made = made(self.scenario)
        if not callable(getattr(made, "step", None)):
            raise InputError(
                f"a function given as a policy must return an object with step(), not {made!r}"
            )
        if hasattr(made, "reset"):
            made.reset()
        return made

    def _causal(self, name: str, policy: catalogue.Policy) -> Run:
        plant, controller = Plant(self.case), self._controller(policy)
        with progress_bar(name, self.case.windows, self.progress) as advance:
            decisions = drive(plant, controller, self.scenario.seed, advance)
        ranges = [decision.waiting_range for decision in decisions]
        return Run(
            plant,
            [decision.status for decision in decisions],
            None if None in ranges else np.array(ranges),
        )

    def _offline(self, others: Mapping[str, Plant]) -> Run:
        from fairocp.policies.offline import Search, iteration_budget

        total = iteration_budget(self.case, self.scenario.offline.effort)
        with progress_bar("offline: Ipopt iterations, at most", total, self.progress) as advance:
            search = Search(self.scenario, self.case, self.route, advance)
            run = Run.of_schedule(search.run(others), search.details())
        if "no_bound" in run.details:
            message = f"offline: there is no upper bound, and so no gap ({run.details['no_bound']})"
            warnings.warn(message, FairocpWarning, stacklevel=2)
        if "rate_limit" in run.statuses:
            message = "offline: found no schedule that also keeps the rate limits; such steps are marked rate_limit"
            warnings.warn(message, FairocpWarning, stacklevel=2)
        return run
