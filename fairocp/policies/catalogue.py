"""Every policy behind one call: a built-in controller, a user's own, or `offline`.

Policies that solve anything are imported when first used, since Pyomo and CasADi take a second.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from fairocp.backends.names import Route
from fairocp.errors import InputError, NoSolutionError
from fairocp.plant.simulator import Plant
from fairocp.policies.loop import Run, drive
from fairocp.policies.messages import Controller, Forecast
from fairocp.policies.names import Policy, name_of
from fairocp.policies.surge import Surge
from fairocp.problems.extension import Extend, Extension
from fairocp.progress import progress_bar
from fairocp.scenario.schema import Scenario, Users
from fairocp.scenario.system import Case, System

if TYPE_CHECKING:
    from fairocp.search.judge import Judge


@dataclass(frozen=True)
class Setting:
    """What the policies of one comparison share."""

    scenario: Scenario
    case: Case
    route: Route
    progress: bool | None
    extend: Extend | None = None

    @cached_property
    def judge(self) -> "Judge | None":
        """Scores runs by the user's extension of Problem 1, if there is one."""
        if self.extend is None:
            return None
        from fairocp.problems.problem1_offline import HorizonProblem, check_size
        from fairocp.search.judge import Judge

        check_size(self.case, "extend", "leave the extension out")
        extension = Extension(self.scenario, self.extend)
        return Judge(HorizonProblem(self.case, self.scenario.offline.points, extension=extension))


def refuse_extension(system: System, extend: Extend | None) -> None:
    if extend is not None and system.whole:
        raise InputError(
            'extend adds to the fluid model, so it cannot go with users.kind = "whole"'
        )


def refusal(case: Case, policy: Policy) -> str | None:
    """Why a built-in policy cannot take this case, if it cannot."""
    try:
        if policy in ("offline", "tariff"):
            from fairocp.problems.problem1_offline import check_size

            check_size(case)
        if policy in ("robust", "lookahead", "tariff"):
            case.system.require_aggregate_measure(str(policy))
    except InputError as error:
        return str(error)
    return None


def play(name: str, policy: Policy, setting: Setting, others: Mapping[str, Plant]) -> Run:
    """Run a policy. `others` are the runs so far, which `offline` will not fall short of."""
    if reason := refusal(setting.case, policy):
        raise InputError(reason)
    judge = setting.judge  # A faulty extension shows now, before any work.
    run = _offline(setting, others) if policy == "offline" else _causal(name, policy, setting)
    if judge is None:
        return run
    assert isinstance(run.plant, Plant)
    return replace(run, verdict=judge.assess(run.plant))


def _causal(name: str, policy: Policy, setting: Setting) -> Run:
    scenario, case = setting.scenario, setting.case
    if isinstance(policy, str):
        controller = built_in(
            scenario, policy, setting.route, extend=setting.extend, progress=setting.progress
        )
    else:
        controller = _users_own(policy, scenario)
    with progress_bar(name, case.windows, setting.progress) as advance:
        run = drive(case, controller, scenario.seed, advance)
    if timetable := getattr(controller, "timetable", None):
        run.findings["tariff"] = timetable.rows()
    return run


def _offline(setting: Setting, others: Mapping[str, Plant]) -> Run:
    from fairocp.policies.climbing_search import ClimbingSearch, can_climb
    from fairocp.policies.extended_search import ExtendedSearch
    from fairocp.policies.offline import Search, run_offline

    if setting.case.system.whole:
        return _fluid_reference(setting)
    settings, seed, route = setting.scenario.offline, setting.scenario.seed, setting.route
    if setting.judge is not None:
        extended = partial(ExtendedSearch, setting.judge, settings, seed, route)
        return run_offline(extended, setting.progress, others)
    search = ClimbingSearch if can_climb(setting.case) else Search
    plain = partial(search, setting.case, settings, seed, route)
    return run_offline(plain, setting.progress, others)


def _fluid_reference(setting: Setting) -> Run:
    """No schedule is safe for whole users, so `offline` stays on the fluid plant."""
    scenario = setting.scenario.model_copy(update={"users": Users()})
    return _offline(replace(setting, scenario=scenario, case=Case.of(scenario)), {})


def _users_own(policy: object, scenario: Scenario) -> Controller:
    is_factory = isinstance(policy, type) or not hasattr(policy, "step")
    made = policy(scenario) if is_factory and callable(policy) else policy
    if not isinstance(made, Controller) or not callable(made.step):
        raise InputError(
            f"a function given as a policy must return an object with step(), not {made!r}"
        )
    if hasattr(made, "reset"):
        made.reset()
    return made


def built_in(
    scenario: Scenario,
    name: str,
    route: Route,
    forecast: Forecast | None = None,
    extend: Extend | None = None,
    progress: bool | None = None,
) -> Controller:
    if name_of(name) == "offline":
        raise InputError(
            "offline sees the future, so it has no controller; use run or build_offline_model"
        )
    if forecast is not None and name != "lookahead":
        raise InputError(f"{name} takes no forecast; lookahead does")
    system = System.of(scenario)
    refuse_extension(system, extend)
    if name == "surge":
        return Surge(system)
    if name != "nominal":
        system.require_aggregate_measure(name)
    if name == "tariff":
        return _tariff(scenario, system, route, extend, progress)
    if system.whole:
        return _for_whole_users(scenario, system, name, forecast)
    if name == "nominal":
        from fairocp.policies.nominal import Nominal

        return Nominal(system, route)
    if name == "robust":
        from fairocp.policies.robust import Robust

        return Robust(system, route)
    from fairocp.policies.lookahead import Lookahead

    extension = None if extend is None else Extension(scenario, extend)
    return Lookahead(system, scenario.lookahead, route, forecast, extension)


def _for_whole_users(
    scenario: Scenario, system: System, name: str, forecast: Forecast | None
) -> Controller:
    from fairocp.policies.whole.nominal import WholeNominal
    from fairocp.policies.whole.planned import WholeLookahead
    from fairocp.policies.whole.robust import WholeRobust

    if name == "lookahead":
        return WholeLookahead(system, scenario.lookahead, forecast)
    return WholeNominal(system) if name == "nominal" else WholeRobust(system)


def _tariff(
    scenario: Scenario, system: System, route: Route, extend: Extend | None, progress: bool | None
) -> Controller:
    """Its schedule is `offline`'s for the expected demand, which has no noise and so no seed."""
    from fairocp.policies.tariff import Tariff
    from fairocp.policies.whole.planned import WholeTariff, tariff_margin

    noiseless = scenario.model_copy(update={"noise": 0.0, "seed": 0})
    margin = max(scenario.tariff.margin, tariff_margin(Case.of(noiseless)) if system.whole else 0.0)
    threshold = scenario.fairness.threshold * (1 - margin)
    threshold = max(threshold, scenario.initial.unfairness)
    fairness = scenario.fairness.model_copy(update={"threshold": threshold})
    expected = noiseless.model_copy(update={"fairness": fairness})
    setting = Setting(expected, Case.of(expected), route, progress, extend)
    if reason := refusal(setting.case, "tariff"):
        raise InputError(reason)
    try:
        schedule = _offline(setting, {}).plant
    except NoSolutionError as error:
        raise NoSolutionError(f"tariff: for the expected demand, {error}") from None
    assert isinstance(schedule, Plant)
    if system.whole:
        return WholeTariff(system, schedule)
    judge = setting.judge
    steers = judge is None or not judge.additions.uses(judge.problem.model.admission)
    return Tariff(system, route, schedule, steers)
