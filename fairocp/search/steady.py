"""One price with a full service queue: the plainest schedule for a limit that counts waiting.

A rule that spends what the budget allows lowers its price as waiting uses the budget up, and so
lengthens the waits. This one goes on shedding users. See docs/offline.md.
"""

import math
from dataclasses import replace

import numpy as np

from fairocp.model.controls import Schedule
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults, unfairness
from fairocp.search.posted import best_first
from fairocp.search.repair import repair
from fairocp.search.surrogate import FAIRNESS_GRACE, GRID_POINTS, Surrogate

FULL = 0.98
"""Of the capacity. The rest is for the surrogate's error."""
MOST_SERVICE, PRECISION = 1000, 1.01
"""More service is sought up to this factor, and to within this one."""


def steady_price(case: Case, ledger: Ledger) -> Schedule:
    """The one that breaches least on the surrogate, and among those the best."""
    system = case.system
    grid = np.linspace(system.control.price_min, system.control.price_max, GRID_POINTS)
    prices = np.array(system.posting.levels or grid)
    plant, held = Surrogate(case, ledger, len(prices), fairness_grace=-FAIRNESS_GRACE), []
    for k in range(case.windows):
        plant.open(k)
        running = not system.posting.may_change(k) and not np.isnan(plant.batch.price).any()
        wanted = plant.batch.price if running else prices
        held.append(plant.steer(wanted, np.full(len(prices), FULL * system.capacity)))
    chosen, admissions = np.array(held)[..., best_first(plant, final=True)[0]].T
    return chosen, admissions


def steady_start(case: Case) -> Plant:
    """That schedule on the plant, repaired unless it is beyond repair."""
    run = Plant.replay(case, *steady_price(case, Ledger(case.system)))
    hopeless = unfairness(run).max() > case.system.threshold * (1 + FAIRNESS_GRACE)
    return run if hopeless else repair(case, run.price, run.admission)


def enough_service(case: Case) -> float | None:
    """A highest μ* at which `steady_start` holds every limit, with the profile scaled to it."""
    peak = float(case.service_rates.max())

    def holds(rate: float) -> bool:
        return not faults(
            steady_start(replace(case, service_rates=case.service_rates / peak * rate))
        )

    low, high = peak, _rounded(MOST_SERVICE * peak)
    if not peak or not holds(high):
        return None
    while high > PRECISION * low and low < (middle := _rounded(math.sqrt(low * high))) < high:
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _rounded(rate: float) -> float:
    """So that the rate which is printed is the one that was tried."""
    return float(f"{rate:.3g}")
