"""Revenue, R' = p α z or α Σ m_i under a quote, and the objective, by the mesh's own quadrature.

That equals a collocated state, without its variables. pyomo.dae's `Integral` would use the
trapezoid rule.
"""

from collections.abc import Mapping

import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData

from fairocp.errors import InputError
from fairocp.model.fields import Term
from fairocp.model.system import System
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh

SHARPNESS = 8
"""Of a smooth minimum. It is 8% short where its two terms are equal, and 0.5% at 3 to 2."""


def window_revenues(mesh: Mesh, demand: Demand, bonus: float = 0.0) -> list[Term]:
    """An expression for each window of a discretised mesh. `bonus` is added to the price."""
    model = mesh.model
    return [
        (model.price[k] + bonus)
        * model.admission[k]
        * sum(weight * demand.total(t) for t, weight in mesh.quadrature(k))
        for k in model.windows
    ]


def _quoted_revenues(mesh: Mesh, demand: Demand) -> list[Term]:
    return [
        mesh.model.admission[k] * sum(weight * demand.owed(t) for t, weight in mesh.quadrature(k))
        for k in mesh.model.windows
    ]


def bookings(model: pyo.ConcreteModel, system: System, backlog: Term) -> Term:
    """What one window's arrivals will pay, if its price stays and admission is open.

    Users who balk or hold a quote make a window's own revenue a poor guide to its price. No more
    count than the service can take, so that under overload the price rises to clear the market.
    """
    price, laws = model.price[0], system.behaviour.laws
    block = model.bookings = pyo.Block()
    block.arrivals = pyo.Param(range(len(laws)), mutable=True, initialize=system.service_scale)
    block.most_served = pyo.Param(mutable=True, initialize=system.service_scale)
    staying = sum(
        block.arrivals[i]
        * (1 - law.balking(price, backlog))
        / (1 + law.dropout(price, backlog) / system.control.admission_max)
        for i, law in enumerate(laws)
    )
    # A smooth minimum of the two rates.
    served = staying / (1 + (staying / block.most_served) ** SHARPNESS) ** (1 / SHARPNESS)
    return price * served * system.step


def declare_objective(model: pyo.ConcreteModel) -> None:
    """`revenue`, `costs` and `objective`, ready for use before there is a mesh to sum over.

    A user may change all three. The plant's own sums are kept apart, in the block `demand`.
    """
    model.demand.revenue = pyo.Expression(expr=0.0)
    model.demand.costs = pyo.Expression(expr=0.0)
    model.revenue = pyo.Expression(expr=model.demand.revenue)
    model.costs = pyo.Expression(expr=model.demand.costs)
    model.objective = pyo.Objective(expr=model.revenue - model.costs, sense=pyo.maximize)


def define_revenue(mesh: Mesh, demand: Demand, system: System) -> None:
    """Fill in the sums that were declared, on a discretised mesh."""
    earned = _quoted_revenues(mesh, demand) if system.quoted else window_revenues(mesh, demand)
    demand.block.revenue.set_value(sum(earned))
    everyone = range(len(system.classes))
    charged = costs(mesh, demand, system, dict.fromkeys(everyone, 1.0))
    if system.costs.unserved:
        charged += system.costs.unserved * demand.total(mesh.end)
    demand.block.costs.set_value(charged)


def costs(mesh: Mesh, demand: Demand, system: System, counted: Mapping[int, float]) -> Term:
    """Of the waiting in the admitted queues, and of the users lost from the `counted` ones."""
    waiting, dropout = system.costs.waiting, system.costs.dropout
    terms: list[Term] = []
    for k in mesh.model.windows if waiting or dropout else ():
        for t, weight in mesh.quadrature(k):
            if waiting:
                terms.append(weight * waiting * demand.total(t))
            if dropout:
                terms += [
                    weight * dropout * share * demand.losing(i, t, k)
                    for i, share in counted.items()
                ]
    return sum(terms, 0.0)


def typical_objective(system: System) -> float:
    """What a window's decision is worth, about."""
    waiting = system.costs.waiting / system.control.admission_max
    per_user = system.control.price_max + waiting + system.costs.dropout + system.costs.unserved
    return per_user * system.service_scale * system.step


def active_objective(model: pyo.ConcreteModel) -> ObjectiveData:
    found = list(model.component_data_objects(pyo.Objective, active=True))
    if len(found) != 1:
        raise InputError(f"the model needs one active objective, and has {len(found)}")
    return found[0]
