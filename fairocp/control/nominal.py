"""The paper's controller, which solves Problem 2 with each class in view."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.names import Route
from fairocp.control.forecast import Persistence
from fairocp.control.guard import Guard, Outlook
from fairocp.control.messages import Decision, Observation, by_class
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System
from fairocp.ocp.problem2 import NominalProblem


class _Opening(NamedTuple):
    """How a window began."""

    waiting: Array
    arrivals: Array
    weights: Array


class Nominal(Guard):
    name = "nominal"
    observes_classes = True
    _opening: _Opening

    def __init__(self, system: System, route: Route) -> None:
        super().__init__(system, NominalProblem(system, route), len(system.support))
        self._indices_of_terms, self._classes_of_terms = np.array(
            list(self._problem.model.fairness.terms)
        ).T

    def reset(self) -> None:
        super().reset()
        self._persistence = Persistence()

    def _expected_case(self, initial: Initial, windows: int) -> Case:
        system = self._system.starting_at(initial, self._opening.waiting)
        return Case.steady(system, self._persistence.mean, self._service_rate, windows)

    def step(self, observation: Observation) -> Decision:
        system, problem = self._system, self._problem
        waiting, arrivals, dropped = np.array(
            by_class(observation, len(system.classes)), dtype=float
        )
        if self._open(observation):
            self._close_window(dropped)

        weights = system.weights(arrivals)
        self._opening = _Opening(waiting, arrivals, weights)
        if system.posting.hold > 1:
            self._persistence.see(arrivals)
        problem.waiting[:] = waiting * self._cushion
        problem.arrivals[:] = arrivals * self._cushion
        problem.weights[:] = weights[self._indices_of_terms, self._classes_of_terms]

        arrival_rate = float(arrivals.sum()) * self._cushion
        most_waiting = float(waiting.sum()) * self._cushion + arrival_rate * system.step
        swing = system.robust.demand_swing
        later_weights = swing * weights
        if isinstance(system.measure, str):
            later_weights = np.minimum(later_weights, 1 / system.demand_floor)
        base_cost = (later_weights * self._base_rates).max(1)
        most_arriving = swing * max(arrival_rate, system.demand_floor)
        return self._decide(Outlook(most_waiting, base_cost, most_arriving, most_arriving))

    def _close_window(self, dropped: Array) -> None:
        assert self._price is not None and self._admission is not None
        waiting, arrivals, weights = self._opening
        rates = self._system.dropout_rates(self._price)
        # Each x_i' decays towards zero, so it never exceeds the larger of zero and its first value.
        steepest = np.maximum(arrivals - (rates + self._admission) * waiting, 0.0)
        self._ledger.record(weights @ dropped, weights @ (rates * steepest))
