"""What the guards for a fluid and for whole users share: the clock, the ledger and the marks."""

import warnings

from fairocp.control.messages import Observation
from fairocp.errors import FairocpWarning, InputError
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.fairness import Ledger
from fairocp.model.system import System

MOVE_ROUNDING = 1e-9
"""The share of a control's range by which a move may pass its rate limit unmarked."""


class Stepper:
    name = ""

    def __init__(self, system: System, indices: int) -> None:
        self._system, self._indices = system, indices
        self._base_rates = system.dropout_rates(system.control_range.low.price)
        self._price_rounding = MOVE_ROUNDING * system.control.price_max
        self.reset()

    def reset(self) -> None:
        """Forget the past, to start again from the scenario's initial state."""
        self._ledger = Ledger(self._system, self._indices)
        self._price = self._system.initial.price
        self._admission = self._system.initial.admission
        self._time: float | None = None
        self._warned: set[str] = set()

    def _warn(self, topic: str, message: str) -> None:
        """Warn of each topic once a run."""
        if topic not in self._warned:
            self._warned.add(topic)
            message = f"{self.name}, t = {self._time:g}: {message}"
            warnings.warn(message, FairocpWarning, stacklevel=4)

    def _open(self, observation: Observation) -> bool:
        """Take in the time, the held controls and the service. Returns whether a window passed."""
        self._check(observation)
        passed = self._time is not None
        self._time, self._queue = observation.time, observation.queue
        if observation.price is not None:
            self._price = observation.price
        if observation.admission is not None:
            self._admission = observation.admission
        told = observation.service_rate
        self._service_rate = self._system.first_service_rate if told is None else told
        return passed

    def _check(self, observation: Observation) -> None:
        system, control = self._system, self._system.control
        time, price, admission = observation.time, observation.price, observation.admission
        if self._time is not None and abs(time - self._time - system.step) > system.step / 2:
            raise InputError(
                f"time {time:g} does not follow {self._time:g} by one decision window "
                f"({system.step:g}); step once a window, or reset() to start again"
            )
        if price is not None and not control.price_min <= price <= control.price_max:
            raise InputError(f"price {price:g} is outside control.price_min and control.price_max")
        if admission is not None and admission > control.admission_max:
            raise InputError(f"admission {admission:g} is above control.admission_max")
        if observation.service_rate is None and system.service_varies:
            raise InputError(
                "service.max_rate varies in time, so each observation needs its service_rate"
            )

    @property
    def _window(self) -> int:
        """The number of the coming window."""
        return round((self._time or 0.0) / self._system.step)

    @property
    def _held_price(self) -> float | None:
        """The price of a hold that is running."""
        return None if self._system.posting.may_change(self._window) else self._price

    def _marked(self, chosen: Controls, smooth: ControlRange, trouble: str | None = None) -> str:
        """The status of a step that cuts a held price or breaks a rate limit; otherwise empty."""
        if self._held_price is not None and chosen.price < self._held_price:
            return "price_cut"
        control, nearest = self._system.control, smooth.clip(chosen)
        if (
            abs(chosen.price - nearest.price) <= MOVE_ROUNDING * control.price_max
            and abs(chosen.admission - nearest.admission) <= MOVE_ROUNDING * control.admission_max
        ):
            return ""
        cause = f"because {trouble}" if trouble else "to capacity or fairness"
        self._warn("rate", f"a rate limit gives way {cause}; such steps are marked rate_limit")
        return "rate_limit"
