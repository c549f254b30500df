"""The estimates of a log, and defaults for what no log can say, as a scenario."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fairocp.arrays import TINY, Array
from fairocp.data.log import ABANDONED, BALKED, Log
from fairocp.errors import InputError
from fairocp.fitting.behaviour import BEYOND, Classes, fit_classes
from fairocp.fitting.constants import Constant, Constants, Given, given_number
from fairocp.fitting.demand import WEEK, Demand, fit_demand
from fairocp.fitting.service import Service, fit_service
from fairocp.limits import MAX_TURNOVER, MAX_WINDOWS
from fairocp.model.behaviour import Behaviour, UserClass
from fairocp.report.dates import timestamps
from fairocp.scenario import keys
from fairocp.scenario.files import Raw
from fairocp.scenario.schema import Calendar

_DECISION_WINDOWS = np.array([3, 6, 7.5, 15, 30, 60]) / 60
"""In hours. The default is the longest within about half a service and half a user's patience."""
_ROUGHLY = 1.1
_FAIRNESS_WINDOWS, _ENOUGH_ARRIVALS = np.array([1, 2, 4, 8, 12, 24]), 200
"""In hours. The default is the shortest with so many arrivals, so that chance is a small part."""
_THRESHOLD_STEP, _LEAST_THRESHOLD = 0.05, 0.1
_UNPRICED_TOP = 10.0
_QUICK_OFFLINE = {"points": 1, "effort": 0.1}
"""A week has thousands of windows. On a hub, this is within 0.1% of the bound in 25 s."""
_MIX_MARGIN = 0.15
"""A class's share of an hour's arrivals is fitted to within about this, even without labels."""
_DRAWS_COMPARED = 50
"""They give a spread to within a tenth."""
_HEADROOM = 0.8
"""Of the limit on a queue's turnover. The rest is for less patient users, in a draw or a sweep."""
_GATE_LOSS, _GATE_TURNOVER = 0.002, 20
"""An instant gate is a rate that loses this share of the least patient, and is over this / T_d."""


@dataclass(frozen=True, eq=False)
class Estimates:
    log: Log
    window: float
    quoted: bool
    classes: Classes
    service: Service
    demand: Demand

    @property
    def names(self) -> list[str]:
        return list(self.classes.constants)


def estimate(log: Log, given: Given, like: Estimates | None = None) -> Estimates:
    """`like` is a fit of more of the log, whose window, charge and number of classes are kept."""
    random = np.random.default_rng(0)
    service = fit_service(log, given, random)
    windows = _DECISION_WINDOWS * log.hour
    patience = (log.gone - log.arrived).sum() / max((log.outcome == ABANDONED).sum(), 1) or np.inf
    longest = min(service.time, patience) / 2 * _ROUGHLY
    usual = windows[max(windows.searchsorted(longest) - 1, 0)]
    window = given_number(given, "control.decision_window") or float(f"{usual:.15g}")
    balked = bool((log.outcome == BALKED).any())
    quoted = (given.get("control.charge") or ("quoted" if balked else "")) == "quoted"
    if like is not None:
        window, quoted = like.window, like.quoted
    classes = fit_classes(log, window, quoted, random, len(like.names) if like else None)
    return Estimates(log, window, quoted, classes, service, fit_demand(log, classes, random))


def with_prices(log: Log) -> Log:
    """A log with no prices was free; or if some balked, it had one price, which is the unit."""
    if not np.isnan(log.price).all():
        return log
    return replace(log, price=np.full(len(log), float((log.outcome == BALKED).any())))


def constants_of(found: Estimates, given: Given) -> Constants:
    """Every number of the scenario, by its dotted key. A demand is the week's mean."""
    low, high = _price_range(found.log, given)
    constants: Constants = {}
    for name, mean in zip(found.names, found.demand.means, strict=True):
        own = {"demand": mean, **_behaviour(found, name, high)}
        constants |= {f"classes.{name}.{key}": value for key, value in own.items()}
    constants |= found.service.constants
    constants["control.admission_max"] = _admission(found, constants, high)
    rules = {
        "control.decision_window": found.window,
        "control.price_min": low,
        "control.price_max": high,
        **_fairness(found, given),
    }
    return constants | {key: Constant(value) for key, value in rules.items()}


def _price_range(log: Log, given: Given) -> tuple[float, float]:
    low, high = (
        float(f"{end:.3g}") for end in (log.price.min() / BEYOND, log.price.max() * BEYOND)
    )
    levels = given.get("control.price_levels")
    if isinstance(levels, list | tuple) and all(isinstance(one, int | float) for one in levels):
        low, high = min([low, *levels]), max([high, *levels])
    floor = given_number(given, "control.price_min") or 0.0
    high = given_number(given, "control.price_max") or max(high or _UNPRICED_TOP, floor * BEYOND)
    return (low if low < high else high / BEYOND), high


def _behaviour(found: Estimates, name: str, top_price: float) -> Constants:
    own = dict(found.classes.constants[name])
    base, price = own["base_dropout"], float(found.log.price[0])
    if found.quoted:
        del own["price_sensitivity"]
    elif not np.ptp(found.log.price):
        # With no sensitivity the top price would cost nothing. So half of the giving up is put
        # down to the price seen; or in a free service, it doubles at the top price.
        own["price_sensitivity"] = Constant(base.estimate / (2 * price or top_price))
        own["base_dropout"] = Constant(base.estimate / 2) if price else base
    if "balking.midpoint" not in own:
        own["balking.ceiling"] = Constant(0.0)
    return own


def _admission(found: Estimates, constants: Constants, top_price: float) -> Constant:
    """The fitted rate; or for a gate that is all but instant, one that no user would notice."""
    dropouts = [
        constants[f"classes.{name}.base_dropout"].estimate
        + constants.get(f"classes.{name}.price_sensitivity", Constant(0)).estimate * top_price
        for name in found.names
    ]
    most = _HEADROOM * MAX_TURNOVER / found.window - max(dropouts)
    if most <= 0:
        raise InputError(
            f"control.decision_window {found.window:g} is too long for users who give up within "
            f"{1 / max(dropouts):.3g} on average; shorten it"
        )
    fitted = constants.get("control.admission_max")
    if fitted and fitted.estimate < most:
        return fitted._replace(draws=None if fitted.draws is None else fitted.draws.clip(max=most))
    instant = max(max(dropouts) / _GATE_LOSS, _GATE_TURNOVER / found.window)
    return Constant(min(float(f"{instant:.2g}"), most))


def _fairness(found: Estimates, given: Given) -> dict[str, float]:
    """By default, about the share that the log lost."""
    log, rates = found.log, found.demand.rates.sum(0)
    windows = _FAIRNESS_WINDOWS * log.hour
    usual = windows[min((windows * rates.mean()).searchsorted(_ENOUGH_ARRIVALS), len(windows) - 1)]
    window = given_number(given, "fairness.window") or max(float(usual), 4 * found.window)
    lost = np.isin(log.outcome, [BALKED, ABANDONED]).mean()
    threshold = max(round(math.ceil(lost / _THRESHOLD_STEP) * _THRESHOLD_STEP, 2), _LEAST_THRESHOLD)
    rules = {"fairness.threshold": threshold, "fairness.window": window}
    # In a dead hour, one lost user would use up the whole limit. With this floor it takes five.
    limit = given.get("fairness.threshold", threshold)
    floor = 5 / (limit * window) if isinstance(limit, int | float) and limit > 0 else 0.0
    if rates.min() < floor / 5:
        rules["fairness.demand_floor"] = float(f"{floor:.2g}")
    return rules


def tables_of(found: Estimates, constants: Constants, demand: Array, interval: float) -> Raw:
    """A scenario with no horizon yet. `demand` has a row of rates for each class."""
    raw: Raw = {
        "control": {"charge": "quoted" if found.quoted else "at_admission"},
        "users": {"kind": "whole", "gate": "room"},
        "classes": [{"name": name} for name in found.names],
    }
    for key, constant in constants.items():
        keys.assign(raw, key, constant.estimate)
    for user, rates in zip(raw["classes"], demand, strict=True):
        user["demand"] = {"rates": rates.tolist(), "interval": interval}
        if "midpoint" in user["balking"]:
            user["balking"]["kind"] = "logistic"
        else:
            del user["balking"]
            user.setdefault("price_sensitivity", 0.0)
    return raw


def coming_week(found: Estimates, constants: Constants, given: Given) -> Raw:
    """From the midnight after the last arrival. `lookahead` forecasts by the fitted demand."""
    log, window = found.log, found.window
    week = WEEK * log.hour
    horizon = given_number(given, "horizon") or math.ceil(week / window - 1e-9) * window
    start = 24 * (int(log.clock.max()) // 24 + 1)
    steps = np.arange(min(math.ceil(horizon / log.hour - 1e-9), MAX_WINDOWS))
    hours, extra = start + steps, dict[str, Any]()
    if log.origin is not None:
        midnight = log.origin + pd.Timedelta(hours=start)
        calendar = Calendar(start=midnight.isoformat(), zone=log.zone, unit_seconds=3600 / log.hour)
        clock = timestamps(calendar, (steps + 0.5) * log.hour)  # Summer time may begin or end.
        hours, extra = np.asarray(24 * clock.day_of_week + clock.hour), {"calendar": calendar}
    rates = found.demand.rates
    return tables_of(found, constants, rates[:, hours % WEEK], log.hour) | {
        "name": "fitted",
        "horizon": float(f"{horizon:.15g}"),
        "lookahead": {"forecast": "demand", "mix_margin": _MIX_MARGIN},
        "offline": dict(_QUICK_OFFLINE),
        **extra,
    }


def errors_of(raw: Raw, draws: pd.DataFrame, price: float) -> dict[str, float]:
    """How far 95% of the draws differ from the fit, as `[tariff]` states it.

    The reaction is that of all users together to this price, as a factor on the price.
    """
    demand = np.array([np.mean(user["demand"]["rates"]) for user in raw["classes"]])
    of_users = [key for key in draws if key.startswith("classes.") and not key.endswith(".demand")]

    def reacting(changes: Mapping[str, float], prices: Array) -> tuple[Array, float]:
        users: Raw = {"classes": [deepcopy(user | {"demand": 0}) for user in raw["classes"]]}
        for key, value in changes.items():
            keys.assign(users, key, value)
        behaviour = Behaviour([UserClass.model_validate(user) for user in users["classes"]])
        base = behaviour.base_dropout(0.0)
        dropout = behaviour.dropout_at(prices) - base
        table = behaviour.balking_at(prices) if behaviour.balks else dropout
        return table @ demand, float(base @ demand) + TINY

    factors = np.geomspace(0.5, 2, 41)
    curve, impatience = reacting({}, price * factors)
    rows = draws[of_users][:_DRAWS_COMPARED].to_dict("records") or [{}]
    lost, bases = zip(*(reacting(row, np.array([price])) for row in rows), strict=True)
    of_price = np.interp(np.ravel(lost), curve, np.log(factors)) if np.ptp(curve) else np.zeros(1)
    spreads = {"price_error": of_price.std(), "patience_error": np.std(bases) / impatience}
    return {key: round(1.96 * float(spread), 3) for key, spread in spreads.items()}
