"""Questions about a scenario that need no run: worst-case margins, and the best steady state."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.policies.messages import Decision, Observation
from fairocp.policies.robust import require_aggregate_measure
from fairocp.problems.mixes import consistent_mixes
from fairocp.problems.problem3_margins import Margins, Window
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import profiles_of
from fairocp.scenario.system import System


def worst_case_margins(
    scenario: Source, observation: Observation, decision: Decision, *, carried: float = 0.0
) -> Margins:
    """Problem 3: η1* and η2* at the end of the coming window, were `decision` held in it.

    The worst case is over every mix that explains the observation, and every split of the arrivals. The observation
    needs the `price` and `admission` of the last window. `carried` is the part of I from earlier windows that will
    still count at this one's end.
    """
    system = System.of(load_scenario(scenario))
    require_aggregate_measure(system, "Problem 3")
    if observation.price is None or observation.admission is None:
        raise InputError(
            "the observation needs the price under which it was measured, and the admission rate"
        )
    if observation.service_rate is None and system.service_varies:
        raise InputError(
            "service.max_rate varies in time, so the observation needs its service_rate"
        )
    rates = system.dropout_rates(observation.price)
    mixes = consistent_mixes(
        rates, observation.waiting, observation.dropout_rate, system.robust.dropout_error
    )
    window = Window(
        system=system,
        queue=observation.queue,
        waiting=observation.waiting,
        arrival_rate=observation.arrival_rate,
        service_rate=system.peak_service
        if observation.service_rate is None
        else observation.service_rate,
        admission_before=observation.admission,
        price=decision.price,
        admission=decision.admission,
        carried=carried,
    )
    capacity, fairness = window.worst(mixes.vertices)
    return Margins(capacity, fairness, mixes.explained)


@dataclass(frozen=True)
class SteadyState:
    price: float
    admission: float
    revenue_rate: float
    unfairness: float


def steady_state(scenario: Source) -> SteadyState | None:
    """The constant controls that earn most once the queues have settled, or None if none hold the limits for ever.

    It needs constant rates and linear dropout, and ignores noise. Class i then loses the share f_i / (f_i + α) of its
    users, and revenue rises with the price. With one elastic and one inelastic class, no base dropout and α = 1, the
    price is min(p_max, θK / (r_11 (K_1 − θK))).
    """
    loaded = load_scenario(scenario)
    system, control = System.of(loaded), loaded.control
    profiles = profiles_of(loaded)
    for key, profile in profiles.items():
        if not isinstance(profile, float):
            raise InputError(f"{key} varies in time, so there is no steady state")
    if not system.linear:
        raise InputError(
            "the steady state has a closed form only for linear dropout (price_sensitivity)"
        )
    arrivals = np.array(list(profiles.values())[:-1])
    service = system.peak_service * min(system.capacity / system.critical_queue, 1)

    def lost(price: float, admission: float) -> Array:
        rates = system.dropout_rates(price)
        return arrivals * rates / (rates + admission)

    def unfairness(price: float, admission: float) -> float:
        return float((system.weights(arrivals) @ lost(price, admission)).max())

    def overload(price: float, admission: float) -> float:
        return float((arrivals - lost(price, admission)).sum() - service)

    price, admission = control.price_max, control.admission_max
    if unfairness(control.price_min, admission) > system.threshold:
        return None
    if unfairness(price, admission) > system.threshold:
        price = brentq(
            lambda p: unfairness(p, admission) - system.threshold,
            control.price_min,
            price,
            xtol=1e-14,
        )
    if overload(price, admission) > 1e-12 * service:
        # A narrower gate sheds the excess, if enough users would leave and fairness allows it.
        if overload(price, 1e-12 * admission) > 0:
            return None
        admission = brentq(lambda a: overload(price, a), 1e-12 * admission, admission, xtol=1e-15)
        if unfairness(price, admission) > system.threshold + 1e-12:
            return None
    admitted = overload(price, admission) + service
    return SteadyState(
        float(price), float(admission), float(price * admitted), unfairness(price, admission)
    )
