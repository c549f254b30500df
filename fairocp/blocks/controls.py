"""The price p and the admission rate α, one value a window, and their rate limits."""

import math
from typing import Any

import pyomo.core as pyo

from fairocp.scenario.system import System


def define_controls(model: Any, system: System) -> None:
    control = system.control
    prices = (control.price_min, control.price_max)
    model.price = pyo.Var(model.windows, bounds=prices, initialize=control.price_min)
    model.admission = pyo.Var(model.windows, bounds=(0, control.admission_max), initialize=0.0)


def define_rate_limits(model: Any, system: System) -> None:
    """Limit each move between windows. `first_move` does the same by bounds for the first window."""
    for control, move in zip((model.price, model.admission), system.largest_moves, strict=True):
        if move < math.inf:
            limits = pyo.Constraint(list(model.windows)[1:])
            model.add_component(f"{control.name}_rate_limit", limits)
            for k in limits.index_set():
                limits[k] = (-move, control[k] - control[k - 1], move)


def first_move(
    system: System, price: float | None, admission: float | None
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lowest and the highest (price, admission) that the rate limits allow after these controls."""
    control, (price_move, admission_move) = system.control, system.largest_moves
    low_price, high_price = control.price_min, control.price_max
    low_admission, high_admission = 0.0, control.admission_max
    if price is not None:
        low_price, high_price = (
            max(low_price, price - price_move),
            min(high_price, price + price_move),
        )
    if admission is not None:
        low_admission = max(low_admission, admission - admission_move)
        high_admission = min(high_admission, admission + admission_move)
    return (low_price, low_admission), (high_price, high_admission)
