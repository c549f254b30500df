"""The checks of a scenario that need its functions evaluated, or its data read."""

import math
import warnings

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import FairocpWarning, InputError
from fairocp.limits import MAX_TURNOVER
from fairocp.model.behaviour import Curve, UserClass
from fairocp.model.system import System
from fairocp.scenario.schema import Scenario

PRICES_CHECKED = 1001
"""Of a user's function, over all the backlogs."""
BACKLOGS_CHECKED = np.geomspace(1e-4, 1, 13)
"""As shares of all the users who could ever wait."""
ROUNDING = 1e-12
"""Of a curve's highest rate."""


def check_behaviour(system: System, most_waiting: float) -> None:
    """Refuse a rate or a share that is out of range, or falls as the price or the backlog rises."""
    _check_turnover(system, 0.0, "control.admission_max")
    control, behaviour = system.control, system.behaviour
    backlogs = np.zeros(1)
    if behaviour.sees_backlog:
        backlogs = np.append(0.0, max(most_waiting, system.backlog_scale) * BACKLOGS_CHECKED)
    points = 2 * (PRICES_CHECKED // 2 // len(backlogs)) + 1
    prices = np.linspace(control.price_min, control.price_max, points)
    for user, law in zip(system.classes, behaviour.laws, strict=True):
        if any(custom.function is None for custom in user.functions.values()):
            continue
        key = f"classes.{user.name}"
        rates = _checked(law.dropout, "dropout", user, prices, backlogs)
        _checked(law.balking, "balking", user, prices, backlogs)
        if system.quoted and np.ptp(rates, axis=1).max() > ROUNDING * rates.max():
            raise InputError(
                f"{key}.{'dropout' if user.dropout else 'price_sensitivity'}: with control.charge "
                f'= "quoted" a later price cannot make a user drop out; use {key}.balking instead'
            )
        highest = float(law.dropout(control.price_max, system.backlog_scale))
        _check_turnover(system, highest, f"(control.admission_max + the top dropout rate of {key})")


def _checked(curve: Curve, name: str, user: UserClass, prices: Array, backlogs: Array) -> Array:
    """The curve's values (backlog, price)."""
    key = f"classes.{user.name}.{name}"
    # A built-in curve rises by its form, so its two ends say all.
    prices = prices if name in user.functions else prices[[0, -1]]
    try:
        values = np.array(
            [[float(curve(price, z)) for price in prices.tolist()] for z in backlogs.tolist()]
        )
    except Exception as error:
        raise InputError(f"{key} fails on a price in the allowed range: {error!r}") from error

    def place(wrong: Array, which: int) -> tuple[str, float]:
        row, column = np.argwhere(wrong)[which]
        backlog = f" and backlog {backlogs[row]:g}" if row else ""
        return f"at price {prices[column]:g}{backlog}", values[row, column]

    rounding = ROUNDING * abs(values[np.isfinite(values)]).max(initial=0.0)
    top = 1 + ROUNDING if name == "balking" else math.inf
    if not (valid := np.isfinite(values) & (values >= -rounding) & (values <= top)).all():
        where, value = place(~valid, -1)
        if name == "balking":
            raise InputError(f"{key} is {value:g} {where}; a share must be from 0 to 1")
        raise InputError(
            f"{key} + base_dropout is {value:g} {where}; a dropout rate must be finite and not "
            "negative"
        )
    if (falls := np.diff(values) < -rounding).any():
        raise InputError(f"{key} falls {place(falls, 0)[0]}; it must not decrease")
    if (falls := np.diff(values, axis=0) < -rounding).any():
        raise InputError(f"{key} falls as the backlog rises, {place(falls, 0)[0]}; it must not")
    return values


def _check_turnover(system: System, dropout: float, what: str) -> None:
    turnover = (system.control.admission_max + dropout) * system.step
    if turnover > MAX_TURNOVER * (1 + ROUNDING):
        raise InputError(
            f"control.decision_window times {what} is {turnover:.4g}, and the limit is "
            f"{MAX_TURNOVER}: a demand queue turns over that often in one window; shorten the "
            "window"
        )


def check_gate(scenario: Scenario) -> None:
    if scenario.users.gate == "room" and scenario.users.kind != "whole":
        warnings.warn(
            'users.gate = "room" is ignored, as it needs users.kind = "whole"; a fluid is kept '
            "within the capacity by its admission rate",
            FairocpWarning,
            stacklevel=4,
        )


def check_history(scenario: Scenario) -> None:
    """Warn of a period that the forecast cannot use from the start with data, or at all without."""
    period, history = scenario.lookahead.period, scenario.lookahead.history
    known = 0.0 if history is None else len(history.rates) * history.interval
    if period is None or period <= known * (1 + ROUNDING):
        return
    if history or scenario.data_read or period >= scenario.horizon:
        warnings.warn(
            f"lookahead.period {period:g} is longer than the {known:g} units of demand that are "
            "known before time 0, so the forecast is persistence until about "
            f"t = {period - known:g}",
            FairocpWarning,
            stacklevel=4,
        )
