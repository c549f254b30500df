"""`offline` as a policy: the search, with controllers' runs among its starts."""

import warnings
from collections.abc import Mapping

from fairocp.backends.names import Route
from fairocp.control.built_in import nominal
from fairocp.control.loop import Run, drive
from fairocp.control.messages import Controller
from fairocp.control.surge import SurgePricing
from fairocp.errors import FairocpWarning
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults
from fairocp.progress import progress_bar
from fairocp.scenario.schema import Offline
from fairocp.search.pipeline import Goal, Search
from fairocp.search.repair import repair


def closed_loop(name: str, case: Case) -> Plant:
    """The run of `nominal` or `surge` as a start, repaired if it breaks more than a rate limit."""
    system = case.system
    controller: Controller = SurgePricing(system) if name == "surge" else nominal(system, Route())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        plant = drive(case, controller, seed=0).plant
    assert isinstance(plant, Plant)
    return repair(case, plant.price, plant.admission) if set(faults(plant)) - {"rate"} else plant


def run_offline(
    case: Case,
    settings: Offline,
    route: Route,
    goal: Goal | None,
    others: Mapping[str, Plant],
    progress: bool | None,
) -> Run:
    """`others` are finished runs of other policies, which the answer must not fall short of."""
    with progress_bar("offline: steps of the search", None, progress) as advance:
        search = Search(case, settings, route, closed_loop, advance, goal)
        run = Run.of_schedule(search.run(others), search.findings())
    if reason := run.findings.get("loose_bound"):
        _warn(f"the upper bound holds, but is looser than it could be ({reason})")
    if "rate_limit" in run.statuses:
        _warn("found no schedule that also keeps the rate limits; such steps are marked rate_limit")
    return run


def _warn(message: str) -> None:
    warnings.warn(f"offline: {message}", FairocpWarning, stacklevel=3)
