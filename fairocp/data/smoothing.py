"""Counts into expected counts. One mechanism serves a log's windows and a fitted week."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from fairocp.arrays import Array

_WIDTHS = np.geomspace(0.3, 3000, 25)
"""Of the Gaussian kernel, in bins. At the narrowest a bin all but stands alone."""
_PULLS = (0.1, 3.0, 30.0, 300.0, 3000.0)
"""Made-up arrivals at the guessed rate, which draw a thinly seen bin towards the guess."""
_WORTHWHILE = 1.0
"""The gain in log-likelihood that a rougher curve must bring, which chance seldom gives."""


class Smoothed(NamedTuple):
    factors: Array
    """By which each bin's guess is to be multiplied."""
    width: float
    """The kernel's standard deviation, in bins."""


def smooth(counts: Array, guess: Array, *, circular: bool = False) -> Smoothed:
    """Correct a guess at Poisson counts' means, by as much detail as the counts support.

    Each width and pull is scored by how well it predicts each arrival from all the others. Of those
    about as good as the best, the one with the fewest degrees of freedom is taken. A bin that was
    not watched has the guess 0.
    """
    both, trials = np.array([counts, guess]), []
    for width in _WIDTHS[: np.searchsorted(_WIDTHS, len(counts)) + 1]:
        near, expected = _nearby(both, width, circular)
        for pull in _PULLS:
            weights = 1 / (expected + pull)
            without_one = ((near - 1).clip(0) + pull) * weights
            score = counts @ np.log(without_one) - guess @ ((near + pull) * weights)
            trials.append((score, guess @ weights, width, pull))
    best, *_ = max(trials)
    _, width, pull = min(trial[1:] for trial in trials if trial[0] >= best - _WORTHWHILE)
    near, expected = _nearby(both, width, circular)
    return Smoothed((near + pull) / (expected + pull), float(width))


def expected_counts(counts: Array) -> tuple[Array, float]:
    """The expected counts of equal bins, with the same total; and the kernel's width in bins."""
    if not counts.any():
        return counts, float(len(counts))
    factors, width = smooth(counts, np.full(len(counts), counts.mean()))
    return factors * counts.sum() / factors.sum(), width


def _nearby(values: Array, width: float, circular: bool) -> Array:
    """Sum each bin's neighbours under a kernel that weighs the bin itself as 1."""
    bins = values.shape[-1]
    size = bins if circular else fft.next_fast_len(2 * bins, real=True)
    apart = np.minimum(np.arange(size), size - np.arange(size))
    kernel = fft.rfft(np.exp(-0.5 * (apart / width) ** 2))
    return np.asarray(fft.irfft(fft.rfft(values, size) * kernel, size))[..., :bins].clip(0)
