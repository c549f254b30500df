"""The demand queues: x_i' = K_i (1 − b_i) − (f_i + α) x_i, and what they owe under a quote."""

from collections.abc import Callable, Mapping, Sequence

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
    A single window is told its `backlog`; by default that is the queues' sum at a window's start.
    """

    def __init__(
        self,
        mesh: Mesh,
        laws: Sequence[Law],
        admitted: Sequence[int] = (),
        drained_as: Mapping[int, int] | None = None,
        backlog: Callable[[float], Term] | None = None,
        name: str = "demand",
    ) -> None:
        self._mesh, model = mesh, mesh.model
        self.admitted = admitted or range(len(laws))
        self._drained_as, self._backlog = drained_as or {}, backlog or self.total
        self.block = block = pyo.Block()
        model.add_component(name, block)
        block.classes = pyo.RangeSet(0, len(laws) - 1)
        block.arrivals = pyo.Param(model.windows, block.classes, mutable=True, initialize=0.0)
        block.initial = pyo.Param(block.classes, mutable=True, initialize=0.0)
        block.waiting = pyo.Var(block.classes, model.time, initialize=0.0)
        block.change = DerivativeVar(block.waiting, wrt=model.time, initialize=0.0)

        self._dropout: list[list[Term]] = []
        self._balkers: list[list[Term]] = []
        for k, start in enumerate(mesh.decision_times[:-1]):
            posted = model.price[k], self._backlog(start)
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

    def trickles(self, laws: Sequence[Law]) -> "Demand":
        """Adds the block `trickle`: queues with a unit demand, which see this one's backlog."""
        trickles = Demand(self._mesh, laws, backlog=self._backlog, name="trickle")
        trickles.block.arrivals.store_values(1.0)
        return trickles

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
