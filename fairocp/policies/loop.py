"""A controller in the loop with the plant."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fairocp.errors import InputError
from fairocp.plant.simulator import Plant
from fairocp.policies.messages import ClassObservation, Controller, Decision, Observation


class Sensors:
    """Measures the plant, with errors drawn evenly from within the bounds that `[robust]` states."""

    def __init__(self, plant: Plant, seed: int, *, by_class: bool) -> None:
        self._plant, self._by_class = plant, by_class
        robust, totals = plant.system.robust, plant.case.arrivals.sum(1)
        draws = np.random.default_rng([seed, 1]).uniform(-1, 1, (len(totals), 3))
        told = np.maximum(totals + robust.arrivals_margin * draws[:, 2], 0) / (
            1 - robust.arrivals_error * draws[:, 2]
        )
        if robust.known_arrivals == "last":
            told = np.append(totals[0], totals[:-1])
        self._totals, self._told = totals.tolist(), (totals if by_class else told).tolist()
        self._errors = (1 + (0.0 if by_class else robust.dropout_error) * draws[:, :2]).tolist()

    def read(self) -> Observation:
        plant, system, k = self._plant, self._plant.system, self._plant.window
        waiting = plant.waiting[k]
        if k:
            price, admission, rates = (
                float(plant.price[k - 1]),
                float(plant.admission[k - 1]),
                plant.dropout[k - 1],
            )
            dropped = (rates * plant.exposure[k - 1]).tolist()
        else:
            price, admission = system.initial.price, system.initial.admission  # type: ignore[assignment]
            rates, dropped = (
                system.dropout_rates(price or system.control.price_min),
                [0.0] * len(waiting),
            )
        listed = waiting.tolist()
        fields: dict[str, Any] = {
            "time": k * system.step,
            "queue": float(plant.queue[k]),
            "waiting": sum(listed),
            "dropout_rate": max(float(rates @ waiting), 0.0) * self._errors[k][0],
            "dropped": max(sum(dropped), 0.0) * self._errors[k][1],
            "arrival_rate": self._told[k],
            "arrived": self._totals[k - 1] * system.step if k else 0.0,
            "price": price,
            "admission": admission,
            "service_rate": float(plant.case.service_rates[k]),
        }
        if not self._by_class:
            return Observation(**fields)
        arrivals = plant.case.arrivals[k].tolist()
        return ClassObservation(
            **fields,
            waiting_by_class=listed,
            dropped_by_class=dropped,
            arrival_rate_by_class=arrivals,
        )


def drive(
    plant: Plant, controller: Controller, seed: int, advance: Callable[[], None] = lambda: None
) -> list[Decision]:
    """Run the plant to the horizon under a controller, and return its decisions."""
    control = plant.system.control
    sensors = Sensors(plant, seed, by_class=getattr(controller, "observes_classes", False))
    decisions = []
    for _ in range(plant.case.windows):
        observation = sensors.read()
        decision = controller.step(observation)
        if not isinstance(decision, Decision):
            raise InputError(
                f"a policy's step must return a fairocp.Decision, not {type(decision).__name__}"
            )
        if (
            not control.price_min <= decision.price <= control.price_max
            or decision.admission > control.admission_max
        ):
            raise InputError(
                f"at t = {observation.time:g} the policy chose price {decision.price:g} and admission "
                f"{decision.admission:g}, outside control.price_min, price_max or admission_max"
            )
        plant.hold(float(decision.price), float(decision.admission))
        decisions.append(decision)
        advance()
    return decisions
