"""`robust` for whole users: from total counts alone, against every mix that they leave open."""

import numpy as np

from fairocp.arrays import Array
from fairocp.control.forecast import Persistence
from fairocp.control.messages import Decision, Observation
from fairocp.control.robust import arrival_bounds
from fairocp.control.whole.guard import Backlog
from fairocp.control.whole.losses import mean_lost
from fairocp.control.whole.mix import CountedMix, Counts
from fairocp.control.whole.pricing import Pricing, Wish
from fairocp.model.settings import Initial
from fairocp.model.system import Case, System


class WholeRobust(Pricing):
    name = "robust"
    _seen: Observation

    def __init__(self, system: System) -> None:
        super().__init__(system, indices=1)

    def reset(self) -> None:
        super().reset()
        self._mix, self._persistence = CountedMix(self._system), Persistence()

    def step(self, observation: Observation) -> Decision:
        system, mix = self._system, self._mix
        if self._open(observation):
            self._close_window(observation)
        self._seen = observation
        self._persistence.see(np.array([observation.arrival_rate]))
        self._arrivals = arrival_bounds(system, observation.arrival_rate)
        self._masses = mix.masses(observation.waiting)
        weight = 1 / max(self._arrivals.least, system.demand_floor) / system.fairness_window
        waiting, arrivals = np.zeros((2, len(system.classes)))
        waiting[mix.classes] = mix.waiting(observation.waiting)
        arrivals[mix.classes] = observation.arrival_rate * mix.split
        self._look(Backlog(np.array([weight]), waiting, arrivals, self._arrivals.most))
        return self._decide(self._wish(observation))

    def _wish(self, observation: Observation) -> Wish | None:
        """`lookahead` and `tariff` have one."""
        return None

    def _close_window(self, observation: Observation) -> None:
        system, before, error = self._system, self._seen.waiting, self._system.robust.dropout_error
        least, most = observation.dropped / (1 + error), observation.dropped / (1 - error)
        self._ledger.record(most * self._backlog.weights * system.fairness_window, slope=0.0)
        not_admitted = observation.waiting - before + observation.dropped
        most_arrived = likely_arrived = observation.arrived or 0.0
        if observation.arrived is None:
            most_arrived = max(observation.waiting - before + most + self._quota, 0.0)
            expected = self._seen.arrival_rate * system.step
            likely_arrived = min(max(expected, not_admitted), most_arrived)
        assert self._price is not None
        counts = Counts(
            price=self._price,
            waiting_before=before,
            waiting_after=observation.waiting,
            most_arrived=most_arrived,
            least_dropped=least,
            most_dropped=most,
            likely_arrived=likely_arrived,
            likely_admitted=max(likely_arrived - not_admitted, 0.0),
        )
        self._mix.count(counts)

    def _mean_lost(self, rates: Array, admission: float) -> Array:
        """Losses are concave in the rate, so a backlog loses no more than one at its mean rate."""
        step, waiting, nobody = self._system.step, np.array(self._seen.waiting), np.zeros(1)
        slope, _, high = self._mix.lines(rates)
        fastest = rates.max(1, keepdims=True)
        heights = self._masses / max(self._seen.waiting, 1)
        mean_rates = np.minimum(np.outer(slope, heights) + high[:, None], fastest)
        of_backlog = mean_lost(waiting, nobody, mean_rates, admission, step)
        of_arrivals = mean_lost(nobody, np.array(self._arrivals.most), fastest, admission, step)
        return np.asarray(of_backlog + of_arrivals)[..., None]

    def _evidence(self) -> Array:
        """Each mass stands for all down to the one before, so that one's e-value counts."""
        return np.append(0.0, self._mix.evidence(self._seen.waiting - self._masses[:-1]))

    def _expected_case(self, initial: Initial, windows: int) -> Case:
        mix = self._mix
        system = self._system.of_classes(mix.classes)
        system = system.starting_at(initial, mix.waiting(self._seen.waiting))
        return Case.steady(system, self._persistence.mean * mix.split, self._service_rate, windows)
