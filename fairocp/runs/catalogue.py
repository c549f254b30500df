"""Every policy behind one call: a built-in controller, a user's own, or `offline`.

Policies that solve anything are imported when first used, since Pyomo and CasADi take a second.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

from fairocp.backends.names import Route
from fairocp.control.flat import FlatPrice, best_flat
from fairocp.control.loop import Run, drive, sees_classes
from fairocp.control.messages import Controller, Forecast
from fairocp.control.names import GUARDED, Policy, name_of
from fairocp.control.surge import SurgePricing
from fairocp.errors import FairocpWarning, InputError, NoSolutionError
from fairocp.extend.extension import Extend, Extension
from fairocp.model.settings import Users
from fairocp.model.system import Case, System
from fairocp.plant.fluid import Plant
from fairocp.plant.whole import check_events
from fairocp.progress import progress_bar
from fairocp.scenario.case import assumed_of, case_of, system_of, truth_of
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario

if TYPE_CHECKING:
    from fairocp.control.controller import Composed
    from fairocp.control.fluid.guard import Extending
    from fairocp.extend.evaluator import Evaluator


WITH_A_WINDOW = ("nominal", "robust", "lookahead", "tariff")
"""The built-in policies that solve Problem 2 or 4 in each step."""


@dataclass(frozen=True)
class Guarded:
    """What `guarded` returns. Like any policy's class, it makes a controller from a scenario."""

    policy: Policy

    @property
    def name(self) -> str:
        return GUARDED + name_of(self.policy)

    def __call__(self, scenario: Source) -> "Composed":
        return _guarded(assumed_of(load_scenario(scenario)), self.name, self.policy, Route())


def _behind_the_guard(policy: Policy) -> Policy | None:
    if isinstance(policy, str) and policy.startswith(GUARDED):
        return policy.removeprefix(GUARDED)
    return policy.policy if isinstance(policy, Guarded) else None


def _has_a_window(policy: Policy) -> bool:
    return policy in WITH_A_WINDOW or _behind_the_guard(policy) is not None


def require_a_window(
    named: Mapping[str, Policy], extend: Extend | None, extend_window: Extend | None
) -> None:
    """Refuse an extension that no policy would heed, and otherwise warn of those that do not."""
    if extend_window is None:
        return
    without = [name for name, policy in named.items() if not _has_a_window(policy)]
    message = (
        f"extend_window is not for {', '.join(without)}: only {', '.join(WITH_A_WINDOW)} and "
        "guarded policies solve Problem 2 or 4"
    )
    if len(without) == len(named) and extend is None:
        raise InputError(message)
    if without:
        warnings.warn(message, FairocpWarning, stacklevel=3)


@dataclass(frozen=True)
class Setting:
    """What the policies of one comparison share."""

    scenario: Scenario
    case: Case
    route: Route
    progress: bool | None
    extend: Extend | None = None
    extend_window: Extend | None = None

    def controller(self, name: str, policy: Policy) -> Controller:
        controller = controller_of(
            self.scenario, policy, self.route, None, self.extend, self.progress, self.extend_window
        )
        # The baselines look at classes only to count the unfairness, and any will do for that.
        if sees_classes(controller) and not isinstance(controller, SurgePricing | FlatPrice):
            _require_known_classes(self.case, name)
        return controller

    @cached_property
    def evaluator(self) -> "Evaluator | None":
        """Scores runs by the user's extension of Problem 1, if there is one."""
        if self.extend is None:
            return None
        from fairocp.extend.evaluator import Evaluator
        from fairocp.extend.problem import ExtendedProblem
        from fairocp.ocp.problem1 import check_size

        require_constancy(self.case, "extend")
        check_size(self.case, "extend", "leave the extension out")
        extension = Extension(truth_of(self.scenario), self.extend)
        return Evaluator(ExtendedProblem(self.case, self.scenario.offline.points, extension))


def refuse_extension(system: System, extend: Extend | None, extend_window: Extend | None) -> None:
    for keyword, function in (("extend", extend), ("extend_window", extend_window)):
        if function is not None and system.whole:
            raise InputError(
                f'{keyword} adds to the fluid model, so it cannot go with users.kind = "whole"'
            )


def require_constancy(case: Case, name: str) -> None:
    if case.differs_from:
        raise InputError(
            f"{name} works on Problem 1, whose users never change, so it cannot go with "
            "plant.from_time"
        )


def _require_known_classes(case: Case, name: str) -> None:
    if case.known_as is None:
        unknown = [one for one in case.system.names if one not in case.stated.system.names]
        raise InputError(
            f"{name} sees each class, and the scenario lacks {', '.join(unknown)} of "
            "plant.classes; robust works from aggregates"
        )


def refusal(case: Case, policy: Policy) -> str | None:
    """Why a built-in policy cannot take this case, if it cannot."""
    try:
        if (inner := _behind_the_guard(policy)) is not None:
            case.system.fairness.require_aggregate("the guard")
            return refusal(case, inner)
        if policy == "nominal":
            _require_known_classes(case, "nominal")
        if policy == "offline":
            require_constancy(case, "offline")
        if policy in ("offline", "tariff"):
            from fairocp.ocp.problem1 import check_size

            check_size(case if policy == "offline" else case.stated)
        if policy in ("robust", "lookahead", "tariff"):
            case.system.fairness.require_aggregate(str(policy))
    except InputError as error:
        return str(error)
    return None


def play(name: str, policy: Policy, setting: Setting, others: Mapping[str, Plant]) -> Run:
    """Run a policy. `others` are the runs so far, which `offline` will not fall short of."""
    if reason := refusal(setting.case, policy):
        raise InputError(reason)
    evaluator = setting.evaluator  # A faulty extension shows now, before any work.
    run = _offline(setting, others) if policy == "offline" else _causal(name, policy, setting)
    if evaluator is None:
        return run
    assert isinstance(run.plant, Plant)
    return replace(run, verdict=evaluator.assess(run.plant))


def _causal(name: str, policy: Policy, setting: Setting) -> Run:
    scenario, case, controller = setting.scenario, setting.case, setting.controller(name, policy)
    with progress_bar(name, case.windows, setting.progress) as advance:
        run = drive(case, controller, scenario.seed, advance)
    if timetable := getattr(controller, "timetable", None):
        run.findings["tariff"] = timetable.rows()
        if case.system.whole:
            from fairocp.control.printed import as_printed

            expected, prices = case_of(_without_chance(scenario)), timetable.schedule.price
            run.findings["as_printed"] = as_printed(
                expected, scenario.noise, prices, scenario.tariff
            )
    return run


def _offline(setting: Setting, others: Mapping[str, Plant]) -> Run:
    from fairocp.control.offline import run_offline
    from fairocp.extend.solving import UsersGoal

    if setting.case.system.whole:
        return _fluid_reference(setting)
    goal = UsersGoal(setting.evaluator) if setting.evaluator else None
    settings = setting.scenario.offline
    known = replace(setting.case, assumed=None)
    return run_offline(known, settings, setting.route, goal, others, setting.progress)


def _fluid_reference(setting: Setting) -> Run:
    """No schedule is safe for whole users, so `offline` stays on the fluid plant."""
    scenario = setting.scenario.model_copy(update={"users": Users()})
    return _offline(replace(setting, scenario=scenario, case=case_of(scenario)), {})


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


def controller_of(
    scenario: Scenario,
    policy: Policy,
    route: Route,
    forecast: Forecast | None = None,
    extend: Extend | None = None,
    progress: bool | None = None,
    extend_window: Extend | None = None,
) -> Controller:
    """The controller of any causal policy."""
    name, scenario = name_of(policy), assumed_of(scenario)
    system = system_of(scenario)
    refuse_extension(system, extend, extend_window)
    extending = None
    if extend_window is not None:
        from fairocp.extend.window import ExtendedWindow

        extending = partial(ExtendedWindow, scenario, extend_window)
    if (inner := _behind_the_guard(policy)) is not None:
        made = controller_of(scenario, inner, route, forecast, extend, progress)
        return _guarded(scenario, name, made, route, extending)
    if policy == "offline":
        raise InputError(
            "offline sees the future, so it has no controller; use run or build_offline_model"
        )
    if forecast is not None and policy != "lookahead":
        raise InputError(f"{name} takes no forecast; lookahead does")
    if not isinstance(policy, str):
        return _users_own(policy, scenario)
    if name == "surge":
        return SurgePricing(system)
    if name == "flat":
        return _flat(scenario, progress)
    if name != "nominal":
        system.fairness.require_aggregate(name)
    if name == "tariff":
        return _tariff(scenario, system, route, extend, progress, extending)
    if name == "lookahead":
        return _lookahead(scenario, system, route, forecast, extend, extending)
    from fairocp.control import built_in

    return (built_in.nominal if name == "nominal" else built_in.robust)(system, route, extending)


def _guarded(
    scenario: Scenario, name: str, policy: Policy, route: Route, extending: "Extending" = None
) -> "Composed":
    from fairocp.control.built_in import filtered

    system = system_of(scenario)
    system.fairness.require_aggregate("the guard")
    controller = controller_of(scenario, policy, route)
    return filtered(name, system, route, controller, scenario.horizon, extending)


def _without_chance(scenario: Scenario) -> Scenario:
    """Its demand is the expected one, which has no noise and so no seed."""
    return scenario.model_copy(update={"noise": 0.0, "seed": 0})


def _flat(scenario: Scenario, progress: bool | None) -> Controller:
    expected = case_of(_without_chance(scenario))
    if expected.system.whole:
        check_events(expected)
    with progress_bar("flat: prices tried", None, progress) as advance:
        return best_flat(expected, scenario.noise, advance)


def _lookahead(
    scenario: Scenario,
    system: System,
    route: Route,
    forecast: Forecast | None,
    extend: Extend | None,
    extending: "Extending",
) -> Controller:
    from fairocp.control.built_in import guarded, whole_lookahead
    from fairocp.control.fluid.estimators import FromAggregates
    from fairocp.control.forecast import Forecaster
    from fairocp.control.lookahead import RecedingHorizon
    from fairocp.control.planner import Planner, RulePlanner, spans

    settings = scenario.lookahead
    demand = case_of(_without_chance(scenario)).arrivals if settings.forecast else None
    lengths = spans(system, settings)
    forecaster = Forecaster(settings, system.step, forecast, demand)
    if system.whole:
        return whole_lookahead(system, forecaster, lengths, settings.mix_margin)
    estimator = FromAggregates(system, guesses=True)
    estimator.reset()
    planner: RulePlanner
    if extend is None:
        planner = Planner(system, estimator.mix.classes, lengths.plan, route)
    else:
        from fairocp.extend.planner import ExtendedPlanner

        planner = ExtendedPlanner(system, lengths.plan, route, Extension(scenario, extend))
    policy = RecedingHorizon(estimator, forecaster, planner, lengths)
    return guarded("lookahead", system, route, policy, estimator, extending)


def _tariff(
    scenario: Scenario,
    system: System,
    route: Route,
    extend: Extend | None,
    progress: bool | None,
    extending: "Extending",
) -> Controller:
    """Its schedule is `offline`'s for the expected demand, unless whole users hold a quote."""
    from fairocp.control.built_in import guarded
    from fairocp.control.following import as_planned, following_for
    from fairocp.control.tariff import PostedTariff, tariff_margin

    noiseless = _without_chance(scenario)
    if system.whole and system.quoted:
        from fairocp.control.built_in import printed_tariff

        check_events(case := case_of(noiseless))
        return printed_tariff(system, case, scenario)
    margin = max(scenario.tariff.margin, tariff_margin(case_of(noiseless)) if system.whole else 0.0)
    threshold = scenario.fairness.threshold * (1 - margin)
    threshold = max(threshold, scenario.initial.unfairness)
    fairness = scenario.fairness.model_copy(update={"threshold": threshold})
    expected = noiseless.model_copy(update={"fairness": fairness})
    setting = Setting(expected, case_of(expected), route, progress, extend)
    if reason := refusal(setting.case, "tariff"):
        raise InputError(reason)
    try:
        schedule = _offline(setting, {}).plant
    except NoSolutionError as error:
        raise NoSolutionError(f"tariff: for the expected demand, {error}") from None
    assert isinstance(schedule, Plant)
    following = following_for(system)
    evaluator = setting.evaluator
    if evaluator and evaluator.additions.uses(evaluator.problem.model.admission):
        following = as_planned
    return guarded("tariff", system, route, PostedTariff(schedule, following), extending=extending)
