"""The price p and the admission rate α, one value a window, and their rate limits."""

import math

import pyomo.core as pyo

from fairocp.scenario.controls import ControlRange
from fairocp.scenario.system import System


def define_controls(model: pyo.ConcreteModel, system: System) -> None:
    control = system.control
    prices = (control.price_min, control.price_max)
    model.price = pyo.Var(model.windows, bounds=prices, initialize=control.price_min)
    model.admission = pyo.Var(model.windows, bounds=(0, control.admission_max), initialize=0.0)


def define_rate_limits(model: pyo.ConcreteModel, system: System) -> None:
    """Limit each move between windows. The first window's move is limited by its bounds."""
    for control, move in zip((model.price, model.admission), system.largest_moves, strict=True):
        if move < math.inf:
            limits = pyo.Constraint(list(model.windows)[1:])
            model.add_component(f"{control.name}_rate_limit", limits)
            for k in limits.index_set():
                limits[k] = (-move, control[k] - control[k - 1], move)


def bound_window(model: pyo.ConcreteModel, k: int, allowed: ControlRange) -> None:
    model.price[k].bounds = allowed.low.price, allowed.high.price
    model.admission[k].bounds = allowed.low.admission, allowed.high.admission
