"""Questions about a scenario that need no run: worst-case margins, and the best steady state."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.control.flat import Trial, best_price
from fairocp.control.messages import Decision, Observation, dropout_rate_of
from fairocp.errors import FairocpWarning, InputError
from fairocp.model.flows import Flow
from fairocp.model.system import System
from fairocp.ocp.problem3 import Margins, Window, consistent_mixes, worst
from fairocp.scenario.case import system_of
from fairocp.scenario.load import Source, load_scenario
from fairocp.scenario.schema import Scenario, profiles_of

ROUNDING = 1e-12
PRICES_SCANNED, PRECISION = 129, 1e-10
"""Finer than for `flat`, since no price needs a run."""


def worst_case_margins(
    scenario: Source,
    observation: Observation,
    decision: Decision,
    *,
    carried: float = 0.0,
    waiting_before: float | None = None,
    trickle: Sequence[float] | None = None,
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
    trickle : sequence of float, optional
        Each class's y now. The measure `worst_user` needs it.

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
    trickles = np.array(() if trickle is None else trickle, dtype=float)
    if system.fairness.by_trickle and not (
        trickles.shape == (len(system.classes),) and (trickles >= 0).all()
    ):
        raise InputError("the measure worst_user needs a trickle for each class, none negative")
    max_rate = system.first_service_rate if seen.service_rate is None else seen.service_rate
    posted = seen.waiting if waiting_before is None else waiting_before
    rates = system.behaviour.dropout(seen.price, posted)
    mixes = consistent_mixes(system, rates.tolist(), seen.waiting, dropout_rate_of(seen))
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
        trickle=trickles,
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

    Class i then loses the share b_i + (1 − b_i) f_i / (f_i + α) of its users, and a quote changes
    nothing. For the paper's users revenue rises with the price: with one elastic and one inelastic
    class, no base dropout and α = 1, the price is min(p_max, θK / (r_11 (K_1 − θK))). For others
    the range of prices is searched, or each level is tried. Noise and costs are ignored.

    Parameters
    ----------
    scenario : Scenario, str, path or dict
        Whatever `load_scenario` takes.

    Returns
    -------
    SteadyState or None
        Its `price`, `admission`, `revenue_rate` and `unfairness`. None if no constant controls were
        found that hold the limits for ever. It warns if the queues would swing about that state.

    Raises
    ------
    InputError
        If a rate varies in time.
    """
    loaded = load_scenario(scenario)
    system = system_of(loaded)
    settled = _Settled(system, *_constant_rates(loaded))
    if system.as_in_paper and system.behaviour.linear:
        best = settled.trial(settled.highest_fair_price())
    else:
        best = best_price(system, settled.trial, PRICES_SCANNED, PRECISION)
    if best.excess > 0:
        return None
    admission, backlog = settled.fastest_admission(best.price)
    if system.behaviour.sees_backlog and settled.swings(best.price, admission, backlog):
        warnings.warn(
            "users react so strongly to the last posted backlog that the queues swing about this "
            "steady state; shorten control.decision_window",
            FairocpWarning,
            stacklevel=2,
        )
    unfairness = settled.unfairness(best.price, admission, backlog)
    return SteadyState(best.price, admission, best.objective, unfairness)


class _Settled:
    """The demand queues under constant controls, with the backlog z posted."""

    def __init__(self, system: System, arrivals: Array, max_rate: float) -> None:
        self._system, self._arrivals = system, arrivals
        self._service = system.service(max_rate).rate(system.capacity)

    def _flow(self, price: float, admission: float, backlog: float) -> Flow:
        flow = self._system.behaviour.flow(
            self._arrivals, self._arrivals, price, admission, backlog
        )
        return flow._replace(start=flow.arrivals / flow.drain)

    def _admitted(self, price: float, admission: float, backlog: float) -> float:
        return admission * float(self._flow(price, admission, backlog).start.sum())

    def unfairness(self, price: float, admission: float, backlog: float) -> float:
        limit, flow = self._system.fairness, self._flow(price, admission, backlog)
        if limit.by_trickle:
            flow = self._system.behaviour.trickle(flow.start, price, admission, backlog)
        harm = limit.harming(flow._replace(start=flow.arrivals / flow.drain), 0.0)
        return float((limit.weights(self._arrivals) @ harm).max())

    def highest_fair_price(self) -> float:
        """For users who ignore the backlog, admitted as fast as may be; or else the lowest."""
        (low, _), (high, admission) = self._system.control_range

        def excess(price: float) -> float:
            return self.unfairness(price, admission, 0.0) - self._system.threshold

        if excess(high) <= 0:
            return high
        return low if excess(low) > 0 else float(brentq(excess, low, high, xtol=1e-15 * high))

    def fastest_admission(self, price: float) -> tuple[float, float]:
        """The highest α that the service keeps up with, which earns most and loses fewest; and z.

        Every loss rises with z, so each equation has one root.
        """
        highest, service = self._system.control.admission_max, self._service

        def overload(backlog: float) -> float:
            return self._admitted(price, service / backlog, backlog) - service

        if overload(backlog := service / highest) <= ROUNDING * service:
            root = brentq(
                lambda z: self._admitted(price, highest, z) - highest * z,
                0.0,
                2 * backlog,
                xtol=1e-15 * backlog,
            )
            return highest, float(root)
        # Slower admission sheds the excess, if enough users would leave.
        while overload(backlog := 2 * backlog) > 0:
            if service / backlog < ROUNDING * highest:
                return service / backlog, backlog
        backlog = float(brentq(overload, backlog / 2, backlog, xtol=1e-15 * backlog))
        return service / backlog, backlog

    def trial(self, price: float) -> Trial:
        state = price, *self.fastest_admission(price)
        admitted = self._admitted(*state)
        excess = self.unfairness(*state) - self._system.threshold - ROUNDING
        if state[1] < ROUNDING * self._system.control.admission_max:
            excess = max(excess, admitted / self._service)  # The backlog never settles.
        return Trial(price, price * admitted, excess)

    def swings(self, price: float, admission: float, backlog: float) -> bool:
        """Whether a small error in the demand queues grows from window to window."""
        system, nudge = self._system, 1e-6 * backlog
        waiting = self._flow(price, admission, backlog).start

        def later(start: Array) -> Array:
            flow = system.behaviour.flow(start, self._arrivals, price, admission, start.sum())
            return flow.waiting(system.step)

        changes = [
            later(start) - later(waiting) for start in waiting + nudge * np.eye(len(waiting))
        ]
        return bool(abs(np.linalg.eigvals(changes)).max() > nudge * (1 + 1e-6))


def _constant_rates(scenario: Scenario) -> tuple[Array, float]:
    """Each class's K, and μ*."""
    rates = []
    for key, profile in profiles_of(scenario).items():
        if not isinstance(profile, float):
            raise InputError(f"{key} varies in time, so there is no steady state")
        rates.append(profile)
    *arrivals, max_rate = rates
    return np.array(arrivals), max_rate
