"""The integral high-order control barrier function on b = q_max − q."""

import pyomo.core as pyo

from fairocp.blocks.demand import Demand
from fairocp.blocks.mesh import Mesh
from fairocp.scenario.laws import Term
from fairocp.scenario.system import System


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
