"""Revenue, R' = p α z, by the mesh's own quadrature.

That equals a collocated state, without its variables. pyomo.dae's `Integral` would use the
trapezoid rule.
"""

from fairocp.blocks.demand import Demand
from fairocp.blocks.mesh import Mesh
from fairocp.scenario.laws import Term


def window_revenues(mesh: Mesh, demand: Demand, bonus: float = 0.0) -> list[Term]:
    """An expression for each window of a discretised mesh. `bonus` is added to the price."""
    model = mesh.model
    return [
        (model.price[k] + bonus)
        * model.admission[k]
        * sum(weight * demand.total(t) for t, weight in mesh.quadrature(k))
        for k in model.windows
    ]
