"""Counts into expected counts. One mechanism serves a log's windows and a fitted week."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from fairocp.arrays import Array

_WIDTHS = np.geomspace(0.3, 3000, 25)
"""Of the Gaussian kernel, in bins. At the narrowest a bin all but stands alone."""
_PULLS = (0.1, 3.0, 30.0, 300.0, 3000.0)
"""Made-up arrivals at the guessed rate, which draw a thinly seen bin towards the guess."""
_WORTHWHILE = 2.0
"""The gain in log-likelihood that a rougher curve must bring. Chance alone gives about 1."""


class Smoothed(NamedTuple):
    factors: Array
    """By which each bin's guess is to be multiplied."""
    width: float
    """The kernel's standard deviation, in bins."""


def smooth(counts: Array, guess: Array, *, circular: bool = False) -> Smoothed:
    """Correct a guess at Poisson counts' means, by as much detail as the counts support.

    The kernel's width and the pull are those that best predict each arrival from all the others.
    A bin that was not watched has the guess 0. The corrected guess adds up to the counts.
    """
    bins, total = len(counts), counts.sum()
    if not total:
        return Smoothed(np.zeros(bins), float(bins))
    level, seen = total / guess.sum(), counts > 0
    trials = []
    for width in _WIDTHS[: np.searchsorted(_WIDTHS, bins) + 1]:
        near, expected = (_nearby(one, width, circular) for one in (counts, level * guess))
        for pull in _PULLS:
            factors = (near + pull) / (expected + pull)
            scale = total / (factors @ guess)
            without_one = ((near - 1).clip(0) + pull)[seen] / (expected + pull)[seen]
            trials.append((counts[seen] @ np.log(scale * without_one), width, pull))
    best = max(trials)[0]
    close = [trial for trial in trials if trial[0] >= best - _WORTHWHILE]
    _, width, pull = max(close, key=lambda trial: (trial[1], trial[0]))
    near, expected = (_nearby(one, width, circular) for one in (counts, level * guess))
    factors = (near + pull) / (expected + pull)
    return Smoothed(factors * total / (factors @ guess), float(width))


def _nearby(values: Array, width: float, circular: bool) -> Array:
    """Sum each bin's neighbours under a kernel that weighs the bin itself as 1."""
    bins = len(values)
    reach = min(int(4 * width) + 1, (bins - 1) // 2 if circular else bins)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.pad(values.astype(float), reach, "wrap" if circular else "constant")
    return np.asarray(fftconvolve(padded, kernel, "valid")).clip(0)
