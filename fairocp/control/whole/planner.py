"""`lookahead`'s planner for whole users: a feedback rule, tuned on the fluid for its guard.

Chance soon takes the plant off any schedule, so it is the rule that is applied, to the real counts.
Ipopt's polish would be lost in the noise, and is left out. Held prices come from the beam search.
"""

import dataclasses

import numpy as np

from fairocp.arrays import Array
from fairocp.control.planner import BEAM_EFFORT, RulePlanner, Situation
from fairocp.control.whole.pricing import Wish, patience
from fairocp.model.fairness import Ledger
from fairocp.model.system import Case, Caution
from fairocp.plant.fluid import Plant
from fairocp.search.posted import search
from fairocp.search.rules import Pulses
from fairocp.search.surrogate import Surrogate
from fairocp.search.tuning import Family

AMPLE = 0.3
"""With I under this share of θ, a pause would save nothing, and risk an idle service."""


class LiveRule:
    """A tuned rule on a surrogate that is set to the measured state in each window."""

    def __init__(self, case: Case, ledger: Ledger, family: Family, settings: Array) -> None:
        self._plant = Surrogate(case, ledger, rules=1)
        self._rule = family(self._plant, settings[None])
        self._booked = ledger.booked

    def wish(self, k: int, now: Situation) -> Wish:
        plant = self._plant
        if k:
            cost = np.atleast_1d(now.ledger.booked - self._booked)
            plant.correct(now.waiting, now.initial.queue, cost)
            plant.come_from(now.initial.price, now.initial.admission)
        self._booked = now.ledger.booked
        plant.open(k)
        self._rule.want()
        price, admission = (float(one[0]) for one in plant.hold())
        if isinstance(self._rule, Pulses) and not plant.system.rate_limited:
            return self._pulse(self._rule, Wish(price, admission), now)
        return Wish(price, admission)

    def _pulse(self, rule: Pulses, wish: Wish, now: Situation) -> Wish:
        """The guard knows best what a pulse can charge, and its quota fills the queue exactly."""
        system, queue = self._plant.system, now.initial.queue
        worth_saving = now.ledger.unfairness() > AMPLE * system.threshold
        if not wish.admission and queue > system.critical_queue and worth_saving:
            return wish
        target = float(rule.rules.target_price[0])
        return Wish(target, system.control.admission_max, patience=patience(system, queue))


class WholePlanner(RulePlanner):
    later_rounds = 1
    """What a second would gain is lost in the noise."""

    def plan_with(self, now: Situation, caution: Caution) -> tuple[Plant, LiveRule | None]:
        """The expected run, and the rule behind it if there is one."""
        case = dataclasses.replace(self._case(now), caution=caution)
        if case.system.posting.hold > 1:
            (schedule,) = search(case, effort=BEAM_EFFORT, ledger=now.ledger)
            return Plant.replay(case, *schedule), None
        tuned = self._tune(case, now.ledger)
        family = max(tuned, key=lambda one: tuned[one].score)
        best = tuned[family]
        run = Plant.replay(case, best.prices, best.admissions)
        return run, LiveRule(case, now.ledger, family, best.elite[0])
