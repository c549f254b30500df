"""The price p and the admission rate α, one value a window, and their rate limits."""

import math

import pyomo.core as pyo

from fairocp.model.controls import ControlRange
from fairocp.model.system import System


def define_controls(model: pyo.ConcreteModel, system: System) -> None:
    low, high = system.control_range
    model.price = pyo.Var(model.windows, bounds=(low.price, high.price), initialize=low.price)
    model.admission = pyo.Var(model.windows, bounds=(0, high.admission), initialize=0.0)


def define_rate_limits(model: pyo.ConcreteModel, system: System) -> None:
    """Limit each move between windows. The first window's move is limited by its bounds."""
    for control, move in zip((model.price, model.admission), system.largest_moves, strict=True):
        if move < math.inf:
            limits = pyo.Constraint(list(model.windows)[1:])
            model.add_component(f"{control.name}_rate_limit", limits)
            for k in limits.index_set():
                limits[k] = (-move, control[k] - control[k - 1], move)


def define_price_hold(model: pyo.ConcreteModel, system: System) -> None:
    """The price moves by at most `price_move[k]`, which `load_price_hold` makes 0 within a hold."""
    if system.posting.hold > 1:
        later = list(model.windows)[1:]
        model.price_move = pyo.Param(later, mutable=True, initialize=0.0)
        model.price_hold = pyo.Constraint(
            later,
            rule=lambda m, k: (-m.price_move[k], m.price[k] - m.price[k - 1], m.price_move[k]),
        )


def load_price_hold(model: pyo.ConcreteModel, system: System) -> None:
    if system.posting.hold > 1:
        for k, move in model.price_move.items():
            move.set_value(math.inf if system.posting.may_change(k) else 0.0)


def bound_window(model: pyo.ConcreteModel, k: int, allowed: ControlRange) -> None:
    model.price[k].bounds = allowed.low.price, allowed.high.price
    model.admission[k].bounds = allowed.low.admission, allowed.high.admission
