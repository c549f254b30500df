"""`tariff`: post a schedule's prices, and admit by feedback."""

import math

from fairocp.control.controller import Policy, SafetyFilter
from fairocp.control.following import Following, Timetable
from fairocp.control.messages import Observation
from fairocp.control.step import Proposal, Step
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant

TARIFF_DEVIATIONS, MOST_MARGIN = 1.0, 0.5
"""A tariff leaves this many standard deviations of a fairness window's dropouts unspent. With
twice as many its prices are cut less often, but under light load it earns a fifth less."""


def tariff_margin(expected: Case) -> float:
    """For whole users, as a share of θ."""
    system = expected.system
    demand = max(float(expected.arrivals.sum(1).mean()), system.fairness.demand_floor)
    allowed = system.threshold * system.fairness.window * demand
    return min(TARIFF_DEVIATIONS / math.sqrt(allowed), MOST_MARGIN) if allowed else 0.0


class PostedTariff(Policy):
    timetable: Timetable

    def __init__(self, schedule: Plant, following: Following) -> None:
        self.timetable, self._following = Timetable(schedule), following

    def check(self, observation: Observation) -> None:
        self.timetable.window_at(observation.time)

    def propose(self, step: Step, safety: SafetyFilter) -> Proposal:
        proposal = self._following(self.timetable.schedule, step.window, step.seen)
        return proposal._replace(promised=True)
