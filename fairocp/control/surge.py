"""The paper's baseline: the price rises and admission falls with the service queue."""

from fairocp.control.messages import Decision, Observation
from fairocp.control.step import Step
from fairocp.model.controls import Controls
from fairocp.model.system import System

PAPERS_PRICE_MAX = 10
"""The paper's price runs from 1 to this, and its admission rate from 1 to 0."""


class SurgePricing:
    """It acts on q alone. It counts the unfairness but ignores it, and the rate limits too."""

    name = "surge"

    def __init__(self, system: System) -> None:
        self._system = system
        self._price_unit = (system.surge.price_max or system.control.price_max) / PAPERS_PRICE_MAX
        self._admission_unit = system.surge.admission_max or system.control.admission_max
        self.observes_classes = system.fairness.by_class
        self.reset()

    def reset(self) -> None:
        self._step = Step(self.name, self._system)

    def step(self, observation: Observation) -> Decision:
        step = self._step
        step.count(observation)
        load = min(1.0, observation.queue / self._system.capacity)
        price = 1 + 9 * (3 * load**2 - 2 * load**3)
        admission = 1 - 0.129 * load - 0.967 * load**2 + 0.096 * load**3
        wanted = Controls(price * self._price_unit, admission * self._admission_unit)
        chosen = self._system.full_range.clip(wanted)
        step.end(chosen, None)
        return Decision(*chosen, step.status, unfairness=step.tally.unfairness)
