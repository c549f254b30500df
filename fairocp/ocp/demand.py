"""The demand queues: x_i' = K_i − (f_i(p) + α) x_i."""

from collections.abc import Callable, Mapping, Sequence

import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from fairocp.model.fields import Term
from fairocp.ocp.mesh import Mesh

DropoutRate = Callable[[Term], Term]


def _times(rate: Term, waiting: Term) -> Term:
    """A class that never drops out adds no term."""
    return 0 if isinstance(rate, float | int) and not rate else rate * waiting


class Demand:
    """Adds the block `demand`, with a queue for each dropout function, and gives its flows.

    Only the `admitted` queues feed the service. Problem 4's other queues stand for other mixes, and
    it may have some drain at the rate of another queue: `drained_as` maps the ones to the others.
    """

    def __init__(
        self,
        mesh: Mesh,
        dropouts: Sequence[DropoutRate],
        admitted: Sequence[int] = (),
        drained_as: Mapping[int, int] | None = None,
    ) -> None:
        model = mesh.model
        self.admitted = admitted or range(len(dropouts))
        self._rates = [[rate(model.price[k]) for rate in dropouts] for k in model.windows]
        drained_as = drained_as or {}
        self.block = block = model.demand = pyo.Block()
        block.classes = pyo.RangeSet(0, len(dropouts) - 1)
        block.arrivals = pyo.Param(model.windows, block.classes, mutable=True, initialize=0.0)
        block.initial = pyo.Param(block.classes, mutable=True, initialize=0.0)
        block.waiting = pyo.Var(block.classes, model.time, initialize=0.0)
        block.change = DerivativeVar(block.waiting, wrt=model.time, initialize=0.0)

        def balance(i: int, t: float, k: int) -> EqualityExpression:
            dropping = _times(self._rates[k][drained_as.get(i, i)], block.waiting[i, t])
            leaving = dropping + model.admission[k] * block.waiting[i, t]
            return block.change[i, t] + leaving == block.arrivals[k, i]

        block.balance = pyo.Constraint(block.classes, model.time, rule=mesh.after_start(balance))
        block.start = pyo.Constraint(
            block.classes, rule=lambda _, i: block.waiting[i, 0] == block.initial[i]
        )

    def dropouts(self, i: int, t: float, k: int) -> Term:
        """f_i(p) x_i."""
        return _times(self._rates[k][i], self.block.waiting[i, t])

    def total(self, t: float) -> Term:
        """z."""
        return sum(self.block.waiting[i, t] for i in self.admitted)

    def total_change(self, t: float) -> Term:
        """z'."""
        return sum(self.block.change[i, t] for i in self.admitted)

    def inflow(self, t: float, k: int) -> Term:
        """α z."""
        return self.block.model().admission[k] * self.total(t)
