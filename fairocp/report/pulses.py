"""Finding the pulses in a schedule."""

import numpy as np

from fairocp.arrays import Array
from fairocp.model.settings import Control

LEAP = 1 / 4
"""The share of a control's range that makes a move a leap; noise moves a price far less."""
PATTERN = 5
"""Fewer pulses than this are hardly a pattern."""


def leaps(control: Control, prices: Array, admissions: Array) -> Array:
    """The windows in which the price leaps up after a fall as large; or α, if it does so more."""
    by_price = _leaps(prices, control.price_max - control.price_min)
    return max(by_price, _leaps(admissions, control.admission_max), key=len)


def _leaps(series: Array, span: float) -> Array:
    moves = np.diff(series)
    large = np.flatnonzero(abs(moves) > LEAP * span)
    up_after_down = np.diff(np.sign(moves[large])) > 0
    return large[1:][up_after_down] + 1
