"""Problem 1 over a receding horizon: built once, and solved for each plan."""

import dataclasses
import math

import numpy as np

import fairocp.limits as limits
from fairocp.arrays import Array
from fairocp.backends import ipopt, tuning
from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.plant.simulator import Plant
from fairocp.problems import problem1_offline as horizon
from fairocp.problems.ledger import Ledger
from fairocp.scenario.schema import Initial, Lookahead
from fairocp.scenario.system import Case, System
from fairocp.search import random_search as breeding

ITERATIONS = 30
RATE_LIMITED_MARGIN = 0.02
"""The share of each limit that a plan leaves unused when rate limits keep the guard from correcting at once."""
RATE_SHARE = 0.9
"""Of each rate limit, the share that a plan may use. The rest is for catching up with it."""


def spans(system: System, settings: Lookahead) -> tuple[int, int]:
    """The windows in a plan, and the windows between plans.

    By default a plan spans 1.5 fairness windows or four times the time to empty the service queue, from 20 to 150
    windows, and always twice the time that the rate limits need to cross a control's range, up to 400.
    """
    control, (price_move, admission_move) = system.control, system.largest_moves
    natural = max(1.5 * system.lag, 4 * system.capacity / system.peak_service / system.step)
    ramp = max(
        (control.price_max - control.price_min) / price_move, control.admission_max / admission_move
    )
    between = max(round((settings.replan or 0.0) / system.step), 1)
    windows = round(max(min(max(natural, 20), 150), min(2 * ramp, 400), between))
    if settings.horizon is not None:
        windows = max(round(settings.horizon / system.step), 1)
    if windows > limits.MAX_PLAN_WINDOWS:
        raise InputError(
            f"lookahead.horizon spans {windows:,} windows; the limit is {limits.MAX_PLAN_WINDOWS:,}"
        )
    return windows, between if settings.replan else max(windows // 3, 1)


class Planner:
    """Plans for a few of the system's `classes`, which stand for all of them."""

    def __init__(self, system: System, classes: list[int], windows: int, route: Route) -> None:
        margin = RATE_LIMITED_MARGIN * system.rate_limited
        self._spare = (
            margin * system.threshold if margin and math.isfinite(system.threshold) else 0.0
        )
        rates = {
            name: getattr(system.control, name)
            for name in ("price_rate_limit", "admission_rate_limit")
        }
        slower = {name: RATE_SHARE * rate for name, rate in rates.items() if rate}
        self._system = system = dataclasses.replace(
            system,
            classes=tuple(system.classes[i] for i in classes),
            control=system.control.model_copy(update=slower),
            capacity=system.capacity * (1 - margin),
            threshold=system.threshold - self._spare,
        )
        self._problem = horizon.HorizonProblem(system, windows, 2, horizon.elements_for(system))
        self._solver = ipopt.bind(self._problem.model, route, tuning.ROUGHLY)
        self.reset()

    def reset(self) -> None:
        self._parents: dict[str, Array] = {}

    def plan(
        self,
        start: Initial,
        waiting: Array,
        arrivals: Array,
        service_rate: float,
        ledger: Ledger,
        rest: tuple[Array, Array] | None,
    ) -> Plant | None:
        """The plan as a run on a model plant, or None if Ipopt fails. `rest` is what is left of the last plan."""
        system = self._system.starting_at(start, waiting)
        case, problem = Case(system, arrivals, np.full(len(arrivals), service_rate)), self._problem
        guesses = []
        for name, family in breeding.families(case).items():
            parents = self._parents.get(name)
            bred = breeding.breed(
                case, family, 4 if parents is None else 2, ledger=ledger, parents=parents
            )
            self._parents[name] = bred.parents
            guesses.append(Plant.replay(case, bred.prices, bred.admissions))
        if rest is not None and len(rest[0]) and system.rate_limited:
            guesses.append(
                Plant.replay(
                    case, *(np.pad(part, (0, case.windows - len(part)), "edge") for part in rest)
                )
            )
        guess = max(guesses, key=lambda plant: _score(plant, ledger))
        problem.load(case, ledger)
        problem.model.service.capacity.set_value(max(system.capacity, start.queue))
        problem.draw_in(0.0, self._spare)
        problem.start_from(guess)
        if not self._solver.solve(iterations=ITERATIONS).has_point:
            return None
        # An iterate at the end of the budget is judged as any guess is: by running it.
        return max(
            guess, Plant.replay(case, *problem.controls()), key=lambda plant: _score(plant, ledger)
        )


def _score(plant: Plant, ledger: Ledger) -> float:
    """Revenue, fined for the worst breach of a limit at the decision times."""
    system, past = plant.system, ledger.remaining()[0]
    spent = np.concatenate([-past[:-1], plant.spent[:, 0]])
    times = np.arange(len(spent))
    unfairness = (spent - np.interp(times - system.lag, times, spent))[len(past) - 1 :]
    breach = (
        max(
            plant.queue[1:].max() / system.capacity,
            unfairness[1:].max() / (system.threshold or 1e-9),
            1.0,
        )
        - 1
    )
    return float(plant.revenue[-1] / (1 + (10 if system.rate_limited else 1) * breach))
