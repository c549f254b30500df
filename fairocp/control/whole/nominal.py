"""`nominal` for whole users: the best price for one window, with each class in view."""

import numpy as np

from fairocp.arrays import Array
from fairocp.control.forecast import Persistence
from fairocp.control.messages import Decision, Observation, by_class, check_count
from fairocp.control.whole.guard import Backlog
from fairocp.control.whole.losses import mean_lost
from fairocp.control.whole.pricing import Pricing
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System


class WholeNominal(Pricing):
    name = "nominal"
    observes_classes = True
    _weights: Array
    """Of the window that was last decided."""

    def __init__(self, system: System) -> None:
        super().__init__(system, len(system.support))

    def reset(self) -> None:
        super().reset()
        self._persistence = Persistence()

    def step(self, observation: Observation) -> Decision:
        system = self._system
        waiting, arrivals, dropped = map(np.array, by_class(observation, len(system.classes)))
        for name, counts in (("waiting_by_class", waiting), ("dropped_by_class", dropped)):
            for count in counts.tolist():
                check_count(name, count)
        if self._open(observation):
            self._ledger.record(self._weights @ dropped, slope=0.0)
        self._weights = system.weights(arrivals)
        self._persistence.see(arrivals)
        heaviest = self._weights.max(1) / system.fairness_window
        self._look(Backlog(heaviest, waiting, arrivals, arrivals.sum()))
        return self._decide()

    def _mean_lost(self, rates: Array, admission: float) -> Array:
        _, waiting, arrivals, *_ = self._backlog
        lost = mean_lost(waiting, arrivals, rates, admission, self._system.step)
        return np.asarray(lost @ (self._weights > 0).T)[:, None]

    def _expected_case(self, initial: Initial, windows: int) -> Case:
        system = self._system.starting_at(initial, self._backlog.likely_waiting)
        return Case.steady(system, self._persistence.mean, self._service_rate, windows)
