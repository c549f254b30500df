"""Problem 3's uncertainty set: the mixes of classes that explain an aggregate dropout measurement."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array

ROUNDING = 1e-9


class Mixes(NamedTuple):
    """The set's vertices, a mix w to a row. If no mix explains the measurement, the set is every mix."""

    vertices: Array
    explained: bool


def consistent_mixes(rates: Array, waiting: float, dropout: float, error: float) -> Mixes:
    """The w ≥ 0 with Σ w = 1 whose dropout z Σ w_i f_i could be measured as `dropout`, within relative `error`.

    The set is a slab cut from the simplex. Its vertices are the single classes within the slab, and the points
    where an edge between two classes crosses one of its faces.
    """
    corners = np.eye(len(rates))
    if waiting <= 0:
        return Mixes(corners, dropout <= 0)
    mean = dropout / waiting
    low, high = (
        mean / (1 + error) * (1 - ROUNDING) - 1e-13,
        mean / (1 - error) * (1 + ROUNDING) + 1e-13,
    )
    levels = np.array([[low], [high]])
    under = rates < levels
    face, below, above = np.nonzero(under[:, :, None] & ~under[:, None, :])
    share = (rates[above] - levels[face, 0]) / (rates[above] - rates[below])
    crossings = corners[below] * share[:, None] + corners[above] * (1 - share[:, None])
    vertices = np.concatenate([corners[under[1] & ~under[0]], crossings])
    return Mixes(vertices, True) if len(vertices) else Mixes(corners, False)
