"""Fit the first three quarters of a log, and replay the prices of the last on the plant."""

import math

import numpy as np
import pandas as pd

from fairocp.data.log import ABANDONED, ADMITTED, BALKED, FEWEST_USERS
from fairocp.fitting.behaviour import Prices, present
from fairocp.fitting.constants import Given
from fairocp.fitting.demand import WEEK
from fairocp.fitting.scenario import Estimates, constants_of, estimate, tables_of
from fairocp.limits import MAX_WINDOWS
from fairocp.plant.whole import WholePlant
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario

FIGURES = ("arrivals", "revenue", "lost_share", "balked_share", "abandoned_share", "mean_wait")
_MOST_REPLAYS, _MOST_WORK = 8, 400_000
"""Replays show how much is chance. The work is in users, and a window counts as ten."""
_DEVIATIONS = 3
"""Of chance, that an error may have on top of its allowance."""
_COUNTS, _SHARES, _WAITS = 0.05, 0.02, 0.5
"""The allowances: of arrivals and revenue, relative; of shares, absolute; of waits, relative."""
_SHORT_WAIT = 0.02
"""An error in the mean wait under this share of a service is of no concern."""


def check(whole: Estimates, given: Given) -> pd.DataFrame | None:
    """A row for each of `FIGURES`. None if a part of the log is too small."""
    log, window = whole.log, whole.window
    first, last = log.arrived[0], log.arrived[-1]
    start = math.ceil((first + 0.75 * (last - first)) / window) * window
    windows = min(int((last - start) / window), MAX_WINDOWS // 10)
    end = start + windows * window
    earlier, held_out = log.arrived < start, (log.arrived >= start) & (log.arrived < end)
    if min(earlier.sum(), held_out.sum()) < FEWEST_USERS:
        return None

    found = estimate(log.take(earlier), given, like=whole)
    times = start + (np.arange(windows) + 0.5) * window
    clock = np.interp(times, log.arrived, log.clock - log.arrived / log.hour) + times / log.hour
    rates = found.demand.rates[:, clock.astype(np.intp) % WEEK]
    rates = rates * ~np.isin(clock // 24, whole.demand.missing_days)
    raw = tables_of(found, constants_of(found, given), rates, window)
    admitted = log.take((log.outcome == ADMITTED) & np.isfinite(log.finished))
    inside = int(present(admitted.left, admitted.finished, np.array([start]))[0])
    raw["initial"] = {"queue": min(inside, int(raw["service"]["capacity"]))}
    raw["horizon"] = windows * window
    scenario = load_scenario(raw, _of_the_service(given))

    case, prices = case_of(scenario), Prices(log, window)
    schedule = prices.at(times), np.full(windows, scenario.control.admission_max)
    replays = int(np.clip(_MOST_WORK // (held_out.sum() + 10 * windows), 2, _MOST_REPLAYS))
    runs = []
    for seed in range(replays):
        plant = WholePlant.replay(case, seed, *schedule)
        balked = plant.balked.sum()
        totals = plant.revenue[-1], balked, plant.dropped.sum() - balked, plant.exposure.sum()
        runs.append(_figures(plant.arrived.sum(), *totals))

    users = log.take(held_out)
    paid = users.price if whole.quoted else prices.at(users.gone)
    ended = users.outcome[users.gone <= end]
    observed = _figures(
        len(users),
        paid[(users.outcome == ADMITTED) & (users.gone <= end)].sum(),
        (ended == BALKED).sum(),
        (ended == ABANDONED).sum(),
        (np.minimum(log.gone[held_out], end) - users.arrived).sum(),
    )
    wait = max(_WAITS * observed[-1], _SHORT_WAIT * whole.service.time)
    allowance = [_COUNTS * observed[0], _COUNTS * observed[1], *[_SHARES] * 3, wait]
    table = pd.DataFrame({"observed": observed, "predicted": np.mean(runs, 0)}, index=FIGURES)
    table["tolerance"] = allowance + _DEVIATIONS * np.std(runs, 0, ddof=1)
    table["agrees"] = abs(table["predicted"] - table["observed"]) <= table["tolerance"]
    return table


def _of_the_service(given: Given) -> Given:
    """The given keys that say how the service works, and not how it is to be run."""
    return {
        key: value
        for key, value in given.items()
        if key in ("service.max_rate", "control.admission_max") and isinstance(value, int | float)
    }


def _figures(
    arrivals: float, revenue: float, balked: float, abandoned: float, waited: float
) -> list[float]:
    each = [total / max(arrivals, 1) for total in (balked + abandoned, balked, abandoned, waited)]
    return [arrivals, revenue, *each]
