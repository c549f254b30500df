"""A floor under z + q from the start of a run, when few are there to be served or to drop out."""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.plant import flows
from fairocp.problems.reach import ROUNDING, most_served, service_laws
from fairocp.scenario.system import TOLERANCE, Case


def dropout_allowance(case: Case, weights: Array) -> Array:
    """The most that one T_I's dropouts can take from each sum (window, sum), were all in there."""
    system = case.system
    leaves = system.dropout_rates(system.control.price_max) > 0
    # The mean of the fairness indices is within the limit if each of them is.
    counted = case.weights.mean(1)[:, None, leaves]
    taken = weights[None, :, leaves].clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_unit = np.where(taken > 0, taken / counted, 0.0).max(2, initial=0.0)
        budget = (system.threshold + TOLERANCE) * system.fairness_window
        return np.where(per_unit > 0, per_unit * budget, 0.0)


def user_allowance(case: Case) -> Array:
    """The same for the number of users, by window."""
    return dropout_allowance(case, np.ones((1, len(case.system.classes))))[:, 0]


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
    """Users leave soonest at the top price with no admission, and each T_I has one allowance."""
    system, span = case.system, math.floor(case.system.lag)
    rates = system.dropout_rates(system.control.price_max)
    dropped, allowance = (
        np.append(0.0, (_exposures(case, rates) @ rates).cumsum()),
        user_allowance(case),
    )
    for now in range(1, case.windows + 1) if span else ():
        then = max(now - span, 0)
        dropped[now] = min(dropped[now], dropped[then] + allowance[then:now].max())
    return dropped


def _exposures(case: Case, drains: Array) -> Array:
    """By window and class, in a run whose drains never change."""
    step, waiting = case.system.step, [case.system.initial_waiting]
    for arrivals in case.arrivals[:-1]:
        waiting.append(flows.waiting(waiting[-1], arrivals, drains, step))
    return flows.exposure(np.array(waiting), case.arrivals, drains, step)
