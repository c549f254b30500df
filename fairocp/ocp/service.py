"""The service queue: q' = α z − μ(q), with μ(q) = μ* min(q / q_c, 1), and its capacity.

The kink in μ is never given to a solver. Both forms here serve no faster than μ does, so the true
queue is never longer than the model's.
"""

import math

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from fairocp.model.fields import Term
from fairocp.model.service import ServiceLaw
from fairocp.model.system import System
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh

KINK_ROUNDING = 0.02
"""At full speed, the share of μ* by which the rate may pass under the kink, to keep it smooth."""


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


def define_full_speed(mesh: Mesh, system: System, first_window: int) -> None:
    """Keep the rate on one of the pieces of μ, for a model that would gain from a longer queue."""
    block = mesh.model.service
    block.full_speed = pyo.ConstraintList()
    for k in range(first_window, mesh.windows):
        law = system.service(block.max_rate[k].value)
        for t, _ in mesh.quadrature(k):
            under_flat = (law.max_rate - block.rate[t]) / system.service_scale
            under_sloping = (law.slope * block.queue[t] - block.rate[t]) / system.service_scale
            block.full_speed.add(under_flat * under_sloping <= KINK_ROUNDING**2)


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
