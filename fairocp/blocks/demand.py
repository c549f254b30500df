"""The demand queues: x_i' = K_i − (f_i(p) + α) x_i."""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from fairocp.blocks.mesh import Mesh

DropoutRate = Callable[[Any], Any]


class Demand:
    """Adds the block `demand`, with a queue for each dropout function, and gives its flows as expressions.

    Only the `admitted` queues feed the service. Problem 4's other queues stand for other mixes.
    """

    def __init__(
        self, mesh: Mesh, dropouts: Sequence[DropoutRate], admitted: Sequence[int] = ()
    ) -> None:
        model = mesh.model
        self.admitted = admitted or range(len(dropouts))
        self._rates = [[rate(model.price[k]) for rate in dropouts] for k in model.windows]
        self.block = block = model.demand = pyo.Block()
        block.classes = pyo.RangeSet(0, len(dropouts) - 1)
        block.arrivals = pyo.Param(model.windows, block.classes, mutable=True, initialize=0.0)
        block.initial = pyo.Param(block.classes, mutable=True, initialize=0.0)
        block.waiting = pyo.Var(block.classes, model.time, initialize=0.0)
        block.change = DerivativeVar(block.waiting, wrt=model.time, initialize=0.0)

        def balance(i: int, t: float, k: int) -> Any:
            leaving = self.dropouts(i, t, k) + model.admission[k] * block.waiting[i, t]
            return block.change[i, t] + leaving == block.arrivals[k, i]

        block.balance = pyo.Constraint(block.classes, model.time, rule=mesh.after_start(balance))
        block.start = pyo.Constraint(
            block.classes, rule=lambda _, i: block.waiting[i, 0] == block.initial[i]
        )

    def dropouts(self, i: int, t: float, k: int) -> Any:
        """f_i(p) x_i."""
        rate = self._rates[k][i]
        return 0 if isinstance(rate, float | int) and not rate else rate * self.block.waiting[i, t]

    def total(self, t: float) -> Any:
        """z."""
        return sum(self.block.waiting[i, t] for i in self.admitted)

    def total_change(self, t: float) -> Any:
        """z'."""
        return sum(self.block.change[i, t] for i in self.admitted)

    def inflow(self, t: float, k: int) -> Any:
        """α z."""
        return self.block.model().admission[k] * self.total(t)
