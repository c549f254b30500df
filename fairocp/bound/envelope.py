"""A convex polygon around each class's dropout curve, for the relaxation of nonlinear dropout."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from fairocp.arrays import Array
from fairocp.model.system import System

CURVE_SAMPLES = 2001
"""The polygon is wider than the curve by one gap between samples: 0.05% of the price range."""
CHORDS = 8
"""Evenly spaced chords that lend their slopes. Each slope costs two rows a window and class."""
LONG_EDGES = 2
"""An S-shaped curve has two long edges in its hull, one above it and one below."""
SLOPE_DIGITS = 9
"""Slopes are chosen on the curve scaled to the unit square, and rounded to this many decimals."""


class HalfPlane(NamedTuple):
    """`price` × s + `rate` × f + `constant` ≤ 0, where s ∈ [0, 1] spans the range of prices."""

    price: float
    rate: float
    constant: float


def dropout_envelopes(system: System) -> list[list[HalfPlane]]:
    """For each class, half-planes that hold its whole dropout curve."""
    _, table = system.dropout_table(CURVE_SAMPLES)
    shares = np.linspace(0, 1, CURVE_SAMPLES)
    return [_envelope(shares, rates) for rates in table.T]


def _envelope(shares: Array, rates: Array) -> list[HalfPlane]:
    # A curve that never falls lies within the boxes between neighbouring samples.
    upper_left = np.column_stack([shares[:-1], rates[1:]])
    lower_right = np.column_stack([shares[1:], rates[:-1]])
    corners = np.vstack([upper_left, lower_right])
    slopes = _slopes(shares, rates)
    normals = [(-slope * side, side) for side in (1.0, -1.0) for slope in slopes]
    return [HalfPlane(*normal, -float((corners @ normal).max())) for normal in normals]


def _slopes(shares: Array, rates: Array) -> list[float]:
    """A few slopes along the curve, and those of the longest edges of its hull."""
    rise = float(np.ptp(rates))
    if rise <= 10.0**-SLOPE_DIGITS * rates.max():
        return [0.0]
    # Scaled and rounded, the curve is the same in any unit of time, and so is Qhull's answer.
    heights = ((rates - rates.min()) / rise).round(SLOPE_DIGITS)
    stride = (len(shares) - 1) // CHORDS
    slopes = list(np.diff(heights[::stride]) / np.diff(shares[::stride]))
    if np.ptp(slopes) > 10.0**-SLOPE_DIGITS:
        # QJ lets Qhull cope with the straight stretches of a curve.
        hull = ConvexHull(np.column_stack([shares, heights]), qhull_options="QJ").vertices
        edges = sorted(pairwise([*hull, hull[0]]), key=lambda ends: -abs(ends[0] - ends[1]))
        for start, end in edges[:LONG_EDGES]:
            slopes.append((heights[start] - heights[end]) / (shares[start] - shares[end]))
    return sorted({0.0, *(rise * round(float(slope), SLOPE_DIGITS) for slope in slopes)})
