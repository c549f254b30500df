"""The safest action, and what it may lose: the lowest price, with admission as capacity allows.

docs/guarantee.md has the argument, under "There is always a next step".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.control.fluid.estimators import Outlook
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

    def _backlogs(self, waiting: float, arrival_rate: float) -> Array:
        """The most that z can be in each window, if it is at most `waiting` before the first."""
        system, step, highest = self.system, self.system.step, self.system.control.admission_max
        inflow = 0.0 if system.service_varies else self._inflow(system.first_service_rate)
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

    def ratios(self, waiting: float, outlook: Outlook) -> Array:
        """Bounds on each integrand of I (index, window), up to the ceiling that is assumed."""
        behaviour, backlogs = self.system.behaviour, self._backlogs(waiting, outlook.most_arriving)
        # Neither rate falls as the backlog rises, so the largest covers them all.
        posted = self.system.control_range.low.price, max(backlogs[0], backlogs[-1])
        weights = outlook.heaviest * outlook.overbooking
        ratios = (weights * behaviour.dropout(*posted)).max(1)[:, None] * backlogs
        if behaviour.balks:
            ratios += (weights * behaviour.balking(*posted)).max(1)[:, None] * outlook.most_arriving
        # Those windows will be planned with the cushion too, and their model errs by less than it.
        return np.asarray(np.minimum(ratios, self.ceiling) * CUSHION**2)
