"""Problem 3's uncertainty set: the mixes of classes that explain an aggregate dropout rate."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.scenario.system import System

ROUNDING = 1e-9
"""The relative error that even an exact measurement is allowed."""
NEGLIGIBLE_RATE = 1e-13
"""The same where the dropout rate is zero, as a share of the highest admission rate."""
NOBODY = 1e-200
"""A backlog that has drained below this is about to lose its digits, and shows no mix."""


class Mixes(NamedTuple):
    """The set's vertices, a mix w to a row. If none explains the measurement, it is every mix."""

    vertices: Array
    explained: bool


def consistent_mixes(system: System, rates: Array, waiting: float, dropout: float) -> Mixes:
    """The w ≥ 0 with Σ w = 1 whose dropout z Σ w_i f_i is `dropout`, within the stated error.

    The set is a slab cut from the simplex. Its vertices are the single classes within the slab, and
    the points where an edge between two classes crosses one of its faces.
    """
    corners = np.eye(len(rates))
    error, negligible = system.robust.dropout_error, NEGLIGIBLE_RATE * system.control.admission_max
    if waiting <= NOBODY:
        return Mixes(corners, dropout <= NOBODY * (2 * float(rates.max()) + negligible))
    mean = dropout / waiting
    low = mean / (1 + error) * (1 - ROUNDING) - negligible
    high = mean / (1 - error) * (1 + ROUNDING) + negligible
    faces = np.array([low, high])
    under = rates < faces[:, None]
    face, below, above = np.nonzero(under[:, :, None] & ~under[:, None, :])
    share = (rates[above] - faces[face]) / (rates[above] - rates[below])
    crossings = corners[below] * share[:, None] + corners[above] * (1 - share[:, None])
    under_low, under_high = under
    vertices = np.concatenate([corners[under_high & ~under_low], crossings])
    return Mixes(vertices, True) if len(vertices) else Mixes(corners, False)
