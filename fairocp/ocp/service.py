"""The service queue: q' = α z − μ(q), with μ(q) = μ* min(q / q_c, 1), and its capacity.

The kink in μ is never given to a solver. Both forms here serve no faster than μ does, so the true
queue is never longer than the model's.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from fairocp.arrays import Array
from fairocp.model.fields import Term
from fairocp.model.service import ServiceLaw, utilisation
from fairocp.model.system import System
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh, radau_slopes
from fairocp.ocp.revenue import active_objective, typical_objective

KINK_ROUNDING = 0.02
"""At full speed, the share of μ* by which the rate may pass under the kink, to keep it smooth."""
IDLING_CHARGE = 0.03
"""As a share of a window's worth. At a thirtieth of this Ipopt crawls along the tie for long."""


def define_service_queue(mesh: Mesh, demand: Demand, capacity: float) -> None:
    model = mesh.model
    block = model.service = pyo.Block()
    block.initial = pyo.Param(mutable=True, initialize=0.0)
    block.max_rate = pyo.Param(model.windows, mutable=True, initialize=0.0)
    block.capacity = pyo.Param(mutable=True, initialize=capacity)
    block.queue = pyo.Var(model.time, initialize=0.0)
    block.rate = pyo.Var(model.time, initialize=0.0)
    block.change = DerivativeVar(block.queue, wrt=model.time, initialize=0.0)
    block.balance = pyo.Constraint(
        model.time,
        rule=mesh.after_start(lambda t, k: block.change[t] + block.rate[t] == demand.inflow(t, k)),
    )
    block.start = pyo.Constraint(expr=block.queue[0] == block.initial)


def define_service_pieces(mesh: Mesh, critical_queue: float) -> None:
    """On a discretised mesh, keep the rate under both pieces of μ. The flat one is its bound."""
    block = mesh.model.service
    block.unsaturated = pyo.Constraint(mesh.times[1:])
    for k, max_rate in block.max_rate.items():
        slope = ServiceLaw(max_rate, critical_queue).slope
        for t, _ in mesh.quadrature(k):
            block.rate[t].setub(max_rate)
            block.unsaturated[t] = block.rate[t] - slope * block.queue[t] <= 0


def define_first_rate(mesh: Mesh, critical_queue: float) -> None:
    """The rate at time 0, which follows from Params alone."""
    block = mesh.model.service
    fullness = block.initial / critical_queue
    # Pyomo cannot hand the `abs` of a Param to SCIP.
    up_to_one = (fullness + 1 - ((fullness - 1) ** 2) ** 0.5) / 2
    block.first_rate = pyo.Constraint(expr=block.rate[0] == block.max_rate[0] * up_to_one)


def idling(mesh: Mesh, system: System, first_window: int = 0) -> Iterator[Term]:
    """At each point, the product of the rate's gaps under both pieces of μ. It is 0 on μ itself."""
    block = mesh.model.service
    for k in range(first_window, mesh.windows):
        law = system.service(block.max_rate[k])
        for t, _ in mesh.quadrature(k):
            under_flat = (law.max_rate - block.rate[t]) / system.service_scale
            under_sloping = (law.slope * block.queue[t] - block.rate[t]) / system.service_scale
            yield under_flat * under_sloping


def define_full_speed(mesh: Mesh, system: System, first_window: int) -> None:
    """Keep the rate on one of the pieces of μ, for a model that would gain from a longer queue."""
    rows = mesh.model.service.full_speed = pyo.ConstraintList()
    for product in idling(mesh, system, first_window):
        rows.add(product <= KINK_ROUNDING**2)


def define_tie_break(mesh: Mesh, system: System) -> None:
    """Charge the objective for idling, so that of all equal optima a solver finds the plant's."""
    weight = IDLING_CHARGE * typical_objective(system) / (mesh.points * mesh.elements)
    charge = mesh.model.service.tie_break = pyo.Expression(expr=weight * sum(idling(mesh, system)))
    objective = active_objective(mesh.model)
    objective.expr = objective.expr + int(objective.sense) * charge


def at_full_speed(mesh: Mesh, critical_queue: float) -> tuple[Array, Array, Array]:
    """q, the rate and q' at each point, by collocation with the true μ under the model's inflow."""
    block, points = mesh.model.service, mesh.points
    inflows = np.array([block.change[t].value + block.rate[t].value for t in mesh.times])
    max_rates = np.array([block.max_rate[mesh.window(t)].value for t in mesh.times])
    slopes = radau_slopes(points) * mesh.elements / mesh.step
    queue, flat = np.full(len(inflows), float(block.initial.value)), np.zeros(points, dtype=bool)
    for first in range(1, len(queue), points):
        element, law = slice(first, first + points), ServiceLaw(max_rates[first], critical_queue)
        known = inflows[element] - slopes[:, 0] * queue[first - 1]
        # Guess each point's piece of μ, and mend the first wrong guess. This is Murty's rule.
        for _ in range(2**points):
            matrix = slopes[:, 1:] + np.diag(law.slope * ~flat)
            queue[element] = np.linalg.solve(matrix, known - law.max_rate * flat)
            wrong = flat != (queue[element] > critical_queue)
            if not wrong.any():
                break
            flat[wrong.argmax()] ^= True
    rates = max_rates * utilisation(queue, critical_queue)
    return queue, rates, inflows - rates


def define_service_line(mesh: Mesh) -> None:
    """The rate is one line in q, which the caller keeps under μ wherever the queue can go."""
    block = mesh.model.service
    block.line = pyo.Param(["intercept", "slope"], mutable=True, initialize=0.0)
    block.on_line = pyo.Constraint(
        mesh.model.time,
        rule=mesh.after_start(
            lambda t, _: (
                block.rate[t] == block.line["intercept"] + block.line["slope"] * block.queue[t]
            )
        ),
    )


def define_capacity_limit(mesh: Mesh) -> None:
    """q ≤ q_max at all times, on a discretised mesh."""
    block = mesh.model.service
    block.limit = pyo.ConstraintList()
    for piece in mesh.pieces():
        for coefficient in mesh.coefficients(lambda t: block.queue[t], piece):
            block.limit.add(coefficient <= block.capacity)


def define_inflow_limit(mesh: Mesh, demand: Demand) -> None:
    """α z ≤ `most_inflow` throughout one discretised window. It starts lifted, at infinity."""
    model, block = mesh.model, mesh.model.service
    block.most_inflow = pyo.Param(mutable=True, initialize=math.inf)
    block.inflow_limit = pyo.ConstraintList()
    coefficients = [demand.total(0)]
    for piece in mesh.pieces():
        coefficients += mesh.coefficients(demand.total, piece)
    for waiting in coefficients:
        block.inflow_limit.add(model.admission[0] * waiting <= block.most_inflow)


def barrier_margin(
    system: System,
    *,
    queue: Term,
    queue_change: Term,
    service_slope: Term,
    waiting: Term,
    waiting_change: Term,
    admission: Term,
    admission_change: Term,
) -> Term:
    """η1 = b'' + (λ1 + λ2) b' + λ1 λ2 b. The paper's form has λ2 alone before b'."""
    first, second = system.barrier.lambda1, system.barrier.lambda2
    damping = second if system.barrier.form == "paper" else first + second
    acceleration = (
        admission_change * waiting + admission * waiting_change - service_slope * queue_change
    )
    return -acceleration - damping * queue_change + first * second * (system.capacity - queue)


def define_barrier(mesh: Mesh, demand: Demand, system: System) -> None:
    """η1 ≥ 0 at the end of one window, with ν = (α − α_before) / T_d. Infinite `slack` lifts it."""
    model, end = mesh.model, mesh.end
    block = model.barrier = pyo.Block()
    block.admission_before = pyo.Param(mutable=True, initialize=0.0)
    block.slack = pyo.Param(mutable=True, initialize=0.0)
    margin = barrier_margin(
        system,
        queue=model.service.queue[end],
        queue_change=model.service.change[end],
        service_slope=model.service.line["slope"],
        waiting=demand.total(end),
        waiting_change=demand.total_change(end),
        admission=model.admission[0],
        admission_change=(model.admission[0] - block.admission_before) / system.step,
    )
    block.limit = pyo.Constraint(expr=-margin <= block.slack)
