"""Schedules from which the search starts. Each comes back replayed and repaired."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fairocp.backends.names import Route
from fairocp.errors import FairocpWarning
from fairocp.plant.simulator import Plant
from fairocp.policies.loop import drive
from fairocp.policies.nominal import Nominal
from fairocp.policies.surge import Surge
from fairocp.problems.ledger import Ledger
from fairocp.scenario.schema import Initial
from fairocp.scenario.system import Case
from fairocp.search import random_search as breeding
from fairocp.search.repair import faults, repair

STAGED_GAIN = 1e-3
"""What stages must add to one rule's revenue. In a near tie they would only leave needless breaks in the answer."""


def controller(case: Case, name: str, seed: int) -> Plant:
    """The run of `nominal` or `surge`. A run that holds capacity and fairness is left as it is."""
    plant = Plant(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)
        drive(
            plant, Nominal(case.system, Route()) if name == "nominal" else Surge(case.system), seed
        )
    return repair(case, plant.price, plant.admission) if set(faults(plant)) - {"rate"} else plant


def bred_rules(
    case: Case, effort: float, stop: Callable[[], bool] = lambda: False
) -> Iterator[tuple[str, Plant]]:
    """The best rule of each family, by name; then the best family's rules, bred anew for each stage of the run."""
    families, generations, earned = breeding.families(case), max(2, round(6 * effort**0.5)), {}
    for name, family in families.items():
        bred = breeding.breed(case, family, generations, stop=stop)
        yield name, (plant := repair(case, bred.prices, bred.admissions))
        earned[name] = plant.revenue[-1]
    name, span = max(earned, key=earned.__getitem__), min(max(math.ceil(case.system.lag), 20), 150)
    for stage in (2 * span, 4 * span):
        if 1.5 * stage < case.windows and (
            staged := _in_stages(case, families[name], stage, generations, stop)
        ):
            plant = repair(case, staged.price, staged.admission)
            if plant.revenue[-1] > (1 + STAGED_GAIN) * earned[name]:
                yield f"{name}, stages of {stage}", plant


def _in_stages(
    case: Case, family: breeding.Family, stage: int, generations: int, stop: Callable[[], bool]
) -> Plant | None:
    """Each stage's rule is judged on half a stage more, so that it minds what it leaves behind. None if stopped."""
    plant, system, parents = Plant(case), case.system, None
    ledger, start = Ledger(system, len(system.support)), system.initial
    while (k := plant.window) < case.windows:
        if stop():
            return None
        seen = slice(k, k + stage + stage // 2)
        part = Case(
            system.starting_at(start, plant.waiting[k]),
            case.arrivals[seen],
            case.service_rates[seen],
        )
        bred = breeding.breed(
            part, family, max(2, 2 * generations // 3), ledger=ledger, parents=parents
        )
        kept, parents = slice(stage if seen.stop < case.windows else None), bred.parents
        for price, admission in zip(
            bred.prices[kept].tolist(), bred.admissions[kept].tolist(), strict=True
        ):
            plant.hold(price, admission)
            ledger.record(
                (plant.spent[plant.window] - plant.spent[plant.window - 1])
                * system.fairness_window,
                0.0,
            )
        queue = min(float(plant.queue[plant.window]), system.capacity)
        start = Initial.model_construct(queue=queue, price=price, admission=admission)
    return plant


def shaken(plant: Plant, random: np.random.Generator, share: float) -> Plant:
    """A schedule with about this share of its controls drawn anew, many of them at a bound."""
    control, windows = plant.system.control, plant.case.windows
    draws = random.uniform(-0.5, 1.5, (2, windows)).clip(0, 1)
    drawn = (
        control.price_min + draws[0] * (control.price_max - control.price_min),
        draws[1] * control.admission_max,
    )
    chosen = random.random(windows) < share
    chosen[random.integers(windows)] = True
    return repair(plant.case, *np.where(chosen, drawn, (plant.price, plant.admission)))
