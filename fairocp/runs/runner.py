"""Running policies on the plant, and turning what happened into results."""

import numbers
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from fairocp.backends.names import Options, Route
from fairocp.bound.coverage import bound_assumes, rules_broken
from fairocp.control.loop import Run
from fairocp.control.names import Policy
from fairocp.errors import FairocpWarning, InputError, noted_warnings
from fairocp.extend.extension import Extend, check_function, function_name
from fairocp.limits import MAX_SWEEP_RUNS
from fairocp.plant.fluid import Plant
from fairocp.plant.whole import check_events
from fairocp.report.dates import timestamps
from fairocp.results import figures
from fairocp.results.result import Result
from fairocp.runs import catalogue
from fairocp.runs.catalogue import Setting
from fairocp.scenario.case import case_of
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.search.candidates import Verdict
from fairocp.summary import FORMAT_VERSION, WINDOW_EXTENSION, Scores, Summary

if TYPE_CHECKING:
    from fairocp.extend.evaluator import Evaluation

FLUID_REFERENCE = "These figures are the fluid model's, and prove nothing about whole users."


def checked_route(solver: str, options: Options | None) -> Route:
    """A missing solver or a bad option is refused now, even if no step would come to need it."""
    route = Route(solver, dict(options or {}))
    if route != Route():
        from fairocp.backends.ipopt import check_route

        check_route(route)
    return route


def check_counts(runs_a_seed: int, seeds: int, jobs: int | None) -> None:
    for name, count in (("seeds", seeds), ("jobs", 1 if jobs is None else jobs)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")
    if (total := runs_a_seed * int(seeds)) > MAX_SWEEP_RUNS:
        raise InputError(f"this asks for {total:,} runs; the limit is {MAX_SWEEP_RUNS:,}")


def recording(
    scenario: Scenario, extend: Extend | None, extend_window: Extend | None = None
) -> Scenario:
    """The scenario with the name of the extension that is used now, in place of any earlier."""
    check_function("extend", extend)
    check_function("extend_window", extend_window)
    names = [function_name(extend)] if extend is not None else []
    names += (
        [f"{WINDOW_EXTENSION}{function_name(extend_window)}"] if extend_window is not None else []
    )
    name = "; ".join(names) or None
    if scenario.extension is not None and name is None:
        warnings.warn(
            f"this scenario was run with the extension {scenario.extension!r}, which is not "
            "applied now; give --extend or extend= to repeat that run",
            FairocpWarning,
            stacklevel=4,
        )
    return (
        scenario if name == scenario.extension else scenario.model_copy(update={"extension": name})
    )


def _scores(verdict: Verdict, scenario: Scenario) -> Scores:
    scores = Scores(
        maximised=verdict.maximised,
        constraints_held=not verdict.broken,
        constraints_broken=verdict.broken,
    )
    if scenario.extension is not None:
        scores["extension"] = scenario.extension
    return scores


@dataclass(frozen=True)
class Runner:
    setting: Setting
    noted: Sequence[str] = ()
    """What loading the scenario warned of."""

    @classmethod
    def of(
        cls,
        source: Source,
        route: Route,
        progress: bool | None,
        extend: Extend | None = None,
        extend_window: Extend | None = None,
    ) -> "Runner":
        with noted_warnings() as noted:
            scenario = recording(load_scenario(source), extend, extend_window)
        case = case_of(scenario)
        catalogue.refuse_extension(case.system, extend, extend_window)
        if case.system.whole:
            check_events(case)
        return cls(Setting(scenario, case, route, progress, extend, extend_window), noted)

    def play(
        self, name: str, policy: Policy, others: Mapping[str, Plant]
    ) -> tuple[Result, Plant | None]:
        """`others` are the fluid runs so far, which `offline` will not fall short of."""
        began = time.perf_counter()
        with noted_warnings() as noted:
            run = catalogue.play(name, policy, self.setting, others)
        fluid = run.plant if isinstance(run.plant, Plant) else None
        return self.result(name, run, began, noted), fluid

    def result(self, name: str, run: Run, began: float, noted: Sequence[str] = ()) -> Result:
        route, scenario = self.setting.route, self.setting.scenario
        evaluation = cast("Evaluation | None", run.verdict)
        if evaluation is not None and evaluation.broken:
            noted = [message := f"{name} breaks {evaluation.describe_breaches()}", *noted]
            warnings.warn(message, FairocpWarning, stacklevel=4)
        summary: Summary = {
            "format_version": FORMAT_VERSION,
            "policy": name,
            **figures.read_off(run.plant, run.statuses),
            "seconds": time.perf_counter() - began,
            **run.findings,
            **(_scores(evaluation, scenario) if evaluation else Scores()),
            "warnings": list(dict.fromkeys([*self.noted, *noted])),
            "solver": {"name": route.name, "options": dict(route.options)},
            "versions": dict(figures.versions()),
        }
        if self.setting.case.system.whole and isinstance(run.plant, Plant):
            summary["reference"] = FLUID_REFERENCE
        if evaluation is not None:
            summary["objective"] = evaluation.objective
        summary["rules_broken"] = rules_broken(run.plant)
        if summary.get("upper_bound") is not None:
            summary["bound_assumes"] = bound_assumes(scenario.control, summary)
        summary["seen_price"] = figures.seen_price(run.plant)
        summary["left_waiting"] = float(run.plant.waiting[-1].sum())
        summary["depends_on_horizon"] = figures.backlog_grows(run.plant)
        trajectory = figures.trajectory(run.plant, run.statuses, run.ranges)
        if (calendar := scenario.calendar) is not None:
            trajectory["timestamp"] = timestamps(calendar, trajectory["t"])
        if evaluation is not None:
            trajectory = figures.with_columns(trajectory, evaluation.columns())
        return Result(scenario, name, trajectory, summary)
