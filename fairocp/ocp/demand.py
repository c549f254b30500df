"""The demand queues: x_i' = K_i (1 − b_i) − (f_i + α) x_i, and what they owe under a quote."""

from collections.abc import Mapping, Sequence

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from fairocp.model.behaviour import Law
from fairocp.model.fields import Term
from fairocp.ocp.mesh import Mesh


def _times(rate: Term, users: Term) -> Term:
    """A class that never drops out, or never balks, adds no term."""
    return 0 if isinstance(rate, float | int) and not rate else rate * users


class Demand:
    """Adds the block `demand`, with a queue for each law, and gives its flows.

    Only the `admitted` queues feed the service. Problem 4's other queues stand for other mixes, and
    it may have some drain at the rate of another queue: `drained_as` maps the ones to the others.
    A single window is told its `backlog`; otherwise each window's is the queues' sum at its start.
    Queues `beside` others are their trickles: the block is `trickle`, and the backlog the others'.
    """

    def __init__(
        self,
        mesh: Mesh,
        laws: Sequence[Law],
        admitted: Sequence[int] = (),
        drained_as: Mapping[int, int] | None = None,
        backlog: Term | None = None,
        beside: "Demand | None" = None,
    ) -> None:
        self._mesh, model = mesh, mesh.model
        self.admitted = admitted or range(len(laws))
        self._drained_as = drained_as or {}
        self.block = block = pyo.Block()
        model.add_component("trickle" if beside else "demand", block)
        block.classes = pyo.RangeSet(0, len(laws) - 1)
        rate = 1.0 if beside else 0.0
        block.arrivals = pyo.Param(model.windows, block.classes, mutable=True, initialize=rate)
        block.initial = pyo.Param(block.classes, mutable=True, initialize=0.0)
        block.waiting = pyo.Var(block.classes, model.time, initialize=0.0)
        block.change = DerivativeVar(block.waiting, wrt=model.time, initialize=0.0)

        self._dropout: list[list[Term]] = []
        self._balkers: list[list[Term]] = []
        for k, start in enumerate(mesh.decision_times[:-1]):
            posted = model.price[k], (beside or self).total(start) if backlog is None else backlog
            self._dropout.append([law.dropout(*posted) for law in laws])
            self._balkers.append(
                [_times(law.balking(*posted), block.arrivals[k, i]) for i, law in enumerate(laws)]
            )

        def balance(i: int, t: float, k: int) -> EqualityExpression:
            leaving = self._leaving(i, k, block.waiting[i, t])
            return block.change[i, t] + leaving + self._balkers[k][i] == block.arrivals[k, i]

        block.balance = pyo.Constraint(block.classes, model.time, rule=mesh.after_start(balance))
        block.start = pyo.Constraint(
            block.classes, rule=lambda _, i: block.waiting[i, 0] == block.initial[i]
        )

    def define_quotes(self) -> None:
        """m_i' = p K_i (1 − b_i) − (f_i + α) m_i, where m_i is what the class's queue owes."""
        block, model = self.block, self._mesh.model
        block.first_quote = pyo.Param(mutable=True, initialize=0.0)
        block.owed = pyo.Var(block.classes, model.time, initialize=0.0)
        block.owed_change = DerivativeVar(block.owed, wrt=model.time, initialize=0.0)

        def balance(i: int, t: float, k: int) -> EqualityExpression:
            booked = model.price[k] * (block.arrivals[k, i] - self._balkers[k][i])
            return block.owed_change[i, t] + self._leaving(i, k, block.owed[i, t]) == booked

        rule = self._mesh.after_start(balance)
        block.owed_balance = pyo.Constraint(block.classes, model.time, rule=rule)
        block.owed_start = pyo.Constraint(
            block.classes,
            rule=lambda _, i: block.owed[i, 0] == block.first_quote * block.initial[i],
        )

    def _leaving(self, i: int, k: int, amount: Term) -> Term:
        dropping = _times(self._dropout[k][self._drained_as.get(i, i)], amount)
        return dropping + self._mesh.model.admission[k] * amount

    def losing(self, i: int, t: float, k: int) -> Term:
        """ℓ_i = K_i b_i + f_i x_i."""
        return self._balkers[k][i] + _times(self._dropout[k][i], self.block.waiting[i, t])

    def harming(self, i: int, t: float, k: int, waiting_weight: float) -> Term:
        """h_i = ℓ_i + w x_i."""
        return self.losing(i, t, k) + _times(waiting_weight, self.block.waiting[i, t])

    def owed(self, t: float) -> Term:
        """Σ m_i."""
        return sum(self.block.owed[i, t] for i in self.admitted)

    def total(self, t: float) -> Term:
        """z."""
        return sum(self.block.waiting[i, t] for i in self.admitted)

    def total_change(self, t: float) -> Term:
        """z'."""
        return sum(self.block.change[i, t] for i in self.admitted)

    def inflow(self, t: float, k: int) -> Term:
        """α z."""
        return self.block.model().admission[k] * self.total(t)
