"""Forecasts of the arrival rates, from those seen so far."""

import math

import numpy as np

from fairocp.arrays import TINY, Array
from fairocp.control.messages import Forecast, Observation
from fairocp.errors import InputError
from fairocp.scenario.case import window_means
from fairocp.scenario.columns import PERIODS_KEPT
from fairocp.scenario.schema import Lookahead

SURPRISE = 0.35
"""Rates this far apart, relative to the larger, differ by more than noise."""
REMEMBERED = 10
"""The windows that persistence averages, which cuts their noise to a third."""
OLDER_WEIGHT = 0.75
"""Each earlier period counts this much of the next, so that a drift of the season is followed."""
LEVEL_MEMORY = 1 / 56
"""Of the period, how long a departure from the season lasts: three hours of a week, as rain."""


def far_apart(one: float, other: float) -> bool:
    return bool(abs(one - other) > SURPRISE * max(one, other))


class Persistence:
    """Averages out noise, and forgets the past at a real change. It takes totals, or classes."""

    def __init__(self) -> None:
        self._recent: list[Array] = []

    def see(self, rates: Array) -> None:
        if self._recent and far_apart(rates.sum(), self.mean.sum()):
            self._recent = []
        self._recent = [*self._recent, rates][-REMEMBERED:]

    @property
    def mean(self) -> Array:
        return np.asarray(sum(self._recent)) / len(self._recent)


class Season:
    """The mean of the last few periods, scaled by how the latest windows compare with it."""

    def __init__(self, settings: Lookahead, step: float) -> None:
        assert settings.period is not None
        self._period = settings.period / step
        self._rates: list[float] = []
        if (history := settings.history) is not None:
            backwards = history.model_copy(update={"rates": history.rates[::-1]})
            windows = math.floor(len(history.rates) * history.interval / step * (1 + 1e-9))
            self._rates = window_means(backwards, step, windows)[::-1].tolist() if windows else []
        self._memory = max(LEVEL_MEMORY * self._period, REMEMBERED)
        self._seen = self._usual = 0.0
        """Fading sums of the latest rates, and of what the season had for them."""

    def see(self, rate: float) -> None:
        (usual,) = self._from_past_periods(np.array([len(self._rates)]))
        self._rates.append(rate)
        if not math.isnan(usual):
            kept = math.exp(-1 / self._memory)
            self._seen, self._usual = kept * self._seen + rate, kept * self._usual + usual

    def ahead(self, windows: int) -> Array:
        """From the window that was seen last on; NaN where no past period reaches."""
        later = np.arange(windows)
        usual = self._from_past_periods(len(self._rates) - 1 + later)
        departure = self._seen / self._usual - 1 if self._usual > 0 else 0.0
        # A large ratio over a quiet night says little of the rush hour.
        departure = min(departure, 1.0)
        return usual * (1 + departure * np.exp(-later / self._memory))

    def _from_past_periods(self, windows: Array) -> Array:
        known = len(self._rates)
        if not known:
            return np.full(len(windows), math.nan)
        nearest = np.maximum(np.ceil((windows - known + 1) / self._period), 1)
        older = np.arange(PERIODS_KEPT)[:, None]
        then = windows - (nearest + older) * self._period
        first = max(math.floor(then.min()), 0)
        rates = np.interp(then, np.arange(first, known), self._rates[first:])
        weights = OLDER_WEIGHT**older * (then > -0.5)
        total = weights.sum(0)
        return np.where(total > 0, (weights * rates).sum(0) / np.maximum(total, 1e-9), math.nan)


class Forecaster:
    """`lookahead`'s forecast: the user's, the scenario's, the season, or else persistence."""

    def __init__(
        self, settings: Lookahead, step: float, forecast: Forecast | None, demand: Array | None
    ) -> None:
        """`demand` (window, class) is the scenario's, if that is to be the forecast. It repeats."""
        self._settings, self._step, self._forecast, self.demand = settings, step, forecast, demand
        self.reset()

    def reset(self) -> None:
        self._persistence = Persistence()
        self._season = Season(self._settings, self._step) if self._settings.period else None

    def see(self, rate: float) -> None:
        self._persistence.see(np.array([rate]))
        if self._season is not None:
            self._season.see(rate)

    def expected(self, observation: Observation, windows: int) -> Array:
        """In each window from the coming one on. That one's is known."""
        rates = np.full(windows, self._persistence.mean)
        if self._season is not None:
            seasonal = self._season.ahead(windows)
            rates = np.where(np.isnan(seasonal), rates, seasonal)
        if self.demand is not None:
            rates = self._in_the_scenario(observation, windows).sum(1)
        if self._forecast is not None:
            answer = self._forecast(observation.time + self._step * np.arange(windows))
            try:
                rates[:] = answer
            except (TypeError, ValueError):
                raise InputError(
                    f"the forecast must return a rate for each of its {windows} times"
                ) from None
            if not (valid := np.isfinite(rates) & (rates >= 0)).all():
                wrong = rates[valid.argmin()]
                raise InputError(f"the forecast at t = {observation.time:g} has the rate {wrong:g}")
        rates[0] = observation.arrival_rate
        return rates

    def by_class(self, observation: Observation, windows: int, today: Array) -> Array:
        """The same (window, class), from the classes' rates `today`."""
        rates = np.tile(today + TINY, (windows, 1))
        if self.demand is not None:
            usual = self._in_the_scenario(observation, windows)
            usual = usual + 1e-3 * usual.sum(1, keepdims=True) + TINY
            rates *= usual / usual[0]
        return rates * (self.expected(observation, windows) / rates.sum(1))[:, None]

    def _in_the_scenario(self, observation: Observation, windows: int) -> Array:
        assert self.demand is not None
        coming = round(observation.time / self._step) + np.arange(windows)
        return self.demand.take(coming, axis=0, mode="wrap")
