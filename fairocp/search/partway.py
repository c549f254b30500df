"""A run that is under way, and the case that still lies ahead of it."""

from fairocp.arrays import Array
from fairocp.model.ledger import Ledger
from fairocp.model.settings import Initial
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant


class Partway:
    def __init__(self, case: Case) -> None:
        self.plant = Plant(case)
        self.ledger = Ledger(case.system)

    @property
    def window(self) -> int:
        return self.plant.window

    def follow(self, prices: Array, admissions: Array) -> None:
        plant = self.plant
        for price, admission in zip(prices.tolist(), admissions.tolist(), strict=True):
            plant.hold(price, admission)
            added = plant.spent[plant.window] - plant.spent[plant.window - 1]
            self.ledger.record(added * plant.system.fairness.window, 0.0)

    def ahead(self, windows: int) -> Case:
        """The coming windows from the present state. `ledger` has the fairness that is spent."""
        plant, case, k = self.plant, self.plant.case, self.window
        start = case.system.initial
        if k:
            start = Initial.model_construct(
                queue=min(float(plant.queue[k]), case.system.capacity),
                price=float(plant.price[k - 1]),
                admission=float(plant.admission[k - 1]),
            )
        system = case.system.starting_at(start, plant.waiting[k], plant.trickle[k])
        return Case(system, case.arrivals[k : k + windows], case.service_rates[k : k + windows])
