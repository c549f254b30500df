"""The unfairness index: I(t) = S(t) − S(t − T_I), where S' = Σ_i W_i h_i / T_I."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.dae import DerivativeVar

from fairocp.model.fields import Term
from fairocp.model.ledger import LookBack
from fairocp.model.system import System
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh, bernstein_matrix, radau_nodes


def define_fairness(
    mesh: Mesh, demand: Demand, system: System, support: Sequence[Sequence[int]]
) -> None:
    """One state S for each index of the measure. `support[m]` lists the queues in index m.

    A measure that counts the trickles gets those, and an index for each.
    """
    counted = demand
    if system.fairness.by_trickle:
        counted, support = demand.trickles(system.behaviour.laws), system.support
    model, of_waiting = mesh.model, system.fairness.waiting_weight
    block = model.fairness = pyo.Block()
    block.indices = pyo.RangeSet(0, len(support) - 1)
    block.terms = pyo.Set(
        initialize=[(m, i) for m, queues in enumerate(support) for i in queues], dimen=2
    )
    block.weight = pyo.Param(model.windows, block.terms, mutable=True, initialize=0.0)
    block.spent = pyo.Var(block.indices, model.time, initialize=0.0)
    block.change = DerivativeVar(block.spent, wrt=model.time, initialize=0.0)

    def waiting(m: int, t: float, k: int) -> Term:
        # Problem 4's stand-ins lose most, so they wait least. Its z is the longest of any mix.
        if system.fairness.measure == "aggregate":
            return block.weight[k, m, support[m][0]] * counted.total(t)
        return sum(block.weight[k, m, i] * counted.block.waiting[i, t] for i in support[m])

    def balance(m: int, t: float, k: int) -> EqualityExpression:
        ratio = sum(block.weight[k, m, i] * counted.losing(i, t, k) for i in support[m])
        if of_waiting:
            ratio += of_waiting * waiting(m, t, k)
        return system.fairness.window * block.change[m, t] == ratio

    block.balance = pyo.Constraint(block.indices, model.time, rule=mesh.after_start(balance))
    block.start = pyo.Constraint(block.indices, rule=lambda _, m: block.spent[m, 0] == 0)


def define_fairness_limit(mesh: Mesh, system: System) -> None:
    """I ≤ θ at all times, on a discretised mesh: a row for each Bernstein coefficient.

    `allowance[m, row]` is θ less the part of I that was spent before time 0, from the `Ledger`.
    """
    block, pieces = mesh.model.fairness, mesh.pieces(system.lag)
    earlier = mesh.moved_back(pieces, system.lag)
    block.rows = pyo.RangeSet(0, len(pieces) * mesh.points - 1)
    block.allowance = pyo.Param(
        block.indices, block.rows, mutable=True, initialize=system.threshold
    )
    block.limit = pyo.Constraint(block.indices, block.rows)
    for m in block.indices:
        spent = partial(lambda m, t: block.spent[m, t], m)
        for at, piece in enumerate(pieces):
            now = mesh.coefficients(spent, piece)
            then: list[Term] = [0] * mesh.points
            if sum(earlier[at]) > 0:
                then = mesh.coefficients(spent, earlier[at])
            for row, (new, old) in enumerate(zip(now, then, strict=True), at * mesh.points):
                block.limit[m, row] = new - old <= block.allowance[m, row]


def define_spending_cap(mesh: Mesh) -> None:
    """A `cap` on all that one window adds to each index. It starts lifted, at infinity."""
    block = mesh.model.fairness
    block.cap = pyo.Param(block.indices, mutable=True, initialize=math.inf)
    block.within_cap = pyo.Constraint(
        block.indices, rule=lambda _, m: block.spent[m, mesh.end] <= block.cap[m]
    )


def look_back(mesh: Mesh, system: System) -> LookBack:
    """Where in the past each row of a mesh's fairness limit reaches back to."""
    depth = math.ceil(system.lag)
    ends = mesh.in_windows(np.array(mesh.pieces(system.lag))) + (depth - system.lag)
    window = np.floor(ends.mean(1)).astype(int)
    nodes = ends[:, :1] + np.diff(ends) * radau_nodes(mesh.points)
    u = (nodes - window[:, None]).clip(0, 1)
    to_bernstein = bernstein_matrix(mesh.points, 0.0, 1.0)[1:].T
    return LookBack.of(
        window=np.repeat(np.minimum(window, depth), mesh.points),
        forgotten=(u @ to_bernstein).ravel(),
        bowed=((u * (1 - u)) @ to_bernstein).ravel(),
    )
