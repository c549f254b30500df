"""Each class's expected arrival rate in each hour of the week."""

from typing import NamedTuple

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.data.log import Log
from fairocp.data.smoothing import smooth
from fairocp.fitting.behaviour import Classes, cell_of
from fairocp.fitting.constants import DRAWS, Constant

WEEK = 168
"""In hours."""
_PRIOR_HOURS = 5
"""Added to the degrees of freedom, so that a few repeated hours do not set the dispersion."""
_BUSY_DAY = 20
"""A day with no row, on a weekday that usually has so many, is missing from the log."""


class Demand(NamedTuple):
    rates: Array
    """(class, hour of the week), per unit of model time."""
    means: list[Constant]
    """Over the week."""
    counts: Array
    """The arrivals (label, hour of the week)."""
    watched: Array
    """For how long the log covers each hour of the week, in model time."""
    missing_days: Array
    """Counted from the clock's first Monday."""


def fit_demand(log: Log, classes: Classes, random: np.random.Generator) -> Demand:
    hours, first, last = log.clock.astype(np.intp), log.clock.min(), log.clock.max()
    edges = np.arange(WEEK * (int(last) // WEEK + 1) + 1)
    covered = np.diff(edges.clip(first, max(last, first + 1 / 3600))).reshape(-1, 7, 24)
    daily = np.bincount(hours // 24, minlength=covered.size // 24).reshape(-1, 7)
    whole = covered.all(2)
    usual = (daily * whole).sum(0) / np.maximum(((daily > 0) & whole).sum(0), 1)
    missing = whole & (daily == 0) & (usual >= _BUSY_DAY)
    spans = (covered * ~missing[..., None]).reshape(-1, WEEK) * log.hour
    watched = spans.sum(0)
    # An arrival on the stroke of the last hour would have had no time to come in.
    hours = np.minimum(hours, max(np.ceil(last).astype(int) - 1, hours.min()))

    labels = max(len(log.labels), 1)
    by_week = np.bincount(log.label * spans.size + hours, minlength=labels * spans.size)
    by_week = by_week.reshape(labels, *spans.shape)
    counts, bursts = by_week.sum(1), np.array([_dispersion(one, spans) for one in by_week])
    rates = np.array(
        [size * _weekly(row / size, watched) for row, size in zip(counts, bursts, strict=True)]
    )
    sizes = np.maximum(counts.sum(1) / bursts, 1)
    draws = rates.mean(1) * random.gamma(sizes, 1 / sizes, (DRAWS, labels))
    if classes.shares is not None and classes.share_draws is not None:
        cells = cell_of(np.arange(WEEK))
        draws = draws * (classes.share_draws[..., cells] @ (rates[0] / rates.sum()))
        rates = rates * classes.shares[:, cells]
    means = [Constant(float(row.mean()), one) for row, one in zip(rates, draws.T, strict=True)]
    return Demand(rates, means, counts, watched, np.flatnonzero(missing))


def _dispersion(counts: Array, spans: Array) -> float:
    """Pearson's ratio of the variance between weeks to Poisson's, and at least 1.

    Real users come in bursts, which must not pass for a weekly pattern.
    """
    expected = spans * counts.sum(0) / np.maximum(spans.sum(0), TINY)
    seen = expected > 0
    spare = seen.sum() - seen.any(0).sum()
    return max(
        float(((counts - expected)[seen] ** 2 / expected[seen]).sum() / (spare + _PRIOR_HOURS)), 1.0
    )


def _weekly(counts: Array, watched: Array) -> Array:
    """A day's shape; then what sets the weekend and each weekday apart; then what is left."""
    hours = np.arange(WEEK)
    rates = np.full(WEEK, counts.sum() / watched.sum())
    weekend = hours >= 120
    everywhere = np.ones(WEEK, dtype=bool)
    for bins, within in (
        (hours % 24, everywhere),
        (hours // 24, everywhere),
        (hours % 24, weekend),
        (hours % 24, ~weekend),
        (hours, everywhere),
    ):
        seen, guess = (np.bincount(bins, one * within) for one in (counts, rates * watched))
        rates[within] *= smooth(seen, guess, circular=True).factors[bins[within]]
    return np.asarray(rates * counts.sum() / (rates @ watched or 1))
