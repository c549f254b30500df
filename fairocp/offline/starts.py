"""Schedules from which the search starts. Each comes back replayed and repaired."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fairocp.backends.names import Route
from fairocp.closed_loop import drive
from fairocp.errors import FairocpWarning
from fairocp.offline import breeding
from fairocp.offline.repair import faults, repair
from fairocp.plant.simulator import Plant
from fairocp.policies.nominal import Nominal
from fairocp.policies.surge import Surge
from fairocp.scenario.system import Case


def controller(case: Case, name: str, seed: int) -> Plant:
    """The run of `nominal` or `surge`. A run that holds capacity and fairness is left as it is."""
    plant = Plant(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        drive(plant, Nominal(case.system, Route()) if name == "nominal" else Surge(case.system), seed)
    return repair(case, plant.price, plant.admission) if set(faults(plant)) - {"rate"} else plant


def bred_rules(case: Case, effort: float, stop: Callable[[], bool] = lambda: False) -> Iterator[tuple[str, Plant]]:
    """The best rule of each family, by name."""
    for name, family in breeding.families(case).items():
        bred = breeding.breed(case, family, max(2, round(6 * effort**0.5)), stop=stop)
        yield name, repair(case, bred.prices, bred.admissions)


def shaken(plant: Plant, random: np.random.Generator, share: float) -> Plant:
    """A schedule with about this share of its controls drawn anew, many of them at a bound."""
    control, windows = plant.system.control, plant.case.windows
    draws = random.uniform(-0.5, 1.5, (2, windows)).clip(0, 1)
    drawn = control.price_min + draws[0] * (control.price_max - control.price_min), draws[1] * control.admission_max
    chosen = random.random(windows) < share
    chosen[random.integers(windows)] = True
    return repair(plant.case, *np.where(chosen, drawn, (plant.price, plant.admission)))
