"""A controller in the loop with the plant, and what any policy's run leaves behind."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.control.messages import (
    ClassObservation,
    Controller,
    Decision,
    Observation,
    from_a_plant,
)
from fairocp.errors import InputError
from fairocp.model.system import Case, System
from fairocp.plant.fluid import Plant
from fairocp.plant.record import off_hold, off_levels, too_fast
from fairocp.plant.whole import WholePlant
from fairocp.progress import Advance
from fairocp.search.candidates import Verdict
from fairocp.summary import Findings


@dataclass
class Run:
    """A finished run, before its figures are read off."""

    plant: Plant | WholePlant
    statuses: list[str]
    ranges: Array | None = None
    """The estimated demand queues (window, least or most, class)."""
    findings: Findings = field(default_factory=Findings)
    verdict: Verdict | None = None
    """By a user's own objective and constraints."""

    @classmethod
    def of_schedule(cls, plant: Plant | WholePlant, findings: Findings | None = None) -> "Run":
        """Each step is marked with the gravest of the rules on the controls that it breaks."""
        broken = {
            "off_hold": off_hold(plant),
            "off_levels": off_levels(plant),
            "rate_limit": too_fast(plant),
        }
        statuses = np.select(list(broken.values()), list(broken), "ok").tolist()
        return cls(plant, statuses, findings=findings or {})


class _Measured(NamedTuple):
    dropout_rate: float | None
    dropped: float
    arrived: float
    balked: float


class Sensors:
    """Measures the plant, with errors drawn evenly from within the bounds in `[robust]`."""

    def __init__(self, plant: Plant | WholePlant, seed: int, *, by_class: bool) -> None:
        self._plant, self._by_class = plant, by_class
        robust, totals = plant.system.robust, plant.case.arrivals.sum(1)
        totals = np.append(totals, totals[-1])  # So that the horizon can be read too.
        draws = np.random.default_rng([seed, 1]).uniform(-1, 1, (len(totals), 3))
        of_dropout_rate, of_dropped, of_arrivals = draws.T
        if by_class:
            told = totals
        elif robust.known_arrivals == "last":
            told = np.append(totals[0], totals[:-1])
        else:
            shifted = np.maximum(totals + robust.arrivals_margin * of_arrivals, 0)
            told = shifted / (1 - robust.arrivals_error * of_arrivals)
        dropout_error = 0.0 if by_class else robust.dropout_error
        stated = plant.case.stated.service_rates.tolist()
        self._service_rates = [*stated, stated[-1]]
        """Nobody can measure the μ* of a window to come, so it is the scenario's."""
        self._totals, self._told = totals.tolist(), told.tolist()
        self._dropout_rate_factors = (1 + dropout_error * of_dropout_rate).tolist()
        self._dropped_factors = (1 + dropout_error * of_dropped).tolist()

    def totals(self) -> dict[str, Any]:
        """The fields of an `Observation`."""
        plant, system, k = self._plant, self._plant.system, self._plant.window
        price, admission = system.initial.price, system.initial.admission
        if k:
            price, admission = float(plant.price[k - 1]), float(plant.admission[k - 1])
        measured = self._flows(plant) if isinstance(plant, Plant) else self._counts(plant)
        return {
            "time": k * system.step,
            "queue": float(plant.queue[k]),
            "waiting": sum(plant.waiting[k].tolist()),
            "dropout_rate": measured.dropout_rate,
            "dropped": measured.dropped,
            "arrival_rate": self._told[k],
            "arrived": measured.arrived,
            "price": price,
            "admission": admission,
            "service_rate": self._service_rates[k],
            "balked": measured.balked,
            "waited": max(sum(plant.exposure[k - 1].tolist()), 0.0) if k else 0.0,
        }

    def read(self) -> Observation:
        if not self._by_class:
            return from_a_plant(self.totals())
        plant, k = self._plant, self._plant.window
        return ClassObservation(
            **self.totals(),
            waiting_by_class=self._as_stated(plant.waiting[k].tolist()),
            dropped_by_class=self._as_stated(self._dropped()),
            arrival_rate_by_class=self._as_stated(plant.case.arrivals[k].tolist()),
        )

    def _as_stated(self, by_class: list[float]) -> list[float]:
        """For the scenario's classes, with 0 for one that the plant lacks."""
        case = self._plant.case
        if case.assumed is None or case.known_as is None:
            return by_class
        placed = dict(zip(case.known_as, by_class, strict=True))
        return [placed.get(i, 0.0) for i in range(len(case.assumed.system.classes))]

    def _dropped(self) -> list[float]:
        """In the last window, by class."""
        plant, k = self._plant, self._plant.window
        return plant.dropped_in(k - 1).tolist() if k else [0.0] * len(plant.system.classes)

    def _flows(self, plant: Plant) -> _Measured:
        system, k = plant.system, plant.window
        if k:
            rates, balked = plant.dropout[k - 1], plant.balked[k - 1]
        else:
            price, balked = system.initial.price or system.control.price_min, np.zeros(1)
            rates = plant.case.behaviour_in(0).dropout(price, plant.waiting[0].sum())
        dropout_rate = float(rates.dot(plant.waiting[k]))
        return _Measured(
            dropout_rate=max(dropout_rate, 0.0) * self._dropout_rate_factors[k],
            dropped=max(sum(self._dropped()), 0.0) * self._dropped_factors[k],
            arrived=self._totals[k - 1] * system.step if k else 0.0,
            balked=max(sum(balked.tolist()), 0.0) * self._dropped_factors[k],
        )

    def _counts(self, plant: WholePlant) -> _Measured:
        """A miscount is rounded towards the truth, so that it stays within its bound."""
        k, dropped = plant.window, sum(self._dropped())
        lost = dropped + math.trunc(dropped * (self._dropped_factors[k] - 1))
        arrived = sum(plant.arrived[k - 1].tolist()) if k else 0.0
        balked = sum(plant.balked[k - 1].tolist()) if k else 0.0
        return _Measured(None, lost, arrived, min(balked, lost))


def plant_of(case: Case, seed: int) -> Plant | WholePlant:
    return WholePlant(case, seed) if case.system.whole else Plant(case)


def apply(decision: Decision, plant: Plant | WholePlant) -> None:
    """Run the plant's next window."""
    controls = float(decision.price), float(decision.admission)
    if isinstance(plant, Plant):
        plant.hold(*controls)
    else:
        plant.hold(*controls, decision.quota)


def sees_classes(controller: Controller) -> bool:
    return getattr(controller, "observes_classes", False)


def drive(case: Case, controller: Controller, seed: int, advance: Advance = lambda: None) -> Run:
    """Run the plant to the horizon under a controller."""
    plant = plant_of(case, seed)
    sensors = Sensors(plant, seed, by_class=sees_classes(controller))
    decisions = []
    for _ in range(case.windows):
        observation = sensors.read()
        decision = controller.step(observation)
        _check(decision, case, observation.time)
        apply(decision, plant)
        decisions.append(decision)
        advance()
    return Run(plant, [decision.status for decision in decisions], _ranges(case, decisions))


def _ranges(case: Case, decisions: list[Decision]) -> Array | None:
    """None unless the controller has estimated each class that the plant has."""
    given = [decision.waiting_range for decision in decisions]
    if None in given or case.known_as is None:
        return None
    ranges = np.array(given)
    return ranges[..., case.known_as] if ranges.shape[2] == case.stated.arrivals.shape[1] else None


def check_kind(decision: object, system: System, time: float) -> None:
    if not isinstance(decision, Decision):
        raise InputError(
            f"a policy's step must return a fairocp.Decision, not {type(decision).__name__}"
        )
    if decision.quota is not None and not system.whole:
        raise InputError(
            f'at t = {time:g} the policy set a quota, which needs users.kind = "whole"'
        )


def _check(decision: Decision, case: Case, time: float) -> None:
    check_kind(decision, case.system, time)
    low, high = case.system.full_range
    if not low.price <= decision.price <= high.price or decision.admission > high.admission:
        raise InputError(
            f"at t = {time:g} the policy chose price {decision.price:g} and admission "
            f"{decision.admission:g}, outside control.price_min, price_max or admission_max"
        )
