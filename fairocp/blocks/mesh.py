"""The time mesh: decision windows counted in integers, Radau collocation, and bounds on its polynomials."""

import bisect
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation
from scipy.special import comb, roots_jacobi

from fairocp.arrays import Array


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
def bernstein_matrix(points: int, start: float, end: float) -> Array:
    """Maps a polynomial's values at `radau_nodes` to its Bernstein coefficients over [start, end] ⊂ [0, 1].

    A polynomial never exceeds its largest Bernstein coefficient, so bounding them bounds it at all times.
    """
    nodes, powers = radau_nodes(points)[:, None], np.arange(points + 1)
    basis = comb(points, powers) * nodes**powers * (1 - nodes) ** (points - powers)
    resample = (start + (end - start) * nodes) ** powers @ np.linalg.inv(nodes**powers)
    matrix = np.linalg.solve(basis, resample)
    return np.where(abs(matrix - matrix.round()) < 1e-11, matrix.round(), matrix)


class Mesh:
    """Adds `time` (a ContinuousSet) and `windows` (integers) to a model, and discretises it."""

    def __init__(self, model: Any, windows: int, step: float, points: int, elements: int = 1) -> None:
        self.model, self.windows, self.step, self.points, self.elements = (
            model,
            windows,
            step,
            points,
            elements,
        )
        edges = [float(f"{at * step / elements:.12g}") for at in range(windows * elements + 1)]
        self.decision_times = edges[::elements]
        self.times = edges
        model.windows = pyo.RangeSet(0, windows - 1)
        model.time = ContinuousSet(initialize=edges)

    @property
    def end(self) -> float:
        return self.decision_times[-1]

    def window(self, time: float) -> int:
        """The window whose controls act at a collocation time. A window's end belongs to it."""
        return max(bisect.bisect_left(self.decision_times, time) - 1, 0)

    def after_start(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        """A constraint rule from `rule(..., time, window)`, skipped at time 0, which is no Radau point."""
        return lambda _, *index: rule(*index, self.window(index[-1])) if index[-1] else pyo.Constraint.Skip

    def discretise(self) -> None:
        transformation = Collocation_Discretization_Transformation()
        transformation.all_schemes["LAGRANGE-RADAU"] = (_radau_derivative, None)
        transformation.apply_to(self.model, nfe=self.windows * self.elements, ncp=self.points, scheme="LAGRANGE-RADAU")
        self.times = list(self.model.time)

    def pieces(self, lag: float = 0.0) -> list[Piece]:
        """The elements, cut so that each piece also lies within one element when moved `lag` windows back."""
        offset = round(lag * self.elements % 1, 10)
        cuts = [(0.0, offset), (offset, 1.0)] if 0 < offset < 1 else [(0.0, 1.0)]
        return [Piece(at + a, at + b) for at in range(self.windows * self.elements) for a, b in cuts]

    def coefficients(self, state: Callable[[float], Any], piece: Piece) -> list[Any]:
        """A state's Bernstein coefficients over a piece, less the first, which ends the piece before."""
        element = math.floor((piece.start + piece.end) / 2)
        matrix = bernstein_matrix(self.points, round(piece.start - element, 9), round(piece.end - element, 9))
        values = [state(time) for time in self.times[element * self.points : (element + 1) * self.points + 1]]
        return [sum(w * v for w, v in zip(row, values, strict=True) if w) for row in matrix[1:].tolist()]


def _radau_derivative(state: Callable[[float], Any], time: Any) -> Callable[[float], Any]:
    """pyomo.dae's Radau scheme in linear time. Its own copies the whole mesh at each point."""
    info = time.get_discretization_info()
    points, slopes = info["ncp"], np.array(info["adot"]).T.tolist()

    def derivative(at: float) -> Any:
        if at == time.first():
            raise IndexError("time 0 is no Radau point")
        element, point = divmod(time.ord(at) - 2, points)
        nodes = [time.at(element * points + j + 1) for j in range(points + 1)]
        length = nodes[-1] - nodes[0]
        return sum(slope / length * state(node) for slope, node in zip(slopes[point + 1], nodes, strict=True))

    return derivative
