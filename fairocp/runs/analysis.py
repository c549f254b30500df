"""Questions about a scenario that need no run: worst-case margins, and the best steady state."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.control.messages import Decision, Observation, dropout_rate_of
from fairocp.errors import InputError
from fairocp.ocp.problem3 import Margins, Window, consistent_mixes, worst
from fairocp.scenario.case import system_of
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario, profiles_of

ROUNDING = 1e-12


def worst_case_margins(
    scenario: Source,
    observation: Observation,
    decision: Decision,
    *,
    carried: float = 0.0,
    waiting_before: float | None = None,
) -> Margins:
    """Solve Problem 3: η1* and η2* at the end of the coming window.

    The worst case is over each mix that explains the observation, and each split of the arrivals.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.
    observation : Observation
        What is measured now, with the `price` and `admission` of the last window.
    decision : Decision
        The controls that would be held.
    carried : float, default 0
        The part of I from earlier windows that will still count at this one's end.
    waiting_before : float, optional
        The backlog when the last window began, if dropout depends on it. By default, the present.

    Returns
    -------
    Margins
        `capacity` and `fairness`, each with its `value`, `mix` and `split`; and `explained`.

    Raises
    ------
    InputError
        If the observation lacks a field that is needed, or the fairness measure is by class.
    """
    system = system_of(load_scenario(scenario))
    system.fairness.require_aggregate("Problem 3")
    seen = observation
    if seen.price is None or seen.admission is None:
        raise InputError(
            "the observation needs the price under which it was measured, and the admission rate"
        )
    if seen.service_rate is None and system.service_varies:
        raise InputError(
            "service.max_rate varies in time, so the observation needs its service_rate"
        )
    max_rate = system.first_service_rate if seen.service_rate is None else seen.service_rate
    posted = seen.waiting if waiting_before is None else waiting_before
    rates = system.behaviour.dropout(seen.price, posted)
    mixes = consistent_mixes(system, rates, seen.waiting, dropout_rate_of(seen))
    window = Window(
        system=system,
        queue=seen.queue,
        waiting=seen.waiting,
        arrival_rate=seen.arrival_rate,
        service_rate=max_rate,
        admission_before=seen.admission,
        price=decision.price,
        admission=decision.admission,
        carried=carried,
    )
    return Margins(
        capacity=worst(window.capacity_margin, mixes.vertices),
        fairness=worst(window.fairness_margin, mixes.vertices),
        explained=mixes.explained,
    )


@dataclass(frozen=True)
class SteadyState:
    price: float
    admission: float
    revenue_rate: float
    unfairness: float


def steady_state(scenario: Source) -> SteadyState | None:
    """Find the constant controls that earn most once the queues have settled.

    Class i then loses the share f_i / (f_i + α) of its users, and revenue rises with the price.
    With one elastic and one inelastic class, no base dropout and α = 1, the price is
    min(p_max, θK / (r_11 (K_1 − θK))). Noise is ignored.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.

    Returns
    -------
    SteadyState or None
        Its `price`, `admission`, `revenue_rate` and `unfairness`. None if no constant controls hold
        the limits for ever.

    Raises
    ------
    InputError
        If a rate varies in time, or a dropout function is not linear.
    """
    loaded = load_scenario(scenario)
    system = system_of(loaded)
    arrivals, max_rate = _constant_rates(loaded)
    if not system.behaviour.linear:
        raise InputError(
            "the steady state has a closed form only for linear dropout (price_sensitivity)"
        )
    service = system.service(max_rate).rate(system.capacity)

    def lost(price: float, admission: float) -> Array:
        rates = system.behaviour.dropout(price)
        return arrivals * rates / (rates + admission)

    def excess_unfairness(price: float, admission: float) -> float:
        return unfairness(price, admission) - system.threshold

    def unfairness(price: float, admission: float) -> float:
        return float((system.fairness.weights(arrivals) @ lost(price, admission)).max())

    def overload(admission: float, price: float) -> float:
        return float((arrivals - lost(price, admission)).sum() - service)

    (lowest_price, _), (price, admission) = system.control_range
    if excess_unfairness(lowest_price, admission) > 0:
        return None
    if excess_unfairness(price, admission) > 0:
        price = brentq(excess_unfairness, lowest_price, price, (admission,), xtol=1e-15 * price)
    if overload(admission, price) > ROUNDING * service:
        # Slower admission sheds the excess, if enough users would leave and fairness allows it.
        slowest = ROUNDING * admission
        if overload(slowest, price) > 0:
            return None
        admission = brentq(overload, slowest, admission, (price,), xtol=1e-15 * admission)
        if excess_unfairness(price, admission) > ROUNDING:
            return None
    revenue_rate = float(price * (overload(admission, price) + service))
    return SteadyState(float(price), float(admission), revenue_rate, unfairness(price, admission))


def _constant_rates(scenario: Scenario) -> tuple[Array, float]:
    """Each class's K, and μ*."""
    rates = []
    for key, profile in profiles_of(scenario).items():
        if not isinstance(profile, float):
            raise InputError(f"{key} varies in time, so there is no steady state")
        rates.append(profile)
    *arrivals, max_rate = rates
    return np.array(arrivals), max_rate
