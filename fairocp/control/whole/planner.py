"""`lookahead`'s planner for whole users: a feedback rule, tuned on the fluid for its guard.

Chance soon takes the plant off any schedule, so it is the rule that is applied, to the real counts.
Ipopt's polish would be lost in the noise, and is left out. Held prices come from the beam search.
"""

import numpy as np

from fairocp.arrays import Array
from fairocp.control.following import following_for
from fairocp.control.planner import BEAM_EFFORT, Plan, RulePlanner, Situation
from fairocp.control.step import Proposal
from fairocp.control.whole.guard import patience
from fairocp.model.controls import Schedule
from fairocp.model.ledger import Ledger
from fairocp.model.settings import Costs
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant
from fairocp.search.posted import search
from fairocp.search.rules import Pulses
from fairocp.search.surrogate import Surrogate
from fairocp.search.tuning import Family

OUT_OF_REACH = 0.85
"""A tuned price under this share of the top is all that the budget allows. No waiting brings the
top price then, and an idle service only adds to a backlog that makes every later pulse dearer."""
WHILE_BUSY = 0.7
"""The share of a price that is waited for while no server idles. More only adds to the backlog."""
AMPLE = 0.3
"""With I under this share of θ, a pause would save nothing, and risk an idle service."""


class LiveRule:
    """A tuned rule on a surrogate that is set to the measured state in each window."""

    def __init__(self, case: Case, ledger: Ledger, family: Family, settings: Array) -> None:
        self._plant = Surrogate(case, ledger, rules=1)
        self._rule = family(self._plant, settings[None])
        self._booked = ledger.booked
        system, served = case.system, case.service_rates[0]
        self._overloaded = case.arrivals.sum(1).mean() * (1 - system.threshold) > served
        self._aims_at_top = system.as_in_paper and not self._overloaded and system.costs == Costs()
        """The fluid's target is then a mean, and good luck allows more."""

    def propose(self, k: int, now: Situation) -> Proposal:
        plant = self._plant
        if k:
            cost = np.atleast_1d(now.ledger.booked - self._booked)
            queues = now.waiting
            if plant.system.fairness.by_trickle and now.trickle is not None:
                queues = np.append(queues, now.trickle)
            plant.correct(queues, now.initial.queue, cost)
            plant.come_from(now.initial.price, now.initial.admission)
        self._booked = now.ledger.booked
        plant.open(k)
        self._rule.want()
        price, admission = (float(one[0]) for one in plant.hold())
        # Users who balk must be gathered at a low price, even while the service idles.
        as_tuned = plant.system.rate_limited or plant.system.behaviour.balks
        if isinstance(self._rule, Pulses) and not as_tuned:
            return self._pulse(self._rule, Proposal(price, admission), now)
        return Proposal(price, admission)

    def _pulse(self, rule: Pulses, proposal: Proposal, now: Situation) -> Proposal:
        """The guard knows best what a pulse can charge, and its quota fills the queue exactly."""
        system, queue = self._plant.system, now.initial.queue
        (lowest, _), highest = system.control_range
        target, busy = float(rule.rules.target_price[0]), queue > system.critical_queue
        asking = now.waiting.sum() * highest.admission * system.step
        if self._overloaded and asking <= system.capacity - queue:
            # A window that the quota does not cut short sells the most for each user who is lost.
            return Proposal(*highest, patience=WHILE_BUSY * busy)
        if self._overloaded and target < OUT_OF_REACH * highest.price:
            return Proposal(*highest) if queue < system.critical_queue else Proposal(lowest, 0.0)
        if not proposal.admission and busy and now.ledger.unfairness() > AMPLE * system.threshold:
            return proposal
        if self._aims_at_top:
            target = highest.price
        return Proposal(target, highest.admission, patience=patience(system, queue))


class WholePlanner(RulePlanner):
    later_rounds = 1
    """What a second would gain is lost in the noise."""

    def plan(self, now: Situation, rest: Schedule | None) -> Plan:
        case = self._case(now)
        if case.system.posting.hold > 1:
            (schedule,) = search(case, effort=BEAM_EFFORT, ledger=now.ledger)
            return Plan(Plant.replay(case, *schedule), following=following_for(case.system))
        tuned = self._tune(case, now.ledger)
        family = max(tuned, key=lambda one: tuned[one].score)
        best = tuned[family]
        run = Plant.replay(case, best.prices, best.admissions)
        return Plan(run, rule=LiveRule(case, now.ledger, family, best.elite[0]).propose)
