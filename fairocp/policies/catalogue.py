"""The built-in policies by name, and what a user's own may look like. Importing this imports no solver."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.policies.messages import Controller, Forecast

if TYPE_CHECKING:
    from fairocp.scenario.schema import Scenario

POLICIES = ("surge", "nominal", "robust", "lookahead", "offline")

Policy = str | Controller | Callable[["Scenario"], Controller]
"""A built-in's name, a controller, or a function or class that makes a controller from the scenario."""
Policies = Iterable[Policy] | Mapping[str, Policy]


def name_of(policy: Policy) -> str:
    if isinstance(policy, str):
        if policy not in POLICIES:
            raise InputError(f"no policy is named {policy!r}; choose from {', '.join(POLICIES)}")
        return policy
    if not callable(policy) and not hasattr(policy, "step"):
        raise InputError(
            f"a policy is a name, an object with step(), or a function that makes one, not {policy!r}"
        )
    name = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return re.sub(r"[^\w+-]+", "_", str(name)).strip("_+-") or "policy"


def by_name(policies: Policies) -> dict[str, Policy]:
    """The policies under names that are safe for folders, and that differ even where case is ignored."""
    if isinstance(policies, str):
        policies = [name.strip() for name in policies.split(",")]
    given = (
        policies.items()
        if isinstance(policies, Mapping)
        else ((name_of(one), one) for one in policies)
    )
    named: dict[str, Policy] = {}
    for name, policy in given:
        name_of(policy)
        if not isinstance(name, str) or not re.fullmatch(r"\w([\w +-]{0,98}\w)?", name):
            raise InputError(
                f"the policy name {name!r} names a folder, so use letters, digits, spaces, _, + and -"
            )
        if name.lower() in map(str.lower, named):
            raise InputError(
                f"two policies are named {name!r}; give each once, or pass a dict that names them"
            )
        if name == "offline" and policy != "offline":
            raise InputError("the policy name 'offline' is kept for the benchmark")
        named[name] = policy
    if not named:
        raise InputError(f"no policy is given; choose from {', '.join(POLICIES)}")
    return named


def built_in(
    scenario: "Scenario", name: str, route: Route, forecast: Forecast | None = None
) -> Controller:
    from fairocp.scenario.system import System

    if name_of(name) == "offline":
        raise InputError(
            "offline sees the future, so it has no controller; use run or build_offline_model"
        )
    if forecast is not None and name != "lookahead":
        raise InputError(f"{name} takes no forecast; lookahead does")
    system = System.of(scenario)
    if name == "surge":
        from fairocp.policies.surge import Surge

        return Surge(system)
    if name == "nominal":
        from fairocp.policies.nominal import Nominal

        return Nominal(system, route)
    if name == "robust":
        from fairocp.policies.robust import Robust

        return Robust(system, route)
    from fairocp.policies.lookahead import Lookahead

    return Lookahead(system, scenario.lookahead, route, forecast)
