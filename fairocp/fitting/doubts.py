"""What a log cannot tell: each doubt is a warning, and turns estimates into assumptions."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fairocp.arrays import Array
from fairocp.data.cells import listing, plural
from fairocp.data.log import ADMITTED, BALKED, WAITING, Log
from fairocp.fitting.behaviour import Prices, cell_of, present
from fairocp.fitting.demand import WEEK
from fairocp.fitting.scenario import Estimates

_BY_THE_CLOCK, _BY_THE_QUEUE = 0.8, 0.5
"""A price is confounded if they explain this share of its variance. The second is lower, since the
log shows only roughly when a price changed, and so what the queue was then."""
_BY_CHANCE = 0.001
_FEW_CHANGES = 3
"""With fewer, a price cannot be told from whatever else differed between two stretches."""
_LEVELS = 10
"""Of a queue's length, in the regression of the price on it."""
_TRIAL_FACTORS, _TRIAL_ERROR = np.array([0.6, 0.8, 1.0, 1.3]), 0.02
"""A trial's prices, against today's; and how well it should show the share lost at each."""
_FEWER = 4.0
"""Arrivals fall with the price if they do so by this many standard errors."""


class Doubts(NamedTuple):
    price: str | None
    """Why the log cannot tell what the price does."""
    others: list[str]


def doubts_of(found: Estimates) -> Doubts:
    log, others = found.log, list(found.service.doubts)
    price = _one_price(found) if not np.ptp(log.price) else _confounded(found)
    if not (log.outcome == BALKED).any():
        others.append(
            "nobody in the log balked, so balking is assumed to be 0; if some left on seeing the "
            "price and have no row, demand is understated, and a higher price looks too cheap"
        )
        if not price and _arrivals_fall(log):
            price = "fewer users came at higher prices, so the log lacks those who balked"
    elif np.ptp(log.price) and (unseen := _with_assumed_curves(found)):
        others.append(
            f"the log shows no balking curve for {listing(unseen)}; it is assumed to rise just "
            "above the prices seen"
        )
    if (log.price[log.outcome == BALKED] == 0).any():
        others.append("some users balked at price 0, where the model's do so only for a backlog")
    if not (log.gone > log.arrived).any():
        others.append("nobody waited, so it is assumed that nobody gives up; set base_dropout")
    if hours := int((found.demand.watched == 0).sum()):
        others.append(
            f"the log misses {hours} of a week's {WEEK} hours, whose demand is assumed to be like "
            "that of the others"
        )
    if days := len(found.demand.missing_days):
        others.append(f"took {plural(days, 'day')} with no arrivals for a gap in the log")
    return Doubts(price, others)


def _with_assumed_curves(found: Estimates) -> list[str]:
    classes = found.classes.constants
    return [name for name in classes if classes[name]["balking.midpoint"].draws is None]


def _one_price(found: Estimates) -> str:
    """Propose whole weeks, enough for a 95% interval of `_TRIAL_ERROR` in the smallest class."""
    log, price = found.log, float(found.log.price[0])
    lost = float(np.clip(1 - np.isin(log.outcome, [ADMITTED, WAITING]).mean(), 0.1, 0.5))
    needed = len(_TRIAL_FACTORS) * lost * (1 - lost) * (1.96 / _TRIAL_ERROR) ** 2
    weekly = found.demand.rates.sum(1) * log.hour
    weeks = math.ceil(needed / weekly[weekly >= 0.1 * weekly.max()].min())
    prices = ", ".join(f"{one:.3g}" for one in price * _TRIAL_FACTORS)
    return (
        "the price never varied, so the log shows no sensitivity to it, and that is assumed; run a "
        f"trial of {plural(weeks, 'week')}, and every three hours post one of these prices at "
        f"random: {prices if price else '0, and a third, two thirds and all of your top price'}"
    )


def _confounded(found: Estimates) -> str | None:
    log, prices = found.log, Prices(found.log, found.window)
    changes = prices.since[1:]
    cause = None
    if len(changes) < _FEW_CHANGES:
        cause = f"changed only {plural(len(changes), 'time')}"
    elif _explained(log.price, _by_the_clock(log)) > _BY_THE_CLOCK:
        cause = "followed the hour of the day"
    else:
        admitted, before = log.take(log.outcome == ADMITTED), changes - 1e-6 * found.window
        waiting = present(log.arrived, log.gone, before)
        exits = np.nan_to_num(admitted.finished, nan=np.inf)
        inside = present(admitted.left, exits, before) * np.isfinite(exits).any()
        queues = [_levels(one) for one in (waiting, inside, waiting + inside)]
        if _explained_by_all(prices.levels[1:], queues) > _BY_THE_QUEUE:
            cause = "followed the queue"
    return cause and (
        f"the price {cause}, which confounds its effect with that of who came then; it is assumed "
        "that the price alone made the difference. Only prices chosen at random can show that"
    )


def _by_the_clock(log: Log) -> Array:
    """Quarter hours of a weekday or a weekend; in a log of under two days, nothing repeats."""
    quarter = 4 * cell_of(log.clock) + (4 * log.clock).astype(np.intp) % 4
    return quarter * (np.ptp(log.clock) >= 48)


def _levels(lengths: Array) -> Array:
    edges = np.unique(np.quantile(lengths, np.linspace(0, 1, _LEVELS)))
    return np.asarray(edges.searchsorted(lengths))


def _explained(prices: Array, groups: Array) -> float:
    """The share of the variance that lies between groups."""
    means = pd.Series(prices).groupby(groups).transform("mean")
    return float(1 - np.var(prices - means) / np.var(prices))


def _explained_by_all(prices: Array, factors: list[Array]) -> float:
    """The adjusted R² of a regression on each level of each factor; 0 if it may be chance."""
    rows = slice(None, None, len(prices) // 10_000 + 1)
    design = np.hstack([np.eye(one.max() + 1)[one[rows]] for one in factors])
    weights, _, rank, _ = np.linalg.lstsq(design, prices[rows], rcond=None)
    if (spare := len(design) - rank) < _LEVELS or rank < 2:
        return 0.0
    residual = ((prices[rows] - design @ weights) ** 2).sum() / spare
    variance = prices[rows].var(ddof=1)
    explained = (variance * (len(design) - 1) - residual * spare) / (rank - 1)
    if explained <= residual * special.fdtri(rank - 1, spare, 1 - _BY_CHANCE):
        return 0.0
    return float(1 - residual / variance)


def _arrivals_fall(log: Log) -> bool:
    """Regress an hour's arrivals on its price, both against that hour of other days."""
    hours, of_user, counts = np.unique(log.clock // 1, return_inverse=True, return_counts=True)
    table = pd.DataFrame({"price": np.bincount(of_user, log.price) / counts, "counts": counts})
    terms = (table - table.groupby(cell_of(hours)).transform("mean")).prod(axis=1)
    return bool(terms.sum() < -_FEWER * np.linalg.norm(terms))
