"""The one array type that the package passes around."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

TINY = 1e-200
"""Keeps a divisor above zero."""


def shares_of(parts: Array) -> Array:
    """Each part over their sum, or even shares if all are 0."""
    return np.asarray((parts + TINY) / (parts + TINY).sum())
