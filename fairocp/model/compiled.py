"""A case as plain numbers, and what one decision window does to the queues.

Time is counted in windows here, so every rate is the scenario's times T_d. There is a queue for
each class, and after those one for each trickle, if the fairness measure counts them.
"""

import math
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.compiling import compiled
from fairocp.model.controls import ROUNDING
from fairocp.model.system import Case

NO_LIMIT = 1e12
"""Stands for an infinite θ, which would make differences of budgets undefined."""
BACKLOG_ROWS, BACKLOG_REACH = 33, 3
"""Rates are tabulated up to a few times a large backlog, and go on in a straight line."""
SERIES_BELOW = 0.3
"""Below this turnover the series in `decays` is good to 10⁻⁹, and quicker than an exponential."""


class Numbers(NamedTuple):
    arrivals: Array
    """(window, queue)."""
    service_rates: Array
    weights: Array
    """What one dropout adds to each fairness index (window, index, queue)."""
    dropouts: Array
    """f_i (price, queue) with no backlog, at evenly spaced prices over the range."""
    rates: Array
    """b_i and f_i (backlog, price, queue, 2). It is empty if nobody balks or sees the backlog."""
    rows_per_user: float
    first_quote: float
    """NaN where users pay at admission."""
    rows_per_price: float
    levels: Array
    waiting: Array
    queue: float
    """With `waiting`, the state at time 0."""
    critical_queue: float
    capacity: float
    threshold: float
    lag: float
    price_min: float
    price_max: float
    admission_max: float
    price_move: float
    admission_move: float
    waiting_cost: float
    dropout_cost: float
    unserved_cost: float
    waiting_weight: float
    classes: int
    """The first queues, which alone load the service, pay and cost money."""

    @classmethod
    def of(cls, case: Case, curve_points: int) -> "Numbers":
        """A nonlinear dropout curve is tabulated at `curve_points` prices."""
        system, step = case.system, case.system.step
        control, moves = system.control, system.largest_moves
        behaviour = system.behaviour
        straight = behaviour.linear and not behaviour.balks
        prices, dropouts = system.dropout_table(2 if straight else curve_points)
        rows = BACKLOG_ROWS if behaviour.sees_backlog else 1 if behaviour.balks else 0
        top = BACKLOG_REACH * max(system.backlog_scale, system.initial_waiting.sum())
        rates = np.zeros((rows, *dropouts.shape, 2))
        for row, backlog in zip(rates, np.linspace(0, top, rows), strict=True):
            row[..., 0] = behaviour.balking_at(prices, backlog)
            row[..., 1] = behaviour.dropout_at(prices, backlog) * step
        arrivals, weights, waiting = case.arrivals, case.weights, system.initial_waiting
        if system.fairness.by_trickle:
            arrivals = np.hstack([arrivals, np.ones_like(arrivals)])
            weights = np.concatenate([np.zeros_like(weights), weights], axis=2)
            waiting = np.append(waiting, system.initial_trickle)
            dropouts, rates = np.tile(dropouts, 2), np.tile(rates, (2, 1))
        return cls(
            arrivals=floats(arrivals * step),
            service_rates=floats(case.service_rates * step),
            weights=floats(weights / system.fairness.window),
            dropouts=floats(dropouts * step),
            rates=floats(rates),
            rows_per_user=(rows - 1) / top if rows > 1 else 0.0,
            first_quote=float(system.first_quote) if system.quoted else math.nan,
            rows_per_price=(len(dropouts) - 1) / (control.price_max - control.price_min or 1.0),
            levels=floats(system.posting.levels),
            waiting=floats(waiting),
            queue=float(system.initial.queue),
            critical_queue=float(system.critical_queue),
            capacity=float(system.capacity),
            threshold=float(min(system.threshold, NO_LIMIT)),
            lag=float(system.lag),
            price_min=float(control.price_min),
            price_max=float(control.price_max),
            admission_max=float(control.admission_max * step),
            price_move=float(moves.price),
            admission_move=float(moves.admission * step),
            waiting_cost=float(system.costs.waiting * step),
            dropout_cost=float(system.costs.dropout),
            unserved_cost=float(system.costs.unserved),
            waiting_weight=float(system.fairness.waiting_weight * step),
            classes=len(system.classes),
        )


def floats(values: object) -> Array:
    """A fresh array of the one type for which the kernels are compiled."""
    return np.array(values, dtype=float, order="C")


@compiled
def clipped(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@compiled
def decays(turnover: float) -> tuple[float, float, float]:
    """The integrals over [0, 1] of exp(−turnover s) times 1, (1 − s) and (1 − s)² / 2."""
    u = turnover
    if u < SERIES_BELOW:
        third = 1 / 6 - u * (1 / 24 - u * (1 / 120 - u * (1 / 720 - u * (1 / 5040 - u / 40320))))
        second = 0.5 - u * third
        return 1 - u * second, second, third
    first = -math.expm1(-u) / u
    second = (1 - first) / u
    return first, second, (0.5 - second) / u


@compiled
def staying(turnover: float) -> float:
    """The mean share over a window that is left of those who waited at its start."""
    return decays(turnover)[0]


@compiled
def dropout_at(case: Numbers, price: float, i: int) -> tuple[float, float]:
    """f_i(p) and its slope."""
    table, per_price = case.dropouts, case.rows_per_price
    position = (price - case.price_min) * per_price
    below = int(clipped(position, 0.0, len(table) - 2.0)) if len(table) > 2 else 0
    rise = table[below + 1, i] - table[below, i]
    return table[below, i] + (position - below) * rise, rise * per_price


@compiled
def rates_at(case: Numbers, price: float, backlog: float, i: int) -> tuple[float, float]:
    """b_i(p, z) and f_i(p, z)."""
    table = case.rates
    if not len(table):
        return 0.0, dropout_at(case, price, i)[0]
    across, down = (price - case.price_min) * case.rows_per_price, backlog * case.rows_per_user
    left = int(clipped(across, 0.0, table.shape[1] - 2.0))
    top = int(clipped(down, 0.0, max(len(table) - 2.0, 0.0)))
    balking = dropout = 0.0
    for row in range(min(len(table), 2)):
        for column in range(2):
            share = down - top if row else 1 - (down - top)
            share *= across - left if column else 1 - (across - left)
            balking += share * table[top + row, left + column, i, 0]
            dropout += share * table[top + row, left + column, i, 1]
    return clipped(balking, 0.0, 1.0), dropout


@compiled
def on_a_level(case: Numbers, price: float) -> float:
    """As `Posting.round_down`."""
    if not len(case.levels):
        return price
    found = case.levels[0]
    for at in range(len(case.levels)):
        if case.levels[at] <= price + ROUNDING * case.levels[-1]:
            found = case.levels[at]
    return found


@compiled
def exposure_of(waiting: float, arrivals: float, drain: float) -> tuple[float, float, float]:
    """∫ x over a window, and its derivatives by the drain and by x at the start."""
    first, second, third = decays(drain)
    by_drain = -waiting * (first - second) - arrivals * (second - 2 * third)
    return waiting * first + arrivals * second, by_drain, first


@compiled
def queue_after(case: Numbers, k: int, queue: float, admitted: float) -> tuple[float, float, float]:
    """q when window k ends, with users admitted evenly, and its derivatives by both arguments."""
    most_served, critical = case.service_rates[k], case.critical_queue
    slope = most_served / critical
    if not slope or min(queue, queue + admitted - most_served) >= critical:
        return queue + admitted - most_served, 1.0, 1.0
    saturated = (queue - critical) / (most_served - admitted) if queue > critical else 0.0
    lingering = (1 - saturated) * staying(slope * (1 - saturated))
    kept = 1 - slope * lingering
    left = min(queue, critical) * kept + admitted * lingering
    if left <= critical or admitted <= most_served:
        return left, kept, lingering + kept * saturated
    # The queue rises through q_c, and is served at the full rate from then on.
    kept = (admitted - most_served) / (admitted - slope * queue)
    saturated = 1 + math.log(kept) / slope
    return critical + (admitted - most_served) * saturated, kept, (1 - kept) / slope + saturated
