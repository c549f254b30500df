"""The fitted curves over what the log shows."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairocp.arrays import Array
from fairocp.data.log import ABANDONED, BALKED, Log
from fairocp.fitting.behaviour import Prices, present
from fairocp.fitting.demand import WEEK
from fairocp.fitting.scenario import Estimates
from fairocp.model.behaviour import Behaviour
from fairocp.report import dates, style
from fairocp.scenario.schema import Scenario

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_PRICE_GROUPS = 12
_SAMPLE = 300
"""The curves are means over so many users, as they depend on when each came and what they saw."""
_FEW_WAITING = 20
"""A Kaplan-Meier curve ends where so few are left, beyond which it is mostly chance."""


def kaplan_meier(waits: Array, gave_up: Array) -> tuple[Array, Array]:
    """The distinct waits, and the share who would still be there after each."""
    times, at = np.unique(waits, return_inverse=True)
    still_there = np.bincount(at)[::-1].cumsum()[::-1]
    staying = np.cumprod(1 - np.bincount(at, gave_up) / still_there)
    shown = still_there >= min(_FEW_WAITING, still_there[0])
    return times[shown], staying[shown]


def plot_fit(figure: Figure, found: Estimates, behaviour: Behaviour, scenario: Scenario) -> Figure:
    """A colour for each label. Hidden classes are drawn together, as the log shows them."""
    figure.set_size_inches(9, 6.4)
    panels = figure.subplot_mosaic([["balking", "patience"], ["demand", "demand"]])
    log, demand, unit = found.log, found.demand, dates.unit_name(scenario.calendar)
    lines, top = {}, max(scenario.control.price_max, log.price.max())
    panels["balking"].set_xlim(-0.02 * top, 1.02 * top)
    labels = log.labels or ["everyone"]
    for i, (name, colour) in enumerate(zip(labels, itertools.cycle(style.OTHER_COLOURS))):
        users = log.take(log.label == i)
        rates = demand.rates * (np.eye(len(labels))[i, :, None] if log.labels else 1.0)
        _balking(panels["balking"], users, rates, log, behaviour, colour)
        _patience(panels["patience"], users, rates, found, behaviour, colour)
        with np.errstate(invalid="ignore", divide="ignore"):
            seen = demand.counts[i] / demand.watched
        panels["demand"].plot(np.arange(WEEK) + 0.5, seen, ".", color=colour, markersize=3)
        lines[name] = panels["demand"].stairs(rates.sum(0), baseline=None, color=colour)

    titles = {
        "balking": ("Balking: the fit, and the shares seen", "price", "share who leave at once"),
        "patience": (
            "Patience: the fit, and Kaplan–Meier",
            f"wait ({unit})",
            "share who stay",
        ),
        "demand": ("Demand: the fit, and the counts", "", f"arrivals per {unit}"),
    }
    for name, (title, x, y) in titles.items():
        panels[name].set_title(title, fontsize=10, loc="left")
        style.label(panels[name], x, y)
        style.from_zero(panels[name], None if name == "demand" else 1.0)
    panels["demand"].set_xticks(range(0, WEEK, 24), _DAYS, ha="left")
    panels["demand"].set_xlim(0, WEEK)
    style.legend(figure, lines, loc="outside upper center", ncols=min(len(lines), 6))
    return figure


def _sample(users: Log, rates: Array) -> tuple[Log, Array]:
    """Users from all over the log, and the chance (user, class) that each is of each class."""
    some = users.take(np.linspace(0, len(users) - 1, _SAMPLE).astype(np.intp))
    mix = rates[:, some.clock.astype(np.intp) % WEEK].T
    return some, mix / mix.sum(1, keepdims=True)


def _balking(
    axes: Axes, users: Log, rates: Array, log: Log, behaviour: Behaviour, colour: str
) -> None:
    some, mix = _sample(users, rates)
    prices = np.linspace(0, axes.get_xlim()[1], 100)
    backlogs = present(log.arrived, log.gone, some.arrived)
    curves = [behaviour.balking_at(prices, z) @ one for z, one in zip(backlogs, mix, strict=True)]
    axes.plot(prices, np.mean(curves, 0), color=colour)
    many = len(np.unique(users.price)) > _PRICE_GROUPS
    groups = pd.qcut(users.price, _PRICE_GROUPS, False, duplicates="drop") if many else users.price
    seen = pd.DataFrame({"price": users.price, "share": users.outcome == BALKED}).groupby(groups)
    price, share = seen.mean().to_numpy().T
    error = 1.96 * np.sqrt(share * (1 - share) / seen.size().to_numpy())
    axes.errorbar(price, share, error, fmt="o", color=colour, markersize=4, linewidth=1)


def _patience(
    axes: Axes, users: Log, rates: Array, found: Estimates, behaviour: Behaviour, colour: str
) -> None:
    waits = np.nan_to_num(users.left, nan=found.log.end) - users.arrived
    if not (waited := waits > 0).any():
        return
    times, staying = kaplan_meier(waits[waited], users.outcome[waited] == ABANDONED)
    thinned = slice(None, None, len(times) // 2000 + 1)
    axes.step(times[thinned], staying[thinned], where="post", color=colour, linewidth=0.8)
    some, mix = _sample(users.take(waited), rates)
    joining = mix * (1 - behaviour.balking_at(some.price))
    times, prices = np.linspace(0, times[-1], 50), Prices(found.log, found.window)
    met = prices.integral(some.arrived + times[:, None]) - prices.integral(some.arrived)
    hazard = np.multiply.outer(met, behaviour.sensitivities)
    hazard += times[:, None, None] * behaviour.dropout(0.0)
    curve = (np.exp(-hazard) * joining).sum((1, 2)) / joining.sum()
    axes.plot(times, curve, color=colour, linewidth=2.5, alpha=0.5)
