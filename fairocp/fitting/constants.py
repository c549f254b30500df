"""An estimate with its uncertainty, and what the user has fixed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.model.fields import LARGEST

DRAWS = 2000
"""The intervals are quantiles of these, whose ends then err by about 3% of their half-width."""


class Constant(NamedTuple):
    estimate: float
    draws: Array | None = None
    """Plausible values, drawn jointly with those of the other constants. None if it is assumed."""


Constants = dict[str, Constant]
Given = Mapping[str, Any]
"""The user's scenario keys."""


def given_number(given: Given, key: str) -> float | None:
    """A key that other values are worked out from, before the scenario can check it."""
    if (value := given.get(key)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= LARGEST:
        raise InputError(f"{key}: must be a finite number that is not negative, not {value!r}")
    return float(value)
