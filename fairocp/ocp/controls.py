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


def define_price_levels(block: pyo.Block, system: System) -> None:
    """With levels, the first window k of each hold has one that is `chosen[k, level]`."""
    price, posting = block.model().price, system.posting
    firsts = posting.firsts(len(price)).tolist() if posting.levels else []
    block.chosen = pyo.Var(firsts, posting.levels, domain=pyo.Binary)
    block.on_a_level = pyo.ConstraintList()
    for k in firsts:
        chosen = {level: block.chosen[k, level] for level in posting.levels}
        for level, choice in chosen.items():
            choice.set_value(int(level == posting.round_down(price[k].value)))
        block.on_a_level.add(sum(chosen.values()) == 1)
        block.on_a_level.add(price[k] == sum(level * chosen[level] for level in chosen))


def bound_window(model: pyo.ConcreteModel, k: int, allowed: ControlRange) -> None:
    model.price[k].bounds = allowed.low.price, allowed.high.price
    model.admission[k].bounds = allowed.low.admission, allowed.high.admission
