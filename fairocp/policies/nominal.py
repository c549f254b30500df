"""Problem 2: the paper's controller, with each class in view."""

import numpy as np

from fairocp.backends.names import Route
from fairocp.errors import InputError
from fairocp.policies.guarded import Guarded
from fairocp.policies.messages import ClassObservation, Decision, Observation
from fairocp.problems.window import nominal_problem
from fairocp.scenario.system import System


class Nominal(Guarded):
    name = "nominal"
    observes_classes = True

    def __init__(self, system: System, route: Route) -> None:
        super().__init__(system, nominal_problem(system, route), len(system.support))
        self._terms = tuple(
            np.array([(m, i) for m, queues in enumerate(system.support) for i in queues]).T
        )
        self._last: tuple[np.ndarray, ...] = ()

    def step(self, observation: Observation) -> Decision:
        system, problem = self._system, self._problem
        if not isinstance(observation, ClassObservation):
            raise InputError("nominal needs a ClassObservation; robust works from aggregates")
        by_class = (
            observation.waiting_by_class,
            observation.arrival_rate_by_class,
            observation.dropped_by_class,
        )
        if any(len(field) != len(system.classes) for field in by_class):
            raise InputError(
                f"each by_class field needs {len(system.classes)} numbers, one for each class"
            )
        waiting, arrivals, dropped = np.array(by_class, dtype=float)
        if self._open(observation):
            self._close_window(dropped)

        weights = system.weights(arrivals)
        self._last = waiting, arrivals, weights
        problem.waiting[:], problem.arrivals[:] = waiting * self._cushion, arrivals * self._cushion
        problem.weights[:] = weights[self._terms]
        rate = float(arrivals.sum()) * self._cushion
        most_waiting = float(waiting.sum()) * self._cushion + rate * system.step
        dearest = (weights * self._floor_rates).max(1)
        return Decision(*self._decide(most_waiting, (dearest * most_waiting, dearest * rate)))

    def _close_window(self, dropped: np.ndarray) -> None:
        assert self._price is not None and self._admission is not None
        waiting, arrivals, weights = self._last
        rates = self._system.dropout_rates(self._price)
        # Each x_i' decays towards zero, so it never exceeds the larger of zero and its first value.
        steepest = np.maximum(arrivals - (rates + self._admission) * waiting, 0.0)
        self._ledger.record(weights @ dropped, weights @ (rates * steepest))
