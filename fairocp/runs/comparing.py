"""Several policies on the same arrivals: on one seed, or on many in worker processes."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from fairocp.backends.names import Options
from fairocp.control.names import GUARDED, PRICED_AHEAD, Policies, Policy, by_name, default_policies
from fairocp.errors import FairocpWarning, InputError, NoSolutionError
from fairocp.extend.extension import Extend
from fairocp.plant.fluid import Plant
from fairocp.progress import progress_bar
from fairocp.report.seeds import band, sample
from fairocp.results.comparison import Comparison, Seeds
from fairocp.results.result import Result
from fairocp.runs import catalogue, workers
from fairocp.runs.runner import Runner, check_counts, checked_route
from fairocp.scenario.case import case_of, truth_of
from fairocp.scenario.load import Source
from fairocp.summary import Summary

OnResult = Callable[[Result], None] | None


def compare(
    scenario: Source,
    policies: Policies | None,
    *,
    seeds: int,
    jobs: int | None,
    free_optimum: bool,
    extend: Extend | None,
    extend_window: Extend | None,
    solver: str,
    solver_options: Options | None,
    progress: bool | None,
    on_result: OnResult = None,
) -> Comparison:
    """`fairocp.compare`. On a single seed, `on_result` gets each result that others follow."""
    runner = Runner.of(
        scenario, checked_route(solver, solver_options), progress, extend, extend_window
    )
    named = by_name(default_policies(runner.setting.scenario) if policies is None else policies)
    check_counts(len(named), seeds, jobs)
    reasons = {name: catalogue.refusal(runner.setting.case, one) for name, one in named.items()}
    skipped = {name: reason for name, reason in reasons.items() if reason}
    if skipped and policies is not None:
        raise InputError(next(iter(skipped.values())))
    named = {name: one for name, one in named.items() if name not in skipped}
    catalogue.require_a_window(named, extend, extend_window)
    if seeds == 1:
        comparison = on_one_seed(runner, named, free_optimum=free_optimum, on_result=on_result)
    else:
        comparison = on_many_seeds(runner, named, seeds, jobs, free_optimum=free_optimum)
    return replace(comparison, skipped=skipped)


def on_one_seed(
    runner: Runner, named: Mapping[str, Policy], *, free_optimum: bool, on_result: OnResult = None
) -> Comparison:
    results: dict[str, Result] = {}
    plants: dict[str, Plant] = {}
    failures: dict[str, str] = {}
    offline_last = sorted(named, key=lambda name: named[name] == "offline")
    for name in offline_last:
        try:
            results[name], plant = runner.play(name, named[name], plants)
        except NoSolutionError as error:
            failures[name] = str(error)
            _warn_of_failure(name)
            continue
        if on_result and name != offline_last[-1]:
            on_result(results[name])
        if plant is not None:
            plants[name] = plant
    in_order = {name: results[name] for name in named if name in results}
    free = _free_optimum(runner, plants) if free_optimum and results else None
    return Comparison(runner.setting.scenario, in_order, failures, free_optimum=free)


def _warn_of_failure(name: str) -> None:
    message = f"{name} has no result; the other policies are kept"
    warnings.warn(message, FairocpWarning, stacklevel=5)


def _free_optimum(runner: Runner, plants: Mapping[str, Plant]) -> Result | None:
    setting = runner.setting
    if not setting.case.system.posting.restricted:
        return None
    control = setting.scenario.control.model_copy(update={"price_hold": None, "price_levels": None})
    scenario = setting.scenario.model_copy(update={"control": control})
    free = Runner(replace(setting, scenario=scenario, case=case_of(scenario)))
    case = free.setting.case
    others = {name: Plant.replay(case, run.price, run.admission) for name, run in plants.items()}
    try:
        return free.play("offline", "offline", others)[0]
    except NoSolutionError:
        return None


@dataclass(frozen=True)
class _Seed:
    """One seed's share of the work, which a worker does by calling it."""

    runner: Runner
    seed: int
    named: Mapping[str, Policy]
    free_optimum: bool

    def __call__(self) -> Comparison:
        setting, named = self.runner.setting, self.named
        scenario = setting.scenario.model_copy(update={"seed": self.seed})
        seeded = replace(setting, scenario=scenario, case=case_of(scenario), progress=False)
        with contextlib.suppress(Exception):
            named = copy.deepcopy(named)  # As a worker gets a copy, so that no seed sees another.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairocpWarning)  # The summaries keep them.
            runner = replace(self.runner, setting=seeded)
            return on_one_seed(runner, named, free_optimum=self.free_optimum)


class _Tally:
    """Takes in runs in any order, and keeps only a sample of each trajectory."""

    def __init__(self) -> None:
        self._summaries: dict[str, dict[int, Summary]] = {}
        self._samples: dict[str, dict[int, pd.DataFrame]] = {}

    def add(self, results: Mapping[str, Result]) -> None:
        for name, result in results.items():
            seed = result.scenario.seed
            self._summaries.setdefault(name, {})[seed] = result.summary
            rows = sample(truth_of(result.scenario), result.trajectory)
            self._samples.setdefault(name, {})[seed] = rows

    def warnings(self, policies: Iterable[str], but: Collection[str]) -> Iterator[str]:
        """Each policy's first, or its first broken constraint, and how many seeds had any."""
        for name in policies:
            by_seed = {
                seed: own
                for seed, summary in sorted(self._summaries[name].items())
                if (own := [line for line in summary["warnings"] if line not in but])
            }
            if by_seed:
                summaries = self._summaries[name]
                seed = min(by_seed, key=lambda seed: not summaries[seed].get("constraints_broken"))
                line = by_seed[seed][0]
                yield f"seed {seed}: {line} ({len(by_seed):,} of the seeds have warnings)"

    def of(self, policies: Collection[str]) -> Seeds:
        return Seeds(
            {name: dict(sorted(self._summaries[name].items())) for name in policies},
            {
                name: band([one for _, one in sorted(self._samples[name].items())])
                for name in policies
            },
        )


def on_many_seeds(
    runner: Runner, named: Mapping[str, Policy], seeds: int, jobs: int | None, *, free_optimum: bool
) -> Comparison:
    """A policy that finds no solution on some seed is left out, so that all means are alike."""
    setting, first = runner.setting, runner.setting.scenario.seed
    failures: dict[str, str] = {}
    ready = dict(named)
    for name, policy in named.items():
        if not isinstance(policy, str) or policy.removeprefix(GUARDED) not in PRICED_AHEAD:
            continue
        try:
            # Its prices do not depend on the seed, so they are solved for once.
            ready[name] = setting.controller(name, policy)
        except NoSolutionError as error:
            failures[name] = str(error)
            del ready[name]
    # For whole users `offline` is only a reference, and one run of it will do.
    whole = setting.case.system.whole
    later = {name: one for name, one in ready.items() if not (whole and one == "offline")}
    work = [_Seed(runner, first, ready, free_optimum)]
    work += [_Seed(runner, seed, later, False) for seed in range(first + 1, first + seeds)]

    tally = _Tally()
    with progress_bar("seeds", seeds, setting.progress) as advance:
        for at, fetch in workers.finish(work, jobs):
            comparison = fetch()
            if at == 0:
                opening = comparison
            for name, reason in comparison.failures.items():
                failures.setdefault(name, f"seed {work[at].seed}: {reason}")
            tally.add(comparison.results)
            advance()
    for name in failures:
        _warn_of_failure(name)
    results = {name: one for name, one in opening.results.items() if name not in failures}
    for message in tally.warnings(results, but=runner.noted):
        warnings.warn(message, FairocpWarning, stacklevel=4)
    return replace(opening, results=results, failures=failures, _seeds=tally.of(results))
