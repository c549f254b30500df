"""Solving one window's model: by the fast path where that is sure, and otherwise by Ipopt."""

from abc import ABC, abstractmethod
from functools import cached_property

import pyomo.core as pyo

from fairocp.backends import ipopt, tuning, vertex
from fairocp.backends.condensed import Condensed
from fairocp.backends.names import Route
from fairocp.model.controls import ControlRange, Controls
from fairocp.model.system import System
from fairocp.ocp.controls import bound_window

IPOPT_EXCESS = 1e-8
"""How far an answer from Ipopt may break a scaled row; far inside the cushion."""


class WindowSolver(ABC):
    """`condensed` is the model for the fast path, if that can take it."""

    def __init__(
        self,
        model: pyo.ConcreteModel,
        system: System,
        route: Route,
        condensed: Condensed | None,
        *,
        nearest: bool,
    ) -> None:
        self.model, self.system, self.route, self.nearest = model, system, route, nearest
        self._fast = condensed if route.name == "auto" else None
        self._scales = Controls(*condensed.scales.tolist()) if condensed else Controls(1.0, 1.0)
        self._peaked = not (system.as_in_paper or nearest)
        self._nearly_linear = system.behaviour.linear
        """Whether the fast path is believed when it finds no answer."""
        self.trouble: str | None = None
        """Why Ipopt last gave no answer, other than finding that there is none."""
        self.allowed = system.control_range
        """The range of the last solve."""

    @abstractmethod
    def holds(self, decision: Controls) -> bool:
        """Whether these controls meet our own constraints, by our own arithmetic."""

    @abstractmethod
    def merit(self, decision: Controls) -> float:
        """The scaled objective of the last answer."""

    @abstractmethod
    def accepts(self, decision: Controls) -> bool:
        """Whether these very controls could be an answer."""

    def _publish(self) -> None:  # noqa: B027
        """Bring the model's Params up to date, for Ipopt."""

    def solve(self, allowed: ControlRange, *, confirm: bool = False) -> Controls | None:
        """The best controls within a range, or None. With `confirm`, only Ipopt may say None."""
        self.allowed = allowed
        if self._fast:
            low, high = self._scaled(allowed.low), self._scaled(allowed.high)
            verdict = vertex.solve(self._fast, low, high, peaked=self._peaked, nearest=self.nearest)
            if verdict is vertex.Status.SOLVED:
                price, admission = self._fast.point.tolist()
                scales = self._scales
                return allowed.clip(Controls(price / scales.price, admission / scales.admission))
            if verdict is vertex.Status.INFEASIBLE and self._nearly_linear and not confirm:
                return None
        return self._solve_with_ipopt(allowed)

    def _scaled(self, decision: Controls) -> tuple[float, float]:
        return decision.price * self._scales.price, decision.admission * self._scales.admission

    @cached_property
    def _ipopt(self) -> ipopt.Solver:
        return ipopt.bind(self.model, self.route, tuning.PRECISELY)

    def _solve_with_ipopt(self, allowed: ControlRange) -> Controls | None:
        self._publish()
        bound_window(self.model, 0, allowed)
        price, admission = self.model.price[0], self.model.admission[0]
        price.value, admission.value = allowed.clip(Controls(price.value, admission.value))
        outcome = self._ipopt.solve()
        if not outcome.converged:
            if outcome.status != "infeasible":
                self.trouble = f"Ipopt ended with {outcome.message}"
            return None
        answer = allowed.clip(Controls(price.value, admission.value))
        if not self.holds(answer):
            self.trouble = "Ipopt's answer breaks the window's constraints"
            return None
        return answer
