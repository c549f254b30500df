"""A quick surrogate of the plant that runs many feedback rules side by side.

It takes one coarse step a window, and only ever proposes starts: no reported figure comes from it.
"""

import math

import numpy as np

from fairocp.arrays import Array
from fairocp.kernels.surrogate import Budgeting, Fleet, hold_wanted, open_window, want_queues
from fairocp.kernels.window import Numbers, floats
from fairocp.problems.ledger import Ledger
from fairocp.scenario.controls import Schedule
from fairocp.scenario.system import Case, Caution

GRID_POINTS = 41
"""Prices at which a nonlinear dropout curve is tabulated: steps of 2.5% of the range."""
FAIRNESS_GRACE = 0.003
"""A breach within the surrogate's own error is not counted; repair removes it cheaply."""


class Surrogate:
    """`fleet` has each rule's state. `open` begins a window, and `hold` or `steer` ends it."""

    def __init__(
        self,
        case: Case,
        ledger: Ledger,
        rules: int,
        *,
        fairness_grace: float = FAIRNESS_GRACE,
    ) -> None:
        self.case, self.system = case, case.system
        self.numbers = Numbers.of(case, GRID_POINTS)
        self.budgeting = Budgeting(
            past=floats(ledger.remaining()),
            grace=float(fairness_grace),
            cautious=case.caution is not None,
            caution=Caution._make(map(float, case.caution or (0, 1, 0))),
        )
        self.restart(rules)

    def restart(self, rules: int) -> None:
        """Go back to time 0."""
        system, indices = self.system, len(self.budgeting.past)
        remembered = min(math.ceil(system.lag), self.case.windows) + 1
        self.window = -1
        self.fleet = Fleet(
            waiting=np.tile(self.numbers.waiting, (rules, 1)),
            queue=np.full(rules, self.numbers.queue),
            price=np.empty(rules),
            admission=np.empty(rules),
            spent=np.zeros((rules, remembered, indices)),
            exposure=np.zeros((rules, len(system.classes))),
            **{
                name: np.zeros((rules, indices))
                for name in ("cost", "whole_room", "room", "budget")
            },
            **{name: np.zeros(rules) for name in ("revenue", "costs_so_far", "breach")},
            wanted_price=np.zeros(rules),
            wanted_admission=np.zeros(rules),
        )
        self.come_from(system.initial.price, system.initial.admission)

    def come_from(self, price: float | None, admission: float | None) -> None:
        """Set the last window's controls. One that is None may go anywhere next."""
        self.fleet.price[:] = math.nan if price is None else price
        self.fleet.admission[:] = math.nan if admission is None else admission * self.system.step

    def open(self, k: int) -> None:
        self.window = k
        open_window(self.numbers, self.budgeting, self.fleet, k)

    def hold(self) -> Schedule:
        """Run the window under the wanted controls, and return them as the limits left them."""
        hold_wanted(self.numbers, self.budgeting, self.fleet, self.window)
        return self.fleet.price.copy(), self.rates_of(self.fleet.admission)

    def steer(self, prices: Array, queues: Array) -> Schedule:
        """Run the window at these prices, admitting so as to reach these service queues."""
        self.fleet.wanted_price[:] = prices
        want_queues(self.numbers, self.fleet, self.window, floats(queues))
        return self.hold()

    def rates_of(self, admissions: Array) -> Array:
        """A kernel's admission rates, in the scenario's unit of time."""
        return np.minimum(admissions / self.system.step, self.system.control.admission_max)

    def correct(self, waiting: Array, queue: float, cost: Array) -> None:
        """Put what was measured in place of a single rule's last window."""
        fleet = self.fleet
        fleet.spent[0, (self.window + 1) % fleet.spent.shape[1]] += cost - fleet.cost[0]
        fleet.waiting[0], fleet.queue[0], fleet.cost[0] = waiting, queue, cost

    def select(self, rules: Array) -> None:
        """Go on with these rules alone, each as often as it is named."""
        self.fleet = Fleet._make(state[rules] for state in self.fleet)

    def still_counted(self) -> Array:
        """The mean over the coming T_I of what each rule's spending so far will count in I."""
        spent, now = self.fleet.spent, self.window + 1
        earlier = min(now, spent.shape[1] - 1)
        latest = spent[:, now % spent.shape[1]]
        return np.asarray((latest - (spent.sum(1) - latest) / earlier).max(1))
