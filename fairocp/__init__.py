"""Pricing and admission control of a congested service under a hard fairness limit.

The names in `__all__` are the public API. Each is imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fairocp.version import __version__ as __version__

if TYPE_CHECKING:
    from fairocp.errors import *  # noqa: F403
    from fairocp.policies.messages import *  # noqa: F403
    from fairocp.results.result import load_result  # noqa: F401
    from fairocp.runs.analysis import steady_state, worst_case_margins  # noqa: F401
    from fairocp.runs.api import *  # noqa: F403
    from fairocp.runs.sweep import Sweep, sweep  # noqa: F401
    from fairocp.scenario.schema import Scenario  # noqa: F401

_MODULES = {
    "runs.analysis": "steady_state worst_case_margins",
    "runs.api": "bind_solver build_offline_model compare make_controller replay run solve_offline_model",
    "errors": "FairocpError FairocpWarning InputError NoSolutionError",
    "policies.messages": "ClassObservation Controller Decision Observation",
    "results.comparison": "Comparison",
    "results.result": "Result load_result",
    "scenario.load": "load_scenario",
    "scenario.schema": "Scenario",
    "results.sweep": "Sweep",
    "runs.sweep": "sweep",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return sorted(_HOMES)
    if name not in _HOMES:
        raise AttributeError(f"module 'fairocp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fairocp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
