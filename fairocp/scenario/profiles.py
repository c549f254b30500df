"""From a profile in time to its mean over each decision window."""

import numpy as np

from fairocp.arrays import Array
from fairocp.scenario.fields import Column, Profile, Steps


def window_means(profile: Profile, window: float, windows: int) -> Array:
    """The mean rate in each window. Columns must have been read into `Steps` first."""
    assert not isinstance(profile, Column)
    if isinstance(profile, float | int):
        return np.full(windows, float(profile))
    if isinstance(profile, Steps):
        if profile.interval == window and len(profile.rates) >= windows:
            return np.array(profile.rates[:windows])
        times = np.repeat(np.arange(len(profile.rates) + 1) * profile.interval, 2)[1:-1]
        rates = np.repeat(profile.rates, 2)
    else:
        times, rates = np.array(profile).T
    edges = np.arange(windows + 1) * window
    # 0.7 is not 7 × 0.1, and the sliver between them would leak across a jump.
    nearest = np.round(times / window) * window
    times = np.where(abs(times - nearest) <= 1e-14 * abs(times), nearest, times)
    cuts = np.union1d(edges, times[(times > 0) & (times < edges[-1])])
    lengths = np.diff(cuts)
    areas = lengths * np.interp(cuts[:-1] + lengths / 2, times, rates)
    starts = np.searchsorted(cuts, edges[:-1])
    return np.add.reduceat(areas, starts) / np.add.reduceat(lengths, starts)


def peak(profile: Profile) -> float:
    """The highest rate that the profile ever takes."""
    assert not isinstance(profile, Column)
    if isinstance(profile, float | int):
        return float(profile)
    return max(profile.rates) if isinstance(profile, Steps) else max(rate for _, rate in profile)


def with_noise(rates: Array, noise: float, seed: int) -> Array:
    """Each rate times 1 + noise × N(0, 1), clipped at ±3σ and at zero."""
    draws = np.clip(np.random.default_rng(seed).standard_normal(rates.shape), -3, 3)
    return rates * np.maximum(1 + noise * draws, 0)
