"""The paper's baseline: the price rises and admission falls with the service queue."""

from fairocp.policies.messages import Decision, Observation
from fairocp.scenario.system import System


class Surge:
    """It sees q alone, and knows nothing of fairness or of the rate limits."""

    name = "surge"

    def __init__(self, system: System) -> None:
        self._system = system

    def step(self, observation: Observation) -> Decision:
        control = self._system.control
        load = min(1.0, observation.queue / self._system.capacity)
        price = 1 + 9 * (3 * load**2 - 2 * load**3)
        admission = 1 - 0.129 * load - 0.967 * load**2 + 0.096 * load**3
        return Decision(
            min(max(price, control.price_min), control.price_max),
            min(max(admission, 0.0), 1.0, control.admission_max),
        )
