"""Problem 1 for a global solver: finite bounds, by interval arithmetic on its own equations.

The plant's ranges would cut off feasible points: a polynomial overshoots an exponential, and the
model may serve at any rate under μ. An interval is an array whose first axis is (low, high).
"""

import contextlib
import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import ExpressionReplacementVisitor, UnaryFunctionExpression

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.model.fields import Term
from fairocp.model.system import TOLERANCE, System
from fairocp.ocp.controls import define_price_levels
from fairocp.ocp.mesh import Mesh, radau_slopes, radau_weights
from fairocp.ocp.problem1 import HorizonProblem, fill


def define_bounds(problem: HorizonProblem) -> None:
    """Add the block `global_form`, whose Params bound our variables wherever nothing else does."""
    model, mesh, service = problem.model, problem.mesh, problem.model.service
    block = model.global_form = pyo.Block()
    define_price_levels(block, problem.system)
    block.admitted = pyo.Var(model.windows, initialize=0.0)
    block.admissions = pyo.ConstraintList()
    for k, admitted in block.admitted.items():
        total = sum(w * (service.change[t] + service.rate[t]) for t, w in mesh.quadrature(k))
        admitted.set_value(pyo.value(total))
        block.admissions.add(admitted == total)
    block.usual_revenue = pyo.Expression(expr=model.demand.revenue.expr)
    for part in [model.demand.costs, *model.component_data_objects(pyo.Constraint)]:
        part.set_value(_WithoutTanh(remove_named_expressions=False).walk_expression(part.expr))

    members = [one for name in _intervals(problem) for one in model.find_component(name).values()]
    block.ends = pyo.Param(range(2), range(len(members)), mutable=True, initialize=0.0)
    for at, member in enumerate(members):
        member.lower = block.ends[0, at] if member.lb is None else member.lower
        member.upper = block.ends[1, at] if member.ub is None else member.upper
    _impose(problem)


def _impose(problem: HorizonProblem) -> None:
    model, ends = problem.model, []
    for name, interval in _intervals(problem).items():
        margin = TOLERANCE * abs(interval).max() * np.array([[-1], [1]])
        shape = 2, len(model.find_component(name))
        ends.append(np.broadcast_to(interval.reshape(2, -1) + margin, shape))
    fill(model.global_form.ends, np.hstack(ends))
    model.global_form.activate()
    if not problem.system.quoted:
        # The same sum, in a form that shows a relaxation how the capacity limits it.
        model.demand.revenue.set_value(pyo.sum_product(model.price, model.global_form.admitted))
    # A global solver has no duals, and Pyomo fails if the model asks for them.
    model.dual.direction = pyo.Suffix.LOCAL


@contextlib.contextmanager
def bounds_lifted(problem: HorizonProblem) -> Iterator[None]:
    """They are no rules of a user's. Afterwards they are those of the problem's case by then."""
    block = problem.model.global_form
    fill(block.ends, np.repeat([-math.inf, math.inf], len(block.ends) // 2))
    block.deactivate()
    problem.model.demand.revenue.set_value(block.usual_revenue.expr)
    problem.model.dual.direction = pyo.Suffix.IMPORT
    try:
        yield
    finally:
        _impose(problem)


class _WithoutTanh(ExpressionReplacementVisitor):
    """Global solvers know exp and not tanh."""

    def exitNode(self, node: Term, data: list[Term]) -> Term:
        node = super().exitNode(node, data)
        is_tanh = isinstance(node, UnaryFunctionExpression) and node.getname() == "tanh"
        return 1 - 2 / (1 + pyo.exp(2 * node.arg(0))) if is_tanh else node


def _intervals(problem: HorizonProblem) -> dict[str, Array]:
    """By name. A variable that is in no product has one wide interval for all of its members."""
    case, system, mesh = problem.case, problem.system, problem.mesh
    prices, admissions = np.transpose(system.control_range)[..., None]
    first = [system.initial_waiting, system.first_quote * system.initial_waiting]
    queues = [np.array([[*first, system.initial_trickle]] * 2)[..., None]]
    changes, spending = [], []
    for arrivals, weights in zip(case.arrivals, case.weights, strict=True):
        dropout, balking = _rates(mesh, system, backlog=queues[-1][:, 0, :, -1].sum(1))
        drain, staying = (dropout + admissions)[:, None], 1 - balking[::-1]
        source = np.stack([staying * arrivals, _times(prices, staying * arrivals), staying], 1)
        window = _through_a_window(mesh, queues[-1][..., -1], source, drain)
        queues.append(window[..., 1:])
        longest = abs(window).max((0, -1))
        changes.append((abs(source).max(0) + abs(drain).max(0) * longest).max(1))
        coming, counted = (1, longest[2]) if system.fairness.by_trickle else (arrivals, longest[0])
        harm = abs(balking) * coming + (abs(dropout) + system.fairness.waiting_weight) * counted
        spending.append(system.fairness.spending(weights, harm.max(0)).max())

    waiting, owed, trickle = np.concatenate(queues, axis=-1).swapaxes(0, 1)
    either_way = np.array([-1, 1])
    of_waiting, of_owed, of_trickle = np.outer(np.max(changes, axis=0), either_way)
    found = {"demand.waiting": waiting, "demand.change": of_waiting}
    if system.quoted:
        found |= {"demand.owed": owed, "demand.owed_change": of_owed}
    if system.fairness.by_trickle:
        found |= {"trickle.waiting": trickle, "trickle.change": of_trickle}

    # The most by which a state moves within an element, for each unit of its fastest change.
    stride = mesh.shortest * np.linalg.norm(np.linalg.inv(radau_slopes(mesh.points)[:, 1:]), np.inf)
    inflow = _span(_times(admissions, waiting.sum(1)).ravel())
    falling = case.service_rates.max() - inflow[0]
    least, most = (
        system.initial.queue - falling * mesh.end,
        max(system.capacity, system.initial.queue),
    )
    # Only the capacity at an element's end keeps the rate from being as low as it likes.
    rising = max((most - least) / (mesh.shortest * radau_weights(mesh.points).min()), inflow[1])
    return found | {
        "fairness.change": either_way * max(spending),
        "fairness.spent": either_way * max(spending) * (mesh.end + stride),
        "service.queue": np.array([least - stride * rising, most]),
        "service.change": np.array([-falling, rising]),
        "service.rate": np.array([inflow[0] - rising, case.service_rates.max()]),
        "global_form.admitted": inflow * mesh.step,
    }


def _rates(mesh: Mesh, system: System, backlog: Array) -> Array:
    """The intervals of f_i and of b_i. Both rise with the price and with the backlog."""
    behaviour, (low, high) = system.behaviour, system.control_range
    # A fast gate can take the polynomial under 0. A user's function need not rise there, and an
    # element's equations have no solution for a queue that grows too fast.
    unknown = backlog[0] < 0 and any(user.functions for user in system.classes)
    explosive = behaviour.base_dropout(backlog[0]).min() * mesh.shortest <= -1
    if behaviour.sees_backlog and (unknown or explosive):
        raise InputError(
            "bounded=True: on this mesh the model's backlog can fall under 0, where the users' "
            "rates have no bounds; set offline.points to an odd number"
        )
    curves = behaviour.dropout, behaviour.balking
    return np.array([[one(low.price, backlog[0]), one(high.price, backlog[1])] for one in curves])


def _through_a_window(mesh: Mesh, start: Array, source: Array, drain: Array) -> Array:
    """x' = source − drain × x at each point of a window, from its start on."""
    slopes, length = radau_slopes(mesh.points), mesh.shortest
    cuts = _turns(mesh.points)[:, None, None].clip(*drain * length)
    inverses = np.linalg.inv(slopes[:, 1:] + cuts[..., None, None] * np.eye(mesh.points))
    # Between two cuts each gain is monotonic in the drain, so its two ends enclose it.
    gains = -inverses @ slopes[:, 0], length * inverses.sum(-1)
    of_start, of_source = (_span([gain[:-1], gain[1:]]) for gain in gains)
    added = _times(of_source, source[:, None, ..., None])
    values = [np.broadcast_to(start[:, None, ..., None], added[..., :1].shape)]
    for _ in range(mesh.elements):
        values.append(_times(of_start, values[-1][..., -1:]) + added)
    return _span(np.concatenate(np.concatenate(values, axis=-1)))


@cache
def _turns(points: int) -> Array:
    """Each drain, per element, at which a gain may turn or change its sign."""
    slopes, found = radau_slopes(points), [-math.inf, math.inf]
    below = np.poly1d(np.poly(-slopes[:, 1:]))
    for entering in (-slopes[:, 0], np.ones(points)):
        for point in np.eye(points):
            # A gain is a ratio of polynomials, by the matrix determinant lemma.
            above = np.poly1d(np.poly(-slopes[:, 1:] - np.outer(entering, point))) - below
            slope = above.deriv() * below - above * below.deriv()
            found += [*above.roots.real, *slope.roots.real]
    return np.unique(found)


def _times(first: Array, second: Array) -> Array:
    return _span([*(first * second), *(first * second[::-1])])


def _span(values: Array | list[Array]) -> Array:
    return np.array([np.min(values, axis=0), np.max(values, axis=0)])
