"""A floor under z + q from the start of a run, when few are there to be served or to drop out."""

import numpy as np

from fairocp.arrays import Array
from fairocp.bound.allowance import memory, most_dropped, user_allowance
from fairocp.bound.reach import ROUNDING, most_served, service_laws
from fairocp.model import flows
from fairocp.model.system import Case


def least_population(case: Case) -> Array:
    """At each decision time: all who came, less the most that were served and that dropped out."""
    system = case.system
    present = system.initial_waiting.sum() + system.initial.queue
    came = present + np.append(0.0, case.arrivals.sum(1).cumsum() * system.step)
    # Each window adds its own rounding to the running sums.
    margin = ROUNDING * came * np.sqrt(np.arange(1, len(came) + 1))
    return came - _most_served_so_far(case) - _most_dropped_so_far(case) - margin


def _most_served_so_far(case: Case) -> Array:
    """Users enter soonest at the lowest price and the highest admission rate."""
    system, control = case.system, case.system.control
    exposure = _exposures(case, system.dropout_rates(control.price_min) + control.admission_max)
    entered = system.initial.queue + control.admission_max * exposure.sum(1).cumsum()
    served = [0.0]
    for users, law, most in zip(entered, service_laws(case), most_served(case), strict=True):
        served.append(min(users - law.least_left(users - served[-1], 1.0), served[-1] + most))
    return np.array(served)


def _most_dropped_so_far(case: Case) -> Array:
    """Users leave soonest at the top price with no admission, and fairness rations them."""
    system, allowance = case.system, user_allowance(case)[:, None]
    rates = system.dropout_rates(system.control.price_max)
    dropped = np.append(0.0, (_exposures(case, rates) @ rates).cumsum())
    for now in range(1, case.windows + 1) if system.lag >= 1 else ():
        since = np.arange(max(now - memory(system.lag), 0), now)[::-1]
        rationed = dropped[since] + most_dropped(allowance[since], system.lag)[:, 0]
        dropped[now] = min(dropped[now], rationed.min())
    return dropped


def _exposures(case: Case, drains: Array) -> Array:
    """By window and class, in a run whose drains never change."""
    step, waiting = case.system.step, [case.system.initial_waiting]
    for arrivals in case.arrivals[:-1]:
        waiting.append(flows.waiting(waiting[-1], arrivals, drains, step))
    return flows.exposure(np.array(waiting), case.arrivals, drains, step)
