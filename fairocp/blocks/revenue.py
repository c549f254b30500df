"""Revenue, carried as a state: R' = p α z. pyomo.dae's `Integral` would use the trapezoid rule."""

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from fairocp.blocks.demand import Demand
from fairocp.blocks.mesh import Mesh


def define_revenue(mesh: Mesh, demand: Demand, bonus: float = 0.0) -> None:
    """`bonus` is added to the price, so that admitting a user still counts at price 0."""
    model = mesh.model
    block = model.revenue = pyo.Block()
    block.total = pyo.Var(model.time, initialize=0.0)
    block.change = DerivativeVar(block.total, wrt=model.time, initialize=0.0)
    block.balance = pyo.Constraint(
        model.time,
        rule=mesh.after_start(lambda t, k: block.change[t] == (model.price[k] + bonus) * demand.inflow(t, k)),
    )
    block.start = pyo.Constraint(expr=block.total[0] == 0)
