"""The built-in policies' names, and what a user's own may look like."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from fairocp.control.messages import Controller
from fairocp.errors import InputError

if TYPE_CHECKING:
    from fairocp.scenario.schema import Scenario


POLICIES = ("surge", "nominal", "robust", "lookahead", "offline")
"""Those that every comparison runs by default."""
PRICED_AHEAD = ("tariff", "flat")
"""Those that choose their prices from the expected demand, and so alike for every seed."""
BUILT_IN = (*POLICIES, *PRICED_AHEAD)
GUARDED = "guarded-"
"""Before a policy's name, it puts that policy behind the guard."""

Policy = str | Controller | Callable[["Scenario"], Controller]
"""A built-in's name, a controller, or a function or class that makes one from the scenario."""
Policies = Iterable[Policy] | Mapping[str, Policy]


def default_policies(scenario: "Scenario") -> tuple[str, ...]:
    """With `flat` where users see the price as they arrive."""
    sees_price = scenario.control.charge == "quoted" or any(one.balking for one in scenario.classes)
    return (*POLICIES, "flat") if sees_price else POLICIES


def name_of(policy: Policy) -> str:
    if isinstance(policy, str):
        if policy == f"{GUARDED}offline":
            raise InputError("offline sees the future, so it cannot be guarded; tariff is its like")
        if policy.removeprefix(GUARDED) not in BUILT_IN:
            raise InputError(
                f"no policy is named {policy!r}; choose from {', '.join(BUILT_IN)}, or one behind "
                f"the guard, such as {GUARDED}surge"
            )
        return policy
    if not callable(policy) and not hasattr(policy, "step"):
        raise InputError(
            "a policy is a name, an object with step(), or a function that makes one, not "
            f"{policy!r}"
        )
    name = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return re.sub(r"[^\w+-]+", "_", str(name)).strip("_+-") or "policy"


def by_name(policies: Policies) -> dict[str, Policy]:
    """The policies under names that are safe for folders, and differ even if case is ignored."""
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
                f"the policy name {name!r} names a folder, so use letters, digits, spaces, _, + "
                "and -"
            )
        if name.lower() in map(str.lower, named):
            raise InputError(
                f"two policies are named {name!r}; give each once, or pass a dict that names them"
            )
        if name == "offline" and policy != "offline":
            raise InputError("the policy name 'offline' is kept for the benchmark")
        named[name] = policy
    if not named:
        raise InputError(f"no policy is given; choose from {', '.join(BUILT_IN)}")
    return named
