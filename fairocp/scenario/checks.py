"""The checks of a scenario that need its functions evaluated, or its data read."""

import warnings

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import FairocpWarning, InputError
from fairocp.limits import MAX_TURNOVER
from fairocp.model.behaviour import UserClass, dropout_rate
from fairocp.model.fields import Custom
from fairocp.model.system import System
from fairocp.scenario.schema import Scenario

PRICES_CHECKED = 1001
"""Of a nonlinear curve."""
ROUNDING = 1e-12
"""Of a curve's highest rate."""


def check_dropouts(system: System) -> None:
    """Refuse a dropout rate that is negative, falls with the price, or is too fast for a window."""
    control = system.control
    _check_turnover(system, 0.0, "control.admission_max")
    points = 2 if system.behaviour.linear else PRICES_CHECKED
    prices = np.linspace(control.price_min, control.price_max, points)
    for user in system.classes:
        if isinstance(user.dropout, Custom) and user.dropout.function is None:
            continue
        highest = float(_checked_rates(user, prices).max())
        what = f"(control.admission_max + the top dropout rate of classes.{user.name})"
        _check_turnover(system, highest, what)


def _checked_rates(user: UserClass, prices: Array) -> Array:
    key = f"classes.{user.name}.dropout"
    try:
        rates = np.array([float(dropout_rate(user, float(price))) for price in prices])
    except Exception as error:
        raise InputError(f"{key} fails on a price in the allowed range: {error!r}") from error
    rounding = ROUNDING * abs(rates[np.isfinite(rates)]).max(initial=0.0)
    if not (valid := np.isfinite(rates) & (rates >= -rounding)).all():
        at = np.flatnonzero(~valid)[-1]
        raise InputError(
            f"{key} + base_dropout is {rates[at]:g} at price {prices[at]:g}; a dropout rate must "
            "be finite and not negative"
        )
    if (falls := np.diff(rates) < -rounding).any():
        raise InputError(f"{key} falls at price {prices[falls.argmax()]:g}; it must not decrease")
    return rates


def _check_turnover(system: System, dropout: float, what: str) -> None:
    turnover = (system.control.admission_max + dropout) * system.step
    if turnover > MAX_TURNOVER * (1 + ROUNDING):
        raise InputError(
            f"control.decision_window times {what} is {turnover:.4g}, and the limit is "
            f"{MAX_TURNOVER}: a demand queue turns over that often in one window; shorten the "
            "window"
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
