"""The safest action, and what it may lose: the lowest price, with admission as capacity allows.

docs/guarantee.md has the argument, under "There is always a next step".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.control.fluid.estimators import Outlook
from fairocp.model import flows
from fairocp.model.ledger import ratio_ceiling
from fairocp.model.system import System
from fairocp.ocp.problem2 import CUSHION

SURE_SHARE = 0.9
"""Of what a full queue serves, the inflow that is counted on. The barrier seldom allows it all."""
LARGEST_EXPONENT = 100
"""It keeps a power finite. Long before it, the bound is that with nobody admitted."""


class Reserve(NamedTuple):
    """Bounds on the safest action in each of the ⌈T_I / T_d⌉ windows after the coming one."""

    system: System
    later: Array
    """The numbers of those windows, from 0."""
    ceiling: float

    @classmethod
    def of(cls, system: System) -> "Reserve":
        return cls(system, np.arange(math.ceil(system.lag)), ratio_ceiling(system))

    def _inflow(self, service_rate: float) -> float:
        """The α z that the capacity is sure to allow. Under a rate limit, none is sure."""
        system = self.system
        if system.control.admission_rate_limit:
            return 0.0
        return SURE_SHARE * system.service(service_rate).rate(system.capacity)

    def admission(self, waiting: float, arrival_rate: float, service_rate: float) -> float:
        """The highest α with which α z stays within that inflow, even if nobody leaves."""
        inflow, highest = self._inflow(service_rate), self.system.control.admission_max
        if not inflow:
            return 0.0
        if highest * waiting > inflow:
            highest = inflow / waiting

        def excess_at_end(admission: float) -> float:
            kept = math.exp(-admission * self.system.step)
            return admission * waiting * kept + arrival_rate * (1 - kept) - inflow

        if arrival_rate <= inflow or excess_at_end(highest) <= 0:
            return highest
        return float(brentq(excess_at_end, 0.0, highest, xtol=1e-12 * highest))

    @property
    def _later_inflow(self) -> float:
        return 0.0 if self.system.service_varies else self._inflow(self.system.first_service_rate)

    def _backlogs(self, waiting: float, arrival_rate: float) -> Array:
        """The most that z can be in each window, if it is at most `waiting` before the first."""
        step, highest, inflow = (
            self.system.step,
            self.system.control.admission_max,
            self._later_inflow,
        )
        if arrival_rate < inflow:
            settled = arrival_rate / highest
            admission = inflow / max(waiting, inflow / highest)
            kept = 1 + (1 - arrival_rate / inflow) * math.expm1(-admission * step)
            return settled + max(waiting - settled, 0.0) * kept**self.later
        start, growth = max(waiting, inflow / highest), arrival_rate * step
        if inflow:
            turnover = min(inflow * step / start, LARGEST_EXPONENT)
            growth = min(growth, (arrival_rate / inflow - 1) * start * math.expm1(turnover))
        return start + growth + growth * self.later

    def _trickles(self, trickle: Array, backlogs: Array) -> Array:
        """The most that each y can be (class, window), if it is at most `trickle` before those."""
        step, highest = self.system.step, self.system.control.admission_max
        slowest = np.minimum(self._later_inflow / np.maximum.accumulate(backlogs), highest)
        ends = np.array([self.later, self.later + 1])[:, None] * step
        return np.asarray(flows.waiting(trickle[:, None], np.ones(1), slowest, ends).max(0))

    def _integrands(self, backlogs: Array, trickles: Array | None, outlook: Outlook) -> Array:
        """Of I at the lowest price (index, window), with these bounds on z and y."""
        behaviour = self.system.behaviour
        # Neither rate falls as the backlog rises, so the largest covers them all.
        posted = self.system.control_range.low.price, max(backlogs[0], backlogs[-1])
        weights = outlook.heaviest * outlook.overbooking
        per_wait = behaviour.dropout(*posted) + self.system.fairness.waiting_weight
        waiting, arriving = (
            (backlogs, outlook.most_arriving) if trickles is None else (trickles, 1.0)
        )
        ratios = (weights * per_wait).max(1)[:, None] * waiting
        if behaviour.balks:
            ratios += (weights * behaviour.balking(*posted)).max(1)[:, None] * arriving
        return np.asarray(ratios)

    def ratios(self, waiting: float, outlook: Outlook) -> Array:
        """Bounds on each integrand of I (index, window), up to the ceiling that is assumed."""
        backlogs, trickle = self._backlogs(waiting, outlook.most_arriving), outlook.most_trickle
        trickles = None if trickle is None else self._trickles(trickle, backlogs)
        ratios = self._integrands(backlogs, trickles, outlook)
        # Those windows will be planned with the cushion too, and their model errs by less than it.
        return np.asarray(np.minimum(ratios, self.ceiling) * CUSHION**2)

    def may_hold_back(self, outlook: Outlook, service_rate: float, lasting: float = 0.0) -> bool:
        """Whether admitting nobody for a window would keep the base loss within the ceiling.

        An overload outgrows any ceiling in the end, so no room is then kept for a fall in demand.
        There is room for the backlog that it adds in the time `lasting`.
        """
        overload = max(outlook.arriving - self._inflow(service_rate), 0.0)
        backlog, trickles = outlook.most_waiting + overload * lasting, outlook.most_trickle
        if trickles is not None:
            trickles = (trickles + overload * lasting / (outlook.arriving or 1.0))[:, None]
        ratios = self._integrands(np.array([backlog]), trickles, outlook)
        if trickles is None and overload:
            ratios /= self.system.robust.demand_swing
        return bool(ratios.max() <= self.ceiling)
