"""The time mesh: windows counted in integers, Radau collocation, and bounds on its polynomials."""

import bisect
import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import LinearExpression, RelationalExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.misc import update_contset_indexed_component
from pyomo.dae.plugins import colloc
from scipy.special import comb, roots_jacobi

from fairocp.arrays import Array
from fairocp.model.fields import Term

Rule = Callable[..., RelationalExpression]

SHORT_ELEMENT = 1e-3
"""In a shorter element, six decimals no longer place a collocation time to 0.1%."""
EVEN_ELEMENTS, GROWTH = 4, 1.25
"""A graded window has a few even elements, and then each is a quarter of the time that has passed.
A mode that is too fast for one of those has decayed by more than the element's error has grown."""


class Piece(NamedTuple):
    """An interval that lies within one finite element, measured in elements from time 0."""

    start: float
    end: float


@cache
def radau_nodes(points: int) -> Array:
    """0, then the Radau points of the unit interval."""
    inner = (roots_jacobi(points - 1, 1, 0)[0] + 1) / 2 if points > 1 else []
    return np.array([0.0, *inner, 1.0])


@cache
def radau_weights(points: int) -> Array:
    powers = np.arange(points)
    return np.linalg.solve(radau_nodes(points)[1:] ** powers[:, None], 1 / (powers + 1))


@cache
def radau_slopes(points: int) -> Array:
    """From a polynomial's values at `radau_nodes` to its slopes at the Radau points."""
    nodes, powers = radau_nodes(points)[:, None], np.arange(points + 1)
    return np.asarray(powers * nodes[1:] ** (powers - 1) @ np.linalg.inv(nodes**powers))


@cache
def bernstein_matrix(points: int, start: float, end: float) -> Array:
    """From a polynomial's values at `radau_nodes` to its Bernstein coefficients over [start, end].

    A polynomial never exceeds its largest coefficient, so bounding them bounds it at all times.
    """
    nodes, powers = radau_nodes(points)[:, None], np.arange(points + 1)
    basis = comb(points, powers) * nodes**powers * (1 - nodes) ** (points - powers)
    resample = (start + (end - start) * nodes) ** powers @ np.linalg.inv(nodes**powers)
    matrix = np.linalg.solve(basis, resample)
    return np.where(abs(matrix - matrix.round()) < 1e-11, matrix.round(), matrix)


class Mesh:
    """Adds `time` (a ContinuousSet) and `windows` (integers) to a model, and discretises it.

    A `graded` window has elements that short only at its start, where the fast modes live.
    """

    def __init__(
        self,
        model: pyo.ConcreteModel,
        windows: int,
        step: float,
        points: int,
        elements: int = 1,
        *,
        graded: bool = False,
    ) -> None:
        self.model = model
        self.windows, self.step, self.graded = windows, step, graded
        self.shortest = step / elements
        self._shares = _graded(elements) if graded else np.arange(elements + 1) / elements
        """Where the elements meet, within a window."""
        self.points, self.elements = points, (elements := len(self._shares) - 1)
        ends = self.in_windows(np.arange(windows * elements + 1)) * step
        edges = [_tidy(end) for end in ends.tolist()]
        self.decision_times = edges[::elements]
        self.times = edges
        self.at_decisions = slice(None, None, points * elements)
        """Picks the decision times out of all the points, once discretised."""
        self.skips_start = True
        """Whether equations leave out time 0. It is no Radau point, so no state needs it."""
        model.windows = pyo.RangeSet(0, windows - 1)
        model.time = ContinuousSet(initialize=edges)

    @property
    def end(self) -> float:
        return self.decision_times[-1]

    def window(self, time: float) -> int:
        """The window whose controls act at a collocation time. A window's end belongs to it."""
        return max(bisect.bisect_left(self.decision_times, time) - 1, 0)

    def after_start(self, rule: Rule) -> Rule:
        """A constraint rule from `rule(..., time, window)`."""
        return lambda _, *index: (
            rule(*index, self.window(index[-1]))
            if index[-1] or not self.skips_start
            else pyo.Constraint.Skip
        )

    def discretise(self) -> None:
        for derivative in list(self.model.component_objects(DerivativeVar)):
            _make_first_order(derivative)
        transformation = colloc.Collocation_Discretization_Transformation()
        transformation.all_schemes["LAGRANGE-RADAU"] = (_RadauScheme(), None)
        with _points_added_with_care(self.shortest):
            transformation.apply_to(
                self.model,
                nfe=self.windows * self.elements,
                ncp=self.points,
                scheme="LAGRANGE-RADAU",
            )
        self.times = list(self.model.time)

    def quadrature(self, window: int) -> list[tuple[float, float]]:
        """A window's collocation times, each with its weight in an integral over the window."""
        count = self.points * self.elements
        weights = np.outer(np.diff(self._shares) * self.step, radau_weights(self.points))
        times = self.times[window * count + 1 : (window + 1) * count + 1]
        return list(zip(times, weights.ravel().tolist(), strict=True))

    def in_windows(self, positions: Array) -> Array:
        """From times that are measured in elements."""
        window, within = np.divmod(positions, self.elements)
        return np.asarray(window + np.interp(within, range(self.elements + 1), self._shares))

    def _in_elements(self, times: Array) -> Array:
        window, within = np.divmod(times, 1)
        position = np.interp(within, self._shares, range(self.elements + 1))
        return np.asarray(window * self.elements + position)

    def pieces(self, lag: float = 0.0) -> list[Piece]:
        """The elements, cut so that each piece also lies within one when moved back by `lag`."""
        # The past before time 0 is known by whole windows, so a graded mesh spares the other cuts.
        edges = self._shares[:1] if self.graded and lag >= self.windows else self._shares
        moved = self._in_elements((edges + lag % 1) % 1).round(9)
        cuts = np.union1d(np.arange(self.elements + 1), moved).tolist()
        firsts = range(0, self.windows * self.elements, self.elements)
        return [Piece(first + a, first + b) for first in firsts for a, b in pairwise(cuts)]

    def moved_back(self, pieces: list[Piece], lag: float) -> list[Piece]:
        moved = self._in_elements(self.in_windows(np.array(pieces)) - lag)
        return [Piece(start, end) for start, end in moved.tolist()]

    def coefficients(self, state: Callable[[float], Term], piece: Piece) -> list[Term]:
        """A state's Bernstein coefficients over a piece, less the first, which ends the last."""
        element = math.floor((piece.start + piece.end) / 2)
        matrix = bernstein_matrix(
            self.points, round(piece.start - element, 9), round(piece.end - element, 9)
        )
        values = [
            state(time)
            for time in self.times[element * self.points : (element + 1) * self.points + 1]
        ]
        return [
            sum(w * v for w, v in zip(row, values, strict=True) if w) for row in matrix[1:].tolist()
        ]


def _graded(elements: int) -> Array:
    growing = math.ceil(math.log(elements / EVEN_ELEMENTS, GROWTH))
    later = np.geomspace(EVEN_ELEMENTS / elements, 1, growing + 1)
    return np.append(np.arange(EVEN_ELEMENTS) / elements, later)


def _make_first_order(derivative: DerivativeVar) -> None:
    """Make y'' the derivative of y', which is declared if need be, and so on for higher orders.

    pyomo.dae would differentiate each element's polynomial twice, and let y' jump between them.
    """
    state, (time, *others) = derivative.get_state_var(), derivative.get_continuousset_list()
    if not others:
        return
    key, block = tuple(map(str, others)), derivative.parent_block()
    if key not in state._derivative:
        name = unique_component_name(block, f"{derivative.local_name}_integral")
        block.add_component(name, DerivativeVar(state, wrt=others))
    lower = state._derivative[key]()
    _make_first_order(lower)
    lower._contset, lower._derivative = state._contset, getattr(lower, "_derivative", {})
    derivative._sVar, derivative._wrt = lower, [time]


@contextlib.contextmanager
def _points_added_with_care(element: float) -> Iterator[None]:
    """Mends two things in how pyomo.dae adds the collocation points."""
    theirs = colloc.generate_colloc_points

    def add_points(time: ContinuousSet, nodes: list[float]) -> None:
        if element >= SHORT_ELEMENT:
            theirs(time, nodes)
        else:
            # It rounds them to six decimals, which would merge those of a short element.
            for start, end in pairwise(list(time)):
                for node in nodes[1:-1]:
                    time.add(_tidy(start + (end - start) * node))
            time.set_changed(True)
        # It extends a block's variables only after the model's own rules have run again, so that a
        # slice such as waiting[:, t] in one of those would be empty at each new point.
        for variable in time.model().component_objects((pyo.Var, DerivativeVar)):
            update_contset_indexed_component(variable, ComponentMap())

    colloc.generate_colloc_points = add_points
    try:
        yield
    finally:
        colloc.generate_colloc_points = theirs


def _tidy(time: float) -> float:
    """Without the last digits, so that 3 × 0.1 can be written 0.3."""
    return float(f"{time:.12g}")


class _RadauScheme:
    """pyomo.dae's Radau scheme in linear time. Its own copies the whole mesh at each point."""

    def __init__(self) -> None:
        self._stencils: dict[float, list[tuple[float, float]]] = {}

    def __call__(
        self, state: Callable[[float], Term], time: ContinuousSet
    ) -> Callable[[float], Term]:
        if not self._stencils:
            info, times = time.get_discretization_info(), list(time)
            points, slopes = info["ncp"], np.array(info["adot"]).T.tolist()
            for first in range(0, len(times) - 1, points):
                nodes = times[first : first + points + 1]
                for at, row in zip(nodes[1:], slopes[1:], strict=True):
                    self._stencils[at] = [
                        (w / (nodes[-1] - nodes[0]), node)
                        for w, node in zip(row, nodes, strict=True)
                    ]

        def derivative(at: float) -> Term:
            if at not in self._stencils:
                raise IndexError("time 0 is no Radau point")
            return LinearExpression([weight * state(node) for weight, node in self._stencils[at]])

        return derivative
