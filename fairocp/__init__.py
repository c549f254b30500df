"""Pricing and admission control of a congested service under a hard fairness limit.

The names in `__all__` are the public API. Each is imported on first use, so that the command line
starts at once.
"""

import importlib
from typing import TYPE_CHECKING

from fairocp.version import __version__

if TYPE_CHECKING:
    from fairocp.backends.plugin import register_solver
    from fairocp.control.messages import ClassObservation, Controller, Decision, Observation
    from fairocp.errors import FairocpError, FairocpWarning, InputError, NoSolutionError
    from fairocp.fitting.api import Fit, fit
    from fairocp.fitting.example import example_log
    from fairocp.results.comparison import Comparison
    from fairocp.results.result import Result, load_result
    from fairocp.results.sweep import Sweep
    from fairocp.runs.analysis import steady_state, worst_case_margins
    from fairocp.runs.api import compare, guarded, make_controller, make_env, replay, run
    from fairocp.runs.own_model import (
        bind_solver,
        build_offline_model,
        build_window_model,
        solve_offline_model,
    )
    from fairocp.runs.sweep import sweep
    from fairocp.scenario.load import load_scenario
    from fairocp.scenario.schema import Scenario

_MODULES = {
    "backends.plugin": "register_solver",
    "errors": "FairocpError FairocpWarning InputError NoSolutionError",
    "control.messages": "ClassObservation Controller Decision Observation",
    "fitting.api": "Fit fit",
    "fitting.example": "example_log",
    "results.comparison": "Comparison",
    "results.result": "Result load_result",
    "results.sweep": "Sweep",
    "runs.analysis": "steady_state worst_case_margins",
    "runs.api": "compare guarded make_controller make_env replay run",
    "runs.own_model": "bind_solver build_offline_model build_window_model solve_offline_model",
    "runs.sweep": "sweep",
    "scenario.load": "load_scenario",
    "scenario.schema": "Scenario",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> object:
    if name == "__all__":
        return sorted(_HOMES)
    if name not in _HOMES:
        raise AttributeError(f"module 'fairocp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fairocp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
